"""The leave-one-out predictive density, and ArviZ's comparison of models by it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups, reasons, results
from pmcheck.compat import for_arviz
from pmcheck.errors import PmcheckError, name_some, warn
from pmcheck.numerics.weights import good_k
from pmcheck.report.advice import refit_first
from pmcheck.report.pairing import Scored, pair_units


def loo(idata: groups.Idata, *, log_jacobian: Any = None) -> Any:
    """Give ArviZ's ELPD result from the integrated densities, with any refits folded in.

    Parameters
    ----------
    idata : InferenceData or DataTree
        After `check` or `compute_pvalues`.
    log_jacobian : float or array_like, optional
        If the model is of transformed data z = T(y), the log of ``|dz/dy|`` for each unit. It puts
        the score on the scale of y. For z = log(y) it is ``-np.log(y)``.

    Returns
    -------
    ELPDData
        As from ``az.loo``. To compare fits, use `compare_models`, since ``az.compare`` pairs
        units by position. Missing observations are dropped, and a hidden count has the log chance
        of its range. A refitted unit has Pareto k of zero. ``p_loo`` counts the parameters that
        were not integrated out, so it is smaller than that of ``az.loo``; the ELPD is the same
        quantity. With a buffer, it scores predictions made without the neighbours too, and the
        pointwise values have the attribute ``buffer``.

    Examples
    --------
    >>> pmcheck.loo(idata)
    """
    group = _scores(idata, log_jacobian)
    present = results.has_data(group)
    if not present.all():
        dims = present.dims
        group = group if len(dims) == 1 else group.stack(unit=dims, create_index=False)
        group = group.isel({group["observed"].dims[0]: present.values.ravel()})
    return _elpd_data(group)


def compare_models(
    fits: Mapping[Any, groups.Idata],
    *,
    log_jacobian: Mapping[Any, Any] | None = None,
    **compare_kwargs: Any,
) -> pd.DataFrame:
    """Compare fits of the same data by their integrated elpd, with the units paired by id.

    Parameters
    ----------
    fits : dict
        A name for each result of `check` or `compute_pvalues`. Their rows may be in any order.
    log_jacobian : dict, optional
        For each fit that is of transformed data, by its name, the argument of `loo`.
    **compare_kwargs
        Those of ``arviz.compare``, such as ``method``.

    Returns
    -------
    pandas.DataFrame
        The table of ``arviz.compare``, best first. ``elpd_diff`` is each model's difference from
        the best, and ``dse`` the standard error of that.

    Raises
    ------
    PmcheckError
        If the fits are of different units or observations, or differ in ``groups`` or ``buffer``.

    Examples
    --------
    >>> pmcheck.compare_models({"car": car, "bym2": bym2})
    """
    import arviz

    if not isinstance(fits, Mapping) or len(fits) < 2 or groups.is_idata(fits):
        raise PmcheckError('Give two or more fits by name, as in {"car": car, "bym2": bym2}.')
    jacobians = {} if log_jacobian is None else log_jacobian
    if not isinstance(jacobians, Mapping) or not set(jacobians) <= set(fits):
        raise PmcheckError(
            f"log_jacobian must be a dict whose keys are among the names {name_some(fits)}."
        )
    scored = {}
    for name, idata in fits.items():
        if not groups.is_idata(idata):
            raise PmcheckError(
                f"{name!r} is a {type(idata).__name__}. Pass the idata itself, after "
                "pmcheck.check or compute_pvalues, and any Jacobian as log_jacobian={name: values}."
            )
        try:
            group = _scores(idata, jacobians.get(name), f"In {name!r}: ")
        except PmcheckError as error:
            raise PmcheckError(f"In {name!r}: {error}") from error
        areas = results.areas_of(idata, group)
        scored[name] = Scored(name, group, areas, jacobians.get(name) is not None)

    paired = {}
    for name, positions in pair_units(list(scored.values())).items():
        group = scored[name].group
        columns = {key: ("unit", array.values.ravel()[positions]) for key, array in group.items()}
        paired[name] = _elpd_data(xr.Dataset(columns, attrs=group.attrs))
    table = arviz.compare(paired, **compare_kwargs)
    table.attrs["buffer"] = results.buffer_of(group)
    return table


def _scores(idata: groups.Idata, log_jacobian: Any, prefix: str = "") -> xr.Dataset:
    """Give the best results, on the scale that a Jacobian asks for, and warn of any doubt."""
    group = results.best(idata).drop_dims(results.LEVEL, errors="ignore")
    if group.attrs.get("held_out") == "latest":
        raise PmcheckError(
            "This is the result of check_latest, which scores one period and has no importance "
            "weights. Pass the fit that it was made from."
        )
    if "pareto_k" not in group:
        raise PmcheckError(
            "loo needs importance weights. Call pmcheck.compute_pvalues(idata) first."
        )
    if log_jacobian is not None:
        shift = _jacobian(idata, group, log_jacobian)
        group = group.assign(elpd=group["elpd"] + shift, lpd=group["lpd"] + shift)
    doubtful = (results.has_data(group) & ~group["reliable"]).values.ravel()
    if doubtful.any():
        names = np.array(results.names(group, results.areas_of(idata, group)))
        found = group["reason"].values.ravel()[doubtful]
        why = reasons.explain(found, names[doubtful], refit_first(idata, group))
        warn(f"{prefix}Some predictive densities are unreliable, and so is their sum. {why}")
    group["pareto_k"] = group["pareto_k"].where(
        (group["method"] != "loocv") | ~group["reliable"], 0.0
    )
    return group


def _jacobian(idata: groups.Idata, group: xr.Dataset, values: Any) -> NDArray:
    """Give ``log_jacobian`` in the shape of the results."""
    shape = group["observed"].shape
    if isinstance(values, Mapping) or np.ndim(values):
        values = results.in_order(idata, group, values, "log_jacobian").reshape(shape)
    try:
        values = np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise PmcheckError("log_jacobian must hold numbers: one, or one for each unit.") from None
    needed = values[results.has_data(group).values]
    if not np.isfinite(needed).all():
        raise PmcheckError(
            "log_jacobian is missing or infinite for some observations. Give the log of |dz/dy| "
            "at each."
        )
    if group.attrs.get("discrete") and needed.any():
        raise PmcheckError(
            f"{group.attrs['var_name']} is discrete, and a probability does not change with the "
            "scale. Leave log_jacobian out."
        )
    return values


def _elpd_data(group: xr.Dataset) -> Any:
    """Make ArviZ's result from units that all have data."""
    draws, buffer = int(group.attrs["draws"]), results.buffer_of(group)
    pointwise = group["elpd"].assign_attrs({"buffer": buffer} if buffer else {})
    p, doubtful = float((group["lpd"] - group["elpd"]).sum()), not group["reliable"].all()
    return for_arviz.elpd_data(pointwise, group["pareto_k"], p, draws, good_k(draws), doubtful)
