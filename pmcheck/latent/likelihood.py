"""The distribution of an observed variable, element by element, given the model's values."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.custom import CustomDistRV
from pymc.logprob.abstract import MeasurableOp, _logcdf
from pytensor.graph import Variable, graph_replace
from pytensor.tensor.random.type import RandomType

from pmcheck.errors import PmcheckError
from pmcheck.latent.families import Parameters, recognise
from pmcheck.latent.graph import Observed
from pmcheck.latent.program import Draws, Program, count, downstream, rows_of, upstream
from pmcheck.numerics.weights import LOG_HALF, Terms

ALL = slice(None)
Leaves = list[NDArray]  # the values of `Likelihood.leaves`


def _is_distribution(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType) or (
        variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)
    )


class Likelihood:
    """An elementwise observed variable. Its methods give arrays of (draws, observations).

    ``leaves`` are the graphs through which the free values reach the distribution. The methods
    take their values, so that a caller can first move a latent value upstream of them.
    """

    def __init__(self, observed: Observed, reference: Draws) -> None:
        self.observed, self.name, self._reference = observed, observed.name, reference
        order = upstream([observed.dist])
        random = downstream(order, filter(_is_distribution, order))
        varying = downstream(order, reference) - random
        feeds = (parent for v in order if v in random and v.owner for parent in v.owner.inputs)
        self.leaves = list(dict.fromkeys(parent for parent in feeds if parent in varying))
        self.leaves_at = Program(self.leaves, reference)
        self._slots = [leaf.type() for leaf in self.leaves]
        self._dist = graph_replace(observed.dist, dict(zip(self.leaves, self._slots, strict=True)))
        first = rows_of(reference, slice(1))
        self._example = first | self._fill(self.leaves_at(first))

        data = Program([observed.data], {})({})[0][0]
        self.y, self.size = data.ravel().astype(float), data.size
        self.shape = data.shape
        self._picks: Any = ALL
        if observed.places is not None and observed.dist.owner.op != observed.rv.owner.op:
            # PyMC kept the distribution whole, and observes some of its elements.
            self.shape, self._picks = observed.places.shape, np.flatnonzero(observed.places >= 0)
        self.discrete = not observed.rv.dtype.startswith("float")
        self._value = pt.tensor(dtype=observed.rv.dtype, shape=self.shape)
        self._example[self._value] = self._whole(self.y)
        self.family = recognise(self._dist)
        self._density = self._program([pm.logp(self._dist, self._value, warn_rvs=False)])
        self.elementwise = self._density(self._example)[0].shape[1:] == self.shape

    def _fill(self, leaves: Leaves) -> Draws:
        return dict(zip(self._slots, leaves, strict=True))

    def _whole(self, y: NDArray) -> NDArray:
        whole = np.full(int(np.prod(self.shape)), y[0])
        whole[self._picks] = y
        return whole.reshape(1, *self.shape).astype(self._value.dtype)

    def _program(self, outputs: list[Variable]) -> Program:
        return Program(outputs, self._example, [*self._slots, self._value])

    def _run(
        self, program: Program, leaves: Leaves, y: Any = None, **options: Any
    ) -> list[NDArray]:
        value = self._example[self._value] if y is None else self._whole(y)
        results = program(self._fill(leaves) | {self._value: value}, **options)
        # A parameter may have fewer axes than the data, or axes of length one.
        padded = [
            x.reshape(len(x), *[1] * (len(self.shape) + 1 - x.ndim), *x.shape[1:]) for x in results
        ]
        return [
            np.broadcast_to(x, (len(x), *self.shape)).reshape(len(x), -1)[:, self._picks]
            for x in padded
        ]

    def require_elementwise(self) -> None:
        """Refuse a likelihood from which one value cannot be left out."""
        if not self.elementwise:
            raise PmcheckError(
                f"{self.name} has a joint likelihood ({self._label}), so its values cannot be "
                "left out one at a time. Write the dependence as a latent effect, with a "
                "univariate likelihood given that effect."
            )

    @property
    def _label(self) -> str:
        op = self._dist.owner.op
        return str(getattr(op, "_print_name", [type(op).__name__])[0])

    def log_density(self, leaves: Leaves, y: NDArray | None = None) -> NDArray:
        """Give PyMC's own log density, at the data or at other values."""
        return self._run(self._density, leaves, y)[0]

    @cached_property
    def _parameters(self) -> Program:
        assert self.family is not None
        return self._program(list(self.family.graphs.values()))

    def parameters(self, leaves: Leaves, columns: Any = ALL) -> Parameters:
        """Give the parameters of a common family."""
        assert self.family is not None
        values = self._run(self._parameters, leaves)
        return self.family.canonical(
            [value[:, columns].astype(float, copy=False) for value in values]
        )

    @cached_property
    def _tails(self) -> Program | None:
        """Give both log tails, or None for counts whose masses must be summed."""
        try:
            return self._from_logcdf()
        except (NotImplementedError, TypeError):  # the latter where logcdf takes only a scalar
            below = self.log_density(self.leaves_at(self._reference), np.full(self.size, -1))
            if self.discrete and np.isneginf(below).all():
                return None
            raise PmcheckError(
                f"The distribution of {self.name} ({self._label}) has no logcdf, and a "
                "p-value is a tail probability. Give it one, as in pm.CustomDist(logcdf=...)."
            ) from None

    def _summed_tails(self, leaves: Leaves, density: NDArray) -> tuple[NDArray, NDArray]:
        less = np.full(density.shape, -np.inf)
        for value in range(int(self.y.max())):
            mass = self.log_density(leaves, np.full(self.size, value))
            less = np.logaddexp(less, np.where(value < self.y, mass, -np.inf))
        with np.errstate(divide="ignore"):
            return less, np.log(np.maximum(-np.expm1(np.logaddexp(less, density)), 0))

    def _from_logcdf(self) -> Program:
        def at(function: Any, value: Variable) -> Variable:
            node = self._dist.owner
            if isinstance(node.op, CustomDistRV):  # PyMC 5 would pass its logcdf a name=
                lower = _logcdf(node.op, value, *node.inputs)
                return lower if function is pm.logcdf else pt.log1mexp(lower)
            return function(self._dist, value, warn_rvs=False)

        y = self._value
        if self.discrete:
            return self._program([at(pm.logcdf, y - 1), at(pm.logccdf, y)])
        tails = [at(pm.logcdf, y), at(pm.logccdf, y)]
        # A censored or hurdle value has mass of its own, which is split between the tails.
        below = y - pt.maximum(1e-13 * abs(y), 1e-200)
        strict = [at(pm.logcdf, below), at(pm.logccdf, below)]
        upto, short = self._program([tails[0], strict[0]])(self._example)
        if (np.exp(upto) - np.exp(short) > 1e-6).any():
            tails = [pt.logaddexp(a, b) + LOG_HALF for a, b in zip(tails, strict, strict=True)]
        # An upper tail is usually one minus the lower, and runs out of digits at about 1e-16.
        return self._program([pt.switch(pt.isinf(tail), np.log(1e-17), tail) for tail in tails])

    def terms(self, leaves: Leaves, columns: Any = ALL) -> Terms:
        """Give the log density and both log tails of the data."""
        if self.family is None:
            density, tails = self.log_density(leaves), self._tails
            less, greater = (
                self._run(tails, leaves) if tails else self._summed_tails(leaves, density)
            )
            both = np.broadcast_arrays(less, density, greater)
            return Terms(*(term[:, columns] for term in both))
        given = self.parameters(leaves, columns)
        given["location"] = np.broadcast_to(given["location"], (count(given), len(self.y[columns])))
        terms = self.family.terms(self.y[columns], {k: v.T for k, v in given.items()})
        return Terms(*(term.T for term in terms))

    @cached_property
    def _sampler(self) -> Program | None:
        try:
            return self._program([self._dist])
        except (NotImplementedError, TypeError):  # a CustomDist without `random`
            return None

    def simulate(self, leaves: Leaves, rng: np.random.Generator, rows: int) -> NDArray:
        """Draw new data. They are NaN if the distribution cannot be drawn from."""
        if self.family is not None:
            given = self.parameters(leaves)
            given["location"] = np.broadcast_to(given["location"], (rows, self.size))
            return self.family.simulate(given, rng).astype(float)
        if self._sampler is None:
            return np.full((rows, self.size), np.nan)
        return self._run(self._sampler, leaves, rng=rng, rows=rows)[0].astype(float)

    def scaled(self, factor: NDArray) -> "Likelihood":
        """Give this Poisson likelihood with each mean multiplied by a factor."""
        node = self.observed.dist.owner
        dist = node.op.make_node(*node.inputs[:2], node.inputs[2] * factor.reshape(self.shape))
        return Likelihood(replace(self.observed, dist=dist.default_output()), self._reference)
