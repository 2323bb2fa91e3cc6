"""The integral over one case's x, on a grid that is fitted to it."""

from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, PchipInterpolator

from pmcheck.errors import PmcheckError
from pmcheck.graph.draws import Draws
from pmcheck.inverse.problem import Problem
from pmcheck.numerics.jit import slices
from pmcheck.numerics.weights import log_sum

Axes = list[NDArray]  # the nodes along each component of t

MAX_WIDTH = 2
# Nodes an axis, by the number of axes: in each round of the search, and in each try at the result.
# Both stop as soon as they have done their job.
_SEARCH = {1: (257, *[65] * 9), 2: (65, *[41] * 5)}
SIZES = {1: (21, 41, 81, 161, 321), 2: (21, 41, 81)}
_FINE = {1: 2048, 2: 256}
_WHOLE_NUMBERS = {1: 5000, 2: 100}
_PILOT_DRAWS = 12
_ROWS = 2**15
_NEGLIGIBLE = 1e-8
_FLOOR = -60.0


class Table(NamedTuple):
    """A distribution of t, as the masses of small cells."""

    edges: Axes
    mass: NDArray

    def margin(self, axis: int) -> NDArray:
        """Give the masses along one axis."""
        return np.moveaxis(self.mass, axis, 0).reshape(self.mass.shape[axis], -1).sum(axis=1)

    def cdf(self, axis: int) -> NDArray:
        """Give the distribution function at one axis's edges."""
        return np.append(0, np.cumsum(self.margin(axis)))


