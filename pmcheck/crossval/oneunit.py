"""A close look at one unit: its predictive distribution, and the posterior without it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.crossval import refit
from pmcheck.crossval.pvalues import build_methods
from pmcheck.crossval.quadrature import Pointwise, integral
from pmcheck.crossval.runner import unit_seed
from pmcheck.crossval.terms import Compiled
from pmcheck.errors import PmcheckError, name_some, require_choice, require_count, warn
from pmcheck.latent.discover import discover
from pmcheck.latent.posterior import Posterior, split
from pmcheck.latent.program import Draws, count, rows_of
from pmcheck.latent.reading import Reading
from pmcheck.models.lookup import find_model
from pmcheck.models.record import source_of
from pmcheck.numerics import weights
from pmcheck.numerics.jit import cores, slices

_REDRAWS = 8  # of the latent value for each draw, where it cannot be integrated in a kernel


class Without:
    """Weighted draws that stand for the posterior without one unit, by some method."""

    def __init__(
        self,
        idata: groups.Idata,
        unit: Any,
        model: pm.Model | None,
        method: str,
        random_seed: Any,
        var_name: str | None,
        latent: Any,
        restandardise: Any,
    ) -> None:
        require_choice("method", method, results.METHODS)
        self.model, self.rng = find_model(idata, model), np.random.default_rng(random_seed)
        self._posterior, self._refitted = Posterior(idata, self.model), None
        var_name = var_name or results.variable(idata)
        job, self.units = refit.plan(
            self._posterior,
            self.model,
            var_name,
            latent,
            None,
            restandardise,
            refit.DRAWS,
        )
        self.unit = self.units.find(unit)
        self.name = self.units.names()[self.unit]
        self.attrs = {"unit": self.name, "method": method, "var_name": self.units.name}
        self.reading = Reading(self._posterior.graph, self._posterior.reference, var_name)
        self.conditional = discover(self.reading, latent) if method in ("ghosting", "iis") else None
        self.target, total = self.reading.target, self._posterior.total
        if job.factor is not None and method not in ("posterior", "ghosting"):
            self.target = self.target.scaled(job.factor)
        density = None
        if method == "loocv":
            engine, total = job(), refit.CHAINS * refit.DRAWS
            run = engine.sample(
                self.unit, unit_seed(int(self.rng.integers(2**62)), self.unit), cores()
            )
            self.conditional, self._refitted = engine.conditional, run.draws
            if not refit.converged(run, total):
                warn(
                    f"The refit without {self.name} has R-hat {run.rhat:.2f} and "
                    f"{run.divergences} divergences."
                )
        else:
            built = build_methods([method], self.reading, self.conditional, self.units, job.factor)[
                method
            ]
            density = built.density
        self.log_weights = np.full(total, -np.log(total))
        if density is not None:
            raw = -density.terms(self.staged(density), [self.unit])[1]
            (self.log_weights,), (k,) = weights.normalise(raw)
            self.attrs["pareto_k"] = k
            if not k <= weights.good_k(total) or np.asarray(built.unreachable)[self.unit]:
                warn(
                    f"The weights for {self.name} are unreliable (Pareto k {k:.2f}). "
                    'Use method="loocv" for a refit.'
                )
        self._pointwise = Pointwise(self.reading, self.target, self.conditional)

    def chunks(self) -> Iterator[tuple[slice, Draws]]:
        """Read the draws that the weights belong to."""
        size = self.target.size
        return (
            self._posterior.chunks(size) if self._refitted is None else split(self._refitted, size)
        )

    def staged(self, source: Any) -> dict[str, NDArray]:
        """Give the unit's staged arrays over all draws, as (1, draws)."""
        parts = [
            (count(draws), source.stage(draws, self.rng, [self.unit])) for _, draws in self.chunks()
        ]
        return {
            name: np.concatenate([np.broadcast_to(x[name], (n, 1)) for n, x in parts]).T
            for name in parts[0][1]
        }

    def redrawn(self, draws: Draws) -> Draws:
        """Give the draws with the latent value of the unit drawn afresh, if the method does so."""
        return self._pointwise.redraw(draws, self.rng, self.unit)

    def variables(self, draws: Draws) -> dict[str, NDArray]:
        """Give the model's variables by name, with the unit's latent value drawn afresh."""
        named, source = self.reading.named(self.redrawn(draws)), source_of(self.model)
        return (
            named if source is None else named | {"relative_risk": source.relative_risk(named["s"])}
        )

    def labelled(self, name: str, values: NDArray) -> xr.DataArray:
        """Label (draws, ...) values of a variable with the model's dims and coords."""
        known = self.model.named_vars_to_dims.get(
            "s" if name not in self.model.named_vars else name
        )
        dims = [
            dim or f"{name}_dim_{k}" for k, dim in enumerate(known or [None] * (values.ndim - 1))
        ]
        coords = {
            dim: list(self.model.coords.get(dim) or range(n))
            for dim, n in zip(dims, values.shape[1:], strict=True)
        }
        return xr.DataArray(values, coords, ["draw", *dims])


