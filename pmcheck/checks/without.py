"""Weighted draws that stand for the posterior without one unit."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.crossval.fit import read_fit, warn_of
from pmcheck.crossval.integrals.integral import Arrays, Integral
from pmcheck.crossval.integrals.pointwise import Quadrature
from pmcheck.crossval.methods import INTEGRATING, WEIGHTED, Methods
from pmcheck.crossval.refitter import RefitJob
from pmcheck.crossval.units import Units
from pmcheck.errors import require_choice, warn
from pmcheck.graph.draws import Draws, count_draws, in_chunks
from pmcheck.models.record import source_of
from pmcheck.numerics import weights
from pmcheck.numerics.jit import cores
from pmcheck.refit import settings
from pmcheck.refit.runner import unit_seed


class Without:
    """The posterior without one unit, by some method: `chunks` of draws, and ``log_weights``."""

    def __init__(
        self,
        idata: groups.Idata,
        unit: Any,
        model: Any,
        method: str,
        random_seed: Any,
        var_name: str | None,
        latent: Any,
        restandardise: Any,
    ) -> None:
        require_choice("method", method, results.METHODS)
        self._fit = read_fit(idata, model, var_name or results.variable(idata))
        self.model, self.joint = self._fit.model, self._fit.joint
        self.rng = np.random.default_rng(random_seed)
        self.units = Units(self.model, self.joint.target, restandardise=restandardise)
        self.unit = self.units.find(unit)
        self.name = self.units.names()[self.unit]
        self.attrs = {"unit": self.name, "method": method, "var_name": self.units.name}

        warn_of(self._fit.reuse if method == "loocv" else self._fit.doubt)
        self.conditional = None
        self._refitted: Draws | None = None
        total = self._fit.posterior.total
        if method in INTEGRATING:
            self.conditional = self._fit.search(latent).conditional
        elif method == "loocv":
            self._refit(latent)
            total = settings.CHAINS * settings.DRAWS
        self._methods = Methods(
            self.joint, self.conditional, self.units.held_out, units=np.array([self.unit])
        )
        self.target = self.joint.target
        if method in (*WEIGHTED, "loocv"):
            self.target = self._methods.predicted
        self.log_weights = np.full(total, -np.log(total))
        if method in WEIGHTED:
            self._weigh(method)

    def _refit(self, latent: Any) -> None:
        refitter = RefitJob.of(
            self.model, self.joint, latent, self.units.held_out, settings.DRAWS
        )()
        seed = unit_seed(int(self.rng.integers(2**62)), self.unit)
        run = refitter.sample(self.unit, seed, cores())
        self._refitted = run.draws
        if refitter.conditional_holds(run):
            self.conditional = refitter.conditional
        if run.reason:
            warn(
                f"The refit without {self.name} has R-hat {run.rhat:.2f} and "
                f"{run.divergences} divergences."
            )

    def _weigh(self, name: str) -> None:
        method = self._methods[name]
        assert method.density is not None
        density = method.density.tails(self._prepared(method.density), [self.unit])[1]
        (self.log_weights,), (k,) = weights.normalise(-density)
        self.attrs["pareto_k"] = k
        reason = method.ruled_out[self.unit]
        if reason or not k <= weights.good_k(len(self.log_weights)):
            warn(
                f"The weights for {self.name} are unreliable (Pareto k {k:.2f}"
                f'{reason and "; it " + reason}). Use method="loocv" for a refit.'
            )

    def chunks(self) -> Iterator[tuple[slice, Draws]]:
        """Read the draws that the weights belong to."""
        if self._refitted is not None:
            return in_chunks(self._refitted, self.target.size)
        return self._fit.posterior.chunks(self.target.size)

    @property
    def integral(self) -> Integral:
        """Give the integral that predicts the unit."""
        return self._methods.integral(self.target, integrate=True)

    @cached_property
    def arrays(self) -> Arrays:
        """Give what `integral` prepares for the unit, each as (1, draws)."""
        return self._prepared(self.integral)

    def _prepared(self, integral: Integral) -> Arrays:
        pieces: dict[str, list[NDArray]] = {}
        for _, draws in self.chunks():
            for name, array in integral.prepare(draws, self.rng, [self.unit]).items():
                pieces.setdefault(name, []).append(np.broadcast_to(array, (count_draws(draws), 1)))
        return {name: np.concatenate(parts).T for name, parts in pieces.items()}

    @cached_property
    def _quadrature(self) -> Quadrature:
        assert self.conditional is not None
        return Quadrature(self.target, self.conditional, self.units.held_out, [self.unit])

    def redrawn(self, draws: Draws) -> Draws:
        """Give the draws with the latent value of the unit drawn afresh, if the method does so."""
        if self.conditional is None:
            return draws
        return self._quadrature.redraw(draws, self.rng, self.unit)

    def variables(self, draws: Draws) -> dict[str, NDArray]:
        """Give the model's variables by name, with the unit's latent value drawn afresh."""
        named, source = self.joint.named(self.redrawn(draws)), source_of(self.model)
        if source is not None:
            named["relative_risk"] = source.relative_risk(named["s"])
        return named

    def labelled(self, name: str, values: NDArray) -> xr.DataArray:
        """Label (draws, ...) values of a variable with the model's dims and coords."""
        declared = self.model.named_vars_to_dims.get(name if name in self.model.named_vars else "s")
        coords = {}
        for axis, length in enumerate(values.shape[1:]):
            dim = (declared and declared[axis]) or f"{name}_dim_{axis}"
            coords[dim] = list(self.model.coords.get(dim) or range(length))
        return xr.DataArray(values, coords, ["draw", *coords])
