"""Finds observations that rule out values of the parameters.

One detection forces an occupancy indicator to one; the largest of some uniform data bounds their
range. Without that observation the ruled-out values are possible again, but the full fit has no
draws there to reweight. The weights look healthy, so Pareto k cannot see it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws, spread_of
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import is_real, upstream
from pmcheck.likelihood.joint import JointDensity

_REAL_STEPS = (0.5, 1, 2, 3, 4, 6, 8, 12, 16)  # in posterior standard deviations
_WHOLE_STEPS = (1, 2, 4, 16)
# A density that had fallen by more than this, in logs, before it reached zero has underflowed.
_FADED = 12


def impossible_beyond_draws(
    graph: ModelGraph, draws: Draws, rv: Variable, log_density: Callable[[Draws], NDArray]
) -> NDArray:
    """Move one variable as far as its prior allows, and mark the units that become impossible.

    ``log_density`` gives (draws, units), and the result has shape (units,).
    """
    value = graph.values[rv]
    now, prior = draws[value], Program([graph.log_densities[rv]], draws)
    steps, unit = _WHOLE_STEPS, 1
    if is_real(value):
        steps, unit = _REAL_STEPS, spread_of(now).reshape(now.shape[1:])  # type: ignore[assignment]
    drawn = log_density(draws)
    found = np.zeros(drawn.shape[1], bool)
    for sign in (1, -1):
        last = drawn
        for step in steps:
            moved = now + sign * step * unit
            allowed = np.isfinite(prior(draws | {value: moved})[0])
            allowed = allowed.reshape(*allowed.shape, *[1] * (now.ndim - allowed.ndim))
            density = log_density(draws | {value: np.where(allowed, moved, now)})
            found |= (np.isneginf(density) & (last > drawn - _FADED)).any(axis=0)
            last = density
    return found


def restricts(joint: JointDensity, rv: Variable) -> NDArray:
    """Mark the (observations,) that are impossible at some values of a variable."""
    target = joint.target
    # Even a fixed support can shrink through a discrete parameter, as when it zeroes a mean.
    can_shrink = target.family.moving_support or not is_real(rv)
    if not can_shrink or joint.graph.values[rv] not in upstream(target.inputs):
        return np.zeros(target.size, bool)
    return impossible_beyond_draws(
        joint.graph, joint.reference, rv, lambda draws: target.log_density(target.inputs_at(draws))
    )
