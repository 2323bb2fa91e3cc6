"""NUTS with settings that suit disease models, and plain warnings about the result."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import psutil
import pymc as pm
import pytensor
import xarray as xr
from threadpoolctl import threadpool_limits

from pmcheck import compat, groups
from pmcheck.errors import PmcheckError, name_some, require_count, warn
from pmcheck.models.lookup import find_model
from pmcheck.models.record import describe

TARGET_ACCEPT = 0.9
MAX_RHAT = 1.02
MIN_ESS = 200
# nutpie holds every draw, warm-up included, and copies it on the way to xarray.
_COPIES = 2.5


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
        Passed to `pymc.sample`. The defaults here are nutpie, ``tune=600`` and
        ``target_accept=0.9``; a model with discrete parameters gets PyMC's own samplers.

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
    options: dict[str, Any] = {"tune": 600, "compute_convergence_checks": False}
    if not {"step", "nuts"} & set(sample_kwargs) and model.continuous_value_vars:
        options["target_accept"] = TARGET_ACCEPT
    if "step" not in sample_kwargs and not model.discrete_value_vars:
        options |= compat.sampler_options(sample_kwargs.get("nuts_sampler", "nutpie"))
    options |= sample_kwargs
    require_memory(model, chains * (draws + (options["tune"] or 0)))
    with quiet_backends():
        idata = pm.sample(draws, chains=chains, random_seed=random_seed, model=model, **options)
    posterior = groups.require(idata, "posterior", "Leave return_inferencedata at its default.")
    if not sample_kwargs.get("idata_kwargs", {}).get("include_transformed"):
        transformed = {value.name for value in model.value_vars} - set(model.named_vars)
        posterior = posterior.drop_vars(transformed, errors="ignore")
    groups.put(idata, {"posterior": posterior} | describe(model, posterior))
    free = [rv.name for rv in model.free_RVs if rv.name in posterior]
    _diagnose(posterior[free], groups.get(idata, "sample_stats"))
    return idata


@contextlib.contextmanager
def quiet_backends() -> Iterator[None]:
    """Keep BLAS from fighting the chains for cores, and hide a notice that does not apply.

    Fast math is off: with it, code rounds differently when freshly compiled and when read from
    the cache, so a seed would give other draws on the second run.
    """
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with warnings.catch_warnings(), threadpool_limits(1, "blas"), exact:
        # It concerns PyTensor's C backend, and sampling runs on Numba.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def free_memory() -> int:
    """Give the bytes that this process may still take: the machine's, or a cap's if lower."""
    process = psutil.Process()
    room = [psutil.virtual_memory().available]
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for limit, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    with contextlib.suppress(OSError, ValueError):  # a container's cap; the file may say "max"
        room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss)
    return int(min(room))


def require_memory(model: pm.Model, iterations: int) -> None:
    """Refuse, before compiling, a run whose draws would not fit in memory."""
    size = 0
    for variable in model.free_RVs + model.deterministics:
        dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        lengths = [
            length or len(model.coords.get(dim) or [0])
            for length, dim in zip(variable.type.shape, dims, strict=True)
        ]
        copies = 1 + (model.rvs_to_transforms.get(variable) is not None)
        size += copies * int(np.prod(lengths))
    need, free = 8 * _COPIES * size * iterations, free_memory()
    if need > free:
        raise PmcheckError(
            f"Sampling would need about {need / 1e9:.1f} GB of memory ({iterations:,} iterations "
            f"of {size:,} numbers), and {free / 1e9:.1f} GB is free. Ask for fewer draws, tune or "
            "chains, or use a larger machine."
        )


def _diagnose(posterior: xr.Dataset, stats: xr.Dataset | None) -> None:
    problems = []
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} of {total} draws diverged (raise target_accept, to 0.99 say)")
    if posterior.sizes["draw"] < 8:
        problems.append("there are too few draws to judge convergence")
    else:
        with np.errstate(all="ignore"):
            ess = az.ess(posterior).min()
            rhat = az.rhat(posterior).max() if posterior.sizes["chain"] > 1 else {}
        if high := [f"{k} ({float(v):.2f})" for k, v in rhat.items() if v > MAX_RHAT]:
            problems.append(f"the chains disagree: R-hat is above {MAX_RHAT} for {name_some(high)}")
        if low := [f"{k} ({float(v):.0f})" for k, v in ess.items() if v < MIN_ESS]:
            problems.append(f"the effective sample size is under {MIN_ESS} for {name_some(low)}")
    if problems:
        warn(
            f"The fit may not be trustworthy: {'; '.join(problems)}. Sample again with more "
            "draws and tune, or with more informative priors."
        )
