"""Conditionals of a latent variable whose elements are independent given the rest of the model.

Its own log density, whatever it is, is then the conditional. A continuous variable shifts on
PyMC's unconstrained scale, and a discrete one through its support.
"""

from functools import cached_property

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.compat import for_pymc
from pmcheck.graph.draws import Draws, spread_of, take_draws
from pmcheck.graph.program import Override, Program
from pmcheck.graph.traverse import is_real, upstream
from pmcheck.latent.conditional import Conditional, Shifts, stretched_grid
from pmcheck.latent.dependence import Trial, effects_of_observations
from pmcheck.likelihood.joint import JointDensity
from pmcheck.numerics.weights import log_sum

MOST_VALUES = 512  # of a discrete variable; each costs an evaluation of the likelihood
_MASS_LEFT_OUT = 1e-10
_LOG_NEGLIGIBLE_VALUE = -50  # a discrete value with less log mass is skipped
_LOG_NEGLIGIBLE_TAIL = -20  # the grid ends where the log mass is this far below its peak
_LADDER = 2.0 ** np.arange(-2, 24, 0.5)  # distances at which to look for that, in posterior sd
_SAMPLING_INTERVALS = 128
_LIMITS = (200, 100, 40, 20, 15, 10)  # a log survives to the first, and a logit to 20
_ROUND_TRIP_ERROR = 1e-6
_LEAST_CURVATURE = 1e-6  # less is rounding


class Independent(Conditional):
    """A conditional whose effects are the elements of one free variable.

    An element's *position* is its value on the unconstrained scale, and t is a change in that.
    """

    def __init__(self, joint: JointDensity, rv: Variable) -> None:
        self.joint = joint
        self.node, dist = joint.graph.values[rv], joint.graph.dists[rv]
        self.shape = joint.reference[self.node].shape[1:]
        self.exact = not is_real(rv)
        how = "a sum over its values" if self.exact else "quadrature"
        self.description = (
            f"each unit's own element of {rv.name}, given its hyperparameters ({how})"
        )
        transform, parameters = joint.graph.constraints.get(rv), dist.owner.inputs
        self._has_hyperparameters = not set(upstream(parameters)).isdisjoint(joint.reference)
        position = self.node.type()
        value, jacobian, drawn_position = position, 0.0 * position, self.node
        if transform:
            value = transform.backward(position, *parameters)
            jacobian = transform.log_jac_det(position, *parameters)
            drawn_position = transform.forward(self.node, *parameters)
        self.position = joint.program([drawn_position])
        (positions,) = self.position(joint.reference)
        positions = _finite(positions)
        self.spread = spread_of(positions)
        example = joint.first | {position: positions[:1]}
        density = pm.logp(dist, value, warn_rvs=False) + jacobian
        self.value = Override([value], position, example)
        self.density = Override([density, jacobian], position, example)
        self.limits: tuple[float, float] = -np.inf, np.inf
        if transform:
            back = Program([transform.forward(value, *parameters)], example)
            self.limits = _limit(back, example, position, -1), _limit(back, example, position, 1)
        # Under a transform of the user's, the distribution's own draws would ignore its bounds.
        self.sampler = None
        if type(transform) is type(for_pymc.default_transform(dist)):
            self.sampler = _sampler(joint, dist)

    def at(self, draws: Draws) -> "IndependentShifts":
        """Find the conditionals at some draws."""
        return IndependentShifts(self, draws)

    @property
    def has_hyperparameters(self) -> bool:
        """Say whether the prior takes other free variables."""
        return self._has_hyperparameters

    def regenerate(self, draws: Draws, rng: np.random.Generator) -> tuple[str, NDArray]:
        """Give the variable with every element drawn afresh."""
        shifts = self.at(draws)
        return self.node.name, shifts.node_value(shifts.sample(1, rng))


def _finite(position: NDArray) -> NDArray:
    """Give a position to draws that have rounded to a bound."""
    if position.dtype.kind != "f":
        return position
    return np.where(np.isinf(position), np.sign(position) * _LIMITS[0], position)


