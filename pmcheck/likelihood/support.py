"""Finds observations that rule out values of the parameters.

One detection forces an occupancy indicator to one; the largest of some uniform data bounds their
range. Without that observation the ruled-out values are possible again, but the full fit has no
draws there to reweight. The weights look healthy, so Pareto k cannot see it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws
from pmcheck.graph.traverse import is_real, upstream
from pmcheck.likelihood.joint import JointDensity

_STEPS = (1, -1, 2, -2, 4, -4, 16, -16)  # in posterior standard deviations, or in whole numbers


def _variations(joint: JointDensity, rv: Variable) -> Iterator[Draws]:
    """Move one variable beyond its draws, in ways that its prior allows."""
    value, draws = joint.graph.values[rv], joint.reference
    now, prior = draws[value], joint.program([joint.graph.log_densities[rv]])
    unit = joint.spread(value) if is_real(value) else 1
    for step in _STEPS:
        moved = now + step * unit
        allowed = np.isfinite(prior(draws | {value: moved})[0])
        allowed = allowed.reshape(*allowed.shape, *[1] * (now.ndim - allowed.ndim))
        yield draws | {value: np.where(allowed, moved, now)}


def restricts(joint: JointDensity, rv: Variable) -> NDArray:
    """Mark the (observations,) that are impossible at some values of a variable."""
    target, found = joint.target, np.zeros(joint.target.size, bool)
    # Even a fixed support can shrink through a discrete parameter, as when it zeroes a mean.
    if is_real(rv) and not target.family.moving_support:
        return found
    if joint.graph.values[rv] in upstream(target.inputs):
        for draws in _variations(joint, rv):
            found |= np.isneginf(target.log_density(target.inputs_at(draws))).any(axis=0)
    return found
