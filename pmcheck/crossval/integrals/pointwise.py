"""The general integrals: evaluate the model's own graphs at several shifts of each effect."""

from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck.crossval.heldout import HeldOut
from pmcheck.crossval.integrals.integral import Arrays, Eager
from pmcheck.graph.draws import Draws, count_draws, take_draws
from pmcheck.latent.conditional import Conditional, Shifts
from pmcheck.likelihood.distribution import Inputs
from pmcheck.likelihood.family import ALL
from pmcheck.likelihood.joint import InputsByNode
from pmcheck.likelihood.observed import Likelihood
from pmcheck.numerics.jit import slices
from pmcheck.numerics.scatter import add_up
from pmcheck.numerics.weights import log_sum

_FEWEST, _MOST_TO_START, _MOST = 32, 256, 2048  # intervals of the trapezoid rule
_GIVING_UP = 512  # a unit that fails with this many, at a reference draw, is not tried again
# Halving the step about squares the error, so agreement to this means an error near 1e-5 or less.
_AGREEMENT = 3e-3
_FAILURE = 3e-2  # with a larger gap at the finest rule, there is no result
_EXACT = 1e-100  # a family whose tails have less error than this computes them in logs
_LOG_NOISY_TAIL = -20  # below it, PyMC's tails are largely rounding
_LOG_DENSITY_FLOOR = -1e6  # finite, so that a unit's own part can be subtracted from a sum
_POINT_ELEMENTS, _GRID_ELEMENTS = 2**18, 2**20  # held at a time


def log_noise_of(target: Likelihood) -> float:
    """Give the log tail below which a likelihood's tails are rounding noise."""
    return _LOG_NOISY_TAIL if target.family.tail_error > _EXACT else -np.inf


def _simulate(
    held_out: HeldOut, target: Likelihood, inputs: Inputs, rows: int, rng: np.random.Generator
) -> NDArray:
    """Give a new value of what is predicted: (rows, units)."""
    return held_out.by_unit(target.family.simulate_at(inputs, rng, rows))


