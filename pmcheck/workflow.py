"""From areas to the answer in one call."""

import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmcheck import groups, reasons, results
from pmcheck.crossval.loocv import refit_pvalues
from pmcheck.crossval.pvalues import UNRELIABLE, compute_pvalues
from pmcheck.data.areas import Areas
from pmcheck.errors import PmcheckError, PmcheckWarning, name_some, warn
from pmcheck.models.disease import disease_model
from pmcheck.refit import settings
from pmcheck.refit.runner import as_executor
from pmcheck.sampling import fit


def check(
    areas: Areas,
    *,
    spatial: str = "car",
    likelihood: str = "poisson",
    priors: Mapping[str, Any] | str | None = None,
    draws: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    max_refit_seconds: float = 600,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> groups.Idata:
    """Fit a disease model, compute p-values, and refit the areas where they are unreliable.

    Parameters
    ----------
    areas : Areas
    spatial, likelihood, priors
        As in `disease_model`.
    draws, chains
        As in `fit`.
    random_seed : int or numpy.random.Generator, optional
    max_refit_seconds : float
        If the refits would take longer than this on this machine, none is run, and a warning
        says how long they need and how to go on. It does not apply with an ``executor``.
    executor, checkpoint
        As in `refit_pvalues`.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        The fit and its p-values, ready for `summary` and the plots.

    Examples
    --------
    >>> idata = pmcheck.check(pmcheck.load_dataset("scotland_lip"), random_seed=1)
    >>> pmcheck.summary(idata)
    """
    executor = as_executor(executor)
    if not max_refit_seconds >= 0:
        raise PmcheckError(f"max_refit_seconds={max_refit_seconds!r} must be zero or more.")
    model = disease_model(areas, spatial=spatial, likelihood=likelihood, priors=priors)
    idata = fit(model, draws=draws, chains=chains, random_seed=random_seed, progressbar=progressbar)
    start = time.monotonic()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"{UNRELIABLE}|The model has no unit", PmcheckWarning)
        compute_pvalues(idata, model=model, progressbar=progressbar)
    iis, attrs = results.result(idata, "iis"), idata["posterior"].attrs
    found = iis["reason"].values
    unreliable = np.isin(found, reasons.REFIT_MENDS)
    if (others := (found != "") & ~unreliable).any():
        why = reasons.explain(found[others], areas.names[others], "")
        warn(f"{UNRELIABLE} for {others.sum()} areas, which a refit would not mend. {why}")
    if not unreliable.any():
        return idata

    # A refit costs what the fit did for each iteration, and part of what the p-values did.
    iteration = (attrs["sampling_time"] + (time.monotonic() - start) / 4) / (
        chains * (draws + attrs["tuning_steps"])
    )
    seconds = unreliable.sum() * iteration * settings.CHAINS * (settings.DRAWS + settings.TUNE)
    if seconds > max_refit_seconds and executor is None:
        cause = f"Refitting them would take about {_duration(seconds)}, so it was not started"
    else:
        try:
            options = {"executor": executor, "checkpoint": checkpoint, "progressbar": progressbar}
            units = areas.ids[unreliable].tolist()
            return refit_pvalues(
                idata, model=model, units=units, random_seed=random_seed, **options
            )
        except PmcheckError as error:  # the fit is worth keeping
            cause = f"They were not refitted. {str(error).rstrip('.')}"
    warn(
        f"{UNRELIABLE} for {unreliable.sum()} areas: {name_some(areas.names[unreliable])}. "
        f'{cause}. To go on, call pmcheck.refit_pvalues(idata, checkpoint="refits"), which can '
        "be interrupted and resumed, and takes executor= for a cluster."
    )
    return idata


def _duration(seconds: float) -> str:
    size, unit = (
        (3600, "hours") if seconds > 7200 else (60, "minutes") if seconds > 120 else (1, "seconds")
    )
    return f"{np.ceil(seconds / size):.0f} {unit}"