def evaluate(problem: Problem, held: Draws, rows: NDArray, case: int, axes: Axes) -> NDArray:
    """Give log π(x) p(y | x, θ), with an axis for the draws and then one for each component."""
    x, prior = problem.prior(np.array(list(product(*axes))))
    result = np.empty((len(rows), len(x)))
    for part in slices(len(x), _ROWS // len(rows)):
        density = problem.likelihood.at(held, rows.repeat(len(x[part])), np.array([case]))
        result[:, part] = density(np.tile(x[part], (len(rows), 1))).reshape(len(rows), -1)
    result += prior
    return result.reshape(len(rows), *map(len, axes))


def trapezoid(nodes: NDArray, start: float = -np.inf) -> NDArray:
    """Give the nodes' weights for the integral upwards from ``start``."""
    share = np.clip((nodes[1:] - start) / np.diff(nodes), 0, 1)
    left = np.diff(nodes) * share**2 / 2
    return np.append(left, 0) + np.append(0, np.diff(nodes) * share - left)


def summation(nodes: NDArray, start: float = -np.inf) -> NDArray:
    """Give the weights that turn a density of t at whole numbers of x into a sum over them."""
    return (nodes > start) / np.cosh(nodes)


def integrals(values: NDArray, axes: Axes, rule: Any = trapezoid) -> NDArray:
    """Give the log of each draw's integral."""
    volume = np.log(reduce(np.multiply.outer, map(rule, axes)))
    return log_sum((values + volume).reshape(len(values), -1))


def mixture(values: NDArray, log_weights: NDArray, totals: NDArray) -> NDArray:
    """Give the log of the weighted sum of the draws' densities, each divided by its integral."""
    live = np.isfinite(totals)
    shift = (log_weights[live] - totals[live]).reshape(-1, *[1] * (values.ndim - 1))
    return log_sum(values[live] + shift, axis=0)


def profile(density: NDArray, axis: int) -> NDArray:
    """Give the highest log density at each node of one axis, relative to the peak."""
    return np.moveaxis(density, axis, 0).reshape(density.shape[axis], -1).max(1) - density.max()


def place(nodes: NDArray, heights: NDArray, size: int, hunt: bool = False) -> NDArray:
    """Lay new nodes over all that has mass, closest where the density is high.

    With ``hunt``, every local maximum keeps some, since it may be the flank of a narrow mode.
    """
    widths, top = np.diff(nodes), np.maximum(heights[1:], heights[:-1])
    mass = widths * np.exp(top)
    small = _NEGLIGIBLE * mass.sum()
    inside = (np.cumsum(mass) > small) & (np.cumsum(mass[::-1])[::-1] > small)
    scores = [3 * _shares(inside * widths * np.exp(top / 5)), _shares(inside * widths)]
    # Where the likelihood stops dead, the error is the mass of the cell that holds the cliff.
    cliffs = np.isinf(np.minimum(heights[1:], heights[:-1])) & (mass > 1e-4 * mass.sum())
    scores.append(_shares(cliffs))
    peaks = (_sharpness(heights) > 1) & hunt
    scores.append(2 * _shares(peaks[1:] | peaks[:-1]))
    score = np.sum(scores, axis=0)
    first, last = np.flatnonzero(score)[[0, -1]]
    total = np.append(0, np.cumsum(score[first : last + 1]))
    new = np.interp(np.linspace(0, total[-1], size), total, nodes[first : last + 2])
    # Old nodes stay on both sides of each mode, so that none slips into the gap between two.
    high = (heights > np.log(_NEGLIGIBLE)) | peaks
    banks = (np.convolve(high, [1, 1, 1], "same") > 0) & ~high
    kept = nodes[(banks | peaks) & (nodes > new[1]) & (nodes < new[-2])]
    new = np.union1d(new, kept[np.abs(kept[:, None] - new).min(axis=1, initial=1) > 1e-12])
    return new if len(new) % 2 else np.insert(new, 1, new[:2].mean())


def _sharpness(heights: NDArray) -> NDArray:
    """Give how far each local maximum stands above its lower neighbour, and 0 for other nodes."""
    padded = np.pad(np.maximum(heights, -1e300), 1, constant_values=np.inf)
    left, middle, right = padded[:-2], padded[1:-1], padded[2:]
    return np.where(middle >= np.maximum(left, right), middle - np.minimum(left, right), 0)


def _resolved(heights: NDArray) -> bool:
    """Say whether every local maximum is blunt, or too low to hide any mass between nodes."""
    sharpness = _sharpness(heights)
    return not ((sharpness > 4) & (heights + 10 * sharpness > _FLOOR)).any()


def _shares(values: NDArray) -> NDArray:
    return values / (values.sum() or 1)


def search(problem: Problem, held: Draws, draws: int, case: int) -> tuple[Axes, NDArray]:
    """Close in on the mass of a few draws' conditionals, from the prior's whole support."""
    rows = np.unique(np.linspace(0, draws - 1, _PILOT_DRAWS).astype(int))
    first, *later = _SEARCH[problem.width]
    axes = [np.linspace(-1, 1, first) for _ in problem.prior.reach]
    # Most of the nodes go within a few standard deviations of the observed values.
    axes = [
        np.sinh(a * np.arcsinh(reach / 2)) * 2
        for a, reach in zip(axes, problem.prior.reach, strict=True)
    ]
    for done, size in enumerate((*later, None)):
        values = evaluate(problem, held, rows, case, axes)
        totals = integrals(values, axes)
        if not np.isfinite(totals).any():
            raise PmcheckError(
                f"The likelihood of case {problem.names[case]} is zero at every value of the "
                "predictor that was tried. Give a prior with a narrower support, or use "
                'method="irmcmc".'
            )
        density = mixture(values, np.zeros(len(rows)), totals)
        for k, (nodes, reach) in enumerate(zip(axes, problem.prior.reach, strict=True)):
            if (profile(density, k)[np.abs(nodes) > reach - 1e-9] > np.log(1e-3)).any():
                raise PmcheckError(
                    f"The density of the predictor of case {problem.names[case]} does not fall "
                    "off at the ends of the prior's support, so its posterior is improper or "
                    "nearly so. Give a proper prior that covers the plausible values."
                )
        profiles = [profile(density, k) for k in range(len(axes))]
        if size is None or (done >= 2 and all(map(_resolved, profiles))):
            break
        axes = [place(a, h, size, hunt=True) for a, h in zip(axes, profiles, strict=True)]
    return axes, density


def refine(problem: Problem, axes: Axes, density: NDArray, size: int) -> Axes:
    """Fit a grid to a density, reaching further where it has not died out at an end."""
    result = []
    for k, (nodes, reach) in enumerate(zip(axes, problem.prior.reach, strict=True)):
        heights, span = profile(density, k), np.ptp(nodes) / 2
        wider = np.clip(np.r_[nodes[0] - span, nodes, nodes[-1] + span], -reach, reach)
        ends = np.where(heights[[0, -1]] > np.log(1e-5), heights[[0, -1]], -np.inf)
        padded = np.r_[ends[0], heights, ends[1]]
        kept = np.r_[np.isfinite(ends[0]), np.ones(len(nodes), bool), np.isfinite(ends[1])]
        result.append(place(wider[kept], padded[kept], size))
    return result


def whole_numbers(problem: Problem, axes: Axes) -> tuple[Axes, Axes]:
    """Give the whole numbers that a grid spans, as nodes, and the edges of their cells."""
    most = _WHOLE_NUMBERS[len(axes)]
    points = [problem.prior.lattice(k, a[0], a[-1], most) for k, a in enumerate(axes)]
    return [t[1::2] for t in points], [t[::2] for t in points]


def _ends(density: NDArray) -> float:
    return float(max(np.exp(profile(density, k)[[0, -1]]).max() for k in range(density.ndim)))


def enumerated(axes: Axes, density: NDArray, edges: Axes) -> tuple[Table, float]:
    """Tabulate a density on `whole_numbers`. The only error is in what lies beyond them."""
    mass = np.exp(density - density.max()) * reduce(np.multiply.outer, map(summation, axes))
    return Table(edges, mass / mass.sum()), _ends(density)


def _interpolate(axes: Axes, density: NDArray, edges: Axes, kind: Any) -> Table:
    values = np.maximum(density - density.max(), _FLOOR)
    for k, (nodes, fine) in enumerate(zip(axes, edges, strict=True)):
        values = kind(nodes, values, axis=k)((fine[1:] + fine[:-1]) / 2)
    mass = np.exp(values - values.max()) * reduce(np.multiply.outer, map(np.diff, edges))
    return Table(edges, mass / mass.sum())


def tabulate(axes: Axes, density: NDArray) -> tuple[Table, float]:
    """Interpolate a log density, and estimate the error of the resulting probabilities.

    The estimate is the most that a distribution function moves when every other node is dropped,
    plus the relative density at the ends of the grid. A spline suits a smooth density, and a
    monotone curve one with a cliff; the one that moves less is kept.
    """
    steps = np.linspace(0, 1, _FINE[len(axes)] + 1)
    edges = [np.interp(steps, np.linspace(0, 1, len(nodes)), nodes) for nodes in axes]
    halved = [nodes[::2] for nodes in axes], density[(slice(None, None, 2),) * len(axes)]
    tries = []
    for kind in (CubicSpline, PchipInterpolator):
        table = _interpolate(axes, density, edges, kind)
        moved = 1.0
        if np.isfinite(halved[1]).any():
            rough = _interpolate(*halved, edges, kind)
            moved = max(np.abs(table.cdf(k) - rough.cdf(k)).max() for k in range(len(axes)))
        tries.append((table, float(moved) + _ends(density)))
    return min(tries, key=lambda pair: pair[1])
