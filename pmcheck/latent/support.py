"""Finds observations that rule out values of the parameters.

One detection forces an occupancy indicator to one; the largest of some uniform data bounds their
range. Without that observation the ruled-out values are possible again, but the full fit has no
draws there to reweight. The weights look healthy, so Pareto k cannot see it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.latent.conditional import Conditional
from pmcheck.latent.program import Draws, upstream
from pmcheck.latent.reading import Reading


def _variations(reading: Reading, rv: Variable) -> Iterator[Draws]:
    """Move one variable beyond its draws, in ways that its prior allows."""
    value, draws = reading.graph.values[rv], reading.reference
    now, prior = draws[value], reading.program([reading.graph.terms[rv]])
    unit = reading.spread(value) if value.dtype.startswith("float") else 1
    for step in (1, -1, 2, -2, 4, -4, 16, -16):
        moved = now + step * unit
        allowed = np.isfinite(prior(draws | {value: moved})[0])
        allowed = allowed.reshape(*allowed.shape, *[1] * (now.ndim - allowed.ndim))
        yield draws | {value: np.where(allowed, moved, now)}


def restricted_by(reading: Reading, rv: Variable) -> NDArray:
    """Mark the observations that are impossible at some values of a variable."""
    target, found = reading.target, np.zeros(reading.target.size, bool)
    # The common families have a fixed support, except through a discrete parameter.
    fixed = target.family is not None and rv.dtype.startswith("float")
    if not fixed and reading.graph.values[rv] in upstream(target.leaves):
        for draws in _variations(reading, rv):
            found |= np.isneginf(target.log_density(target.leaves_at(draws))).any(axis=0)
    return found


def unreachable(reading: Reading, conditional: Conditional | None) -> NDArray:
    """Mark the observations for which importance weights miss part of the distribution."""
    found = np.zeros(reading.target.size, bool)
    for rv, value in reading.graph.values.items():
        # Integration frees the latent variable, and with it the hyperparameters.
        if conditional is None or not (rv.dtype.startswith("float") or value is conditional.node):
            found |= restricted_by(reading, rv)
    return found
