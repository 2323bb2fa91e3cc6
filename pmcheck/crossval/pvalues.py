"""Leave-one-out predictive p-values from one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pmcheck import fingerprint, progress, reasons, results
from pmcheck import groups as idata_groups
from pmcheck.crossval.estimator import Estimates, Estimator
from pmcheck.crossval.fit import Fit, read_fit
from pmcheck.crossval.follow import let_follow
from pmcheck.crossval.methods import INTEGRATING, WEIGHTED, PublishedMethods
from pmcheck.crossval.strategy import Strategy, is_coefficient
from pmcheck.crossval.units import Units
from pmcheck.errors import PmcheckError, reads_a_model, require_choice, require_count, warn
from pmcheck.graph.posterior import Posterior
from pmcheck.groups import Idata
from pmcheck.latent.find import Search
from pmcheck.models.record import describe
from pmcheck.report.advice import refit_call

UNRELIABLE = "These p-values cannot be trusted"


@reads_a_model
def compute_pvalues(
    idata: Idata,
    *,
    model: Any = None,
    var_name: str | None = None,
    methods: Sequence[str] = ("posterior", "ghosting", "nis", "iis"),
    latent: Any = None,
    groups: Any = None,
    buffer: int = 0,
    restandardise: Any = False,
    integration: str = "quadrature",
    n_regenerated: int = 50,
    smooth: bool = True,
    random_seed: Any = None,
    extend_inferencedata: bool = True,
    progressbar: bool = True,
) -> Idata:
    """Compute each observation's predictive p-value, P(Y > y) + P(Y = y) / 2, from one fit.

    A small p-value means *more* than predicted. ``"iis"`` estimates the leave-one-out p-value by
    integrated importance sampling (Li, Feng & Qiu 2017); the other methods are for comparison.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With a ``posterior`` group from ``model``. It may be opened lazily from disk.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context, or the built-in model that ``idata`` records.
    var_name : str, optional
        The observed variable, if the model has several.
    methods : sequence of {"posterior", "ghosting", "nis", "iis"}
    latent : str, list of str or object, optional
        The variables that may be integrated out, or your own conditional. By default they are
        found from the model, and iIS lets the neighbours follow where that is needed. Either way
        the conditional is checked against the joint density.
    groups : str or array_like, optional
        Leave out whole groups, and give one p-value for each group's total: a dimension of the
        observed variable, or a label for each observation. A pandas or xarray object is matched
        by its labels, here and wherever an argument has a value for each unit.
    buffer : int, default 0
        Predict each unit without its neighbours' data either: 1 for those next to it, 2 for theirs
        too. They are those of the map for a `disease_model`, and else those that the latent
        effect's prior links. It applies to ``"nis"`` and ``"iis"``, which leave data out.
    restandardise : bool or array_like, default False
        For internally standardised Poisson counts: rescale the expected counts when an area is
        left out (Stern & Cressie 2000, section 4.1). For your own model, pass the expected
        counts. It applies to ``"nis"`` and ``"iis"``.
    integration : {"quadrature", "monte_carlo"}
        ``"monte_carlo"`` is the published procedure, and ``"quadrature"`` its limit.
    n_regenerated : int
        With ``"monte_carlo"``, the latent values drawn for each of the two integrals of iIS.
    smooth : bool
        Whether to Pareto smooth the weights. Pareto k is reported either way.
    random_seed : int or numpy.random.Generator, optional
        For ``"monte_carlo"``. Quadrature gives the same result on every call.
    extend_inferencedata : bool
        If False, leave ``idata`` alone and return a new one with the results only.
    progressbar : bool
        Whether to show progress, should the work take more than a moment.

    Returns
    -------
    InferenceData or DataTree
        With a group ``pvalues_<method>`` for each method. A second call replaces them.

    Raises
    ------
    PmcheckError
        If the draws are not from this model's posterior, or the likelihood is no distribution.

    Warns
    -----
    PmcheckWarning
        Naming the units whose estimates are unreliable, the cause and the remedy.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample()
    ...     pmcheck.compute_pvalues(idata)
    >>> pmcheck.summary(idata)
    """
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for method in methods or [""]:
        require_choice("methods", method, results.METHODS[:4])
    require_choice("integration", integration, ["quadrature", "monte_carlo"])
    require_count("n_regenerated", n_regenerated)
    if buffer and integration == "monte_carlo":
        raise PmcheckError(
            'integration="monte_carlo" is the published procedure, which has no buffer. Leave '
            "one of them out."
        )
    seed = int(np.random.default_rng(random_seed).integers(2**62))

    with threadpool_limits(1, "blas"), progress.bar("P-values", 1, progressbar) as advance:
        fit = read_fit(idata, model, var_name)
        joint, posterior = fit.joint, fit.posterior
        units = Units(fit.model, joint.target, groups, restandardise)
        units.add_buffer(fit, buffer)
        if extend_inferencedata:
            refuse_to_mix(idata, units)
        integrating = any(method in INTEGRATING for method in methods)
        search = Search(None, {})
        if integrating:
            search = fit.search(latent, units.held_out.unit_of)
        conditional, published = search.conditional, integration == "monte_carlo"
        if buffer and conditional is not None and not units.held_out.allows(conditional):
            conditional = None
        if not published:
            seed = 0  # quadrature gives the same result on every call
        estimator = Estimator(posterior.chains, posterior.draws, seed, smooth)
        strategy = Strategy(fit, units.held_out, estimator, advance)
        description = "nothing" if conditional is None else conditional.description
        may_spare = "iis" in methods and latent is None
        if published:
            builder = PublishedMethods(joint, conditional, units.held_out, fit.doubt, n_regenerated)
            found = strategy.run(builder, methods)
        elif may_spare and conditional is not None and is_coefficient(conditional, units.held_out):
            found, count = strategy.run_sparingly(conditional, methods)
            conditional = None  # coefficients have no neighbours
            description += f", for the {count} units whose plain weights failed"
            description = description if count else "nothing"
        else:
            found = strategy.run(strategy.methods(conditional), methods)

    integrated = dict.fromkeys(INTEGRATING, description)
    if "iis" in methods and not published:
        with threadpool_limits(1, "blas"), progress.bar("Neighbours", 1, progressbar) as advance:
            wider = let_follow(
                found["iis"], fit, units.held_out, conditional, latent, estimator, advance
            )
        if wider:
            integrated["iis"] = wider if description == "nothing" else f"{description}; {wider}"

    new = {}
    for method in methods:
        new[f"pvalues_{method}"] = units.dataset(
            found[method],
            method=method,
            integrated=integrated.get(method, "nothing"),
            integration=integration,
            restandardised=int(units.held_out.restandardised and method in WEIGHTED),
            draws=posterior.total,
        )
    if integrating and search.conditional is None and integrated["iis"] == "nothing":
        _warn_nothing_integrated(search, units)
    leading = max(methods, key=results.METHODS.index)
    fit.warn_of_potentials()
    new |= describe_if_needed(idata if extend_inferencedata else None, posterior)
    refit = refit_call(
        new[f"pvalues_{leading}"], new.get("areas", idata_groups.get(idata, "areas"))
    )
    if not extend_inferencedata:
        refit += ", once these results are stored in idata or in a copy that holds no others"
    _warn_unreliable(leading, found[leading], units, fit, f"Refit them with {refit}")
    into = idata if extend_inferencedata else idata_groups.build({})
    return fingerprint.put_results(into, new, posterior.fingerprint)


def describe_if_needed(idata: Idata | None, posterior: Posterior) -> dict[str, xr.Dataset]:
    """Give a built-in model's ``areas`` group, unless ``idata`` has that of these draws."""
    record = None if idata is None else idata_groups.get(idata, "areas")
    if record is not None:
        earlier = (results.result(idata, method) for method in results.available(idata))
        if all(x.attrs.get("fit", posterior.fingerprint) == posterior.fingerprint for x in earlier):
            return {}
    return describe(posterior.model, posterior.group, posterior.same_transforms)


