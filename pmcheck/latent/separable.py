"""Conditionals of a latent variable whose elements are independent given the rest of the model.

Its own log density, whatever it is, is then the conditional. A continuous variable moves on
PyMC's unconstrained scale, and a discrete one through its support.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable

from pmcheck.latent.conditional import Line, stretched_grid
from pmcheck.latent.program import Draws, Override, rows_of, upstream
from pmcheck.latent.reading import Reading, spread_of
from pmcheck.numerics.weights import log_sum

MOST_VALUES = 512


class Separable:
    """A conditional whose cells are the elements of one free variable."""

    def __init__(self, reading: Reading, rv: Variable) -> None:
        self.node, dist = reading.graph.values[rv], reading.graph.dists[rv]
        self.shape = reading.reference[self.node].shape[1:]
        self.exact = not rv.dtype.startswith("float")
        self.cells: list[NDArray] = []
        how = "a sum over its values" if self.exact else "quadrature"
        self.description = (
            f"each unit's own element of {rv.name}, given its hyperparameters ({how})"
        )
        transform = reading.graph.constraints.get(rv)
        position, inputs = self.node.type(), dist.owner.inputs
        value = transform.backward(position, *inputs) if transform else position
        jacobian = transform.log_jac_det(position, *inputs) if transform else 0.0 * position
        density = pm.logp(dist, value, warn_rvs=False) + jacobian
        self.position = reading.program(
            [transform.forward(self.node, *inputs) if transform else self.node]
        )
        (positions,) = self.position(reading.reference)
        example = reading.first | {position: positions[:1]}
        self.value = Override([value], position, example)
        self.density = Override([density, jacobian], position, example)
        # Under a transform of the user's, the distribution's own draws would ignore its bounds.
        plain = type(transform) is type(_default_transform(dist.owner.op, dist))
        self.draw = _sampler(reading, dist) if plain else None
        self.spread = spread_of(positions)

    def at(self, draws: Draws) -> "SeparableLine":
        """Find the conditionals at some draws."""
        return SeparableLine(self, draws)

    def regenerated(self, line: Line, t: NDArray) -> tuple[str, NDArray]:
        """Give the variable with every element drawn afresh."""
        return self.node.name, line.node_value(t)


def _sampler(reading: Reading, dist: Variable) -> Any:
    try:
        return reading.program([dist])
    except (NotImplementedError, TypeError):  # a CustomDist without `random`
        return None


@dataclass(eq=False)
class SeparableLine:
    """The prior of each element, about its drawn value."""

    conditional: Separable
    draws: Draws

    def __post_init__(self) -> None:
        (position,) = self.conditional.position(self.draws)
        self._position = position.reshape(len(position), -1)
        self._value = self.conditional.value.at(self.draws)
        self._density = self.conditional.density.at(self.draws)

    def _moved(self, t: NDArray) -> NDArray:
        return (
            (self._position + t).astype(self._position.dtype).reshape(-1, *self.conditional.shape)
        )

    def node_value(self, t: NDArray) -> NDArray:
        """Give the variable with every element moved."""
        return self._value(self._moved(t))[0]

    def log_prior(self, t: NDArray) -> NDArray:
        """Give each element's log prior density."""
        density = self._density(self._moved(t))[0].reshape(len(t), *self._position.shape)
        return np.where(np.isnan(density), -np.inf, density)

    def log_jacobian(self, t: NDArray) -> NDArray:
        """Give the part of `log_prior` that is due to the unconstrained scale."""
        return self._density(self._moved(t))[1].reshape(len(t), *self._position.shape)

    @cached_property
    def _support(self) -> NDArray:
        """List the values that hold all but 1e-10 of every element's prior mass."""
        reach = 1
        while True:
            values = np.arange(self._position.min() - reach, self._position.max() + reach + 1)
            density = self.log_prior(values[:, None, None] - self._position)
            if log_sum(density, 0).min() > -1e-10:
                return values[density.max(axis=(1, 2)) > -50]
            if len(values) > MOST_VALUES:
                raise OverflowError(f"it takes more than {MOST_VALUES} values")
            reach *= 4

    @cached_property
    def _ends(self) -> list[NDArray]:
        """Find how far each way the prior has mass, by doubling steps."""
        steps = 2.0 ** np.arange(-2, 24, 0.5)[:, None, None]
        ends = []
        for sign in (-1, 1):
            t = sign * steps * self.conditional.spread + np.zeros_like(self._position)
            mass = self.log_prior(t) + np.log(steps)
            beyond = (mass > mass.max(axis=0) - 20)[::-1].argmax(axis=0)
            ends.append(np.take_along_axis(t, np.minimum(len(t) - beyond, len(t) - 1)[None], 0)[0])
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
        if conditional.draw is None:
            t, weights = self.grid(128)
            weights = weights + self.log_prior(t)
            picks = [(weights + rng.gumbel(size=t.shape)).argmax(axis=0) for _ in range(points)]
            return np.take_along_axis(t, np.array(picks), 0)
        repeated = rows_of(self.draws, np.arange(points * rows) % rows)
        (fresh,) = conditional.draw(repeated, rng, points * rows)
        (position,) = conditional.position(repeated | {conditional.node: fresh})
        return position.reshape(points, rows, -1) - self._position

    def move(self, cell: int, t: NDArray) -> Draws:
        """Give the free values with one element moved."""
        by = np.zeros((1, *self._position.shape))
        by[0, :, cell] = t
        return self.draws | {self.conditional.node: self.node_value(by)}


def separable(reading: Reading, rv: Variable) -> Separable | str:
    """Give the conditional of a free variable, or the reason that it has none of this kind."""
    graph, value = reading.graph, reading.graph.values[rv]
    if graph.terms[rv].ndim != value.ndim or getattr(rv.owner.op, "ndim_supp", 0):
        return "its elements depend on each other, and it is not Gaussian with a linear effect"
    transform, inputs = graph.constraints.get(rv), graph.dists[rv].owner.inputs
    if transform and transform.log_jac_det(value, *inputs).ndim != value.ndim:
        return "its transform makes its elements depend on each other"
    if tied := [
        f.name for f in reading.prior if f is not rv and value in upstream([graph.terms[f]])
    ]:
        return f"{tied[0]} depends on it, and together they are not Gaussian with a linear effect"
    conditional, pairs = Separable(reading, rv), []
    for row in (0, -1):
        draw = rows_of(reading.reference, [row])
        line = conditional.at(draw)
        try:
            t = line.grid(4)[0]
        except OverflowError as error:
            return str(error)
        if conditional.exact:  # neighbouring values may act alike, so try several
            pairs += [
                (draw, *np.split(line.node_value(t[[0, k]]), 2)) for k in range(1, min(len(t), 6))
            ]
        else:
            pairs.append((draw, draw[value], line.node_value(0.7 * conditional.spread[None, None])))
    cells = reading.cells_of(value, np.arange(reading.first[value].size), pairs)
    if cells is None:
        return "an observation depends on several of its elements"
    conditional.cells = cells
    return conditional
