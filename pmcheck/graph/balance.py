"""Tests whether draws come from a model's posterior, with no help from their sampler.

Let a(x, x') = p(x') / (p(x) + p(x')), the chance that Barker's sampler accepts a move. Then
p(x) a(x, x') is symmetric in x and x': in a true posterior, as much mass flows from x to x + d as
flows back. So for any step d and any function f,

    E[a(x, x + d) f(x + d/2) - a(x, x - d) f(x - d/2)] = 0.

With f = 1 this tests where the draws lie along d, with an odd f their spread, and with an even f
their skew. For small steps it is Stein's identity for the gradient. But its terms are bounded, so
a funnel cannot inflate them, and it stays true at hard bounds and jumps, where Stein's fails.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pmcheck.graph.draws import Draws, count_draws, evenly_spaced, take_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.unconstrained import Unconstrained
from pmcheck.numerics.weights import efficiency

FEWEST_DRAWS = 16  # in a chain
_TRAINING_SHARE = 0.25  # of each chain chooses the steps; the rest, which they never saw, tests
_STANDARD_ERRORS = 6  # a two-sided 2e-9 for each of about 60 statistics
_RARE_TERMS = 10  # so many terms of the largest size may have been missed by chance
_LEAST_IMBALANCE = 0.03  # about what a shift of a tenth of a standard deviation gives
_MOST_DIRECTIONS = 12  # that are fixed beforehand; the gradient suggests a few more
_SMALL_VARIABLE = 4  # elements, each of which gets a direction of its own
_LONGEST_LOG_STEP = 2.0  # a vague prior's draws may have underflowed far out on a log scale
_STEP_LADDER = 0.5 ** np.arange(12)
_STEP_DRAWS = 16
_USEFUL_CHANGE = 1.5  # in the log density; a longer step is nearly always refused


def imbalanced_variable(graph: ModelGraph, draws: Draws, chains: int) -> str | None:
    """Name a variable along which the draws are plainly not from the posterior, if there is one.

    The chains lie end to end in ``draws``.
    """
    space = Unconstrained(graph, draws)
    x = space.flatten(draws)
    if not x.size:
        return None
    usable = np.isfinite(x).all(axis=1)  # a draw may have rounded to its bound
    length = count_draws(draws) // chains
    is_training = np.tile(np.arange(length) < _TRAINING_SHARE * length, chains)
    train, test = np.flatnonzero(is_training & usable), np.flatnonzero(~is_training)
    if len(train) < 2:
        return None
    centre, scale = x[train].mean(axis=0), x[train].std(axis=0)
    scale = np.where(space.transformed, np.minimum(scale, _LONGEST_LOG_STEP), scale)
    z = np.where(usable[:, None], x - centre, 0) / np.where(scale > 0, scale, 1)
    training, testing = take_draws(draws, train), take_draws(draws, test)
    gradient = space.gradient(x[train], training)
    if gradient is not None:
        gradient = np.nan_to_num(gradient * scale, posinf=0, neginf=0)
    here = space.log_density(x[test], testing)

    for direction in _directions(space, z[train], gradient):
        step = _step_length(space, x[train], training, direction * scale)
        position, spread = z[test] @ direction, (z[train] @ direction).std() + step
        terms = np.zeros((3, len(test)))
        for sign in (1, -1):
            there = space.log_density(x[test] + sign * step * direction * scale, testing)
            with np.errstate(invalid="ignore"):
                accepted = np.nan_to_num(special.expit(there - here)) * usable[test]
            odd = np.tanh((position + sign * step / 2) / spread)
            terms += sign * accepted * np.array([np.ones(len(test)), odd, 2 * odd**2 - 1])
        if _differs_from_zero(terms, chains):
            shares = {rv.name: (direction[part] ** 2).sum() for rv, part in space.parts.items()}
            return max(shares, key=shares.__getitem__)
    return None


def _directions(space: Unconstrained, z: NDArray, gradient: NDArray | None) -> Iterator[NDArray]:
    """Give unit vectors along which to test, from (draws, elements) standardised training draws."""

    def along(index: int | slice) -> NDArray:
        direction = np.zeros(z.shape[1])
        direction[index] = 1
        return direction / np.linalg.norm(direction)

    fixed: list[int | slice] = []
    for part in space.parts.values():
        small = part.stop - part.start <= _SMALL_VARIABLE
        fixed += range(part.start, part.stop) if small else [part]
    for k in evenly_spaced(len(fixed), _MOST_DIRECTIONS):
        yield along(fixed[k])
    if gradient is None or z.shape[1] == 1 or not gradient.any():
        return
    # True draws have E[g] = 0 and E[g z] = -1 in each element. Follow the worst departures.
    for terms in (gradient, gradient * z + 1):
        yield along(int(np.argmax(np.abs(terms.mean(axis=0)) / (terms.std(axis=0) + 1e-12))))
    mean = gradient.mean(axis=0) / (gradient.var(axis=0) + 1e-12)
    if mean.any():
        yield mean / np.linalg.norm(mean)
    # An approximation that ignores correlations is too wide where the posterior is narrowest.
    narrowest = gradient.std(axis=0) * np.random.default_rng(0).normal(size=z.shape[1])
    for _ in range(20):  # the power method, on the gradients' second moments
        narrowest = gradient.T @ (gradient @ narrowest)
        narrowest /= max(np.linalg.norm(narrowest), 1e-300)
    if np.isfinite(narrowest).all():
        yield narrowest


def _step_length(space: Unconstrained, x: NDArray, draws: Draws, direction: NDArray) -> float:
    """Find the longest step that changes the log density by a useful amount."""
    rows = evenly_spaced(len(x), _STEP_DRAWS)
    x, draws = x[rows], take_draws(draws, rows)
    here = space.log_density(x, draws)
    for step in _STEP_LADDER:
        with np.errstate(invalid="ignore"):
            change = np.abs(space.log_density(x + step * direction, draws) - here)
        if np.median(change) < _USEFUL_CHANGE:
            break
    return float(step)


def _differs_from_zero(terms: NDArray, chains: int) -> bool:
    """Say whether a row of (statistics, draws) terms, each within ±1, has a mean far from 0."""
    effective = terms.shape[1] * np.minimum(efficiency(terms, chains), 1)
    chance = _STANDARD_ERRORS * terms.std(axis=1) / np.sqrt(effective) + _RARE_TERMS / effective
    return bool((np.abs(terms.mean(axis=1)) > np.maximum(chance, _LEAST_IMBALANCE)).any())
