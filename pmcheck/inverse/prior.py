"""The prior of a held-out predictor, and coordinates in which its support is the whole line."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import upstream

_EXAMPLE = "such as pm.Normal.dist(10, 3) or pm.HalfFlat.dist()"
_LOG_REACH = 30.0  # how far to look on a log or logit scale
_REACH = 1e7  # and on an unbounded one, in standard deviations of the observed values


class Prior:
    """A PyMC distribution for one case's x, which is held as a flat vector.

    ``u`` is x, or its log or logit where the support ends, standardised over the cases. Grids and
    short chains use ``t = asinh(u)``, in which even a Cauchy tail is short. Under a discrete prior,
    x is the whole number nearest to the value that u stands for.
    """

    def __init__(self, prior: Any, model: pm.Model, observed: NDArray, names: list[str]) -> None:
        self._dist, self._shape = prior, observed.shape[1:]
        self._validate(model)
        self.discrete = not prior.dtype.startswith("float")
        x = observed.reshape(len(observed), -1)
        value = pt.tensor(shape=x.shape[1:])
        try:
            density = Program([self._logp(pt.round(value) if self.discrete else value)], {value: x})
        except (NotImplementedError, RuntimeError) as error:
            raise PmcheckError(
                f"PyMC has no log density for the prior ({error}). Give a distribution, {_EXAMPLE}."
            ) from error

        def log_density(points: NDArray) -> NDArray:
            return np.broadcast_to(density({value: points})[0], len(points))

        self.at_observed = np.where((self._nearest(x) == x).all(axis=1), log_density(x), -np.inf)
        if (outside := np.flatnonzero(~(self.at_observed > -np.inf))).size:
            listed = name_some(f"{names[i]} (x = {observed[i]})" for i in outside)
            raise PmcheckError(
                f"The prior gives no density to the observed predictor of case {listed}, so it "
                "could never be predicted. Give a prior with valid parameters whose support "
                "includes every observed value."
            )
        inner = x[np.abs(x - x.mean(axis=0)).sum(axis=1).argmin()]
        spread = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
        self.lower, self.upper = (
            np.array([_edge(log_density, inner, k, sign * s) for k, s in enumerate(spread)])
            for sign in (-1, 1)
        )
        self._below, self._above = np.isfinite([self.lower, self.upper]) & (not self.discrete)

        # An observed value may lie on the edge of the support.
        margin = 0 if self.discrete else 1e-3 * spread
        free = self._free(np.clip(x, self.lower + margin, self.upper - margin))
        self._centre, scale = free.mean(axis=0), free.std(axis=0)
        self.scale = np.where(scale > 1e-12 * np.abs(self._centre), scale, 1.0)
        self.starts = (free - self._centre) / self.scale
        self.reach = np.arcsinh(
            np.where(self._below | self._above, _LOG_REACH / self.scale, _REACH)
        )
        # Where P(x > observed x) starts.
        self.observed = np.clip(self.coordinates(x + self.discrete / 2), -self.reach, self.reach)
        self._u = pt.tensor(shape=x.shape[1:])
        self._program = Program(list(self.graph(self._u)), {self._u: self.starts})

    def _validate(self, model: pm.Model) -> None:
        prior = self._dist
        if not isinstance(prior, Variable) or prior.owner is None:
            raise PmcheckError(
                f"prior is a {type(prior).__name__}. Give a PyMC distribution made with .dist(), "
                f"{_EXAMPLE}."
            )
        if used := [v.name for v in upstream([prior]) if v in model.basic_RVs]:
            raise PmcheckError(
                f"The prior is, or depends on, the model's own {name_some(used)}. Give one with "
                f"fixed parameters, made with .dist(), {_EXAMPLE}."
            )
        transform = type(for_pymc.default_transform(prior)).__name__
        if transform in ("SimplexTransform", "ZeroSumTransform"):
            raise PmcheckError(
                "The prior fixes the sum of the predictor's components. Make the free components "
                "the pm.Data, compute the last in the model, and give a prior for the free ones."
            )
        shape = prior.type.shape
        if len(shape) > len(self._shape) or any(
            a not in (None, 1, b) for a, b in zip(shape[::-1], self._shape[::-1], strict=False)
        ):
            raise PmcheckError(
                f"The prior has shape {shape}, and one case's predictor has shape {self._shape}. "
                "Give the prior of a single case."
            )

    def _nearest(self, x: NDArray) -> NDArray:
        return x.round() if self.discrete else x

    def _logp(self, x: Variable) -> Variable:
        x = x.astype("int64") if self.discrete else x
        return pm.logp(self._dist, x.reshape(self._shape) if self._shape else x[0]).sum()

    def _free(self, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            left = np.where(self._below, np.log(np.maximum(x - self.lower, 0)), 0)
            right = np.where(self._above, np.log(np.maximum(self.upper - x, 0)), 0)
        return np.where(self._below | self._above, left - right, x)

    def coordinates(self, x: NDArray) -> NDArray:
        """Give t at some values of x."""
        return np.arcsinh((self._free(x) - self._centre) / self.scale)

    def graph(self, u: Variable) -> tuple[Variable, Variable]:
        """Give x, and the log prior density of u but for a constant."""
        parts, jacobian = [], pt.constant(0.0, dtype="float64")
        for k, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
            z = self._centre[k] + self.scale[k] * u[k]
            if self._below[k] and self._above[k]:
                parts.append(lower + (upper - lower) * pt.sigmoid(z))
                jacobian -= pt.softplus(z) + pt.softplus(-z)
            elif self._below[k]:
                parts.append(lower + pt.exp(z))
                jacobian += z
            elif self._above[k]:
                parts.append(upper - pt.exp(-z))
                jacobian -= z
            else:
                parts.append(z)
        x = pt.stack(parts)
        if not self.discrete:
            return x, self._logp(x) + jacobian
        # The model may index by x, so it never sees a value beyond the support.
        ends = np.ceil(self.lower), np.floor(self.upper)
        return pt.clip(pt.round(x), *ends), self._logp(pt.round(x))

    def lattice(self, axis: int, low: float, high: float, most: int) -> NDArray:
        """Give t at the whole numbers of a range and one beyond, and at the halves about them."""
        centre, scale = self._centre[axis], self.scale[axis]
        first, last = np.round(centre + scale * np.sinh([low, high]))
        if last - first > most:
            raise PmcheckError(
                f"The discrete predictor could take more than {most} values, too many to sum "
                'over. Give a continuous prior, or use method="irmcmc".'
            )
        return np.arcsinh((np.arange(first - 1.5, last + 1.75, 0.5) - centre) / scale)

    def __call__(self, t: NDArray) -> tuple[NDArray, NDArray]:
        """Give x and the log prior density of t, for rows of t."""
        within = np.clip(t, -self.reach, self.reach)
        x, density = self._program({self._u: np.sinh(within)})
        density = density + np.log(np.cosh(within)).sum(axis=1)
        valid = np.isfinite(density) & (np.abs(t - within) < 1e-9).all(axis=1)
        return x, np.where(valid, density, -np.inf)


def _edge(log_density: Any, inner: NDArray, axis: int, step: float) -> float:
    """Find where the support ends in one direction, by doubling and then by bisection."""

    def inside(values: NDArray) -> NDArray:
        points = np.tile(inner, (len(values), 1))
        points[:, axis] = values
        return log_density(points) > -np.inf

    ladder = inner[axis] + step * np.append(0, 2 ** np.arange(-6, 30, 0.125))
    if inside(ladder[-1:])[0]:
        return float(np.sign(step) * np.inf)
    for _ in range(12):
        last = min(int(np.flatnonzero(inside(ladder)).max(initial=0)), len(ladder) - 2)
        ladder = np.linspace(ladder[last], ladder[last + 1], 129)
    return float(ladder[0]) if abs(ladder[0]) > 1e-20 * abs(step) else 0.0
