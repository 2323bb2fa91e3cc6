"""Exact leave-one-out p-values, by sampling again without each unit."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups as idata_groups
from pmcheck import results
from pmcheck.crossval.checkpoint import Checkpoint, digest
from pmcheck.crossval.estimator import QUANTILES, Method, estimate
from pmcheck.crossval.pvalues import refuse_to_mix
from pmcheck.crossval.quadrature import integral
from pmcheck.crossval.runner import Result, as_executor, run_units
from pmcheck.crossval.sampler import Run, Sampler
from pmcheck.crossval.terms import shared
from pmcheck.errors import PmcheckError, name_some, require_count, warn
from pmcheck.groups import Idata
from pmcheck.latent.conditional import Conditional
from pmcheck.latent.discover import discover
from pmcheck.latent.graph import graph_of
from pmcheck.latent.posterior import Posterior, split
from pmcheck.latent.reading import Reading
from pmcheck.latent.units import Units
from pmcheck.models.lookup import find_model
from pmcheck.models.record import describe
from pmcheck.sampling import require_memory

DRAWS, TUNE, CHAINS = 1000, 200, 4
MAX_RHAT, MAX_DIVERGENT = 1.05, 0.01
_NUMBERS = (
    *("pvalue", "p_less", "p_equal", "p_greater", "residual", "elpd", "mcse", "ess"),
    *(*QUANTILES, "pvalue_plain", "mcse_plain", "rhat", "divergences"),
)


def converged(run: Run, draws: int) -> bool:
    """Say whether a refit's own diagnostics pass."""
    return run.rhat <= MAX_RHAT and run.divergences <= MAX_DIVERGENT * draws


@dataclass(eq=False)
class RefitJob:
    """All that a worker needs. ``reference`` holds a few draws of the full fit, by name."""

    model: pm.Model
    reference: dict[str, NDArray]
    var_name: str
    latent: Any
    group: NDArray | None
    factor: NDArray | None
    draws: int

    def read(self) -> tuple[Reading, Conditional | None]:
        """Read the model. Refits need no conditional, so not finding one is no error."""
        graph = graph_of(self.model)
        reference = {value: self.reference[value.name] for value in graph.values.values()}
        reading = Reading(graph, reference, self.var_name)
        try:
            conditional = discover(reading, self.latent, self.group)
        except PmcheckError:
            if self.latent is not None:
                raise
            conditional = None
        if conditional is not None and self.factor is not None and shared(reading, conditional):
            conditional = None
        return reading, conditional

    def __call__(self) -> "Refitter":
        """Compile."""
        return Refitter(self)


class Refitter:
    """Samples the model with any one unit's observations switched off."""

    def __init__(self, job: RefitJob) -> None:
        self._job = job
        self.reading, self.conditional = job.read()
        self.target = (
            self.reading.target if job.factor is None else self.reading.target.scaled(job.factor)
        )
        plain = integral(self.reading, None, job.group, target=self.target)
        smooth = self.conditional and integral(
            self.reading, self.conditional, job.group, target=self.target
        )
        self._methods = {"plain": Method(plain), "integrated": Method(smooth or plain)}

        observed, size = self.reading.target.observed, self.target.size
        kept, factor = pytensor.shared(np.ones(size), shape=(size,)), pytensor.shared(1.0)
        terms = self.reading.graph.terms
        term = terms[observed.rv].ravel()
        if job.factor is not None:  # a Poisson log density with its mean scaled, but for a constant
            term -= (factor - 1) * pt.broadcast_to(
                observed.dist.owner.inputs[2], self.target.shape
            ).ravel()
        terms = terms | {observed.rv: pt.switch(kept, term, 0.0)}
        # A transform that leans on the data says how to do without some of it.
        leaning = {
            k: t.keeping(kept)
            for k, t in job.model.rvs_to_transforms.items()
            if hasattr(t, "keeping")
        }
        self._sampler = Sampler(
            job.model, terms.values(), [kept, factor], self.reading.reference, leaning
        )

    def sample(self, unit: int, seed: int, cores: int = 1, stop: Event | None = None) -> Run:
        """Draw from the posterior without one unit."""
        job = self._job
        kept = (np.arange(self.target.size) if job.group is None else job.group) != unit
        factor = np.array(1.0 if job.factor is None else job.factor[unit])
        return self._sampler.run(
            [kept.astype(float), factor], seed, job.draws, TUNE, CHAINS, cores, stop
        )

    def __call__(self, unit: int, seed: int, cores: int = 1, stop: Event | None = None) -> Result:
        """Refit, and average the unit's tails over the new draws."""
        run, shape = self.sample(unit, seed, cores, stop), (CHAINS, self._job.draws)
        chunks = split(run.draws, self.target.size)
        found = estimate(self._methods, chunks, shape, np.array([unit]), self.target.discrete, seed)
        values = found["integrated" if np.isfinite(found["integrated"]["mcse"]).all() else "plain"]
        result = {name: value.item() for name, value in values.items()}
        result |= {f"{name}_plain": found["plain"][name].item() for name in ("pvalue", "mcse")}
        result["reliable"] &= converged(run, CHAINS * self._job.draws)
        return result | {"rhat": run.rhat, "divergences": run.divergences}


