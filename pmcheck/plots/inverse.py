"""Pictures of inverse cross-validation: predictions against the truth, or one case's density."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pmcheck import groups
from pmcheck.errors import PmcheckError, name_some
from pmcheck.inverse import results
from pmcheck.plots.labels import label_points
from pmcheck.plots.marks import ring
from pmcheck.plots.style import HIGH, LOW, ink, marker_area, one_axes, plain, probability

_NAMES = {"integrated": "integrated", "irmcmc": "IRMCMC", "refit": "refit"}
_LABELLED = 5


def plot_inverse(
    idata: groups.Idata,
    case: Any = None,
    *,
    method: str | None = None,
    component: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw every case's held-out prediction against the truth, or one case's density.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `inverse_crossval` returned.
    case : optional
        A case's label. By default, all cases: medians and intervals, the worst misses named.
    method : {"integrated", "irmcmc", "refit"}, optional
        By default the first of these that ``idata`` holds, with refits where it was unreliable.
    component : optional
        The label of the component to draw, where the predictor has several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_inverse(idata)
    >>> pmcheck.plot_inverse(idata, "Lake Mendota")
    """
    group, name = _component(results.best(idata, method), component)
    if case is None:
        return _all_cases(group, name, ax)
    return _one_case(group.isel({group["observed"].dims[0]: results.locate(group, case)}), name, ax)


def _component(group: xr.Dataset, component: Any) -> tuple[xr.Dataset, str]:
    name, dims = group.attrs["predictor"], group["observed"].dims
    if len(dims) == 1:
        if component is not None:
            raise PmcheckError(f"The predictor {name} has no components. Leave component= out.")
        return group, plain(name)
    labels = [str(label) for label in group[dims[1]].values]
    wanted = labels[0] if component is None and len(labels) == 1 else str(component)
    if wanted not in labels:
        raise PmcheckError(
            f"The predictor {name} has the components {name_some(labels)}. Choose one with "
            "component=."
        )
    return group.isel({dims[1]: labels.index(wanted)}, drop=True), plain(f"{name}: {wanted}")


def _all_cases(group: xr.Dataset, name: str, ax: Any) -> Axes:
    done, covered = group["pvalue"].notnull().values, group["covered"].values
    if not done.any():
        raise PmcheckError("No case has been refitted. Draw another method, or refit some cases.")
    points = np.column_stack([group["observed"], group["median"]])
    ax, size = one_axes(ax, (5.6, 4.8)), marker_area(int(done.sum()))
    for rows, colour, marker, label in [
        (covered, LOW, "o", "Interval covers the truth"),
        (done & ~covered, HIGH, "D", "Interval misses"),
    ]:
        if rows.any():
            ends = group["lower"].values[rows], group["upper"].values[rows]
            ax.vlines(points[rows, 0], *ends, color=colour, lw=size / 36 + 0.4, alpha=0.5)
            label = f"{label} ({rows.sum()})"
            ax.scatter(*points[rows].T, size, colour, marker=marker, lw=0, zorder=3, label=label)
    if (rows := done & ~group["reliable"].values).any():
        ring(ax, points[rows], size, f"Unreliable ({rows.sum()})")
    start = (float(points[done, 0].mean()),) * 2
    ax.axline(start, slope=1, color=ink(), lw=0.8, ls="--", zorder=1)
    share = f"{100 * group.attrs['prob']:g}%"
    ax.set(
        xlabel=f"Observed {name}",
        ylabel=f"Predicted {name} (median, {share} interval)",
        title=f"Coverage {float(group['coverage']):.0%}, RMSE {float(group['rmse']):.3g}",
    )
    ax.legend(loc="upper left", fontsize="small")
    order = np.argsort(-np.abs(group["pvalue"].values - 0.5), kind="stable")
    worst = order[(done & ~covered)[order]][:_LABELLED]
    labels = group[group["observed"].dims[0]].values[worst]
    label_points(ax, points[worst], [str(label) for label in labels], points[done])
    return ax


def _one_case(case: xr.Dataset, name: str, ax: Any) -> Axes:
    label = next(str(coord.item()) for coord in case.coords.values() if coord.ndim == 0)
    samples, truth = case["samples"].values, float(case["observed"])
    if np.isnan(samples).any():
        raise PmcheckError(
            f"Case {label} has not been refitted. Draw another method, or call inverse_crossval "
            f'with method="refit" and cases=[{label!r}].'
        )
    # A histogram cannot merge two modes, or spill over the edge of the support.
    low, high = np.quantile(samples, [0.002, 0.998])
    bins = np.linspace(low, high, 61)
    if (samples == samples.round()).all():
        step = np.ceil((high - low + 1) / 60)
        bins = np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    counts, edges = np.histogram(samples, bins)
    density = counts / len(samples) / np.diff(edges)
    ax, source = one_axes(ax), _NAMES[case["method"].item()]
    source += "" if case["reliable"] else ", unreliable"
    ax.stairs(density, edges, fill=True, color=LOW, alpha=0.3, lw=0)
    ax.stairs(density, edges, color=LOW, label=f"Held-out density ({source})")
    top, share = density.max(), f"{100 * case.attrs['prob']:g}%"
    ends = [float(case["lower"]), float(case["upper"])]
    ax.plot(ends, [-0.03 * top] * 2, color=LOW, lw=3, label=f"{share} interval")
    tail = probability(float(case["pvalue"]))
    ax.axvline(truth, color=ink(), lw=1.2, ls="--", label=f"Observed, {truth:.4g} (p {tail})")
    ax.set(xlabel=name, ylabel="Density", title=plain(f"Case {label}"))
    ax.set_ylim(-0.06 * top, 1.4 * top)
    ax.legend(loc="best", fontsize="small", framealpha=0.95)
    return ax
