"""Integrated densities, and replicates that match them, for ArviZ's own leave-one-out functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pmcheck import groups, progress, reasons
from pmcheck.compat import for_arviz
from pmcheck.crossval.estimator import Estimator
from pmcheck.crossval.fit import Fit, read_fit
from pmcheck.crossval.integrals.choose import plain_weights_fail
from pmcheck.crossval.integrals.integral import Arrays, Integral
from pmcheck.crossval.methods import Methods
from pmcheck.crossval.strategy import is_coefficient
from pmcheck.crossval.units import Units
from pmcheck.errors import reads_a_model, warn
from pmcheck.graph.draws import Draws
from pmcheck.graph.traverse import upstream
from pmcheck.latent.conditional import Conditional
from pmcheck.likelihood.family import ALL
from pmcheck.numerics import weights
from pmcheck.report.advice import refit_call

_TIED = 3e-4  # log densities closer than this may differ by the error of their integral alone
_JITTER = 2e-3  # the range of the noise that parts them; over 4,000 draws its mean is near 1e-5


@reads_a_model
def integrate_latent(
    idata: groups.Idata,
    *,
    model: Any = None,
    var_name: str | None = None,
    latent: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> groups.Idata:
    """Give a new ``idata`` on which ArviZ's leave-one-out functions use integrated weights.

    At each draw, an observation's log likelihood is averaged over its latent effect, given
    everything but that observation. Its replicate is simulated with the effect drawn afresh in the
    same way. The two belong together: these weights are wrong for ordinary replicates.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is left as it is.
    model, var_name, latent, progressbar
        As in `compute_pvalues`.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        With the groups ``log_likelihood``, ``posterior_predictive`` and ``observed_data``, which
        leave out missing observations; ``posterior``, with the variables that were not integrated
        out; and ``integration``, with each observation's ``reliable``, ``reason`` and ``hidden``.
        In ``observed_data``, a random count from its range stands in for a hidden one.

    Warns
    -----
    PmcheckWarning
        Naming the observations whose weights cannot be trusted. ArviZ sees only some of the causes.

    Examples
    --------
    >>> integrated = pmcheck.integrate_latent(idata, random_seed=1)
    >>> az.loo(integrated)
    """
    rng = np.random.default_rng(random_seed)
    with threadpool_limits(1, "blas"), progress.bar("Integrating", 1, progressbar) as advance:
        fit = read_fit(idata, model, var_name)
        units, search = Units(fit.model, fit.joint.target), fit.search(latent)
        found = _Found(fit, units, int(rng.integers(2**62)), advance)
        conditional, everyone = search.conditional, np.arange(len(units))
        if conditional is None:
            found.fill(None, everyone)
        elif latent is None and is_coefficient(conditional, units.held_out):
            found.fill(None, everyone)
            found.fill(conditional, np.flatnonzero(found.doubtful))
        else:
            found.fill(conditional, everyone)
            found.fill(None, np.flatnonzero(~found.finite))
    if conditional is None:
        why = "".join(f" It passed over {x}, since {y}." for x, y in search.declined.items())
        warn(f"The model has no latent effect that can be integrated out, so none was.{why}")
    fit.warn_of_potentials()
    _warn_unreliable(found.reason, units, fit, groups.get(idata, "areas"))
    return groups.build(_groups(idata, found, conditional if found.integrated.any() else None, rng))


class _Found:
    """Each unit's log ``density`` and ``replicates``, (units, draws), and what is known of them."""

    def __init__(self, fit: Fit, units: Units, seed: int, advance: Callable[[float], None]) -> None:
        self.fit, self.units, self.seed, self._advance = fit, units, seed, advance
        self.density = np.full((len(units), fit.posterior.total), np.nan)
        self.replicates = np.full(self.density.shape, np.nan)
        self.reason = np.full(len(units), "", dtype=object)
        self.finite, self.integrated = np.zeros(len(units), bool), np.zeros(len(units), bool)
        self.doubtful = np.zeros(len(units), bool)

    def fill(self, conditional: Conditional | None, some: NDArray) -> None:
        """Run iIS on some units, or else plain weights. A failure replaces no earlier result."""
        if not len(some):
            return
        fit, posterior = self.fit, self.fit.posterior
        asked = None if len(some) == len(self.units) else some
        methods = Methods(fit.joint, conditional, self.units.held_out, fit.doubt, posterior, asked)
        recorder = _Recorder(methods.integral(fit.joint.target, True), self)
        method = replace(methods["iis"], tails=recorder, density=recorder)
        estimator = Estimator(posterior.chains, posterior.draws, self.seed)
        chunks = posterior.chunks(fit.joint.target.size)
        estimates = estimator.run({"iis": method}, chunks, some, self._advance)["iis"]
        kept, self.doubtful[some] = recorder.kept[some], plain_weights_fail(estimates)
        self.reason[some[kept]] = estimates["reason"][kept]
        self.integrated[some[kept]] = conditional is not None


