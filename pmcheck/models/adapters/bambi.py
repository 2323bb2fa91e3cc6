"""A `bambi.Model`, whose fit is rewritten after sampling. Bambi is never imported here."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pmcheck.compat import for_bambi
from pmcheck.errors import PmcheckError, warn
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import upstream

_OFFSET = "_offset"
_OBSERVATIONS = "__obs__"  # the dimension


def is_bambi(model: Any) -> bool:
    """Say whether an object is a `bambi.Model`."""
    return any(kind.__module__.startswith("bambi.models") for kind in type(model).__mro__)


def pymc_model(model: Any) -> pm.Model:
    """Give the PyMC model that Bambi samples."""
    if not model.built:
        raise PmcheckError(
            "The Bambi model has not been built. Call its fit or build method first."
        )
    return for_bambi.bambi_backend(model)


def as_sampled(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what Bambi did to the draws, in a copy.

    It samples with centred predictors and then subtracts their means times the slopes from the
    intercept. And it drops each non-centred effect's offset, which is the effect over its scale.
    """
    backend, posterior = pymc_model(model), posterior.copy()
    _warn_of_dropped_rows(model, backend)

    def draws_of(name: str) -> NDArray:
        """Give (chain, draw, ...) values, with the other axes in the model's order."""
        dims = backend.named_vars_to_dims.get(name) or ()
        return posterior[name].transpose("chain", "draw", ..., *dims, missing_dims="ignore").values

    def store(name: str, values: NDArray) -> None:
        dims = ("chain", "draw", *(backend.named_vars_to_dims.get(name) or ()))
        posterior[name] = dims, values

    for intercept, slopes, means in for_bambi.bambi_centring(model):
        if all(name in posterior for name in [intercept, *slopes]):
            level = draws_of(intercept)
            shape = (*level.shape[:2], -1, level[0, 0].size)  # the last axis is of the responses
            stacked = np.concatenate([draws_of(name).reshape(shape) for name in slopes], axis=2)
            store(intercept, level + (means @ stacked).reshape(level.shape))

    graph = graph_of(backend)
    for rv, value in graph.values.items():
        effect = rv.name.removesuffix(_OFFSET)
        if rv.name in posterior or effect not in posterior or effect not in graph.named:
            continue
        parents = [v for v in graph.values.values() if v in upstream([graph.named[effect]])]
        if all(v is value or v.name in posterior for v in parents):
            values = draws_of(effect)
            given = {v: _end_to_end(draws_of(v.name)) for v in parents if v is not value}
            given[value] = np.ones_like(_end_to_end(values))
            (scale,) = Program([graph.named[effect]], given)(given)
            store(rv.name, values / scale.reshape(values.shape))
    return posterior


def _warn_of_dropped_rows(model: Any, backend: pm.Model) -> None:
    rows, kept = len(model.data), len(backend.coords.get(_OBSERVATIONS) or model.data)
    if kept < rows:
        warn(
            f"Bambi dropped {rows - kept} of the table's {rows} rows and numbered the rest afresh, "
            "so an id here is not a row of the table. To keep the two in step, drop incomplete "
            "rows yourself, reset the index, and fit again."
        )


def _end_to_end(values: NDArray) -> NDArray:
    return values.reshape(-1, *values.shape[2:])
