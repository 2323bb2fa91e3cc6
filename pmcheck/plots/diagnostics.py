"""Pictures of the model as a whole, and of how far the estimates can be trusted."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pmcheck import groups, results
from pmcheck.compat import for_arviz
from pmcheck.errors import PmcheckError, require_choice
from pmcheck.numerics.weights import good_k
from pmcheck.plots import marks
from pmcheck.plots.labels import label_points
from pmcheck.plots.style import (
    HIGH,
    LOW,
    METHOD_NAMES,
    NEUTRAL,
    dots,
    ink,
    legend,
    marker_area,
    one_axes,
    plain,
    probability,
)
from pmcheck.report.calibration import pit_values


def plot_calibration(
    idata: groups.Idata,
    *,
    method: str | None = None,
    prob: float = 0.95,
    random_seed: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how far the randomised PIT values are from uniform, by ArviZ's ECDF plot.

    Under a good model the curve stays in the band. If it is above zero on the left and below on
    the right, the predictions are too narrow; if the reverse, too wide. The band takes the values
    to be independent; the test in the title does not. Buffered results and those of `check_latest`
    are far from independent, and stray from the band more often.

    Parameters
    ----------
    idata : InferenceData or DataTree
    method, random_seed
        As in `calibration`. With neither, the group ``calibration`` is drawn if there is one.
    prob : float
        The chance that uniform values keep the whole curve inside the band.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_calibration(idata, random_seed=1)
    """
    if not (isinstance(prob, float) and 0 < prob < 1):
        raise PmcheckError(f"prob={prob!r} must lie between 0 and 1, such as 0.95.")
    group = groups.get(idata, "calibration")
    if group is None or method is not None or random_seed is not None:
        group = pit_values(idata, method, random_seed)
    source = results.best(idata, method) if results.available(idata) else group
    ax, label = one_axes(ax), f"{100 * prob:g}% simultaneous band{marks.if_independent(source)}"
    band = {"color": NEUTRAL, "alpha": 0.25, "lw": 0, "label": label}
    for_arviz.draw_ecdf(group["pit"].values, prob, ax, LOW, band)
    ax.axhline(0, color=ink(), lw=0.7)
    reach = 1.4 * np.abs(ax.dataLim.intervaly).max()
    ax.set(xlim=(0, 1), ylim=(-reach, reach), ylabel="ECDF minus uniform")
    ax.set_xlabel("PIT (large: an excess)")
    title = f"Test of uniformity: p {probability(float(group['uniformity_pvalue']))}"
    if marks.is_forecast(source):
        title = "No test, as all areas share one trend"
    marks.set_title(ax, source, title)
    legend(ax, loc="upper right", frameon=False)
    return ax


