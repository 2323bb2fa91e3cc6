"""`inverse_crossval`: checks the call, runs a method, and stores its group."""

import os
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck import fingerprint, groups, reasons
from pmcheck.errors import (
    PmcheckError,
    name_some,
    reads_a_model,
    require_choice,
    require_count,
    warn,
)
from pmcheck.graph.draws import evenly_spaced, take_draws
from pmcheck.groups import Idata
from pmcheck.inverse import centre as centres
from pmcheck.inverse import integrated, irmcmc, refit, results
from pmcheck.inverse.problem import Problem
from pmcheck.models.lookup import find_model, ordinary_model, read_posterior
from pmcheck.numerics.jit import cores
from pmcheck.refit.checkpoint import Checkpoint, digest
from pmcheck.refit.runner import as_executor, run_units
from pmcheck.refit.settings import CHAINS, TUNE
from pmcheck.sampling import require_memory

_PROBED_DRAWS = 24
_OPTIONS = {
    "integrated": (),
    "irmcmc": ("tune", "centre", "n_resampled", "n_steps"),
    "refit": ("tune", "cases", "executor", "checkpoint"),
}
_REMEDY = 'Call again with method="refit" to repair them, or with more draws'


@reads_a_model
def inverse_crossval(
    idata: Idata | None,
    *,
    model: Any = None,
    predictor: Any,
    prior: Any,
    method: str = "integrated",
    prob: float = 0.95,
    n_draws: int | None = None,
    tune: int | None = None,
    centre: str | None = None,
    n_resampled: int | None = None,
    n_steps: int | None = None,
    cases: str | Iterable[Any] | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Idata:
    """Predict each case's predictor from its response and all the other cases.

    Parameters
    ----------
    idata : InferenceData, DataTree or None
        The fit to all the data. Only ``"integrated"`` and ``centre="kl"`` need one.
    model : pymc.Model, optional
        By default, the model in context. It is not changed.
    predictor : str or pymc.Data
        The data to hold out: a number, or a row of numbers, for each case.
    prior : PyMC distribution
        The prior of one case's predictor, such as ``pm.Normal.dist(10, 3)``. It may be
        improper or discrete. A scalar prior applies to each component.
    method : {"integrated", "irmcmc", "refit"}
        Reweight the full fit, with x integrated by quadrature (one or two components); the
        importance resampling MCMC of [1]_; or a new fit for each case.
    prob : float
        The probability of the equal-tailed intervals.
    n_draws : int, optional
        Draws of the parameters, over all chains. ``"integrated"`` thins the fit to at most this
        many, and by default uses all. It is N for ``"irmcmc"`` (5000), and the length of each
        refit (4000).
    tune : int, optional
        Warm-up of each chain of a new fit: 200 from the draws in ``idata``, or else 600.
    centre : {"d1", "d2", "kl", "random"}, default "d1"
        For ``"irmcmc"``, how to choose the case i* whose x its one fit leaves out.
    n_resampled, n_steps : int, default 50 and 100
        For ``"irmcmc"``, K and M: the draws resampled for a case, and the draws of x for each.
    cases : "unreliable", "all" or list, optional
        For ``"refit"``. By default, the cases that an earlier method found unreliable and that
        have no reliable refit yet; with no earlier method, all.
    executor, checkpoint
        For ``"refit"``, as in `refit_pvalues`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        ``idata``, or a new one, with the group ``inverse_<method>``. For each case it holds
        ``samples``, ``pvalue`` = P(x > observed x) and its ``mcse``, the interval from ``lower``
        to ``upper``, diagnostics and ``reliable``; over all cases, ``coverage`` and ``rmse``.
        Later refits add to ``inverse_refit``, which is NaN for cases not refitted.

    Raises
    ------
    PmcheckError
        If the predictor is not a `pymc.Data`, the prior excludes an observed value, or the cases
        are not independent given the parameters.

    Warns
    -----
    PmcheckWarning
        Naming the cases whose results are unreliable.

    References
    ----------
    .. [1] Bhattacharya & Haslett (2007). Importance re-sampling MCMC for cross-validation in
       inverse problems. Bayesian Analysis.

    Examples
    --------
    >>> pmcheck.inverse_crossval(idata, model=model, predictor="x", prior=pm.Normal.dist(12, 3))
    >>> idata["inverse_integrated"]["coverage"]
    """
    require_choice("method", method, results.METHODS)
    options: dict[str, Any] = {"tune": tune, "centre": centre}
    options |= {"n_resampled": n_resampled, "n_steps": n_steps}
    options |= {"cases": cases, "executor": executor, "checkpoint": checkpoint}
    _validate(method, prob, n_draws, options)
    seed = int(np.random.default_rng(random_seed).integers(2**62))
    idata, posterior = groups.build({}) if idata is None else idata, None
    if "posterior" in groups.names(idata):
        posterior = read_posterior(idata, model)
        model = posterior.model
    else:
        model = ordinary_model(find_model(idata, model))
    problem = Problem(model, predictor, prior, posterior.reference if posterior else None)
    if posterior is not None:
        posterior.require_own_draws()
    distance = centres.d1(problem)
    extreme = centres.extreme(distance)

    def job(default: int) -> refit.Job:
        refit.require_fixed_bounds(problem)
        draws = -(-(n_draws or default) // CHAINS)
        warm_up = tune or (TUNE if posterior else refit.COLD_TUNE)
        require_memory(model, CHAINS * (draws + warm_up))
        starts = {value.name: array for value, array in problem.reference.items()}
        return refit.Job(model, problem.data.name, prior, starts, draws, warm_up, float(prob))

    doubt = None
    if method == "integrated":
        if posterior is None:
            raise PmcheckError(
                'method="integrated" reweights a fit to all the data, and idata holds no '
                'posterior. Sample the model first, or use method="irmcmc", which needs no fit.'
            )
        draws = posterior.thinned(n_draws)
        found = integrated.estimate(problem, draws, posterior.chains, prob, seed, progressbar)
        group, remedy, doubt = results.empty(problem, method, prob), _REMEDY, posterior.doubt
        restricting = problem.restricting(posterior.reference)
        for case, result in found.items():
            if doubt or restricting[case]:
                result["reason"] = doubt.reason if doubt else reasons.RESTRICTS
    elif method == "irmcmc":
        rng, rule = np.random.default_rng(seed), centre or "d1"
        full = posterior.thinned() if posterior and rule == "kl" else None
        star = centres.choose(problem, rule, full, rng)
        sizes = n_resampled or irmcmc.RESAMPLED, n_steps or irmcmc.STEPS
        group, found = _irmcmc(job(irmcmc.DRAWS), star, sizes, extreme, rng, progressbar)
        remedy = _REMEDY
        group.attrs["centre_rule"] = rule
    else:
        work, pool = job(refit.DRAWS), as_executor(executor)
        group = results.empty(problem, method, prob)
        if posterior is not None:
            group.attrs["fit"] = posterior.fingerprint
        group = _earlier_refits(idata, group)
        chosen = _select(idata, cases, group)
        saved = None
        if checkpoint is not None:
            saved = _checkpoint(checkpoint, problem, work, seed, random_seed is not None)
        root = saved.seed if saved else seed
        found = run_units(work, chosen, problem.names, root, pool, saved, progressbar)
        remedy = "Refit them with more draws"

    for result in found.values():
        if "reason" not in result:  # a checkpoint of format 1
            result["reason"] = "" if result["reliable"] else reasons.UNKNOWN
        result["reliable"] = not result["reason"]
    dim = group["reliable"].dims
    group = results.fill(group, found).assign(distance=(dim, distance), extreme=(dim, extreme))
    if bad := [case for case in sorted(found) if found[case]["reason"]]:
        names = [problem.names[case] for case in bad]
        why = reasons.explain([found[case]["reason"] for case in bad], names, remedy, doubt)
        warn(
            f"The results in inverse_{method} are unreliable for {len(bad)} of {len(found)} "
            f"cases. {why}"
        )
    if posterior is None:
        return groups.put(idata, {f"inverse_{method}": group})
    return fingerprint.put_results(idata, {f"inverse_{method}": group}, posterior.fingerprint)


def _validate(method: str, prob: Any, n_draws: Any, options: dict[str, Any]) -> None:
    given = {name: value for name, value in options.items() if value is not None}
    if unused := [name for name in given if name not in _OPTIONS[method]]:
        raise PmcheckError(
            f"method={method!r} does not use {name_some(unused)}. Drop it, or change the method."
        )
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise PmcheckError(f"prob={prob!r} must lie between 0 and 1, such as 0.95.")
    if n_draws is not None:
        require_count("n_draws", n_draws, 16)
    for name, least in (("tune", 1), ("n_resampled", 2), ("n_steps", 1)):
        require_count(name, given.get(name, least), least)
    require_choice("centre", given.get("centre", "d1"), centres.RULES)
    resampled, total = given.get("n_resampled", irmcmc.RESAMPLED), n_draws or irmcmc.DRAWS
    if method == "irmcmc" and resampled > total:
        raise PmcheckError(
            f"n_resampled={resampled} draws cannot be taken from n_draws={total} without "
            "replacement. Keep it to a small share of n_draws."
        )


def _irmcmc(
    job: refit.Job,
    star: int,
    sizes: tuple[int, int],
    extreme: NDArray,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[xr.Dataset, dict[int, dict[str, Any]]]:
    engine, (first, second) = job(), rng.integers(2**31, size=2).tolist()
    problem = engine.problem
    run, x = engine.sample(star, first, cores())
    missed = engine.missed(run, x, star)
    unsound = run.reason or (reasons.MISSED_MODE if missed > refit.MAX_MISSED else "")
    restricting = problem.restricting(take_draws(run.draws, evenly_spaced(len(x), _PROBED_DRAWS)))
    found = irmcmc.estimate(
        problem, run.draws, x, CHAINS, star, *sizes, job.prob, second, progressbar
    )
    for case, result in found.items():
        if unsound:
            result["reason"] = unsound
        elif case != star and restricting[case]:
            result["reason"] = reasons.RESTRICTS
        elif case != star and extreme[case]:
            result["reason"] = reasons.EXTREME
    group = results.empty(problem, "irmcmc", job.prob, sizes[0] * sizes[1])
    group.attrs |= {"centre": problem.names[star], "rhat": run.rhat, "missed": missed}
    group.attrs |= {"divergences": run.divergences, "n_draws": len(x)}
    group.attrs |= {"n_resampled": int(sizes[0]), "n_steps": int(sizes[1])}
    return group, found


def _earlier_refits(idata: Idata, blank: xr.Dataset) -> xr.Dataset:
    earlier = groups.get(idata, "inverse_refit")
    if earlier is None or not fingerprint.same_fit(earlier, blank):
        return blank
    if not results.same_question(earlier, blank):
        raise PmcheckError(
            "The refits in idata were made with another predictor, prior or prob. Pass the same "
            "here, or delete the group inverse_refit."
        )
    return earlier.compute().copy(deep=True)


def _select(idata: Idata, cases: Any, refits: xr.Dataset) -> list[int]:
    earlier = results.shortcut(idata)
    if cases is None:
        cases = "all" if earlier is None else "unreliable"
    if not isinstance(cases, str):
        labels = cases if isinstance(cases, Iterable) else [cases]
        return list(dict.fromkeys(results.locate(refits, label) for label in labels))
    if cases == "all":
        return list(range(len(refits["reliable"])))
    if cases != "unreliable":
        raise PmcheckError(f'cases must be "unreliable", "all" or a list, such as [{cases!r}].')
    if earlier is None or not results.same_question(earlier, refits):
        raise PmcheckError(
            "To know which cases are unreliable, first call inverse_crossval with another method "
            'and the same predictor, prior and prob. Or give cases="all", or a list.'
        )
    return np.flatnonzero(~(earlier["reliable"].values | refits["reliable"].values)).tolist()


def _checkpoint(path: Any, problem: Problem, job: refit.Job, seed: int, seeded: bool) -> Checkpoint:
    prior = np.r_[problem.prior.at_observed, problem.prior.lower, problem.prior.upper]
    settings = {"task": "inverse_crossval", "predictor": [job.predictor, digest(problem.x)]}
    settings |= {"prior": digest(prior.astype(np.float32))}
    sizes = {"n_draws": int(job.draws), "tune": int(job.tune), "prob": job.prob}
    return Checkpoint(path, problem.graph, problem.reference, settings | sizes, seed, seeded)
