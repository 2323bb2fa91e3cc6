"""The funnel plot, in which each unit has limits of its own."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.errors import PmcheckError, require_choice
from pmcheck.plots import marks
from pmcheck.plots.limits import centre, interval_name, limits
from pmcheck.plots.style import (
    BAND,
    HIGH,
    LOW,
    NEUTRAL,
    ink,
    legend_below,
    one_axes,
    plain,
    size_axis,
)

_AXES = {
    "expected": ("Expected count", "Observed / expected (SMR)"),
    "predicted": ("Predicted value", "Observed / predicted"),
    "population": ("Population", "Observed / population"),
}
_LOGARITHMIC = 10  # sizes that span this factor get a logarithmic axis
_LIMITS_SHOWN = 0.95  # the share of upper limits that must fit; the smallest units' are huge
_MOST_COLOURED = 40  # bars of flagged units, in each direction
_FEWEST_SMOOTHED = 20
_BANDWIDTH = 0.12  # of the smoother, as a share of the range of the log sizes


def plot_funnel(
    idata: groups.Idata,
    against: Any = None,
    *,
    method: str | None = None,
    threshold: float = 0.05,
    labels: marks.Labels = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw each unit's ratio against its size, with the limits of its leave-one-out prediction.

    A unit is flagged if its point lies beyond its own bar. The bars narrow as the units grow, and
    lie higher where the neighbours or the covariates predict a high risk. Against ``"predicted"``
    those differences are divided out, and two curves trace the usual funnel. A hidden count is
    drawn as its range.

    Parameters
    ----------
    idata : InferenceData or DataTree
    against : {"expected", "predicted", "population"}, array_like or pandas.Series, optional
        The size, by which the observation is divided. For a model of your own, pass its expected
        counts. By default the expected count, or without one the mean of the prediction.
    method
        As in `summary`.
    threshold : {0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25}
        As in `summary`. 0.025 gives 95% limits, and 0.001 gives 99.8%.
    labels : int or list
        How many flagged units to name, from the most extreme, or the ids or names to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_funnel(idata)
    >>> pmcheck.plot_funnel(idata, "predicted", threshold=0.025)
    """
    table, group = marks.units(idata, method, threshold), results.best(idata, method)
    kind, size = _sizes(idata, group, against)
    ends, tested = limits(group, table, threshold), table["pvalue"].notna().to_numpy()
    drawn = tested & (size > 0) & np.isfinite(size)
    if not drawn.any() or (table["observed"] < 0).any():
        raise PmcheckError(
            "A funnel plot needs observations that are not negative, and positive sizes to divide "
            "them by. Give other values of against, or use plot_residuals."
        )
    named = marks.chosen(idata, labels, marks.flagged(table))
    size = np.where(drawn, size, np.nan)
    ratio, ends = table["observed"].to_numpy() / size, ends / size[:, None]
    ranges = results.ranges_of(group) / size[:, None]
    reached = [*ratio, *ranges[:, 0], np.nanquantile(ends[:, 1], _LIMITS_SHOWN)]
    top, least = 1.12 * np.nanmax(reached), np.nanmin([ratio, ranges[:, 0], ends[:, 0]])
    bottom = least - 0.12 * (top - least) if least > top / 6 else -0.03 * top

    ax = one_axes(ax, (7.2, 5.4))
    size_axis(ax, size[drawn], _LOGARITHMIC)
    width = float(np.clip(20 / np.sqrt(drawn.sum()), 0.5, 3))
    label = f"Own {interval_name(threshold, group)}"
    ax.vlines(size[drawn], *ends[drawn].T, color=BAND, lw=width, zorder=1, label=label)
    for flag, colour in [("high", HIGH), ("low", LOW)]:  # so that the eye finds a point's own bar
        rows = drawn & (table["flag"] == flag).to_numpy() & (kind != "predicted")
        if 0 < rows.sum() <= _MOST_COLOURED:
            ax.vlines(size[rows], *ends[rows].T, color=colour, alpha=0.6, lw=width, zorder=1.5)
    if kind != "population":
        ax.axhline(1, color=NEUTRAL, lw=0.7)
    if kind == "predicted" and drawn.sum() >= _FEWEST_SMOOTHED:
        _draw_curves(ax, size[drawn], ends[drawn])
    marks.scatter_units(ax, table, np.column_stack([size, ratio]), named, usual="0.4")
    marks.range_bars(ax, table, size, np.minimum(ranges, 2 * top), width / 2)
    ax.set(xlabel=plain(_AXES[kind][0]), ylabel=_AXES[kind][1], ylim=(bottom, top))
    marks.set_title(ax, group)
    absent = (tested & ~drawn).sum()
    legend_below(ax, 3, title=f"Not drawn, for lack of a size: {absent:,}" if absent else None)
    return ax


def _sizes(idata: groups.Idata, group: xr.Dataset, against: Any) -> tuple[str, NDArray]:
    """Give the kind of size, and its (units,) values."""
    areas = results.areas_of(idata, group)
    if against is None:
        against = "predicted" if areas is None else "expected"
    if not isinstance(against, str):
        return "expected", marks.one_each(idata, group, against, "against")
    require_choice("against", against, _AXES)
    if against == "predicted":
        return against, centre(group)
    if areas is None or against not in areas:
        raise PmcheckError(
            f'against={against!r} is not recorded in idata. Use "predicted", or pass the values '
            "themselves."
        )
    return against, areas[against].values.ravel()


def _draw_curves(ax: Axes, size: NDArray, ends: NDArray) -> None:
    """Trace (units, 2) limits by local straight lines in the log of the (units,) sizes."""
    known = np.isfinite(ends).all(axis=1)
    x, y = np.log(size[known]), np.sqrt(np.maximum(ends[known], 0))  # roots are nearly straight
    if not np.ptp(x):
        return
    grid, curves = np.linspace(x.min(), x.max(), 60), []
    for at in grid:
        # Where units are few, the window widens, or the curve would follow each one's own limits.
        width = max(_BANDWIDTH * np.ptp(x), np.sort(np.abs(x - at))[:_FEWEST_SMOOTHED][-1])
        weights = 1 / (1 + ((x - at) / width) ** 4)
        curves.append(np.polyfit(x - at, y, 1, w=weights)[1])
    lower, upper = np.maximum(curves, 0).T ** 2
    ax.plot(np.exp(grid), lower, color=ink(), ls="--", lw=0.8, label="Smoothed limits")
    ax.plot(np.exp(grid), upper, color=ink(), ls="--", lw=0.8)
