"""NUTS with settings that suit disease models."""

import copy
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm

from pmcheck import groups
from pmcheck.compat import for_nutpie
from pmcheck.errors import PmcheckError, require_count
from pmcheck.models.lookup import find_model
from pmcheck.models.record import describe
from pmcheck.numerics.jit import cores
from pmcheck.sampling import builtin
from pmcheck.sampling.compiled import quiet_backends
from pmcheck.sampling.diagnose import diagnose
from pmcheck.sampling.failures import explaining_bad_starts, require_storable_labels
from pmcheck.sampling.memory import require_memory
from pmcheck.sampling.nuts import TARGET_ACCEPT, Settings

TUNE = 600


def fit(
    model: pm.Model | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> groups.Idata:
    """Sample a model with NUTS, and warn about divergences, R-hat and low ESS.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model in context.
    draws : int
        Draws kept from each chain.
    chains : int
    random_seed : int or numpy.random.Generator, optional
    **sample_kwargs
        Those of `pymc.sample`. The defaults here are nutpie, ``tune=600``, ``target_accept=0.9``
        and all the ``cores`` that the process may use; a model with discrete parameters gets
        PyMC's own samplers. A `disease_model` is compiled once for all maps and runs, unless
        it is given other arguments than these three and ``progressbar``.

    Returns
    -------
    InferenceData or DataTree
        What `pymc.sample` returns. The fit of a `disease_model` also has the group ``areas``.

    Examples
    --------
    >>> idata = pmcheck.fit(pmcheck.disease_model(areas), random_seed=1)
    """
    model = find_model(None, model)
    if not isinstance(model, pm.Model):
        raise PmcheckError("Sample a Bambi model with its own fit method.")
    require_count("draws", draws)
    require_count("chains", chains)
    settings = _plain_settings(draws, chains, random_seed, sample_kwargs)
    with explaining_bad_starts(model, sample_kwargs.get("initvals")):
        if settings is not None and builtin.is_plain(model):
            require_memory(model, chains * draws, held_once=True)
            seed = copy.deepcopy(random_seed)  # pymc.sample leaves a generator as it was
            show = bool(sample_kwargs.get("progressbar", True))
            idata = builtin.sample(model, settings, seed, show)
        else:
            idata = _sample_with_pymc(model, draws, chains, random_seed, sample_kwargs)
    posterior = groups.require(idata, "posterior", "Leave return_inferencedata at its default.")
    if not (sample_kwargs.get("idata_kwargs") or {}).get("include_transformed"):
        transformed = {value.name for value in model.value_vars} - set(model.named_vars)
        posterior = posterior.drop_vars(transformed, errors="ignore")
        used = {"chain", "draw", *(dim for x in posterior.values() for dim in x.dims)}
        posterior = posterior.drop_dims(set(posterior.dims) - used - set(model.coords))
    groups.put(idata, {"posterior": posterior} | describe(model, posterior))
    free = [rv.name for rv in model.free_RVs if rv.name in posterior]
    diagnose(posterior[free], groups.get(idata, "sample_stats"))
    return idata


def _plain_settings(
    draws: int, chains: int, random_seed: Any, sample_kwargs: dict[str, Any]
) -> Settings | None:
    """Read the arguments, or give None if any is one that `pymc.sample` must act on, or refuse."""
    rest = dict(sample_kwargs)
    rest.pop("progressbar", None)
    tune, target_accept = rest.pop("tune", TUNE), rest.pop("target_accept", TARGET_ACCEPT)
    workers = rest.pop("cores", None)
    if workers is None:
        workers = cores()
    if rest.pop("nuts_sampler", "nutpie") != "nutpie" or rest:
        return None
    if not all(isinstance(count, Integral) and int(count) > 0 for count in (tune, workers)):
        return None
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        return None
    if not isinstance(random_seed, Integral | np.random.Generator | None):
        return None
    return Settings(int(draws), int(tune), int(chains), int(workers), float(target_accept))


def _sample_with_pymc(
    model: pm.Model, draws: int, chains: int, random_seed: Any, sample_kwargs: dict[str, Any]
) -> groups.Idata:
    options: dict[str, Any] = {"tune": TUNE, "compute_convergence_checks": False}
    if not {"step", "nuts"} & set(sample_kwargs) and model.continuous_value_vars:
        options["target_accept"] = TARGET_ACCEPT
    workers = sample_kwargs.get("cores") or min(cores(), chains)
    if "step" not in sample_kwargs and not model.discrete_value_vars:
        options |= for_nutpie.sampler_options(sample_kwargs.get("nuts_sampler", "nutpie"), workers)
    options |= sample_kwargs | {"cores": workers}
    require_storable_labels(model, by_nutpie=options.get("nuts_sampler") == "nutpie")
    require_memory(model, chains * (draws + (options["tune"] or 0)))
    with quiet_backends():
        return pm.sample(draws, chains=chains, random_seed=random_seed, model=model, **options)
