"""A close look at one unit: its predictive distribution, and the posterior without it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.checks.without import Without
from pmcheck.crossval.integrals.compiled import ClosedForm
from pmcheck.errors import PmcheckError, name_some, reads_a_model, require_count
from pmcheck.graph.draws import take_draws
from pmcheck.numerics import weights
from pmcheck.numerics.jit import slices

_REDRAWS = 8  # of the latent value for each draw, where it cannot be integrated in a kernel
_RANGE_REPLICATES = 20_000  # enough to place the 0.1% and 99.9% points
_LONGEST_TAIL = 5000  # counts shown beyond the 95% point
_CONTINUOUS_POINTS = 201
_NEAR_ZERO = 20  # a range of counts that starts below this starts at zero
_MOST_ELEMENTS = 20  # of a variable that a summary shows unasked
_HELD_ELEMENTS = 2**19


@reads_a_model
def predictive_distribution(
    idata: groups.Idata,
    unit: Any,
    *,
    model: Any = None,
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
        attribute ``observed`` holds the unit's observation. For a hidden count it is NaN, and
        ``suppressed_low`` and ``suppressed_high`` hold the range.

    Examples
    --------
    >>> pmcheck.predictive_distribution(idata, "Banff-Buchan").sel(value=slice(39, None)).sum()
    """
    held = Without(idata, unit, model, method, random_seed, var_name, latent, restandardise)
    discrete = held.target.family.discrete
    points = _likely_values(held) if values is None else np.asarray(values, dtype=float).ravel()
    possible = np.isfinite(points) & ((points == np.round(points)) | (not discrete))
    if not len(points) or not possible.all():
        raise PmcheckError(
            f"values must be one or more {'whole' if discrete else 'finite'} numbers."
        )
    attrs = held.attrs | {"observed": held.units.observed[held.unit], "discrete": int(discrete)}
    if held.units.hidden[held.unit]:
        attrs |= dict(zip(results.RANGE_ENDS, held.units.ranges[held.unit], strict=True))
    if discrete:
        coords, name = {"value": points.astype(int)}, "probability"
    else:
        coords, name = {"value": points}, "density"
    return xr.DataArray(_predictive_density(held, points), coords, name=name, attrs=attrs)


def _likely_values(held: Without) -> NDArray:
    """Give values that cover the observation and 99.8% of its predictive distribution."""
    picks = weights.resample_evenly(held.log_weights[None], _RANGE_REPLICATES)
    replicates = held.integral.replicates(held.arrays, picks, held.rng)
    if np.isnan(replicates).any():
        raise PmcheckError(
            f"{held.target.name} cannot be simulated, so its range is unknown. Give values=."
        )
    low, bulk, high = np.quantile(replicates, [0.001, 0.95, 0.999], method="nearest")
    y = held.units.observed[held.unit]
    if held.units.hidden[held.unit]:
        least, greatest = held.units.ranges[held.unit]
        low, y = min(low, least), least
        if greatest < least + _LONGEST_TAIL:
            y = greatest
    low, high = min(low, y), max(high, y)
    if not held.target.family.discrete:
        return np.linspace(low, high, _CONTINUOUS_POINTS)
    if 0 < low < _NEAR_ZERO:
        low = 0
    return np.arange(low, min(high, max(y, bulk) + _LONGEST_TAIL) + 1)


def _predictive_density(held: Without, points: NDArray) -> NDArray:
    """Give the weighted mean, over draws, of the unit's mass or density at (points,) values."""
    total = np.zeros(len(points))
    parts = slices(len(points), _HELD_ELEMENTS // len(held.log_weights))
    if isinstance(held.integral, ClosedForm):
        for part in parts:
            density = held.integral.family.averaged_density(points[part], held.arrays)
            total[part] = np.exp(weights.log_sum(density + held.log_weights))
        return total
    repeats = 1 if held.conditional is None else _REDRAWS
    for rows, draws in held.chunks():
        for _ in range(repeats):
            inputs = held.target.inputs_at(held.redrawn(draws))
            density = held.target.family.density_at(inputs, held.unit, points)
            total += np.exp(density + held.log_weights[rows]).sum(axis=1) / repeats
    return total


@reads_a_model
def loo_summary(
    idata: groups.Idata,
    unit: Any,
    *,
    model: Any = None,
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
    example = held.variables(take_draws(held.joint.reference, slice(2)))
    wanted = [var_names] if isinstance(var_names, str) else var_names
    if unknown := set(wanted or ()) - set(example):
        raise PmcheckError(
            f"var_names has {name_some(unknown)}. The model has {name_some(example, 20)}."
        )
    columns = {}
    for name in wanted or example:
        labelled = held.labelled(name, example[name]).isel(draw=0)
        indexes = [labelled.get_index(dim) for dim in labelled.dims]
        if wanted is None and labelled.dims == tuple(held.units.coords):
            shown = [held.units.positions[held.unit]]
        elif wanted is None and labelled.size > _MOST_ELEMENTS:
            shown = []
        else:
            shown = list(range(labelled.size))
        for k in shown:
            pairs = zip(indexes, np.unravel_index(k, labelled.shape), strict=True)
            label = ", ".join(str(index[i]) for index, i in pairs)
            columns[f"{name}[{label}]" if label else name] = name, k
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


@reads_a_model
def loo_posterior(
    idata: groups.Idata,
    unit: Any,
    *,
    model: Any = None,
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
    if draws is None:
        draws = max(total // 10, 1) if "pareto_k" in held.attrs else total
    require_count("draws", draws)
    if draws > total:
        raise PmcheckError(f"draws={draws} is more than the {total} there are to resample from.")
    chosen = np.zeros(total, bool)
    chosen[weights.resample_distinct(held.log_weights, draws, held.rng)] = True
    parts = [
        held.variables(take_draws(x, chosen[rows]))
        for rows, x in held.chunks()
        if chosen[rows].any()
    ]
    arrays = {
        name: held.labelled(name, np.concatenate([part[name] for part in parts]))
        for name in parts[0]
    }
    posterior = xr.Dataset(arrays, {"draw": np.arange(draws)}, held.attrs).expand_dims(chain=[0])
    return groups.build({"posterior": posterior})