def plot_khat(
    idata: groups.Idata,
    *,
    method: str | None = None,
    labels: marks.Labels = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw each unit's Pareto k by ArviZ's plot, and name those above the limit.

    A unit that has been refitted keeps its k here, and is circled. An infinite k, where no tail
    could be fitted to the weights, is drawn as a triangle at the top.

    Parameters
    ----------
    idata : InferenceData or DataTree
    method : {"iis", "nis"}, optional
        By default iIS, if it was computed.
    labels : int or list
        How many units above the limit to name, from the highest, or the ids or names to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_khat(idata, method="nis")
    """
    if method is None:
        method = (results.weighted(idata) or results.result(idata, "iis")).attrs["method"]
    require_choice("method", method, ["iis", "nis"])
    group = results.result(idata, method)
    k, draws = group["pareto_k"].values.ravel(), int(group.attrs["draws"])
    limit, known, size = good_k(draws), ~np.isnan(k), marker_area(len(k))
    top = np.max(k[np.isfinite(k)], initial=0.9) + 0.1
    points = np.column_stack([np.arange(len(k)), np.minimum(k, top)])
    high = np.argsort(-k, kind="stable")[: (k > limit).sum()]
    named = [unit for unit in marks.chosen(idata, labels, high) if known[unit]]

    ax = one_axes(ax)
    for_arviz.draw_khat(np.where(np.isinf(k), np.nan, k), draws, limit, ax, LOW, size)
    ax.axhline(limit, color=HIGH, ls="--", lw=0.8, label=f"Limit, {limit:.2g}")
    if np.isinf(k).any():
        dots(ax, points[np.isinf(k)], 1.5 * size + 10, color=HIGH, marker="^", label="Infinite")
    refits = results.refits_for(idata, group)
    if refits is not None:
        repaired = (refits["reliable"] & ~group["reliable"]).values.ravel()
        if repaired.any():
            marks.ring(ax, points[repaired], size, "Refitted")
    names = np.array(results.names(group, results.areas_of(idata, group)))
    label_points(ax, points[named], names[named].tolist(), points[known])
    bottom = np.min(k[known], initial=0)
    ax.set_ylim(bottom - 0.15 * (top - bottom), top + (0.2 if named else 0.05) * (top - bottom))
    ax.set(xlabel="Unit, in the data's order", ylabel="Pareto k")
    title = f"{METHOD_NAMES[method]}: {len(high):,} of {known.sum():,} above the limit"
    marks.set_title(ax, group, title)
    legend(ax, loc="lower center", ncols=3)
    return ax


_STATISTICS = {
    "chi2": "Chi-square",
    "max_smr": "Largest SMR",
    "min_smr": "Smallest SMR",
    "correlation": "Correlation",
    "moran": "Moran's I",
}


def plot_discrepancy(check: xr.Dataset, *, kind: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a discrepancy of the data against that of replicates (Stern & Cressie, Figures 2-3).

    Parameters
    ----------
    check : xarray.Dataset
        From `discrepancy_check`.
    kind : {"scatter", "hist"}, optional
        By default a scatter if the data's discrepancy changes from draw to draw, and otherwise a
        histogram of the replicates. If it changes, the histogram is of the differences.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_discrepancy(pmcheck.discrepancy_check(idata, "max_smr", random_seed=1))
    """
    if not isinstance(check, xr.Dataset) or not {"observed", "replicated", "pvalue"} <= set(check):
        raise PmcheckError(
            f"check is a {type(check).__name__} without replicated discrepancies. Pass what "
            "pmcheck.discrepancy_check(idata) returned."
        )
    observed, replicated = (check[name].values.ravel() for name in ("observed", "replicated"))
    if not np.isfinite([observed, replicated]).all():
        raise PmcheckError("The statistic is infinite at some draws. Choose one that stays finite.")
    fixed = np.allclose(observed, observed[0], rtol=1e-12, atol=0)
    kind = kind if kind is not None else "hist" if fixed else "scatter"
    require_choice("kind", kind, ["scatter", "hist"])
    ax = one_axes(ax)
    if kind == "scatter":
        ax.scatter(observed, replicated, s=marker_area(len(observed)), color=LOW, alpha=0.35, lw=0)
        ends = [min(observed.min(), replicated.min()), max(observed.max(), replicated.max())]
        ax.plot(ends, ends, color=ink(), lw=0.8)
        ax.set(xlabel="Observed data", ylabel="Replicated data")
    else:
        values, mark = (replicated, observed[0]) if fixed else (replicated - observed, 0)
        bins: Any = 40
        if (values == np.round(values)).all():  # every bar must hold as many whole numbers
            step = np.ptp(values) // 40 + 1
            bins = np.arange(values.min() - 0.5, values.max() + step, step)
        ax.hist(values, bins, color=LOW, alpha=0.7)
        ax.axvline(mark, color=HIGH, lw=1.5, label="Observed" if fixed else "No difference")
        ax.set(xlabel="Replicated data" if fixed else "Replicated minus observed", ylabel="Draws")
        ax.legend(loc="upper right", fontsize="small")
    name, ties = check.attrs.get("statistic", "Discrepancy"), float(check.get("p_equal", 0))
    title = f"{plain(_STATISTICS.get(name, name))}: p {probability(float(check['pvalue']))}"
    ax.set_title(title + (f" ({ties:.0%} tied)" if ties >= 0.005 else ""))
    return ax
