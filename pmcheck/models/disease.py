"""The built-in disease mapping models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy import special

from pmcheck.data.areas import Areas
from pmcheck.data.places import label_cells
from pmcheck.errors import PmcheckError, name_some, require_choice, warn
from pmcheck.models.car import edge_list, require_graph
from pmcheck.models.fields import Evidence, declare_field
from pmcheck.models.hidden import HiddenRV, range_estimates
from pmcheck.models.priors import Priors
from pmcheck.models.record import Source, attach
from pmcheck.models.spacetime import INTERACTIONS, declare_space_time, pooled_estimates

SPATIAL = ("car", "bym2", "icar", "leroux", "iid", "none")
LIKELIHOODS = ("poisson", "negative_binomial", "binomial", "zero_inflated_poisson")


def disease_model(
    areas: Areas,
    *,
    spatial: str = "car",
    likelihood: str = "poisson",
    interaction: str = "iid",
    priors: Mapping[str, Any] | str | None = None,
) -> pm.Model:
    """Declare a model for counts on a map.

    The default is the model of Li, Feng & Qiu (2017), equations 1-7, with their priors.

    With periods, the log relative risk of area i in period t is ``alpha + x[i, t] @ beta +
    area_effect[i] + trend[t]`` plus an interaction. The area's effect has the ``spatial``
    distribution, and the trend is a random walk that sums to zero (after Knorr-Held 2000).

    Parameters
    ----------
    areas : Areas
        An area whose count is missing, or whose expected count is zero, stays in the map and
        out of the likelihood. A hidden count is censored: its likelihood is the chance of its
        range in ``areas.suppressed``.
    spatial : {"car", "bym2", "icar", "leroux", "iid", "none"}
        The distribution of ``s``, the log relative risks, about ``alpha + x @ beta``.
    likelihood : {"poisson", "negative_binomial", "binomial", "zero_inflated_poisson"}
        The binomial takes its trials from ``areas.population``; ``s`` is then a log odds ratio.
    interaction : {"iid", "ar1", "none"}
        With periods, how an area departs from its own level and the common trend: independently
        in each period, by an autoregression that carries over to the next, or not at all.
    priors : dict or "stern_cressie", optional
        Unnamed PyMC distributions by parameter, such as ``{"tau": pm.HalfCauchy.dist(1)}``, or
        the flat priors of Stern & Cressie (2000). The manual lists parameters and defaults.

    Returns
    -------
    pymc.Model
        With ``alpha``, ``beta`` (if there are covariates), ``s``, ``y`` and the parameters of
        the chosen structure: ``tau2`` and ``phi`` for ``"car"``. With periods also
        ``area_effect``, ``trend``, ``sigma_trend``, ``sigma_interaction`` and, for ``"ar1"``,
        ``rho_interaction``.

    Examples
    --------
    >>> model = pmcheck.disease_model(pmcheck.load_dataset("scotland_lip"))
    """
    if not isinstance(areas, Areas):
        raise PmcheckError(
            f"areas is a {type(areas).__name__}. Make an Areas with pmcheck.read_areas first."
        )
    require_choice("spatial", spatial, SPATIAL)
    require_choice("likelihood", likelihood, LIKELIHOODS)
    require_choice("interaction", interaction, INTERACTIONS)
    if areas.periods is None and interaction == "ar1":
        raise PmcheckError(
            'interaction="ar1" links the periods of an area, and these areas have none. Name their '
            "column with read_areas(..., time=...), or leave interaction out."
        )
    chosen = Priors(priors, spatial)
    low, high = areas.suppressed[..., 0], areas.suppressed[..., 1]
    has_range = (low > 0) | np.isfinite(high)  # "0 or more" says no more than a blank does
    counted = np.flatnonzero((np.isfinite(areas.observed) | has_range) & (areas.expected > 0))
    if len(counted) < 2:
        raise PmcheckError("Fewer than two areas have a count, so none can be left out.")
    if not np.fmax(areas.observed, high).flat[counted].any():
        warn(
            "Every count is zero, so the data set no lower limit on the risk, and no area can "
            "stand out. Check that observed= names the column of cases."
        )
    estimate, information = np.zeros((2, areas.observed.size))
    estimate[counted], information[counted] = _own_estimates(areas, likelihood, counted)

    coords = {"area": areas.ids.tolist()}
    if areas.periods is not None:
        coords["period"] = areas.periods.tolist()
    dims = tuple(coords)
    if len(areas.covariates.columns):
        coords["covariate"] = list(areas.covariates.columns)
    with pm.Model(coords=coords, model=None) as model:
        expected = _data("expected", areas.expected, *dims)
        design = areas.covariates.to_numpy(float)
        x = pt.constant(design.reshape(*areas.observed.shape, design.shape[1]))
        if "covariate" in coords:
            x = _data("x", x.data, *dims, "covariate")
        if spatial not in ("iid", "none"):
            _data("edges", np.column_stack(edge_list(require_graph(areas.adjacency))))
        mean = chosen.regression(x, information + 0.5)
        kappa = None
        if likelihood == "negative_binomial":
            kappa = chosen.declare("kappa", pm.HalfNormal.dist(1), 0)
        evidence = Evidence(estimate, information, counted, None if kappa is None else kappa**2)
        if areas.periods is None:
            s = declare_field("s", spatial, mean, areas, chosen, evidence)
        else:
            evidence = pooled_estimates(evidence, areas, likelihood == "binomial")
            s = declare_space_time(spatial, interaction, mean, areas, chosen, evidence)
        _counts(likelihood, s, expected, areas, counted, chosen, kappa)
    chosen.finish()
    named = "custom" if chosen.given else "stern_cressie" if chosen.flat else "default"
    recorded = None if areas.periods is None else interaction
    attach(model, Source(areas, spatial, likelihood, named, counted, recorded))
    return model


def _data(name: str, values: NDArray, *dims: str) -> TensorVariable:
    """Record data in the model. It is constant, because the transforms and scalings rest on it."""
    variable = pt.constant(np.array(values), name=name)
    pm.modelcontext(None).register_data_var(variable, dims=dims or None)
    return variable


def _trials(areas: Areas, counted: NDArray) -> NDArray:
    if areas.population is None:
        raise PmcheckError(
            'likelihood="binomial" needs the number of trials. Name its column with '
            "read_areas(..., population=...)."
        )
    n = areas.population.flat[counted]
    fewest = np.fmax(areas.observed, areas.suppressed[..., 0]).flat[counted]
    bad = (n != np.round(n)) | (n < fewest) | (n <= areas.expected.flat[counted])
    if bad.any():
        names = label_cells(areas.names.astype(object), areas.periods).flat[counted]
        raise PmcheckError(
            'likelihood="binomial" needs a whole population, no smaller than the count and '
            f"larger than the expected count. Correct {name_some(names[bad])}."
        )
    return n


def _own_estimates(areas: Areas, likelihood: str, counted: NDArray) -> tuple[NDArray, NDArray]:
    """Give the s that each count suggests by itself, and its precision."""
    y, expected = areas.observed.flat[counted] + 0.5, areas.expected.flat[counted]
    hidden, trials = np.isnan(y), None
    if likelihood == "binomial":
        n = _trials(areas, counted)
        offset, trials = special.logit(expected / n), n[hidden]
        estimate, information = special.logit(y / (n + 1)) - offset, y * (1 - y / (n + 1))
    else:
        offset, estimate, information = np.log(expected), np.log(y / expected), y
    if hidden.any():
        typical = 0.0
        if not hidden.all():
            typical = np.average(estimate[~hidden], weights=information[~hidden])
        bounds = areas.suppressed.reshape(-1, 2)[counted][hidden]
        estimate[hidden], information[hidden] = range_estimates(
            bounds, offset[hidden], trials, typical
        )
    return estimate, information


def _counts(
    likelihood: str,
    s: TensorVariable,
    expected: TensorVariable,
    areas: Areas,
    counted: NDArray,
    priors: Priors,
    kappa: TensorVariable | None,
) -> None:
    """Add ``y``, the counts in ``counted``. It is a vector if any is missing or hidden."""
    model, observed = pm.modelcontext(None), areas.observed
    dims: tuple[str, ...] = ("area", "period")[: observed.ndim]
    if areas.periods is None and len(counted) < len(areas):
        dims = ("observed_area",)
        model.add_coord(dims[0], areas.ids[counted].tolist())
        observed, s, expected = observed[counted], s[counted], expected[counted]
    elif areas.periods is not None and (len(counted) < observed.size or np.isnan(observed).any()):
        dims = ("observed_cell",)
        model.add_coord(dims[0], counted.tolist())
        observed, s, expected = (x.ravel()[counted] for x in (observed, s, expected))
    family: Any
    if likelihood == "binomial":
        n = _data("trials", _trials(areas, counted).astype(np.int64).reshape(observed.shape), *dims)
        family, parameters = pm.Binomial, {"n": n, "logit_p": s + pm.math.logit(expected / n)}
    elif kappa is not None:
        family, parameters = pm.NegativeBinomial, {"mu": expected * pt.exp(s), "alpha": kappa**-2}
    elif likelihood == "zero_inflated_poisson":
        psi = priors.declare("psi", pm.Beta.dist(3, 1), 0, 1)
        family, parameters = pm.ZeroInflatedPoisson, {"psi": psi, "mu": expected * pt.exp(s)}
    else:
        family, parameters = pm.Poisson, {"mu": expected * pt.exp(s)}
    if not np.isnan(observed).any():
        family("y", **parameters, observed=observed.astype(np.int64), dims=dims)
        return
    low = _data("suppressed_low", areas.suppressed[..., 0].flat[counted], *dims)
    high = _data("suppressed_high", areas.suppressed[..., 1].flat[counted], *dims)
    dist = HiddenRV.wrap(family.dist(**parameters, shape=len(counted)), low, high)
    # PyMC would impute the NaN in an array. It leaves those in a constant alone.
    model.register_rv(dist, "y", observed=pt.constant(observed), dims=dims)