def refit_pvalues(
    idata: Idata,
    *,
    model: pm.Model | None = None,
    units: str | Iterable[Any] = "unreliable",
    draws: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    var_name: str | None = None,
    latent: Any = None,
    groups: Any = None,
    restandardise: Any = False,
    progressbar: bool = True,
) -> Idata:
    """Compute exact leave-one-out p-values, by sampling again without each unit's observation.

    The unit keeps its place in the model. The model is compiled once for each process, and is
    not changed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The full fit, from whose draws the refits start.
    model : pymc.Model, optional
        By default, the model in context, or the built-in model that ``idata`` records.
    units : "unreliable", "all" or list
        The units that importance sampling failed on and that have no reliable refit yet, all
        units, or a list of ids or names.
    draws : int, default 1000
        Draws from each of a refit's four chains.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. By default, on this machine's cores.
    checkpoint : path, optional
        A folder in which each finished unit is saved. The same call then resumes from it.
    random_seed : int or numpy.random.Generator, optional
        With the same ``idata``, a seed gives the same numbers on any executor.
    var_name, latent, groups, restandardise
        As in `compute_pvalues`. ``var_name`` defaults to that of the results in ``idata``.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with the group ``pvalues_loocv``: NaN where a unit has not been refitted.
        Later calls add to it.

    Warns
    -----
    PmcheckWarning
        Naming the units whose refit failed or did not converge.

    Examples
    --------
    >>> pmcheck.refit_pvalues(idata, units=["Glasgow", "Edinburgh"], random_seed=1)
    """
    draws = DRAWS if draws is None else draws
    require_count("draws", draws, 4)
    pool, seed = as_executor(executor), int(np.random.default_rng(random_seed).integers(2**62))
    model = find_model(idata, model)
    posterior = Posterior(idata, model)
    job, layout = plan(
        posterior, model, var_name or results.variable(idata), latent, groups, restandardise, draws
    )
    refuse_to_mix(idata, layout)
    conditional = job.read()[1]
    attrs = {
        "method": "loocv",
        "integrated": conditional.description if conditional else "nothing",
        "restandardised": int(job.factor is not None),
    }
    empty = {name: np.full(len(layout), np.nan) for name in _NUMBERS}
    group = layout.dataset(empty | {"reliable": np.zeros(len(layout), bool)}, **attrs)
    if (earlier := idata_groups.get(idata, "pvalues_loocv")) is not None:
        _require_same(earlier, group, "refits", "delete the group pvalues_loocv")
        group = earlier.compute().copy(deep=True)
    chosen = _select(idata, units, layout, group)

    require_memory(model, CHAINS * (draws + TUNE) * bool(chosen))
    saved = None
    if checkpoint is not None:
        settings = {"task": "refit_pvalues", "var_name": layout.name, "draws": draws}
        settings |= {"groups": job.group, "restandardise": job.factor}
        settings = {k: digest(x) if isinstance(x, np.ndarray) else x for k, x in settings.items()}
        saved = Checkpoint(
            checkpoint,
            posterior.graph,
            posterior.reference,
            settings,
            seed,
            random_seed is not None,
        )
    names = layout.names()
    finished = run_units(
        job, chosen, names, saved.seed if saved else seed, pool, saved, progressbar
    )
    for unit, result in finished.items():
        for name in (*_NUMBERS, "reliable"):
            group[name].values.flat[layout.places[unit]] = result[name]
    new = {} if "areas" in idata_groups.names(idata) else describe(model, posterior.group)
    idata_groups.put(idata, new | {"pvalues_loocv": group})
    if doubtful := [names[unit] for unit in sorted(finished) if not finished[unit]["reliable"]]:
        warn(
            f"The refits of {name_some(doubtful)} did not converge well: see rhat, divergences "
            "and ess in pvalues_loocv. Refit them with more draws, or reparameterise the model."
        )
    return idata


def plan(
    posterior: Posterior,
    model: pm.Model,
    var_name: str | None,
    latent: Any,
    groups: Any,
    restandardise: Any,
    draws: int,
) -> tuple[RefitJob, Units]:
    """Say what is to be left out, and pack what a refit needs."""
    target = Reading(posterior.graph, posterior.reference, var_name).target
    layout = Units(model, target, groups)
    reference = {value.name: array for value, array in posterior.reference.items()}
    factor = layout.rescaling(restandardise, target)
    return RefitJob(model, reference, target.name, latent, layout.group, factor, int(draws)), layout


def _require_same(theirs: xr.Dataset, ours: xr.Dataset, what: str, remedy: str) -> None:
    if not results.same_question(theirs, ours):
        raise PmcheckError(
            f"The {what} in idata were made with other values of groups= or restandardise=. "
            f"Pass the same values here, or {remedy}."
        )


def _select(idata: Idata, units: Any, layout: Units, refits: xr.Dataset) -> list[int]:
    if not isinstance(units, str):
        labels = units if isinstance(units, Iterable) else [units]
        return list(dict.fromkeys(layout.find(label) for label in labels))
    if units == "all":
        return list(range(len(layout)))
    if units != "unreliable":
        raise PmcheckError(f'units must be "unreliable", "all" or a list, such as [{units!r}].')
    weighted = results.weighted(idata)
    if weighted is None:
        raise PmcheckError(
            "To know which units are unreliable, call pmcheck.compute_pvalues(idata) first. "
            'Or give units="all", or a list.'
        )
    _require_same(weighted, refits, "p-values", "list the units")
    trusted = weighted["reliable"].values | refits["reliable"].values
    return np.flatnonzero(~trusted.ravel()[layout.places]).tolist()