def _limit(round_trip: Program, example: Draws, position: Variable, sign: int) -> float:
    """Find how far one way a position survives the trip to the declared scale and back."""
    for size in _LIMITS:
        far = np.full(example[position].shape, float(sign * size))
        if np.allclose(round_trip(example | {position: far})[0], far, 0, _ROUND_TRIP_ERROR):
            return sign * size
    return sign * np.inf


def _sampler(joint: JointDensity, dist: Variable) -> Program | None:
    try:
        return joint.program([dist])
    except (NotImplementedError, TypeError):  # a CustomDist without `random`
        return None


class IndependentShifts(Shifts):
    """The prior of each element, about its drawn position."""

    def __init__(self, conditional: Independent, draws: Draws) -> None:
        self.conditional, self.draws = conditional, draws
        (position,) = conditional.position(draws)
        self._position = _finite(position).reshape(len(position), -1)
        self._value = conditional.value.at(draws)
        self._density = conditional.density.at(draws)

    def _shifted(self, t: NDArray) -> NDArray:
        position = np.clip(self._position + t, *self.conditional.limits)
        position = position.astype(self._position.dtype)
        return position.reshape(-1, *self.conditional.shape)

    def node_value(self, t: NDArray) -> NDArray:
        """Give the variable with every element shifted."""
        return self._value(self._shifted(t))[0]

    def log_prior(self, t: NDArray) -> NDArray:
        """Give each element's log prior density."""
        density = self._within_limits(t)[0] + self._beyond_limits(t)
        return np.where(np.isnan(density), -np.inf, density)

    def log_jacobian(self, t: NDArray) -> NDArray:
        """Give the part of `log_prior` that is due to the unconstrained scale."""
        return self._within_limits(t)[1] + self._beyond_limits(t)

    def _within_limits(self, t: NDArray) -> list[NDArray]:
        results = self._density(self._shifted(t))
        return [x.reshape(len(t), *self._position.shape) for x in results]

    def _beyond_limits(self, t: NDArray) -> NDArray:
        """Give the fall in the log density between the limit and a position beyond it.

        Far out on a log or logit scale the value rounds to its bound, yet a vague gamma or a
        U-shaped beta has much of its mass there. The likelihood no longer changes, and the log
        density is a line (for a power law) or a parabola (for a log-normal), so it is extended.
        """
        fall = np.zeros(t.shape)
        for sign, limit in zip((-1, 1), self.conditional.limits, strict=True):
            excess = np.maximum(sign * (self._position + t - limit), 0)
            if excess.any():
                inside = limit - sign * np.array([0.0, 2.0, 4.0])[:, None, None]
                with np.errstate(all="ignore"):
                    at, near, far = self._within_limits(inside - self._position)[0]
                    curvature = (at - 2 * near + far) / 4
                    curvature = np.where(curvature < -_LEAST_CURVATURE, curvature, 0)
                    slope = (at - near) / 2 + curvature
                    fall += np.where(excess > 0, excess * (slope + excess * curvature / 2), 0)
        return fall

    @cached_property
    def _support(self) -> NDArray:
        """List the whole numbers that hold nearly all of every element's prior mass."""
        reach = 1
        while True:
            values = np.arange(self._position.min() - reach, self._position.max() + reach + 1)
            density = self.log_prior(values[:, None, None] - self._position)
            if log_sum(density, 0).min() > -_MASS_LEFT_OUT:
                return values[density.max(axis=(1, 2)) > _LOG_NEGLIGIBLE_VALUE]
            if len(values) > MOST_VALUES:
                raise OverflowError(f"it takes more than {MOST_VALUES} values")
            reach *= 4

    @cached_property
    def _ends(self) -> list[NDArray]:
        """Find the least and the greatest t at which the prior has mass: (draws, effects) each."""
        steps, ends = _LADDER[:, None, None], []
        for sign in (-1, 1):
            t = sign * steps * self.conditional.spread + np.zeros_like(self._position)
            mass = self.log_prior(t) + np.log(steps)  # a rung stands for a stretch of its length
            matters = mass > mass.max(axis=0) + _LOG_NEGLIGIBLE_TAIL
            first_beyond = np.minimum(len(t) - matters[::-1].argmax(axis=0), len(t) - 1)
            ends.append(np.take_along_axis(t, first_beyond[None], 0)[0])
        return ends

    def grid(self, intervals: int) -> tuple[NDArray, NDArray]:
        """Cover the prior of each element."""
        if self.conditional.exact:
            t = self._support[:, None, None] - self._position
            return t, np.zeros(t.shape)
        return stretched_grid(self._ends[0], self._ends[1], self.conditional.spread, intervals)

    def sample(self, points: int, rng: np.random.Generator) -> NDArray:
        """Draw t from the prior, or from a fine grid if the prior cannot be drawn from."""
        conditional, rows = self.conditional, len(self._position)
        if conditional.sampler is None:
            t, weights = self.grid(_SAMPLING_INTERVALS)
            weights = weights + self.log_prior(t)
            picks = [(weights + rng.gumbel(size=t.shape)).argmax(axis=0) for _ in range(points)]
            return np.take_along_axis(t, np.array(picks), 0)
        repeated = take_draws(self.draws, np.arange(points * rows) % rows)
        (fresh,) = conditional.sampler(repeated, rng, points * rows)
        (position,) = conditional.position(repeated | {conditional.node: fresh})
        return _finite(position).reshape(points, rows, -1) - self._position

    def move(self, effect: int, t: NDArray) -> Draws:
        """Give the free values with one element shifted."""
        by = np.zeros((1, *self._position.shape))
        by[0, :, effect] = t
        return self.draws | {self.conditional.node: self.node_value(by)}


