"""One row a unit: which are unusual, and how sure that is."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from pmcheck import groups, results
from pmcheck.data.areas import describe_range
from pmcheck.errors import PmcheckError, name_some


def require_threshold(threshold: float) -> None:
    """Refuse a threshold that would flag a unit as both high and low."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) <= 0.5):
        raise PmcheckError(f"threshold={threshold!r} is for each tail, so it must lie in (0, 0.5].")


def _benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjust p-values for the false discovery rate. SciPy's function costs a second's imports."""
    order = np.argsort(p)[::-1]
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def summary(
    idata: groups.Idata, *, method: str | None = None, threshold: float = 0.05
) -> pd.DataFrame:
    """Tabulate the p-values, one row a unit, and flag the unusual ones.

    Parameters
    ----------
    idata : InferenceData or DataTree
        After `check`, `compute_pvalues` or `refit_pvalues`.
    method : {"posterior", "ghosting", "nis", "iis", "loocv"}, optional
        By default iIS, and the refit where iIS was unreliable.
    threshold : float
        A unit is flagged "high" if its p-value is below this, and "low" if above one minus it.
        A hidden count is flagged only if its whole range lies in such a tail: "high" if
        P(Y >= low) is below the threshold, and "low" if P(Y <= high) is.

    Returns
    -------
    pandas.DataFrame
        In the data's order, with these columns:

        - ``id``, ``name``, ``observed``
        - ``expected``, ``smr``, ``relative_risk`` (posterior mean): for a `disease_model` only
        - ``predicted``, ``predicted_lower``, ``predicted_upper``: the median and the central 90%
          interval of the predictive distribution
        - ``pvalue``, its Monte Carlo error ``mcse``, and ``residual``, positive for an excess
        - ``qvalue``: the two-sided p-value adjusted for the false discovery rate
        - ``flag``: "high", "low" or empty
        - ``borderline``: whether the p-value is within two ``mcse`` of a threshold
        - ``method`` and ``reliable``: where the row came from, and whether its diagnostics pass
        - ``reason``: why they do not, in a few words
        - ``suppressed_low``, ``suppressed_high``, ``p_range``: only if some counts are hidden, the
          range of each and its predictive chance. ``observed`` and ``smr`` are then NaN,
          ``pvalue`` counts half of that chance, and ``qvalue`` and ``borderline`` go with the flag.

    Examples
    --------
    >>> table = pmcheck.summary(idata)
    >>> table[table.flag != ""]
    """
    require_threshold(threshold)
    group = results.best(idata, method)
    areas = results.areas_of(idata, group)
    flat = {str(name): array.values.ravel() for name, array in group.items()}
    table = pd.DataFrame({"id": results.ids(group), "name": results.names(group, areas)})
    table["observed"] = flat["observed"]
    if areas is not None:
        table["observed"], table["expected"] = areas["observed"].values, areas["expected"].values
        table["smr"] = table["observed"] / table["expected"].where(table["expected"] > 0)
        table["relative_risk"] = (
            areas["relative_risk"].values if "relative_risk" in areas else np.nan
        )
    for name in ("predicted", "predicted_lower", "predicted_upper", "pvalue", "mcse", "residual"):
        table[name] = flat[name]
    # The residual keeps the digits of a p-value near one.
    tail, known = special.ndtr(-np.abs(flat["residual"])), np.isfinite(flat["residual"])
    hidden, error = ~np.isnan(results.ranges_of(group)[:, 0]), flat["mcse"]
    if hidden.any():
        # All of a range's chance counts against its being extreme, and not half. That at most
        # doubles the tail, and its error.
        tail = np.where(hidden, np.minimum(tail + flat["p_equal"] / 2, 0.5), tail)
        error = np.where(hidden, 2 * error, error)
    table["qvalue"] = np.nan
    if known.any():
        # Units that have a count and no p-value yet still count as tests.
        tested = results.has_data(group).values.ravel()
        adjusted = _benjamini_hochberg(np.where(known, 2 * tail, 1)[tested])
        table.loc[known, "qvalue"] = adjusted[known[tested]]
    table["flag"] = np.where(tail < threshold, np.where(flat["residual"] > 0, "high", "low"), "")
    table["borderline"] = np.abs(tail - threshold) < 2 * error
    table["method"] = np.where(known, flat["method"], "")
    table["reliable"] = flat["reliable"].astype(bool)
    table["reason"] = flat["reason"]
    ranges = results.ranges_of(group if areas is None else areas)
    if not np.isnan(ranges).all():
        table[list(results.RANGE_ENDS)] = ranges
        table["p_range"] = np.where(hidden, flat["p_equal"], np.nan)
    return table


def hidden_rows(table: pd.DataFrame) -> np.ndarray:
    """Mark the rows of a `summary` whose p-value is that of a range."""
    if "p_range" not in table:
        return np.zeros(len(table), bool)
    return table["p_range"].notna().to_numpy()


def _observation(row: dict) -> str:
    """Put what was observed into words."""
    if np.isnan(row["observed"]):
        return f"hidden, {describe_range(*(row[end] for end in results.RANGE_ENDS))}"
    return f"observed {row['observed']:>4g}"


def verdict(table: pd.DataFrame, threshold: float, most: int = 20) -> str:
    """Put a `summary` into words: the unusual units, and how many chance alone would give."""
    lines, tested = [], table[table["pvalue"].notna()]
    for flag, meaning in [("high", f"p < {threshold:g}"), ("low", f"p > {1 - threshold:g}")]:
        rows = tested[tested["flag"] == flag].sort_values("residual", ascending=flag == "low")
        lines.append(f"Unusually {flag} ({meaning}):" + (" none" if rows.empty else ""))
        width = max(map(len, rows["name"][:most]), default=0)
        for row in rows[:most].to_dict("records"):
            notes = {
                "borderline": row["borderline"],
                "refitted": row["method"] == "loocv",
                "UNRELIABLE": not row["reliable"],
            }
            p = row["pvalue"]
            shown = "< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"= {p:.3f}"
            line = (
                f"  {row['name']:<{width}}  {_observation(row)}, "
                f"predicted {row['predicted']:>4g} "
                f"({row['predicted_lower']:g} to {row['predicted_upper']:g})"
            )
            marks = ", ".join(note for note, applies in notes.items() if applies)
            lines.append(
                f"{line:<{width + 48}}  p {shown}  q = {row['qvalue']:.2f}  {marks}".rstrip()
            )
        if len(rows) > most:
            lines.append(f"  and {len(rows) - most} more")
        lines.append("")
    lines.append(
        f"{(tested['flag'] != '').sum()} of {len(tested)} areas are flagged; chance alone would "
        f"flag about {2 * threshold * len(tested):.1f}.\nA false discovery rate of 10% leaves "
        f"{(tested['qvalue'] < 0.1).sum()}."
    )
    if hidden := hidden_rows(tested).sum():
        lines.append(
            f"The count is hidden in {hidden} of the areas. Those are flagged only if the whole "
            "range is extreme,\nso chance alone would flag fewer of them."
        )
    if not tested["reliable"].all():
        for reason, names in tested[~tested["reliable"]].groupby("reason")["name"]:
            lines.append(f"Not reliable ({reason}): {name_some(names)}.")
    return "\n".join(lines)
