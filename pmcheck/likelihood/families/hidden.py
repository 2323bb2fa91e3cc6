"""Counts of which some are known only to lie in a range.

The tails of such a count are P(Y < low), P(low <= Y <= high) and P(Y > high). They still add up to
one, and the middle one is still its likelihood, so the estimator needs to know nothing of ranges.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.compat import for_pymc
from pmcheck.graph.traverse import upstream
from pmcheck.likelihood.distribution import Distribution, Inputs
from pmcheck.likelihood.families.binomial import Bernoulli, Binomial
from pmcheck.likelihood.families.counts import Counts
from pmcheck.likelihood.families.negative_binomial import NegativeBinomial
from pmcheck.likelihood.families.poisson import Poisson
from pmcheck.likelihood.families.zero_inflated import ZeroInflated
from pmcheck.likelihood.family import Parameters, Parametric
from pmcheck.models.hidden import HiddenRV
from pmcheck.numerics.weights import Tails

_LARGEST_COUNT = 2.0**53  # above this, a float does not hold every whole number
_SIMULATIONS = 100  # for a mean and a variance
_LEAST_VARIANCE = 0.01  # that of 100 simulated counts of which one differs


class Ranged(Parametric):
    """A count family with two more parameters, ``"lower"`` and ``"upper"``, which are data."""

    discrete = True
    has_integral = True

    def __init__(self, inner: Counts | ZeroInflated, lower: Variable, upper: Variable) -> None:
        super().__init__(inner.distribution, inner.graphs | {"lower": lower, "upper": upper})
        self._inner, self.saturation = inner, inner.saturation

    @classmethod
    def around(
        cls, distribution: Distribution, counts: Variable, lower: Variable, upper: Variable
    ) -> Self | None:
        """Wrap the family of ``counts``, if that is one of the common counts."""
        for kind in (Poisson, Binomial, Bernoulli, NegativeBinomial, ZeroInflated):
            inner = kind.match(distribution, counts)
            if inner is not None:
                return cls(inner, lower, upper)
        return None

    def ends(self, y: NDArray, lower: NDArray, upper: NDArray) -> tuple[NDArray, NDArray]:
        """Give the least and the greatest count that each recorded value stands for."""
        raise NotImplementedError

    def canonical(self, raw: Parameters) -> Parameters:
        """Give the parameters of the counts, and the bounds: infinite where there is none."""
        lower = np.where(np.isnan(raw["lower"]), -np.inf, raw["lower"])
        upper = np.where(np.isnan(raw["upper"]), np.inf, raw["upper"])
        return self._inner.canonical(raw) | {"lower": lower, "upper": upper}

    @cached_property
    def _bounds(self) -> tuple[NDArray, NDArray]:
        """Give the (observations,) lower and upper bounds."""
        given = self.parameters(self.distribution.inputs_at(self.distribution.reference))
        return given["lower"][0], given["upper"][0]

    def tails(self, y: NDArray, given: Parameters) -> Tails:
        """Give the logs of the chances below, of and above what each value stands for."""
        return self.integrate(y, given, 0.0)

    def log_density(self, y: NDArray, given: Parameters) -> NDArray:
        """Give the log chance of what each value stands for."""
        low, high = self.ends(y, given["lower"][:, :1], given["upper"][:, :1])
        density = self._inner.log_density(low, given)
        rows = np.flatnonzero(low < high)
        some = {name: np.broadcast_to(x, density.shape)[rows] for name, x in given.items()}
        density[rows] = self._inner.within(low[rows], high[rows], some, 0.0).density
        return density

    def integrate(self, y: NDArray, given: Parameters, sd: Any) -> Tails:
        """Give `tails`, averaged over a normal location."""
        low, high = self.ends(y, given["lower"][:, :1], given["upper"][:, :1])
        return self._inner.within(low, high, given, sd)


class Hidden(Ranged):
    """The likelihood of a `disease_model` with hidden counts. A value of NaN means its range."""

    @classmethod
    def match(cls, distribution: Distribution, dist: Variable) -> Self | None:
        """Give the family of ``dist``, if it is this one."""
        if not isinstance(dist.owner.op, HiddenRV):
            return None
        return cls.around(distribution, *dist.owner.inputs)

    def ends(self, y: NDArray, lower: NDArray, upper: NDArray) -> tuple[NDArray, NDArray]:
        """Give the range of a hidden count, and any other count twice."""
        return np.where(np.isnan(y), lower, y), np.where(np.isnan(y), upper, y)

    @property
    def ranges(self) -> NDArray:
        """Give the (observations, 2) ends of the hidden counts, and NaN for the others."""
        hidden = np.isnan(self.distribution.y)
        return np.where(hidden[:, None], np.column_stack(self._bounds), np.nan)

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw counts, none of them hidden."""
        return self._inner.simulate(given, rng)

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Give the mean and the variance of the counts."""
        return self._inner.moments(given)

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest count."""
        return self._inner.support(given)

    def completed_at(self, inputs: Inputs, rng: np.random.Generator, rows: int) -> NDArray:
        """Give ``rows`` copies of the data, each hidden count drawn from within its range."""
        data = np.tile(self.distribution.y, (rows, 1))
        hidden = np.flatnonzero(np.isnan(self.distribution.y))
        shape = rows, len(hidden)
        given = {
            name: np.broadcast_to(array, shape).reshape(-1, 1)
            for name, array in self.parameters(inputs, hidden).items()
        }
        data[:, hidden] = self._draw_within(given, rng).reshape(shape)
        return data

    def _draw_within(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Invert the distribution function within each range. All arrays have shape (counts, 1).

        The search halves a bracket. It first doubles its way up a range that has no upper end.
        """
        low = given["lower"]
        with np.errstate(all="ignore"):
            wanted = self._inner.within(low, given["upper"], given, 0.0).density
            wanted = wanted + np.log1p(-rng.random(low.shape))
            least, most = low.copy(), np.minimum(given["upper"], _LARGEST_COUNT)
            while len(rows := np.flatnonzero(least < most)):
                middle = least[rows] + np.minimum((most[rows] - least[rows]) // 2, least[rows] + 1)
                some = {name: array[rows] for name, array in given.items()}
                enough = self._inner.within(low[rows], middle, some, 0.0).density >= wanted[rows]
                least[rows] = np.where(enough, least[rows], middle + 1)
                most[rows] = np.where(enough, middle, most[rows])
        return least


class Censored(Ranged):
    """`pm.Censored` counts. A value at a bound means that count, or any beyond it.

    What is simulated and predicted is the variable as it was declared, which stops at its bounds.
    """

    @classmethod
    def match(cls, distribution: Distribution, dist: Variable) -> Self | None:
        """Give the family of ``dist``, if it censors common counts at fixed whole numbers."""
        parts = for_pymc.censored_parts(dist)
        if parts is None or not distribution.stand_ins.isdisjoint(upstream(parts[1:])):
            return None
        family = cls.around(distribution, *parts)
        if family is None:
            return None
        values = np.array([*family._bounds, distribution.y])
        return family if (values == np.round(values)).all() else None

    def ends(self, y: NDArray, lower: NDArray, upper: NDArray) -> tuple[NDArray, NDArray]:
        """Extend a value at a bound to all the counts beyond it."""
        return np.where(y == lower, 0.0, y), np.where(y == upper, np.inf, y)

    @property
    def ranges(self) -> NDArray:
        """Give the (observations, 2) ends of the values at a bound, and NaN for the others."""
        low, high = self.ends(self.distribution.y, *self._bounds)
        return np.where((low < high)[:, None], np.column_stack([low, high]), np.nan)

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw counts, and move those beyond a bound to it."""
        return np.clip(self._inner.simulate(given, rng), given["lower"], given["upper"])

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Estimate the mean and the variance by simulation."""
        rng = np.random.default_rng(0)
        simulated = np.array([self.simulate(given, rng) for _ in range(_SIMULATIONS)])
        return simulated.mean(axis=0), simulated.var(axis=0) + _LEAST_VARIANCE

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest value that can be recorded."""
        least, greatest = self._inner.support(given)
        return max(least, given["lower"].min()), min(greatest, given["upper"].max())