class _Recorder(Integral):
    """Passes an integral on to the estimator, and keeps its densities and a replicate a draw."""

    def __init__(self, inner: Integral, found: _Found) -> None:
        self._inner, self._found, self.relative_error = inner, found, inner.relative_error
        self.kept = np.zeros(len(found.units), bool)

    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        return self._inner.prepare(draws, rng, units)

    def tails(self, arrays: Arrays, units: Any) -> tuple[weights.Tails, NDArray]:
        found, (tails, density) = self._found, self._inner.tails(arrays, units)
        every_draw = np.broadcast_to(np.arange(density.shape[1]), density.shape)
        rng = np.random.default_rng([found.seed, 2, units[0]])
        replicates = self._inner.replicates(arrays, every_draw, rng)
        finite = np.isfinite(density).all(axis=1)
        keep = self.kept[units] = finite | ~found.finite[units]
        found.density[units[keep]], found.replicates[units[keep]] = density[keep], replicates[keep]
        found.finite[units] |= finite
        return tails, density

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        return self._inner.replicates(arrays, picks, rng)


def _warn_unreliable(reason: NDArray, units: Units, fit: Fit, areas: xr.Dataset | None) -> None:
    bad = np.flatnonzero(reason != "")
    if len(bad):
        call = refit_call(units.dataset({}), areas)
        refit = f"ArviZ cannot mend that: call {call}, and then pmcheck.loo(idata)"
        why = reasons.explain(reason[bad], np.array(units.names())[bad], refit, fit.doubt)
        warn(f"These weights cannot be trusted for {len(bad)} of {len(units)} observations. {why}")


