"""From areas to the answer in one call."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from pmcheck import groups, results
from pmcheck.crossval.neighbours import require_buffer
from pmcheck.data.areas import Areas
from pmcheck.errors import PmcheckError, PmcheckWarning, require_choice, warn
from pmcheck.models.disease import SPATIAL, disease_model
from pmcheck.refit.runner import as_executor
from pmcheck.report.calibration import fails_throughout, pit_values
from pmcheck.report.verdict import probability
from pmcheck.workflow.candidate import Candidate, Work
from pmcheck.workflow.choose import choose, declare_candidates


def check(
    areas: Areas,
    *,
    spatial: str | Iterable[str] = "car",
    likelihood: str = "poisson",
    interaction: str = "iid",
    priors: Mapping[str, Any] | str | None = None,
    buffer: int = 0,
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
    spatial : str or list of str
        As in `disease_model`. A list of names fits each, and ``"auto"`` all that the map allows.
        The one that predicts left-out counts best is returned. Among near ties, which are within
        4 of the best elpd or within two standard errors, the order is ``"bym2"``, ``"leroux"``,
        ``"icar"``, ``"car"``, ``"iid"``, ``"none"``. A fit that fails its diagnostics is not
        chosen, unless all do. If it would have been, it is first tried again with twice the draws.
    likelihood, interaction, priors
        As in `disease_model`.
    buffer : int
        As in `compute_pvalues`. A choice among models then goes by the buffered scores.
    draws, chains
        As in `fit`.
    random_seed : int or numpy.random.Generator, optional
    max_refit_seconds : float
        If the refits would take longer than this on this machine, none is run, and a warning
        says how long they need and how to go on. It does not apply with an ``executor``.
    executor, checkpoint
        As in `refit_pvalues`. Of several models, each has its own folder in ``checkpoint``.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        The fit and its p-values, ready for `summary` and the plots. After a choice, the group
        ``model_comparison`` holds each model's score and p-values.

    Warns
    -----
    PmcheckWarning
        If the fit failed its diagnostics, some p-values are unreliable, or the predictions are
        poorly calibrated.

    Examples
    --------
    >>> idata = pmcheck.check(pmcheck.load_dataset("scotland_lip"), spatial="auto", random_seed=1)
    >>> pmcheck.summary(idata)
    """
    executor = as_executor(executor)
    if not max_refit_seconds >= 0:
        raise PmcheckError(f"max_refit_seconds={max_refit_seconds!r} must be zero or more.")
    require_buffer(buffer)
    options: dict[str, Any] = {
        "likelihood": likelihood,
        "interaction": interaction,
        "priors": priors,
    }
    work = Work(buffer, draws, chains, random_seed, max_refit_seconds, executor, progressbar)
    if isinstance(spatial, str):
        require_choice("spatial", spatial, (*SPATIAL, "auto"))
    if isinstance(spatial, str) and spatial != "auto":
        candidate = Candidate(disease_model(areas, spatial=spatial, **options), checkpoint)
        try:
            work.sample(candidate)
            candidate.repeat_warnings()  # refits may take long
            work.mend(candidate)
        finally:
            candidate.repeat_warnings()
        idata, remedy = candidate.idata, 'Let spatial="auto" choose the model'
    else:
        idata = choose(declare_candidates(areas, spatial, options, checkpoint), work)
        remedy = 'Add covariates, or try likelihood="negative_binomial"'
    _judge_calibration(idata, remedy)
    return idata


def _judge_calibration(idata: groups.Idata, remedy: str) -> None:
    """Record the test of uniformity, and warn if the model fails it. The seed is the overview's."""
    group = results.best(idata)
    if results.buffer_of(group) or (results.has_data(group) & group["pvalue"].isnull()).any():
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The PIT values of", PmcheckWarning)
        found = pit_values(idata, None, 0)
    p, misfit = float(found["uniformity_pvalue"]), fails_throughout(found["pit"].values)
    idata["areas"].attrs.update(uniformity_pvalue=p, misfit=int(misfit))
    if misfit:
        warn(
            f"The predictions are poorly calibrated (test of uniformity: p {probability(p)}), "
            f"so a flag may be the fault of the model. {remedy}."
        )