def independent_candidate(joint: JointDensity, rv: Variable) -> Independent | str:
    """Give the conditional of a free variable, or the reason that it has none of this kind."""
    graph, value = joint.graph, joint.graph.values[rv]
    if graph.log_densities[rv].ndim != value.ndim or getattr(rv.owner.op, "ndim_supp", 0):
        return "its elements depend on each other, and it is not Gaussian with a linear effect"
    transform, parameters = graph.constraints.get(rv), graph.dists[rv].owner.inputs
    if transform and transform.log_jac_det(value, *parameters).ndim != value.ndim:
        return "its transform makes its elements depend on each other"
    if tied := [f.name for f in graph.factors_of(value, joint.prior) if f is not rv]:
        return f"{tied[0]} depends on it, and together they are not Gaussian with a linear effect"
    conditional = Independent(joint, rv)
    try:
        trials = [trial for row in (0, -1) for trial in _trials(conditional, joint, row)]
    except OverflowError as error:
        return str(error)
    effect_of = effects_of_observations(joint, value, np.arange(joint.first[value].size), trials)
    if effect_of is None:
        return "an observation depends on several of its elements"
    conditional.effect_of = effect_of
    return conditional


def _trials(conditional: Independent, joint: JointDensity, row: int) -> list[Trial]:
    """Give pairs of values of the variable, at one reference draw."""
    draw = take_draws(joint.reference, [row])
    shifts = conditional.at(draw)
    if not conditional.exact:
        shifted = shifts.node_value(0.7 * conditional.spread[None, None])
        # Under a vague prior a mean may have underflowed at the draw, but not at the prior's mode.
        t = shifts.grid(_SAMPLING_INTERVALS)[0]
        mode = shifts.node_value(np.take_along_axis(t, shifts.log_prior(t).argmax(axis=0)[None], 0))
        return [Trial(draw, draw[conditional.node], after) for after in (shifted, mode)]
    # Neighbouring values of a discrete variable may act alike, so try several.
    values = shifts.node_value(shifts.grid(0)[0][:6])
    return [Trial(draw, values[:1], other[None]) for other in values[1:]]