def predictive_distribution(
    idata: groups.Idata,
    unit: Any,
    *,
    model: pm.Model | None = None,
    method: str = "iis",
    values: Sequence[float] | None = None,
    var_name: str | None = None,
    latent: Any = None,
    restandardise: Any = False,
    random_seed: Any = None,
) -> xr.DataArray:
    """Give the whole predictive distribution of one unit (Li et al., equations 12 and 23).

    Parameters
    ----------
    idata : InferenceData or DataTree
    unit
        An id or a name.
    model : pymc.Model, optional
    method : {"iis", "nis", "ghosting", "posterior", "loocv"}
        ``"loocv"`` runs a refit.
    values : array_like, optional
        Where to evaluate. By default, over the observation and 99.8% of the distribution.
    var_name, latent, restandardise, random_seed
        As in `compute_pvalues`.

    Returns
    -------
    xarray.DataArray
        The probability, or for continuous data the density, along the dimension ``value``. The
        attribute ``observed`` holds the unit's observation.

    Examples
    --------
    >>> pmcheck.predictive_distribution(idata, "Banff-Buchan").sel(value=slice(39, None)).sum()
    """
    held = Without(idata, unit, model, method, random_seed, var_name, latent, restandardise)
    target, column, y = held.target, [held.unit], held.target.y[held.unit]
    source, log_weights = integral(held.reading, held.conditional, target=target), held.log_weights
    if values is None or isinstance(source, Compiled):
        given = held.staged(source)
    if values is None:
        new = source.replicates(given, weights.resample_evenly(log_weights[None], 20_000), held.rng)
        if np.isnan(new).any():
            raise PmcheckError(
                f"{target.name} cannot be simulated, so its range is unknown. Give values=."
            )
        low, high = np.quantile(new, [0.001, 0.999], method="nearest")
        low, high = min(low, y), max(high, y)
        # A heavy tail is cut at 5,000 values beyond the bulk.
        high = (
            min(high, max(y, np.quantile(new, 0.95, method="nearest")) + 5000)
            if target.discrete
            else high
        )
        points = (
            np.arange(0 if 0 < low < 20 else low, high + 1)
            if target.discrete
            else np.linspace(low, high, 201)
        )
    else:
        points = np.asarray(values, dtype=float).ravel()
    possible = np.isfinite(points) & ((points == np.round(points)) | (not target.discrete))
    if not len(points) or not possible.all():
        raise PmcheckError(
            f"values must be one or more {'whole' if target.discrete else 'finite'} numbers."
        )

    def mixed(given: dict[str, NDArray], log_weights: NDArray) -> NDArray:
        assert target.family is not None
        sums = []
        for part in slices(len(points), 2**19 // len(log_weights)):
            at = target.family.clip(points[part], given)
            location = np.broadcast_to(given["location"], (len(at), len(log_weights)))
            density = target.family.terms(
                at, given | {"location": location}, given.get("sd", 0.0)
            ).density
            sums.append(np.exp(weights.log_sum(density + log_weights)) * (at == points[part]))
        return np.concatenate(sums)

    if isinstance(source, Compiled):
        probability = mixed(given, log_weights)
    else:
        probability, repeats = np.zeros(len(points)), _REDRAWS if held.conditional else 1
        for rows, draws in held.chunks():
            share = log_weights[rows] - np.log(repeats)
            for _ in range(repeats):
                leaves = target.leaves_at(held.redrawn(draws))
                if target.family is not None:
                    probability += mixed(
                        {k: x.T for k, x in target.parameters(leaves, column).items()}, share
                    )
                else:
                    densities = [
                        target.log_density(leaves, np.full(target.size, x))[:, held.unit]
                        for x in points
                    ]
                    probability += np.exp(np.array(densities) + share).sum(axis=1)
    attrs = held.attrs | {"observed": y, "discrete": int(target.discrete)}
    coords = {"value": points.astype(int) if target.discrete else points}
    return xr.DataArray(
        probability, coords, name="probability" if target.discrete else "density", attrs=attrs
    )


def loo_summary(
    idata: groups.Idata,
    unit: Any,
    *,
    model: pm.Model | None = None,
    method: str = "iis",
    var_names: Sequence[str] | None = None,
    var_name: str | None = None,
    latent: Any = None,
    restandardise: Any = False,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Summarise the posterior without one unit, by importance weights (Stern & Cressie, 4.2).

    Parameters
    ----------
    idata, unit, model, method
        As in `predictive_distribution`.
    var_names : list of str, optional
        Variables to show whole. By default all are shown: the unit's own element of those that
        share the observed variable's dimensions, and others if they have 20 elements or fewer.
        A `disease_model` also has ``"relative_risk"``.
    var_name, latent, restandardise, random_seed
        As in `compute_pvalues`.

    Returns
    -------
    pandas.DataFrame
        Mean, standard deviation and quantiles. Prefer the quantiles for a relative risk, whose
        leave-one-out mean rests on its far tail.

    Examples
    --------
    >>> pmcheck.loo_summary(idata, "Glasgow", random_seed=1)
    """
    held = Without(idata, unit, model, method, random_seed, var_name, latent, restandardise)
    example = held.variables(rows_of(held.reading.reference, slice(2)))
    wanted = [var_names] if isinstance(var_names, str) else var_names
    if unknown := set(wanted or ()) - set(example):
        raise PmcheckError(
            f"var_names has {name_some(unknown)}. The model has {name_some(example, 20)}."
        )
    columns = {}
    for name in wanted or example:
        labelled = held.labelled(name, example[name]).isel(draw=0)
        indexes = [labelled.get_index(dim) for dim in labelled.dims]
        own = labelled.dims == tuple(held.units.coords) and wanted is None
        for k in (
            [held.units.places[held.unit]]
            if own
            else range(labelled.size * (wanted is not None or labelled.size <= 20))
        ):
            at = ", ".join(
                str(index[i])
                for index, i in zip(indexes, np.unravel_index(k, labelled.shape), strict=True)
            )
            columns[f"{name}[{at}]" if at else name] = name, k
    parts = []
    for _, draws in held.chunks():
        named = {name: x.reshape(len(x), -1) for name, x in held.variables(draws).items()}
        parts.append(np.column_stack([named[name][:, k] for name, k in columns.values()]))
    values, share = np.concatenate(parts), np.exp(held.log_weights)
    table = pd.DataFrame({"mean": share @ values}, list(columns))
    table["sd"] = np.sqrt(share @ (values - share @ values) ** 2)
    for q in (0.025, 0.5, 0.975):
        table[f"{100 * q:g}%"] = np.quantile(
            values, q, axis=0, weights=share, method="inverted_cdf"
        )
    table.attrs = held.attrs
    return table


def loo_posterior(
    idata: groups.Idata,
    unit: Any,
    *,
    model: pm.Model | None = None,
    method: str = "iis",
    draws: int | None = None,
    var_name: str | None = None,
    latent: Any = None,
    restandardise: Any = False,
    random_seed: Any = None,
) -> groups.Idata:
    """Draw from the posterior without one unit, by resampling (Stern & Cressie, section 4.3).

    Resampling is without replacement, so no draw can dominate. The price is a pull towards the
    full posterior, which grows with the share of draws taken.

    Parameters
    ----------
    idata, unit, model, method
        As in `predictive_distribution`.
    draws : int, optional
        How many to take. By default a tenth, or all if the method has no weights.
    var_name, latent, restandardise, random_seed
        As in `compute_pvalues`.

    Returns
    -------
    InferenceData or DataTree
        A new one, with a ``posterior`` of one chain.

    Examples
    --------
    >>> az.plot_forest(pmcheck.loo_posterior(idata, "Glasgow"), var_names=["tau2", "phi"])
    """
    held = Without(idata, unit, model, method, random_seed, var_name, latent, restandardise)
    total = len(held.log_weights)
    draws = max(total // 10 if "pareto_k" in held.attrs else total, 1) if draws is None else draws
    require_count("draws", draws)
    if draws > total:
        raise PmcheckError(f"draws={draws} is more than the {total} there are to resample from.")
    chosen = np.zeros(total, bool)
    chosen[weights.resample_distinct(held.log_weights, draws, held.rng)] = True
    parts = [
        held.variables(rows_of(x, chosen[rows])) for rows, x in held.chunks() if chosen[rows].any()
    ]
    arrays = {
        name: held.labelled(name, np.concatenate([part[name] for part in parts]))
        for name in parts[0]
    }
    posterior = xr.Dataset(arrays, {"draw": np.arange(draws)}, held.attrs).expand_dims(chain=[0])
    return groups.build({"posterior": posterior})
