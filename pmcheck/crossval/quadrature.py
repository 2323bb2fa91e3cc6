"""The general way to the terms: evaluate the model's graphs at points along each cell's line."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck.crossval.terms import Arrays, Compiled, Integral, shared
from pmcheck.latent.conditional import Conditional, Line
from pmcheck.latent.gaussian import Gaussian
from pmcheck.latent.likelihood import ALL, Leaves, Likelihood
from pmcheck.latent.program import Draws, count, rows_of
from pmcheck.latent.reading import Reading
from pmcheck.numerics.jit import slices
from pmcheck.numerics.scatter import add_up
from pmcheck.numerics.weights import Terms, log_sum

_FEWEST, _MOST = 32, 2048  # intervals of the trapezoid rule
# Halving the step about squares the error, so agreement to this means an error near 1e-5 or less.
_AGREEMENT = 3e-3
_ELEMENTS = 2**18
_NAMES = ("less", "density", "greater", "joint", "replicate")


class Pointwise:
    """Any elementwise likelihood and any conditional, by quadrature or by ``samples`` draws.

    Without a conditional, the one point is the drawn value. With ``group``, the units are groups
    of observations, and the terms are those of a group's total.
    """

    def __init__(
        self,
        reading: Reading,
        target: Likelihood,
        conditional: Conditional | None,
        group: NDArray | None = None,
        samples: int | None = None,
    ) -> None:
        self._target, self._conditional, self._group, self._samples = (
            target,
            conditional,
            group,
            samples,
        )
        self._size = target.size if group is None else int(group.max()) + 1
        self._likelihoods, self._intervals = [target], _FEWEST
        family = target.family
        self._summable = bool(
            family and family.kind in ("poisson", "normal") and "psi" not in family.graphs
        )
        if conditional is not None:
            self._shared = shared(reading, conditional, group)
            self._likelihoods += reading.likelihoods[1:] if self._shared else []
            self._leaves = reading.leaves_with(conditional.node, self._likelihoods)
            self._cell = np.full(self._size, -1)
            np.maximum.at(
                self._cell, np.arange(self._size) if group is None else group, conditional.cells[0]
            )
            if samples is None and not conditional.exact:
                self._intervals = self._enough(rows_of(reading.reference, slice(None, None, 4)))

    def _enough(self, draws: Draws) -> int:
        """Find the number of intervals that serves most draws, to start each chunk from."""
        intervals, rng = _FEWEST, np.random.default_rng(0)
        while (
            intervals < 256
            and np.median(self._integrate(draws, rng, ALL, intervals)[1].max(axis=1)) > _AGREEMENT
        ):
            intervals += intervals // 4 * 2
        return intervals

    def _at_points(
        self, leaves: Leaves, rows: int, rng: np.random.Generator, units: Any
    ) -> NDArray:
        """Give the arrays named in `_NAMES`, for some values of the likelihood's leaves."""
        target, group = self._target, self._group
        new = target.simulate(leaves, rng, rows)
        if group is None:
            terms = target.terms(leaves, units)
            return np.stack(np.broadcast_arrays(*terms, terms.density, new[:, units]))

        def total(values: NDArray) -> NDArray:
            return add_up(values, group, self._size)[..., units]

        y, new, joint = total(target.y), total(new), total(target.log_density(leaves))
        if target.family is not None and self._summable:
            given = target.parameters(leaves)
            mean, variance = (
                total(np.broadcast_to(x, (rows, target.size))).T
                for x in target.family.moments(given)
            )
            with np.errstate(divide="ignore"):
                location = np.log(mean) if target.discrete else mean
            summed = target.family.terms(y, {"location": location, "scale": np.sqrt(variance)})
            terms = Terms(*(term.T for term in summed))
        else:  # no closed form for the total: compare one simulated total at each point
            terms = Terms(
                *(
                    np.log(np.where(np.isnan(new), np.nan, x + 1e-12))
                    for x in (new < y, new == y, new > y)
                )
            )
        return np.stack(np.broadcast_arrays(*terms, joint, new))

    def _others(self, leaves: list[Leaves], cells: int, units: Any) -> NDArray:
        """Give the log likelihood of the observations that stay in each unit's cell."""
        assert self._conditional is not None
        # The floor lets a unit's own term be subtracted from the sum without losing the others.
        densities = [
            np.fmax(each.log_density(x), -1e6)
            for each, x in zip(self._likelihoods, leaves, strict=True)
        ]
        sums: Any = sum(
            add_up(d, cell, cells)
            for d, cell in zip(densities, self._conditional.cells, strict=True)
        )
        own = densities[0] if self._group is None else add_up(densities[0], self._group, self._size)
        return sums[:, self._cell[units]] - own[:, units]

    def _integrate(
        self, draws: Draws, rng: np.random.Generator, units: Any, intervals: int
    ) -> tuple[NDArray, NDArray]:
        """Give the arrays named in `_NAMES`, and each draw's disagreement with a coarser rule."""
        assert self._conditional is not None
        line, leaves, rows = self._conditional.at(draws), self._leaves(draws), count(draws)
        if self._samples is None:
            t, weights = line.grid(intervals)
        else:
            t = line.sample(self._samples, rng)
            weights = np.zeros(t.shape)
        size = 2 * max(_ELEMENTS // (2 * rows * self._target.size), 1)
        sums = np.full((2, 5, rows, len(self._cell[units])), -np.inf)  # by the points' parity
        score, new = np.full(sums.shape[2:], -np.inf), np.full(sums.shape[2:], np.nan)
        for part in slices(len(t), size):
            values, weight = self._evaluate(line, leaves, t[part], weights[part], units, rng)
            for parity in range(min(2, len(weight))):
                logs = np.concatenate(
                    [values[:4, parity::2] + weight[parity::2], weight[None, parity::2]]
                )
                sums[parity] = np.logaddexp(sums[parity], log_sum(logs, 1))
            # One point's replicate is kept, with probability in proportion to its weight.
            scores = weight + rng.gumbel(size=(len(weight), rows, 1))
            top, pick = scores.max(axis=0), scores.argmax(axis=0)[None]
            new = np.where(top > score, np.take_along_axis(values[4], pick, 0)[0], new)
            score = np.fmax(top, score)
        with np.errstate(invalid="ignore"):
            both = np.logaddexp(*sums)
            fine, coarse = both[:4] - both[4], sums[0, :4] - sums[0, 4]
            gap = np.nan_to_num(np.abs(fine - coarse), nan=0)
        if self._group is not None and not self._summable:
            gap[:3] = 0  # simulated
        elif self._target.family is None:
            gap[:3][fine[:3] < -20] = 0  # PyMC's far tails are rounding noise
        return np.concatenate([fine, new[None]]), gap.max(axis=0)

    def _evaluate(
        self,
        line: Line,
        leaves: Callable[[NDArray], list[Leaves]],
        t: NDArray,
        weight: NDArray,
        units: Any,
        rng: np.random.Generator,
    ) -> tuple[NDArray, NDArray]:
        """Give the values at some points, and the points' log weights for each unit."""
        points, rows, cells = t.shape
        values = leaves(line.node_value(t))
        if self._samples is None:
            weight = weight + line.log_prior(t)
        weight = weight[..., self._cell[units]]
        if self._shared:
            weight = weight + self._others(values, cells, units).reshape(weight.shape)
        result = self._at_points(values[0], points * rows, rng, units).reshape(5, *weight.shape)
        invalid = np.isnan(result[3])  # a point at which the model has no density
        result[:4, invalid], weight[invalid] = -np.inf, -np.inf
        return result, weight

    def redraw(self, draws: Draws, rng: np.random.Generator, unit: int) -> Draws:
        """Give the draws with one unit's latent value drawn afresh, without its observation."""
        if self._conditional is None or self._cell[unit] < 0:
            return draws
        line, cell = self._conditional.at(draws), self._cell[unit]
        if not self._shared:
            return line.move(cell, line.sample(1, rng)[0, :, cell])
        (t, weights), leaves = line.grid(2 * self._intervals), self._leaves(draws)
        parts = slices(len(t), _ELEMENTS // (count(draws) * self._target.size))
        weights = np.concatenate(
            [self._evaluate(line, leaves, t[p], weights[p], [unit], rng)[1] for p in parts]
        )
        picks = (weights + rng.gumbel(size=weights.shape)).argmax(axis=0)[None, :, 0]
        return line.move(cell, np.take_along_axis(t[:, :, cell], picks, 0)[0])

    def stage(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the terms. A draw at which the rule does not converge gets a finer one."""
        if self._conditional is None:
            values = self._at_points(self._target.leaves_at(draws), count(draws), rng, units)
            return dict(zip(_NAMES, values, strict=True))
        refining = self._samples is None and not self._conditional.exact
        values = np.empty((len(_NAMES), count(draws), len(self._cell[units])))
        gap, intervals = np.full(values.shape[1:], np.inf), self._intervals
        while intervals <= _MOST and len(rows := np.flatnonzero(gap.max(axis=1) > _AGREEMENT)):
            for part in slices(len(rows), 2**20 // (intervals * self._target.size)):
                some = rows[part]
                values[:, some], gap[some] = self._integrate(
                    rows_of(draws, some), rng, units, intervals
                )
            gap, intervals = gap if refining else np.zeros_like(gap), 2 * intervals
        values[:, gap > 10 * _AGREEMENT] = np.nan
        return dict(zip(_NAMES, values, strict=True))

    def terms(self, arrays: Arrays, units: Any) -> tuple[Terms, NDArray]:
        """Give back what `stage` found."""
        return Terms(arrays["less"], arrays["density"], arrays["greater"]), arrays["joint"]

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Give the replicates that `stage` drew."""
        return np.take_along_axis(arrays["replicate"], picks, 1)


def integral(
    reading: Reading,
    conditional: Conditional | None,
    group: NDArray | None = None,
    samples: int | None = None,
    target: Likelihood | None = None,
) -> Integral:
    """Choose the compiled path where it applies, and the general one otherwise."""
    target = target or reading.target
    if target.family is not None and group is None:
        if conditional is None:
            return Compiled(reading, target, None)
        if samples is None and isinstance(conditional, Gaussian):
            compiled = Compiled(reading, target, conditional)
            if compiled.holds(reading):
                return compiled
    return Pointwise(reading, target, conditional, group, samples)
