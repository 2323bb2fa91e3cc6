"""Compares the log density that a sampler stored with the model's own, at the same draws."""

from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws, count_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program
from pmcheck.graph.unconstrained import log_jacobian

_NAMES = ("lp", "logp")  # PyMC's and NumPyro's; nutpie's
_NUTS_STATISTICS = {"tree_depth", "depth"}
_OTHER_STEPS_STATISTICS = {"accept", "accepted", "scaling", "nstep_in", "nstep_out", "p_jump"}
# Draws whose log density is off by this much would need weights within 2% of each other.
_TOLERANCE = 0.02
_SINGLE_PRECISION = 1e-5  # relative
_ODD_DRAWS = 0.1  # share that may disagree; near a bound, the transform back loses digits

_GRAPHS: WeakKeyDictionary[ModelGraph, list[Variable]] = WeakKeyDictionary()


def stored_densities(
    posterior: xr.Dataset, stats: xr.Dataset | None, picks: NDArray
) -> NDArray | None:
    """Give the sampler's log density at some draws, by flat position, if it kept one for each."""
    for name in _NAMES:
        if stats is None or name not in stats or set(stats[name].dims) != {"chain", "draw"}:
            continue
        if all(stats.get_index(dim).equals(posterior.get_index(dim)) for dim in ("chain", "draw")):
            return stats[name].transpose("chain", "draw").values.ravel()[picks].astype(float)
    return None


def from_nuts_alone(stats: xr.Dataset | None, model: pm.Model) -> bool:
    """Say whether the stored density is that of each finished draw.

    In a compound step it is of a point part way there, and in plain HMC it is of the proposal.
    """
    names = set(() if stats is None else stats.data_vars)
    others = names & _OTHER_STEPS_STATISTICS or model.discrete_value_vars
    return bool(names & _NUTS_STATISTICS) and not others


def density_gap(model: pm.Model, graph: ModelGraph, draws: Draws, stored: NDArray) -> float:
    """Give the typical gap between stored and recomputed log densities, or 0 if they agree.

    Samplers differ in the density's sign and constant. It is on the unconstrained scale, so it
    holds the transforms' Jacobian, unless it was sampled without them.
    """
    if graph not in _GRAPHS:
        total = pt.add(*(density.sum() for density in graph.log_densities.values()))
        _GRAPHS[graph] = [total, log_jacobian(graph, model.rvs_to_transforms)]
    results = Program(_GRAPHS[graph], draws)(draws)
    density, jacobian = (np.broadcast_to(x, count_draws(draws)) for x in results)
    tolerance = _TOLERANCE
    if any(value.dtype == "float32" for value in graph.values.values()):
        tolerance += _SINGLE_PRECISION * np.abs(stored).max()
    gaps = []
    for ours in (density + jacobian, density):
        for sign in (1, -1):
            difference = ours - sign * stored
            difference = difference[np.isfinite(difference)]
            if len(difference):
                deviations = np.abs(difference - np.median(difference))
                gaps.append(np.quantile(deviations, 1 - _ODD_DRAWS))
    gap = float(min(gaps, default=np.inf))
    return gap if gap > tolerance else 0.0
