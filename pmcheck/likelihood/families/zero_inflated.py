"""Counts that are forced to zero with probability ``1 - psi``."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle

from pmcheck.compat import for_pymc
from pmcheck.likelihood.distribution import Distribution
from pmcheck.likelihood.families.binomial import Bernoulli, Binomial
from pmcheck.likelihood.families.counts import Counts
from pmcheck.likelihood.families.negative_binomial import NegativeBinomial
from pmcheck.likelihood.families.poisson import Poisson
from pmcheck.likelihood.family import Parameters, Parametric
from pmcheck.numerics.weights import Tails


class ZeroInflated(Parametric):
    """`pm.ZeroInflatedPoisson` and its kin, which PyMC writes as mixtures."""

    discrete = True
    has_integral = True

    def __init__(self, inner: Counts, psi: Variable) -> None:
        super().__init__(inner.distribution, inner.graphs | {"psi": psi})
        self._inner, self.saturation = inner, inner.saturation

    @classmethod
    def match(cls, distribution: Distribution, dist: Variable) -> Self | None:
        """Give the family of ``dist``, if it mixes a point mass at zero with common counts."""
        parts = for_pymc.point_mass_mixture(dist)
        if parts is None or not _is_zero(parts[1]):
            return None
        weights, _, counts = parts
        for kind in (Poisson, Binomial, Bernoulli, NegativeBinomial):
            inner = kind.match(distribution, counts)
            if inner is not None:
                return cls(inner, weights[..., 1])
        return None

    def canonical(self, raw: Parameters) -> Parameters:
        """Give the parameters of the counts, and ``psi``."""
        return self._inner.canonical(raw) | {"psi": raw["psi"]}

    def tails(self, y: NDArray, given: Parameters) -> Tails:
        """Give the logs of P(Y < y), P(Y = y) and P(Y > y)."""
        return self.integrate(y, given, 0.0)

    def log_density(self, y: NDArray, given: Parameters) -> NDArray:
        """Give the log mass at y."""
        counted = np.log(given["psi"]) + self._inner.log_density(y, given)
        return np.logaddexp(counted, np.where(y == 0, np.log1p(-given["psi"]), -np.inf))

    def integrate(self, y: NDArray, given: Parameters, sd: Any) -> Tails:
        """Give `tails`, averaged over a normal location."""
        return _inflated(self._inner.integrate(y, given, sd), y, given["psi"])

    def within(self, low: NDArray, high: NDArray, given: Parameters, sd: Any) -> Tails:
        """Give `integrate` for ranges, as `Counts.within` does."""
        return _inflated(self._inner.within(low, high, given, sd), low, given["psi"])

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw counts, and force some to zero."""
        counts = self._inner.simulate(given, rng)
        return counts * (rng.random(counts.shape) < given["psi"])

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Give the mean and the variance."""
        (mean, variance), psi = self._inner.moments(given), given["psi"]
        return psi * mean, psi * (variance + (1 - psi) * mean**2)

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest count."""
        return self._inner.support(given)


def _inflated(tails: Tails, low: NDArray, psi: NDArray) -> Tails:
    """Add the forced zeros to the tails of counts, or of ranges, that start at ``low``."""
    log_psi, log_forced = np.log(psi), np.log1p(-psi)
    less, equal, greater = (x + log_psi for x in tails)
    return Tails(
        np.logaddexp(less, np.where(low > 0, log_forced, -np.inf)),
        np.logaddexp(equal, np.where(low == 0, log_forced, -np.inf)),
        greater,
    )


def _is_zero(variable: Variable) -> bool:
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and not np.any(variable.data)
