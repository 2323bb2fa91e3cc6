"""The common observation families, whose tails are computed in logs and integrated in kernels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.mixture import MixtureRV
from pytensor.graph import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random import basic
from scipy import special

from pmcheck.numerics import counts
from pmcheck.numerics.weights import Terms

# "location" is the parameter on its canonical scale. The others are "size" (trials, shape or
# degrees of freedom), "scale", and "psi" (one minus the chance of a forced zero).
Parameters = dict[str, NDArray]
_COUNTS = {
    "poisson": counts.POISSON,
    "binomial": counts.BINOMIAL,
    "nbinom": counts.NEGATIVE_BINOMIAL,
}
_LINKS: dict[str, Any] = {
    "poisson": np.log,
    "binomial": special.logit,
    "nbinom": lambda p: -special.logit(p),
}
_SIGNATURES = [
    (basic.PoissonRV, "poisson", ["location"]),
    (basic.BernoulliRV, "binomial", ["location"]),
    (basic.BinomialRV, "binomial", ["size", "location"]),
    (basic.NegBinomialRV, "nbinom", ["size", "location"]),
    (basic.NormalRV, "normal", ["location", "scale"]),
    (basic.StudentTRV, "student", ["size", "location", "scale"]),
]


@dataclass(frozen=True, eq=False)
class Family:
    """One of the common families, and the graphs of its parameters."""

    kind: str
    graphs: dict[str, Variable]

    @property
    def integrable(self) -> bool:
        """Say whether `terms` can average over a normal location."""
        return self.kind != "student"

    def canonical(self, values: list[NDArray]) -> Parameters:
        """Name the values of `graphs`, and put the location on its canonical scale."""
        parameters = dict(zip(self.graphs, values, strict=True))
        with np.errstate(all="ignore"):
            parameters["location"] = _LINKS.get(self.kind, np.asarray)(parameters["location"])
        return parameters

    def terms(self, y: NDArray, given: Parameters, sd: Any = 0.0) -> Terms:
        """Give the terms for arrays of (units, draws), whose location may be normal with ``sd``."""
        location, column = given["location"], y[:, None]
        if self.kind in _COUNTS:
            size = given.get("size", 1.0)
            result = Terms(*counts.count_terms(_COUNTS[self.kind], y, size, location, sd))
            return _inflate(result, column, given["psi"]) if "psi" in given else result
        with np.errstate(all="ignore"):
            scale = np.hypot(given["scale"], sd)
            z = (column - location) / scale
            if self.kind == "normal":
                density = -0.5 * (z * z + np.log(2 * np.pi)) - np.log(scale)
                return Terms(special.log_ndtr(z), density, special.log_ndtr(-z))
            nu = given["size"]
            density = -0.5 * ((nu + 1) * np.log1p(z * z / nu) + np.log(nu)) - np.log(scale)
            tail = np.maximum(special.stdtr(nu, -np.abs(z)), 1e-300)
            near, far = np.log1p(-tail), np.log(tail)
            density -= special.betaln(nu / 2, 0.5)
            return Terms(np.where(z < 0, far, near), density, np.where(z < 0, near, far))

    def clip(self, y: NDArray, given: Parameters) -> NDArray:
        """Move values to the nearest that one unit's distribution allows."""
        most = np.max(given.get("size", 1)) if self.kind == "binomial" else np.inf
        return np.clip(y, 0, most) if self.kind in _COUNTS else y

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw one observation for each set of parameters."""
        t, size = np.nan_to_num(given["location"]), given.get("size", np.ones(1))
        if self.kind == "normal":
            return rng.normal(t, given["scale"])
        if self.kind == "student":
            return t + given["scale"] * rng.standard_t(size, t.shape)
        if self.kind == "binomial":
            y = rng.binomial(size.astype(np.int64), special.expit(t))
        else:
            mean = np.exp(np.minimum(t, 36))
            if self.kind == "nbinom":
                mean = np.minimum(mean * rng.gamma(size, size=t.shape), 1e16)
            y = rng.poisson(mean)
        return y * (rng.random(t.shape) < given["psi"]) if "psi" in given else y

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Give the mean and the variance."""
        t, size = given["location"], given.get("size", np.ones(1))
        if "scale" in given:  # Student's variance may not exist, so its squared scale stands in
            return t, given["scale"] ** 2
        if self.kind == "binomial":
            mean, ratio = size * special.expit(t), special.expit(-t)
        else:
            mean, ratio = size * np.exp(t), (1 + np.exp(t) if self.kind == "nbinom" else 1.0)
        psi = given.get("psi", 1.0)
        return psi * mean, psi * mean * (ratio + (1 - psi) * mean)


def _inflate(terms: Terms, y: NDArray, psi: NDArray) -> Terms:
    with np.errstate(divide="ignore", invalid="ignore"):
        less, density, greater = (term + np.log(psi) for term in terms)
        forced = np.log1p(-psi)
        less = np.logaddexp(less, np.where(y > 0, forced, -np.inf))
        return Terms(less, np.logaddexp(density, np.where(y == 0, forced, -np.inf)), greater)


def recognise(dist: Variable) -> Family | None:
    """Give the family of a distribution, if it is a common one."""
    op = dist.owner.op
    for rv_type, kind, names in _SIGNATURES:
        if type(op) is rv_type:
            return Family(kind, dict(zip(names, op.dist_params(dist.owner), strict=True)))
    if type(op) is MixtureRV and len(dist.owner.inputs) == 4:
        _, weights, zero, other = dist.owner.inputs
        inner = recognise(other)
        if isinstance(zero.owner.op, DiracDeltaRV) and inner and inner.kind in _COUNTS:
            point = zero.owner.inputs[-1]
            if "psi" not in inner.graphs and _is_zero(point):
                return replace(inner, graphs=inner.graphs | {"psi": weights[..., 1]})
    return None


def _is_zero(variable: Variable) -> bool:
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and not np.any(variable.data)
