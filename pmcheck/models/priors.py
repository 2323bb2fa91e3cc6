"""Declares each parameter of a disease model with the user's prior, or else the default."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError, name_some, require_choice, warn
from pmcheck.models.transforms import CarrierRV, Centred, Whitened


def _unbounded(prior: TensorVariable) -> bool:
    return for_pymc.default_transform(prior) is None


class Priors:
    """The priors of one model under construction."""

    def __init__(self, priors: Mapping[str, Any] | str | None, spatial: str) -> None:
        self.flat = isinstance(priors, str)
        if self.flat:
            require_choice("priors", priors, ["stern_cressie"])
            if spatial not in ("car", "none"):
                raise PmcheckError(
                    f'priors="stern_cressie" has no prior for spatial={spatial!r}. Use '
                    'spatial="car" or "none", or give a dict of priors.'
                )
        elif priors is not None and not isinstance(priors, Mapping):
            raise PmcheckError('priors must be None, "stern_cressie" or a dict of distributions.')
        self.given = dict(priors) if isinstance(priors, Mapping) else {}
        self._vague = spatial == "car"
        self._known: list[str] = []
        for name, prior in self.given.items():
            op = getattr(getattr(prior, "owner", None), "op", None)
            if not isinstance(op, RandomVariable | SymbolicRandomVariable) or prior.name:
                raise PmcheckError(
                    f"priors[{name!r}] is not an unnamed PyMC distribution. Make it with .dist, "
                    "as in pm.HalfCauchy.dist(1)."
                )

    def _choose(self, name: str, default: Any, shape: tuple[int, ...] = ()) -> TensorVariable:
        self._known.append(name)
        prior = self.given.get(name, default)
        if prior.type.shape not in ((), shape):
            raise PmcheckError(
                f"priors[{name!r}] has shape {prior.type.shape}, and {name} has shape {shape}. "
                "Give it scalar parameters, or one for each element."
            )
        # Resizing makes a copy, so the user's distribution can serve other models too.
        return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])

    def declare(
        self, name: str, default: Any, low: float = -np.inf, high: float = np.inf
    ) -> TensorVariable:
        """Add a scalar parameter, cutting a prior of the user's to the parameter's range."""
        prior = self._choose(name, default)
        if name in self.given and not _within(prior, low, high):
            warn(f"The prior for {name} is truncated to its range, ({low:.4g}, {high:.4g}).")
            prior = pm.Truncated.dist(prior, lower=low, upper=None if high == np.inf else high)
        return pm.modelcontext(None).register_rv(prior, name)

    def variance(self) -> TensorVariable:
        """Add the CAR's ``tau2``, by a prior on it or on the scale ``tau``."""
        if "tau" in self.given:
            if "tau2" in self.given:
                raise PmcheckError("priors has both 'tau' and 'tau2'. Give one of them.")
            return pm.Deterministic("tau2", self.declare("tau", None, 0) ** 2)
        self._known.append("tau")
        if not self.flat:
            return self.declare("tau2", pm.InverseGamma.dist(0.5, 0.0005), 0)
        tau2 = pm.HalfFlat("tau2")
        pm.Potential("tau2_prior", -0.01 / tau2)
        return tau2

    def regression(self, x: TensorVariable, weights: NDArray) -> TensorVariable:
        """Add ``alpha`` and ``beta``, and give alpha + x beta.

        The last axis of ``x`` is the covariates. ``weights`` has an element for each row of it.
        """
        model, values = pm.modelcontext(None), x.data.reshape(len(weights), x.data.shape[-1])
        beta_sd = np.full(values.shape[1], 1000.0) if self._vague else 2.5 / values.std(axis=0)
        alpha_sd = 1000 if self._vague else np.hypot(5, np.linalg.norm(values.mean(0) * beta_sd))
        alpha = self._choose("alpha", pm.Flat.dist() if self.flat else pm.Normal.dist(0, alpha_sd))
        if not values.shape[1]:
            return model.register_rv(alpha, "alpha") + np.zeros(x.data.shape[:-1])
        default = pm.Flat.dist() if self.flat else pm.Normal.dist(0, beta_sd)
        beta = self._choose("beta", default, beta_sd.shape)
        covariance = np.atleast_2d(np.cov(values.T, aweights=weights, ddof=0))
        options = {}
        if _unbounded(beta):
            options["default_transform"] = Whitened(np.linalg.cholesky(covariance).T)
        beta = model.register_rv(beta, "beta", dims=("covariate",), **options)
        options = {}
        if _unbounded(alpha):
            shift = (beta * np.average(values, axis=0, weights=weights)).sum()
            alpha, options["default_transform"] = CarrierRV.wrap(alpha, shift), Centred()
        return model.register_rv(alpha, "alpha", **options) + (x * beta).sum(-1)

    def finish(self) -> None:
        """Refuse priors that no parameter took."""
        if unused := [name for name in self.given if name not in self._known]:
            raise PmcheckError(
                f"priors names {name_some(unused)}, which this model lacks. Its parameters are "
                f"{name_some(self._known)}."
            )


def _within(prior: TensorVariable, low: float, high: float) -> bool:
    """Say whether a prior's support, which its default transform maps out, lies in a range."""
    transform = for_pymc.default_transform(prior)
    ends = pt.as_tensor(np.array([-700.0, 700.0]))
    if transform is not None:
        ends = transform.backward(ends, *prior.owner.inputs)
    first, last = np.sort(ends.eval(mode="FAST_COMPILE"))
    return bool(first >= low - 1e-9 and last <= high + 1e-9)
