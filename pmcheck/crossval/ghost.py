"""Latent values drawn afresh from their conditionals."""

from typing import Any

import numpy as np
import xarray as xr

from pmcheck import groups
from pmcheck.crossval.fit import read_fit, warn_of
from pmcheck.errors import PmcheckError, reads_a_model
from pmcheck.fingerprint import put_results


@reads_a_model
def regenerate_latent(
    idata: groups.Idata,
    *,
    model: Any = None,
    var_name: str | None = None,
    latent: Any = None,
    random_seed: Any = None,
) -> groups.Idata:
    """Redraw each unit's latent value given the rest of its posterior draw, and not its data.

    These are the "ghosts" of Marshall & Spiegelhalter (2003). Each element is drawn given the
    *original* values of the others, so a row is not a joint draw of the field.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
    var_name, latent
        As in `compute_pvalues`.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a group ``posterior_ghost``. It holds the latent variable or, where
        several are integrated together, their linear predictor.

    Examples
    --------
    >>> pmcheck.regenerate_latent(idata, random_seed=1).posterior_ghost["s"]
    """
    fit, rng = read_fit(idata, model, var_name), np.random.default_rng(random_seed)
    model, posterior = fit.model, fit.posterior
    conditional = fit.search(latent).conditional
    if conditional is None:
        raise PmcheckError("The model has no unit-level latent effect that can be redrawn.")
    parts = []
    for _, draws in posterior.chunks():
        name, values = conditional.regenerate(draws, rng)
        parts.append(values)
    values = np.concatenate(parts).reshape(posterior.chains, posterior.draws, *parts[0].shape[1:])
    like = name if name in model.named_vars else fit.joint.target.observed.rv.name
    dims = model.named_vars_to_dims.get(like, ())
    if [len(model.coords.get(dim) or ()) for dim in dims] != list(values.shape[2:]):
        dims = [f"{name}_dim_{k}" for k in range(values.ndim - 2)]
    coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
    coords |= {dim: list(posterior.group[dim].values) for dim in ("chain", "draw")}
    attrs = {"integrated": conditional.description, "format_version": groups.FORMAT_VERSION}
    ghost = xr.Dataset({name: (("chain", "draw", *dims), values)}, coords, attrs)
    warn_of(fit.doubt)
    return put_results(idata, {"posterior_ghost": ghost}, posterior.fingerprint)