def _warn_nothing_integrated(search: Search, units: Units) -> None:
    level = "unit-level latent effect"
    if units.held_out.kind == "group":
        level = "latent effect with one value a group"
    why = "".join(
        f" It passed over {name}, since {reason}." for name, reason in search.declined.items()
    )
    warn(
        f"The model has no {level} that can be integrated out, so iis is plain smoothed "
        f"importance sampling (nis); Pareto k says where that is enough.{why}"
    )


def refuse_to_mix(idata: Idata, units: Units) -> None:
    """Refuse to put results beside, or in place of, those of another variable or kind of unit."""
    ours = units.dataset({}).attrs
    for method in results.available(idata):
        group = results.result(idata, method)
        theirs, buffer = group.attrs, results.buffer_of(group)
        if buffer != ours["buffer"]:
            raise PmcheckError(
                f"idata already holds p-values with buffer={buffer}, and these would have "
                f"buffer={ours['buffer']}. To go on with those, pass buffer={buffer} here. Or keep "
                "them apart: use extend_inferencedata=False, or a copy of idata made before the "
                "first call, or delete its pvalues_* groups."
            )
        if any(theirs[key] != ours[key] for key in ("var_name", "held_out")):
            same_variable = theirs["var_name"] == ours["var_name"]
            if same_variable and theirs["held_out"] == "group":
                raise PmcheckError(
                    "idata already holds p-values for groups. To go on with those, pass the same "
                    "groups= here. For single observations, use extend_inferencedata=False or a "
                    "copy of idata made before the first call."
                )
            raise PmcheckError(
                f"idata already holds p-values for each {theirs['held_out']} of "
                f"{theirs['var_name']}, and these would be for each {ours['held_out']} of "
                f"{ours['var_name']}. Keep them apart: use extend_inferencedata=False, or a copy "
                "of idata made before the first call, or delete its pvalues_* groups."
            )


def _warn_unreliable(method: str, values: Estimates, units: Units, fit: Fit, refit: str) -> None:
    """Warn once, for the best method computed: the others are there to be compared with it."""
    bad = np.flatnonzero(~values["reliable"])
    if not len(bad):
        return
    if "pareto_k" in values:
        bad = bad[np.argsort(-values["pareto_k"][bad], kind="stable")]
    why = reasons.explain(values["reason"][bad], np.array(units.names())[bad], refit, fit.doubt)
    warn(f"{UNRELIABLE} for {len(bad)} of {len(units)} units ({method}). {why}")
