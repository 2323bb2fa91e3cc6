"""Finished results in plain words, for the command line."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr

from pmcheck import groups, results
from pmcheck.data.places import describe_range
from pmcheck.errors import name_some
from pmcheck.report.calibration import POOR_CALIBRATION
from pmcheck.report.choice import comparison_for, rivals
from pmcheck.report.predictive import chance_in_words
from pmcheck.report.summary import hidden_rows, pvalue_table, robust_flags

_WIDTH = 88
_MOST = 20  # lines in a list
_FALSE_DISCOVERY_RATE = 0.1


def verdict(
    idata: groups.Idata,
    threshold: float,
    clusters: pd.DataFrame | None = None,
    latest: groups.Idata = None,
) -> str:
    """List the unusual units. Then say which model, how far to trust it, and what chance gives.

    ``clusters`` and ``latest`` are the results of `find_clusters` and `check_latest`, if any.
    """
    group, table = _named(idata, threshold)
    lists = [_listing(table, flag, threshold) for flag in ("high", "low")]
    sentences = [
        _the_model(idata, group),
        _trust(idata, table),
        _flags_beside_chance(table, group, threshold),
    ]
    if (comparison := comparison_for(idata, group)) is not None:
        lists.insert(0, _model_listing(comparison))
    if clusters is not None:
        lists.append(_cluster_listing(clusters, threshold))
    if latest is not None:
        group, table = _named(latest, threshold)
        table["method"] = ""  # all are of one refit
        lists += [_listing(table, flag, threshold, ", given the past") for flag in ("high", "low")]
        sentences.append(_latest_period(table, group, threshold))
    paragraphs = [textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in sentences if text]
    return "\n\n".join(lists + paragraphs)


def _named(idata: groups.Idata, threshold: float) -> tuple[xr.Dataset, pd.DataFrame]:
    """Give the best results, and the rows of the units that have data, under their full names."""
    group, table = results.best(idata), pvalue_table(idata, threshold=threshold)
    table["name"] = results.names(group, results.areas_of(idata, group))
    if rivals(idata, group):
        table["robust"] = robust_flags(idata, group, threshold)
    return group, table[results.has_data(group).values.ravel()]


def probability(p: float) -> str:
    """Give the words that follow "p"."""
    return "< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"= {p:.3f}"


def _observation(row: dict) -> str:
    """Put what was observed into words."""
    if np.isnan(row["observed"]):
        return f"hidden, {describe_range(*(row[end] for end in results.RANGE_ENDS))}"
    return f"observed {row['observed']:>4g}"


def _listing(table: pd.DataFrame, flag: str, threshold: float, note: str = "") -> str:
    """Give a line for each of the most extreme units that have a flag."""
    rows = table[table["flag"] == flag].sort_values("residual", ascending=flag == "low")
    meaning = f"p < {threshold:g}" if flag == "high" else f"p > {1 - threshold:g}"
    lines = [f"Unusually {flag}{note} ({meaning}):" + (" none" if rows.empty else "")]
    width = max(map(len, rows["name"][:_MOST]), default=0)
    for row in rows[:_MOST].to_dict("records"):
        notes = {
            "borderline": row["borderline"],
            "depends on the model": not row.get("robust", True),
            "refitted": row["method"] == "loocv",
            "UNRELIABLE": not row["reliable"],
        }
        line = (
            f"  {row['name']:<{width}}  {_observation(row)}, predicted {row['predicted']:>4g} "
            f"({row['predicted_lower']:g} to {row['predicted_upper']:g})"
        )
        evidence = f"p {probability(row['pvalue'])}  q = {row['qvalue']:.2f}"
        marks = ", ".join(note for note, applies in notes.items() if applies)
        lines.append(f"{line:<{width + 48}}  {evidence}  {marks}".rstrip())
    if len(rows) > _MOST:
        lines.append(f"  and {len(rows) - _MOST} more")
    return "\n".join(lines)


def _cluster_listing(clusters: pd.DataFrame, threshold: float) -> str:
    """Give a line for each cluster that is significant, after allowing for the search."""
    rows = clusters[clusters["adjusted"] <= threshold]
    lines = [f"Clusters (adjusted p <= {threshold:g}):" + (" none" if rows.empty else "")]
    for row in rows[:_MOST].to_dict("records"):
        when = f", {row['first_period']} to {row['last_period']}" if "first_period" in row else ""
        total = "hidden" if np.isnan(row["observed"]) else f"observed {row['observed']:g}"
        lines.append(
            f"  {row['direction']}: {name_some(row['names'], 5)}{when}; {total}, predicted "
            f"{row['predicted']:g}, adjusted p {probability(row['adjusted'])}"
            + ("" if row["reliable"] else "  UNRELIABLE")
        )
    if len(rows) > _MOST:
        lines.append(f"  and {len(rows) - _MOST} more")
    return "\n".join(lines)


def _model_listing(comparison: xr.Dataset) -> str:
    """Give a line for each model that was compared."""
    lines = ["Models (elpd: higher predicts better; difference from the best, and its error):"]
    table = comparison[["elpd", "elpd_diff", "dse", "near_best", "chosen", "problems"]]
    for name, row in table.to_dataframe().fillna({"problems": ""}).iterrows():
        notes = {
            "chosen": row["chosen"],
            "near tie": row["near_best"] and not row["chosen"],
            f"failed: {row['problems']}": row["problems"],
        }
        marks = ", ".join(note for note, applies in notes.items() if applies)
        numbers = f"{row['elpd']:9.1f} {row['elpd_diff']:z8.1f} ({row['dse']:.1f})"
        lines.append(f"  {name:<7}{numbers:<27}{marks}".rstrip())
    return "\n".join(lines)


def _the_model(idata: groups.Idata, group: xr.Dataset) -> str:
    areas = groups.get(idata, "areas")
    if areas is None:
        return ""
    likelihood = areas.attrs["likelihood"].replace("_", " ").replace("poisson", "Poisson")
    text = f"The model is {areas.attrs['spatial']}, with a {likelihood} likelihood"
    if "interaction" in areas.attrs:
        text += f", a trend over the periods and the interaction {areas.attrs['interaction']}"
    comparison = comparison_for(idata, group)
    if comparison is None:
        return f"{text}. It was not compared with others, as --spatial auto would do."

    table = comparison[["elpd", "near_best", "chosen", "problems"]].to_dataframe()
    near, chosen = table[table["near_best"]], table["chosen"].idxmax()
    failed = table.index[(table["problems"].fillna("") != "") & ~table["near_best"]]
    if len(table) == 1:
        return f"{text}. It was the only candidate."
    if len(near) == 1:
        text += f". Of the {len(table)} models, it predicts left-out counts best"
        text += " among those whose fit passed." if len(failed) else "."
    else:
        text += (
            f". Of the {len(table)} models, {name_some(near.index[:-1])} and {near.index[-1]} "
            f"predict left-out counts about equally well, and {chosen} comes first in the fixed "
            "order of preference."
        )
    return text + (f" Set aside for a failed fit: {name_some(failed)}." if len(failed) else "")


def _trust(idata: groups.Idata, table: pd.DataFrame) -> str:
    """Say what `check` found of the sampler and the calibration, and name unreliable units."""
    areas, sentences = groups.get(idata, "areas"), []
    found = {} if areas is None else areas.attrs
    if found.get("fit_problems"):
        sentences.append(f"The fit may not be trustworthy: {found['fit_problems']}.")
    elif "fit_problems" in found:
        sentences.append("The sampler passed its checks.")
    for reason, names in table[~table["reliable"]].groupby("reason")["name"]:
        sentences.append(f"Not reliable ({reason}): {name_some(names)}.")
    if table["reliable"].all():
        sentences.append("Every p-value is reliable.")
    if "uniformity_pvalue" in found:
        test = f"(calibration p {probability(found['uniformity_pvalue'])})"
        if found["misfit"]:
            sentences.append(
                f"The model does not fit the map as a whole {test}, so a flag may be its fault."
            )
        elif found["uniformity_pvalue"] < POOR_CALIBRATION:
            sentences.append(f"The model misses a few extreme counts {test}, and fits the rest.")
        else:
            sentences.append(f"The map as a whole shows no clear misfit {test}.")
    return " ".join(sentences)


def _flags_beside_chance(table: pd.DataFrame, group: xr.Dataset, threshold: float) -> str:
    table = table[table["pvalue"].notna()]
    units, flagged = "area-periods" if "period" in table else "areas", (table["flag"] != "").sum()
    sentences = []
    if buffer := results.buffer_of(group):
        sentences.append(f"Each count was predicted without its neighbours (buffer={buffer}).")
    sentences += [
        f"{flagged} of {len(table)} {units} {'is' if flagged == 1 else 'are'} flagged; chance "
        f"alone would flag {chance_in_words(group, threshold)}.",
        f"A false discovery rate of {_FALSE_DISCOVERY_RATE:.0%} leaves "
        f"{(table['qvalue'] < _FALSE_DISCOVERY_RATE).sum()}.",
    ]
    if "robust" in table and flagged:
        sentences.append(
            f"Flagged under every model that predicts about as well: {table['robust'].sum()}."
        )
    if hidden := hidden_rows(table).sum():
        sentences.append(
            f"The count is hidden in {hidden} of the {units}. Those are flagged only if the whole "
            "range is extreme."
        )
    return " ".join(sentences)


def _latest_period(table: pd.DataFrame, group: xr.Dataset, threshold: float) -> str:
    high, low = ((table["flag"] == flag).sum() for flag in ("high", "low"))
    text = (
        f"With {table['period'].iloc[0]} predicted from earlier periods alone, the flags of "
        f"{len(table)} areas are {high} high and {low} low; chance alone would flag "
        f"{chance_in_words(group, threshold)} on average. All areas share the trend's last step, "
        "so many flags on one side may be one change across the map."
    )
    if not table["reliable"].all():
        text += f" Not reliable: {name_some(table['name'][~table['reliable']])}."
    return text
