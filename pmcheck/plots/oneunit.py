"""Pictures of one unit: its predictive distributions and its importance weights."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pmcheck import groups, results
from pmcheck.checks.oneunit import predictive_distribution
from pmcheck.checks.without import Without
from pmcheck.data.places import describe_range
from pmcheck.errors import PmcheckWarning, require_choice
from pmcheck.models.lookup import find_model
from pmcheck.plots.style import (
    METHOD_COLOURS,
    METHOD_NAMES,
    ink,
    legend,
    one_axes,
    plain,
    probability,
)


def _methods(methods: Sequence[str], choices: Sequence[str]) -> list[str]:
    listed = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for method in listed or [""]:
        require_choice("methods", method, choices)
    return listed


def _stored_pvalue(idata: groups.Idata, unit: Any, method: str, var_name: str) -> str:
    """Quote the p-value that belongs to a curve, if ``idata`` holds it."""
    group = groups.get(idata, f"pvalues_{method}")
    if group is None or [group.attrs[x] for x in results.QUESTION] != [var_name, "observation", 0]:
        return ""
    if results.buffer_of(group):  # the curve is predicted with the neighbours' data
        return ""
    p = group["pvalue"].values.flat[results.locate(group, results.areas_of(idata, group), unit)]
    return f", p {probability(p)}" if np.isfinite(p) else ""


def _mark_observation(ax: Axes, about: dict[str, Any]) -> None:
    """Draw a line at the observation, or shade the range of a hidden count."""
    if not np.isnan(about["observed"]):
        ax.axvline(about["observed"], color=ink(), lw=1.2, label=f"Observed, {about['observed']:g}")
        return
    low, high = (about[end] for end in results.RANGE_ENDS)
    label = f"Hidden, {describe_range(low, high)}"
    right = min(high, max(low, ax.dataLim.x1))  # a range may have no end
    ax.axvspan(low - 0.5, right + 0.5, color=ink(), alpha=0.12, lw=0, label=label)


def plot_predictive(
    idata: groups.Idata,
    unit: Any,
    *,
    model: pm.Model | None = None,
    methods: Sequence[str] = ("iis", "posterior"),
    values: Sequence[float] | None = None,
    var_name: str | None = None,
    latent: Any = None,
    restandardise: Any = False,
    random_seed: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one unit's predictive distributions and its observation (Li et al. 2017, Figure 1).

    The posterior predictive distribution has seen the observation and sits close to it. The
    leave-one-out one has not. The range of a hidden count is shaded.

    Parameters
    ----------
    idata : InferenceData or DataTree
    unit
        An id or a name.
    model : pymc.Model, optional
    methods : sequence of {"iis", "posterior", "nis", "ghosting", "loocv"}
        A curve each. ``"loocv"`` runs a refit.
    values, var_name, latent, restandardise, random_seed
        As in `predictive_distribution`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_predictive(idata, "Banff-Buchan")
    """
    methods, model = _methods(methods, results.METHODS), find_model(idata, model)
    options = {"values": values, "var_name": var_name, "latent": latent, "model": model}
    options |= {"restandardise": restandardise, "random_seed": random_seed}
    curves = [predictive_distribution(idata, unit, method=x, **options) for x in methods]
    ax, about = one_axes(ax), curves[0].attrs
    for method, curve in zip(methods, curves, strict=True):
        x, y = curve["value"].values, curve.values
        label = {"iis": "Leave-one-out (iIS)", "loocv": "Leave-one-out (refit)"}.get(method)
        label = label or METHOD_NAMES[method]
        if restandardise is False:
            label += _stored_pvalue(idata, unit, method, about["var_name"])
        ax.plot(
            x,
            y,
            color=METHOD_COLOURS[method],
            ls={"posterior": "--", "ghosting": "-.", "nis": ":"}.get(method, "-"),
            marker="o" if about["discrete"] and max(map(len, curves)) <= 100 else "",
            ms=3,
            label=label,
        )
        ax.fill_between(x, y, color=METHOD_COLOURS[method], alpha=0.15, lw=0)
    _mark_observation(ax, about)
    if about["discrete"]:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylim(0, 1.3 * max(float(curve.max()) for curve in curves) or 1)
    ax.set(
        xlabel="Count" if about["discrete"] else plain(about["var_name"]),
        ylabel=str(curves[0].name).capitalize(),
        title=plain(about["unit"]),
    )
    legend(ax, loc="best")
    return ax


def plot_weights(
    idata: groups.Idata,
    unit: Any,
    *,
    model: pm.Model | None = None,
    methods: Sequence[str] = ("nis", "iis"),
    var_name: str | None = None,
    latent: Any = None,
    restandardise: Any = False,
    random_seed: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw histograms of one unit's importance weights (Stern & Cressie 2000, Figure 4).

    The weights are Pareto smoothed, as the estimates use them, and scaled so that 1 is an equal
    share. A long right tail means that a few draws decide the estimate.

    Parameters
    ----------
    idata : InferenceData or DataTree
    unit
        An id or a name.
    model : pymc.Model, optional
    methods : sequence of {"nis", "iis"}
    var_name, latent, restandardise, random_seed
        As in `compute_pvalues`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_weights(idata, "Skye-Lochalsh")
    """
    methods, model = _methods(methods, ["nis", "iis"]), find_model(idata, model)
    options = {"var_name": var_name, "latent": latent, "restandardise": restandardise}
    with warnings.catch_warnings():  # the legend gives Pareto k
        warnings.filterwarnings("ignore", "The weights for", PmcheckWarning)
        held = [Without(idata, unit, model, x, random_seed, **options) for x in methods]
    shares = [np.maximum(np.exp(x.log_weights) * len(x.log_weights), 1e-12) for x in held]
    bins = list(np.geomspace(min(0.5, np.min(shares)) / 1.01, max(2, np.max(shares)) * 1.01, 61))
    ax = one_axes(ax)
    for method, without, share in zip(methods, held, shares, strict=True):
        colour = METHOD_COLOURS["iis" if method == "iis" else "posterior"]
        label = (
            f"{METHOD_NAMES[method]}: Pareto k {without.attrs['pareto_k']:.2f}, "
            f"heaviest draw {share.max() / len(share):.2%}"
        )
        ax.hist(share, bins, histtype="stepfilled", fc=(colour, 0.35), ec=colour, label=label)
    ax.set(xscale="log", yscale="log", xlabel="Weight (1 is an equal share)", ylabel="Draws")
    ax.set(ylim=(0.7, 4 * ax.dataLim.y1), title=plain(held[0].name))
    legend(ax, loc="upper right")
    return ax
