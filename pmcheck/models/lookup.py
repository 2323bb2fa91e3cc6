"""Finds the model that a call is about."""

import pymc as pm

from pmcheck import groups
from pmcheck.errors import PmcheckError
from pmcheck.models.disease import disease_model
from pmcheck.models.record import areas_from, source_of


def find_model(idata: groups.Idata, model: pm.Model | None) -> pm.Model:
    """Give the model passed, else the one in context, else the one that ``idata`` records."""
    record = None if idata is None else groups.get(idata, "areas")
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if model is None and record is not None and record.attrs["priors"] != "custom":
        priors = None if record.attrs["priors"] == "default" else record.attrs["priors"]
        structure = {key: record.attrs[key] for key in ("spatial", "likelihood")}
        return disease_model(areas_from(record), priors=priors, **structure)
    if not isinstance(model, pm.Model):
        raise PmcheckError(
            "No PyMC model was given. Pass the one that was sampled as model=, or call this "
            "inside its `with` block."
        )
    source = source_of(model)
    if source is not None and record is not None:
        for key in ("spatial", "likelihood", "priors"):
            if getattr(source, key) != record.attrs[key]:
                raise PmcheckError(
                    f"idata was sampled with {key}={record.attrs[key]!r}, and the model has "
                    f"{key}={getattr(source, key)!r}. Pass the model that was sampled."
                )
    return model