def _groups(
    idata: groups.Idata, found: _Found, conditional: Conditional | None, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Lay out the result, in the form that the installed ArviZ reads rightly."""
    units, posterior, name = found.units, found.fit.posterior, found.units.name
    density, replicates, observed = found.density, found.replicates, found.fit.joint.target.y.copy()
    simulated, hidden = not np.isnan(replicates).any(), np.isnan(observed)
    if not simulated:
        warn(
            f"{name} cannot be simulated at every draw, so there is no posterior_predictive, and "
            "only az.loo and az.compare will work. A pm.CustomDist needs random= or dist=."
        )
    for unit in np.flatnonzero(hidden).tolist():
        low, high = units.ranges[unit]
        observed[unit] = _stand_in(replicates[unit], density[unit], low, high, rng)
    for unit in range(len(units)):
        _part_tied_weights(density[unit], rng)
        if not for_arviz.loo_pit_parts_ties():
            _part_ties_with(observed[unit], replicates[unit], rng)
    # ArviZ 0.23 would pass whole numbers through a spline, from one observation to the next.
    if units.discrete and simulated and for_arviz.loo_pit_parts_ties():
        observed, replicates = observed.astype(np.int64), replicates.astype(np.int64)

    layout = _layout(units)
    draws = {dim: posterior.group[dim].values for dim in ("chain", "draw")}
    attrs = {
        "integrated": "nothing" if conditional is None else conditional.description,
        "format_version": groups.FORMAT_VERSION,
    }

    def by_draw(values: NDArray) -> xr.Dataset:
        shaped = values.T.reshape(posterior.chains, posterior.draws, *layout.shape)
        return xr.Dataset(
            {name: ((*draws, *layout.dims), shaped)}, {**draws, **layout.coords}, attrs
        )

    def by_unit(variables: dict[str, NDArray]) -> xr.Dataset:
        shaped = {key: layout.copy(data=x.reshape(layout.shape)) for key, x in variables.items()}
        return xr.Dataset(shaped, attrs=attrs)

    left = _not_integrated(idata, found.fit, conditional)
    if not left.data_vars:  # ArviZ reads the chains' efficiency from this group
        total = density.sum(axis=0).reshape(posterior.chains, posterior.draws)
        left = xr.Dataset({"total_log_likelihood": (tuple(draws), total)}, draws)
    new = {"posterior": left, "log_likelihood": by_draw(density)}
    if simulated:
        new["posterior_predictive"] = by_draw(replicates)
    notes = {"reliable": found.reason == "", "reason": found.reason, "hidden": hidden}
    return new | {"observed_data": by_unit({name: observed}), "integration": by_unit(notes)}


def _layout(units: Units) -> xr.DataArray:
    """Give an array with the observations' labels. ArviZ takes no gaps, so a table may go flat."""
    whole = xr.DataArray(np.zeros(units.shape), units.coords, list(units.coords))
    if len(units) == whole.size:
        return whole
    if whole.ndim > 1:
        whole = whole.stack(unit=whole.dims, create_index=False)
        whole = whole.assign_coords(unit=np.arange(whole.size))
    return whole[units.positions]


def _not_integrated(idata: groups.Idata, fit: Fit, conditional: Conditional | None) -> xr.Dataset:
    """Copy the posterior's variables for which the integrated weights are right.

    They are wrong for an effect as it was drawn, and for whatever is computed from it.
    """
    posterior, first = fit.posterior, fit.joint.first
    given = groups.require(idata, "posterior", "Sample the model first.")
    if conditional is None:
        return given.copy(deep=True)
    shifted = conditional.at(first).move(conditional.used[0], np.zeros(1))
    moved = {value for value in first if shifted[value] is not first[value]}
    names = [
        name
        for name, graph in posterior.graph.named.items()
        if name in given
        and moved.isdisjoint(upstream([graph]))
        # Bambi reports an intercept from which it has subtracted slopes, which may have moved.
        and given[name].variable.equals(posterior.group[name].variable)
    ]
    return given[names].copy(deep=True).load()


def _stand_in(
    replicates: NDArray, density: NDArray, low: float, high: float, rng: np.random.Generator
) -> float:
    """Draw a hidden count from its leave-one-out prediction, within its range.

    The rank of such a count is spread evenly over those that the range allows, so it is uniform
    under a true model. If no replicate is in range, the nearer end serves.
    """
    inside = (low <= replicates) & (replicates <= high)
    if not inside.any():
        return float(np.clip(np.nan_to_num(np.median(replicates)), low, high))
    log_weights = weights.normalise(-density[None])[0][0]
    return float(replicates[inside][weights.resample_distinct(log_weights[inside], 1, rng)[0]])


def _part_tied_weights(density: NDArray, rng: np.random.Generator) -> None:
    """Add slight noise, in place, to (draws,) log densities whose least values are tied.

    Equal weights are the best there are, but ArviZ can fit no tail to them: one generation raises
    an error, and the other reports an infinite Pareto k.
    """
    tail = int(min(len(density) / 5, 3 * len(density) ** 0.5))
    with np.errstate(invalid="ignore"):
        if np.partition(density, tail)[tail] - density.min() < _TIED:
            density += _JITTER * (rng.random(len(density)) - 0.5)


def _part_ties_with(observed: float, replicates: NDArray, rng: np.random.Generator) -> None:
    """Raise a random share of the replicates that equal the observation by one last digit.

    ArviZ 0.23 gives P(Y <= y), which is not uniform for a count. With this it gives the randomised
    value, as ArviZ 1 does by itself.
    """
    tied = np.flatnonzero(replicates == observed)
    raised = tied[rng.random(len(tied)) < rng.random()]
    replicates[raised] += np.spacing(max(abs(observed), 1.0))
