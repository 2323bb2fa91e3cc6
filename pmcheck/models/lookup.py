"""Finds the model that a call is about, and reads its draws."""

from collections.abc import Container, Hashable
from typing import Any

import pymc as pm

from pmcheck import groups
from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError
from pmcheck.graph.posterior import Posterior
from pmcheck.graph.traverse import needed_inputs, upstream
from pmcheck.models.adapters import bambi, dims
from pmcheck.models.disease import disease_model
from pmcheck.models.record import TRANSFORMS, areas_from, can_be_rebuilt, source_of

_STRUCTURE = ("spatial", "likelihood", "interaction")  # the last is recorded only with periods


def find_model(idata: groups.Idata, model: Any) -> Any:
    """Give the model passed, else the one in context, else the one that ``idata`` records."""
    record = None if idata is None else groups.get(idata, "areas")
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if record is not None and record.sizes.get("period") == 1:
        raise PmcheckError(
            "This is the result of check_latest, which has p-values and no draws. Pass the fit "
            "that it was made from."
        )
    if model is None and record is not None and record.attrs.get("extended"):
        raise PmcheckError(
            f"This fit is of a disease model to which {record.attrs['extended']} was added, so it "
            "cannot be rebuilt from idata. Pass the model that was sampled as model=."
        )
    if model is None and record is not None and can_be_rebuilt(record):
        priors = None if record.attrs["priors"] == "default" else record.attrs["priors"]
        structure = {key: record.attrs[key] for key in _STRUCTURE if key in record.attrs}
        return disease_model(areas_from(record), priors=priors, **structure)
    if model is None:
        raise PmcheckError(
            "No PyMC model was given. Pass the one that was sampled as model=, or call this "
            "inside its `with` block."
        )
    if not isinstance(model, pm.Model) and not bambi.is_bambi(model):
        raise PmcheckError(f"model is a {type(model).__name__}. Pass a PyMC or a Bambi model.")
    source = source_of(model)
    if source is not None and record is not None:
        for key in (*_STRUCTURE, "priors"):
            if getattr(source, key) != record.attrs.get(key):
                raise PmcheckError(
                    f"idata was sampled with {key}={record.attrs.get(key)!r}, and the model has "
                    f"{key}={getattr(source, key)!r}. Pass the model that was sampled."
                )
    return model


def ordinary_model(model: Any) -> pm.Model:
    """Give a Bambi model, or one that uses `pymc.dims`, as an ordinary PyMC model."""
    if bambi.is_bambi(model):
        return bambi.pymc_model(model)
    if dims.uses_dims(model):
        return dims.plain_model(model)
    return model


def read_posterior(idata: groups.Idata, model: Any) -> Posterior:
    """Find the model and its draws, and check that they belong together."""
    given = find_model(idata, model)
    draws = groups.require(idata, "posterior", "Sample the model first.")
    if bambi.is_bambi(given) and {"chain", "draw"} <= set(draws.dims):
        draws = bambi.as_sampled(given, draws)
    model = _without_predictions(ordinary_model(given), set(draws))
    same_transforms = True
    if source_of(model) is not None:
        record = groups.get(idata, "areas")
        same_transforms = record is not None and record.attrs.get("transforms") == TRANSFORMS
    return Posterior(idata, model, draws, same_transforms)


def _without_predictions(model: pm.Model, sampled: Container[Hashable]) -> pm.Model:
    """Drop the variables that were added after the fit, and on which nothing sampled depends."""
    if all(rv.name in sampled for rv in model.free_RVs):
        return model
    kept = [rv for rv in model.free_RVs if rv.name in sampled]
    needed = set(upstream([*kept, *model.observed_RVs, *model.potentials], follow=needed_inputs))
    # An imputed value stays, since the observed variable's layout is read from it.
    added = {
        rv for rv in model.free_RVs if rv not in needed and not rv.name.endswith("_unobserved")
    }
    added |= {v for v in model.deterministics if not added.isdisjoint(upstream([v]))}
    return for_pymc.model_without(model, added) if added else model
