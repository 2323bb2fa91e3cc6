"""The general family: any elementwise distribution, through PyMC's own graphs."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pmcheck import compat
from pmcheck.errors import PmcheckError
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import is_real
from pmcheck.likelihood.distribution import Distribution, Inputs
from pmcheck.likelihood.family import ALL, Family
from pmcheck.numerics.weights import LOG_HALF, Tails

# An upper tail is usually one minus the lower, and runs out of digits at about 1e-16.
_LOG_SMALLEST_TAIL = np.log(1e-17)
_SMALLEST_ATOM = 1e-6
_SIMULATIONS = 100  # for a mean and a variance
_LEAST_COUNT_VARIANCE = 0.01  # that of 100 simulated counts of which one differs


class General(Family):
    """Whatever has a ``logp`` and a ``logcdf``; for counts, ``logp`` is enough."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution)
        self.discrete = not is_real(distribution.value)

    def tails_at(self, inputs: Inputs, columns: Any = ALL) -> Tails:
        """Give the log density and both log tails at some of the observations."""
        density = self.distribution.log_density(inputs)
        if self._tails is None:
            less, greater = self._summed_tails(inputs, density)
        else:
            less, greater = self.distribution.run(self._tails, inputs)
        return Tails(*(x[:, columns] for x in np.broadcast_arrays(less, density, greater)))

    def _density_of(self, inputs: Inputs, value: float) -> NDArray:
        """Give the log density with every observation set to one value."""
        return self.distribution.log_density(inputs, np.full(self.distribution.size, value))

    def density_at(self, inputs: Inputs, column: int, values: NDArray) -> NDArray:
        """Give one observation's log density at other values than its own: (values, draws)."""
        return np.array([self._density_of(inputs, value)[:, column] for value in values])

    @cached_property
    def _tails(self) -> Program | None:
        """Give both log tails, or None for counts whose masses must be summed."""
        own = self.distribution
        try:
            return self._from_logcdf()
        except (NotImplementedError, TypeError):  # the latter where logcdf takes only a scalar
            below_zero = self._density_of(own.inputs_at(own.reference), -1)
            if self.discrete and np.isneginf(below_zero).all():
                return None
            raise PmcheckError(
                f"The distribution of {own.name} ({own.label}) has no logcdf, and a "
                "p-value is a tail probability. Give it one, as in pm.CustomDist(logcdf=...)."
            ) from None

    def _summed_tails(self, inputs: Inputs, density: NDArray) -> tuple[NDArray, NDArray]:
        y, less = self.distribution.y, np.full(density.shape, -np.inf)
        for value in range(int(y.max())):
            less = np.logaddexp(less, np.where(value < y, self._density_of(inputs, value), -np.inf))
        with np.errstate(divide="ignore"):
            return less, np.log(np.maximum(-np.expm1(np.logaddexp(less, density)), 0))

    def _from_logcdf(self) -> Program:
        own = self.distribution
        dist, y = own.dist, own.value
        if self.discrete:
            return own.program([compat.log_cdf(dist, y - 1), compat.log_survival(dist, y)])
        tails = [compat.log_cdf(dist, y), compat.log_survival(dist, y)]
        # A censored or hurdle value has mass of its own, which is split between the tails.
        below = y - pt.maximum(1e-13 * abs(y), 1e-200)
        strict = [compat.log_cdf(dist, below), compat.log_survival(dist, below)]
        upto, short = own.run(own.program([tails[0], strict[0]]), own.inputs_at(own.reference))
        if (np.exp(upto) - np.exp(short) > _SMALLEST_ATOM).any():
            tails = [pt.logaddexp(a, b) + LOG_HALF for a, b in zip(tails, strict, strict=True)]
        return own.program([pt.switch(pt.isinf(tail), _LOG_SMALLEST_TAIL, tail) for tail in tails])

    @cached_property
    def _sampler(self) -> Program | None:
        try:
            return self.distribution.program([self.distribution.dist])
        except (NotImplementedError, TypeError):  # a CustomDist without `random`
            return None

    def simulate_at(self, inputs: Inputs, rng: np.random.Generator, rows: int) -> NDArray:
        """Draw ``rows`` new data sets. They are NaN if the distribution cannot be drawn from."""
        if self._sampler is None:
            return np.full((rows, self.distribution.size), np.nan)
        return self.distribution.run(self._sampler, inputs, rng=rng, rows=rows)[0].astype(float)

    def moments_at(
        self, inputs: Inputs, rng: np.random.Generator, rows: int
    ) -> tuple[NDArray, NDArray]:
        """Estimate the mean and the variance by simulation."""
        simulated = np.array([self.simulate_at(inputs, rng, rows) for _ in range(_SIMULATIONS)])
        return simulated.mean(axis=0), simulated.var(axis=0) + _LEAST_COUNT_VARIANCE * self.discrete