class AsDrawn(Eager):
    """No integral: the one point is the drawn value."""

    def __init__(self, target: Likelihood, held_out: HeldOut) -> None:
        self._target, self._held_out = target, held_out

    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the tails and a replicate."""
        inputs = self._target.inputs_at(draws)
        new = _simulate(self._held_out, self._target, inputs, count_draws(draws), rng)[:, units]
        tails, joint = self._held_out.tails(self._target, inputs, new, units)
        return dict(zip(self.NAMES, np.broadcast_arrays(*tails, joint, new), strict=True))


class Pointwise(Eager):
    """A weighted sum over shifts, for any elementwise likelihood and any conditional.

    A shift's weight is its conditional density, times the likelihood of the observations that
    share the effect and stay in.
    """

    def __init__(self, target: Likelihood, conditional: Conditional, held_out: HeldOut) -> None:
        self._target, self._conditional, self._held_out = target, conditional, held_out
        joint = conditional.joint
        self._shared = conditional.is_shared(held_out.unit_of)
        self._likelihoods = [target, *joint.likelihoods[1:]] if self._shared else [target]
        self._inputs = joint.inputs_with(conditional.node, self._likelihoods)
        self._effect = conditional.effect_of_unit(held_out.unit_of)

    def _staying(self, inputs: list[Inputs], effects: int, units: Any) -> NDArray:
        """Give the log likelihood of the observations that stay with each unit's effect."""
        densities = [
            np.fmax(likelihood.log_density(x), _LOG_DENSITY_FLOOR)
            for likelihood, x in zip(self._likelihoods, inputs, strict=True)
        ]
        pairs = zip(densities, self._conditional.effect_of, strict=True)
        totals: Any = sum(add_up(density, effect, effects) for density, effect in pairs)
        return totals[:, self._effect[units]] - self._held_out.by_unit(densities[0])[:, units]

    def _evaluate(
        self,
        shifts: Shifts,
        inputs_by_node: InputsByNode,
        t: NDArray,
        log_weights: NDArray,
        units: Any,
        rng: np.random.Generator,
    ) -> tuple[NDArray, NDArray]:
        """Give the values, (4, points, draws, units), and log weights, (points, draws, units)."""
        points, rows, effects = t.shape
        inputs = inputs_by_node(shifts.node_value(t))
        log_weights = log_weights[..., self._effect[units]]
        if self._shared:
            log_weights += self._staying(inputs, effects, units).reshape(log_weights.shape)
        new = np.zeros(0)
        if self._held_out.is_simulated(self._target):
            new = _simulate(self._held_out, self._target, inputs[0], points * rows, rng)[:, units]
        tails, joint = self._held_out.tails(self._target, inputs[0], new, units)
        values = np.stack(np.broadcast_arrays(*tails, joint)).reshape(4, *log_weights.shape)
        invalid = np.isnan(values[3])  # a point at which the model has no density
        values[:, invalid], log_weights[invalid] = -np.inf, -np.inf
        return values, log_weights

    def _average(
        self, shifts: Shifts, t: NDArray, log_weights: NDArray, units: Any, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Give the (5, draws, units) averages; and the four logs again, from every other point."""
        inputs_by_node, rows = self._inputs(shifts.draws), t.shape[1]
        shape = rows, len(self._effect[units])
        sums = np.full((2, 5, *shape), -np.inf)  # even and odd points; the last is the weights' sum
        best_score, chosen = np.full(shape, -np.inf), np.zeros(shape, int)
        pairs_at_a_time = max(_POINT_ELEMENTS // (2 * rows * self._target.size), 1)
        for part in slices(len(t), 2 * pairs_at_a_time):
            values, weights = self._evaluate(
                shifts, inputs_by_node, t[part], log_weights[part], units, rng
            )
            for parity in range(min(2, len(weights))):
                some = weights[parity::2]
                logs = np.concatenate([values[:, parity::2] + some, some[None]])
                sums[parity] = np.logaddexp(sums[parity], log_sum(logs, 1))
            # One point is chosen for the replicate, with probability in proportion to its weight.
            scores = weights + rng.gumbel(size=(len(weights), rows, 1))
            score = scores.max(axis=0)
            chosen = np.where(score > best_score, part.start + scores.argmax(axis=0), chosen)
            best_score = np.fmax(score, best_score)
        replicate = self._replicates(shifts, t, chosen, units, rng)
        with np.errstate(invalid="ignore"):
            both = np.logaddexp(*sums)
            return np.concatenate([both[:4] - both[4], replicate[None]]), sums[0, :4] - sums[0, 4]

    def _replicates(
        self, shifts: Shifts, t: NDArray, chosen: NDArray, units: Any, rng: np.random.Generator
    ) -> NDArray:
        """Simulate each unit at its chosen point. Units that share an effect may take turns."""
        inputs_by_node, effect = self._inputs(shifts.draws), self._effect[units]
        replicates, pending = np.empty(chosen.shape), np.ones(chosen.shape, bool)
        while pending.any():
            point = np.zeros(t.shape[1:], int)
            rows, columns = np.nonzero(pending & (effect >= 0))
            point[rows, effect[columns]] = chosen[rows, columns]
            inputs = inputs_by_node(shifts.node_value(np.take_along_axis(t, point[None], 0)))[0]
            new = _simulate(self._held_out, self._target, inputs, len(point), rng)[:, units]
            served = pending & ((point[:, effect] == chosen) | (effect < 0))
            replicates[served], pending[served] = new[served], False
        return replicates


class MonteCarlo(Pointwise):
    """The published procedure: ``samples`` draws from the conditional."""

    def __init__(
        self,
        target: Likelihood,
        conditional: Conditional,
        held_out: HeldOut,
        samples: int,
    ) -> None:
        super().__init__(target, conditional, held_out)
        self._samples = samples

    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the tails and a replicate."""
        parts = []
        for rows in slices(count_draws(draws), _GRID_ELEMENTS // (_FEWEST * self._target.size)):
            shifts = self._conditional.at(take_draws(draws, rows))
            t = shifts.sample(self._samples, rng)
            parts.append(self._average(shifts, t, np.zeros(t.shape), units, rng)[0])
        return dict(zip(self.NAMES, np.concatenate(parts, axis=1), strict=True))


class Quadrature(Pointwise):
    """The trapezoid rule, refined until it agrees with the rule of twice its step."""

    relative_error = 1e-5

    def __init__(
        self, target: Likelihood, conditional: Conditional, held_out: HeldOut, units: Any = ALL
    ) -> None:
        super().__init__(target, conditional, held_out)
        self._units, self._planning = units, Lock()
        self._plan: tuple[int, NDArray] | None = None

    def _planned(self) -> tuple[int, NDArray]:
        """Give the intervals that serve most reference draws, and mark the hopeless (units,)."""
        with self._planning:
            if self._plan is None:
                self._plan = self._try_reference_draws()
        return self._plan

    def _try_reference_draws(self) -> tuple[int, NDArray]:
        draws = take_draws(self._conditional.joint.reference, slice(None, None, 4))
        rng, units = np.random.default_rng(0), np.arange(len(self._effect))[self._units]
        hopeless, intervals = np.zeros(len(self._effect), bool), _FEWEST
        gap = self._integrate(draws, rng, units, intervals)[1]
        hard = units[gap.max(axis=0) > _FAILURE]
        if len(hard):
            hopeless[hard] = self._integrate(draws, rng, hard, _GIVING_UP)[1].max(axis=0) > _FAILURE
        hopeful = ~hopeless[units]
        while intervals < _MOST_TO_START and np.median((gap * hopeful).max(axis=1)) > _AGREEMENT:
            intervals += intervals // 4 * 2  # by half, and still even
            gap = self._integrate(draws, rng, units, intervals)[1]
        return intervals, hopeless

    def _integrate(
        self, draws: Draws, rng: np.random.Generator, units: Any, intervals: int
    ) -> tuple[NDArray, NDArray]:
        """Give the (5, draws, units) averages, and the (draws, units) gap to the coarser rule."""
        shifts = self._conditional.at(draws)
        t, log_weights = shifts.grid(intervals)
        values, coarse = self._average(shifts, t, log_weights + shifts.log_prior(t), units, rng)
        with np.errstate(invalid="ignore"):
            gap = np.nan_to_num(np.abs(values[:4] - coarse), nan=0)
        if self._conditional.exact:
            gap[:] = 0
        elif self._held_out.is_simulated(self._target):
            gap[:3] = 0
        else:
            gap[:3][values[:3] < log_noise_of(self._target)] = 0
        return values, gap.max(axis=0)

    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the tails and a replicate. A draw at which the rules disagree gets a finer one."""
        (intervals, hopeless), units = self._planned(), np.arange(len(self._effect))[units]
        values = np.full((len(self.NAMES), count_draws(draws), len(units)), np.nan)
        gap = np.where(hopeless[units], 0, np.full(values.shape[1:], np.inf))
        while intervals <= _MOST and (gap > _AGREEMENT).any():
            pending = np.flatnonzero((gap > _AGREEMENT).any(axis=1))
            for part in slices(len(pending), _GRID_ELEMENTS // (intervals * self._target.size)):
                rows = pending[part]
                columns = np.flatnonzero((gap[rows] > _AGREEMENT).any(axis=0))
                some = ALL if len(columns) == len(self._effect) else units[columns]
                found = self._integrate(take_draws(draws, rows), rng, some, intervals)
                values[:, rows[:, None], columns], gap[rows[:, None], columns] = found
            intervals *= 2
        values[:, gap > _FAILURE] = np.nan
        return dict(zip(self.NAMES, values, strict=True))

    def redraw(self, draws: Draws, rng: np.random.Generator, unit: int) -> Draws:
        """Give the draws with one unit's effect drawn afresh, without that unit's data."""
        effect = self._effect[unit]
        if effect < 0:
            return draws
        shifts = self._conditional.at(draws)
        if not self._shared:
            return shifts.move(effect, shifts.sample(1, rng)[0, :, effect])
        t, prior = shifts.grid(2 * self._planned()[0])
        prior, inputs_by_node = prior + shifts.log_prior(t), self._inputs(draws)
        parts = slices(len(t), _POINT_ELEMENTS // (count_draws(draws) * self._target.size))
        log_weights = np.concatenate(
            [self._evaluate(shifts, inputs_by_node, t[p], prior[p], [unit], rng)[1] for p in parts]
        )
        points = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)[None, :, 0]
        return shifts.move(effect, np.take_along_axis(t[:, :, effect], points, 0)[0])
