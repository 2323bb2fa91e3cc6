"""The built-in disease mapping models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy import sparse, special

from pmcheck.data.areas import Areas
from pmcheck.errors import PmcheckError, name_some, require_choice
from pmcheck.models.car import CAR, Leroux, car_prior, edge_list, leroux_prior, require_graph
from pmcheck.models.icar import ScaledICAR, icar_prior
from pmcheck.models.priors import Priors
from pmcheck.models.record import Source, attach
from pmcheck.models.transforms import Prior, Shrunk

SPATIAL = ("car", "bym2", "icar", "leroux", "iid", "none")
LIKELIHOODS = ("poisson", "negative_binomial", "binomial", "zero_inflated_poisson")


def disease_model(
    areas: Areas,
    *,
    spatial: str = "car",
    likelihood: str = "poisson",
    priors: Mapping[str, Any] | str | None = None,
) -> pm.Model:
    """Declare a model for counts on a map.

    The default is the model of Li, Feng & Qiu (2017), equations 1-7, with their priors.

    Parameters
    ----------
    areas : Areas
        An area whose count is missing, or whose expected count is zero, stays in the map and
        out of the likelihood.
    spatial : {"car", "bym2", "icar", "leroux", "iid", "none"}
        The distribution of ``s``, the log relative risks, about ``alpha + x @ beta``.
    likelihood : {"poisson", "negative_binomial", "binomial", "zero_inflated_poisson"}
        The binomial takes its trials from ``areas.population``; ``s`` is then a log odds ratio.
    priors : dict or "stern_cressie", optional
        Unnamed PyMC distributions by parameter, such as ``{"tau": pm.HalfCauchy.dist(1)}``, or
        the flat priors of Stern & Cressie (2000). The manual lists parameters and defaults.

    Returns
    -------
    pymc.Model
        With ``alpha``, ``beta`` (if there are covariates), ``s``, ``y`` and the parameters of
        the chosen structure: ``tau2`` and ``phi`` for ``"car"``.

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
    chosen = Priors(priors, spatial)
    counted = np.flatnonzero(np.isfinite(areas.observed) & (areas.expected > 0))
    if len(counted) < 2:
        raise PmcheckError("Fewer than two areas have a count, so none can be left out.")
    estimate, information = np.zeros((2, len(areas)))
    estimate[counted], information[counted] = _own_estimates(areas, likelihood, counted)

    coords = {"area": areas.ids.tolist()}
    if len(areas.covariates.columns):
        coords["covariate"] = list(areas.covariates.columns)
    if len(counted) < len(areas):
        coords["observed_area"] = areas.ids[counted].tolist()
    with pm.Model(coords=coords, model=None) as model:
        expected = _data("expected", areas.expected, "area")
        x = pt.constant(areas.covariates.to_numpy(float))
        if "covariate" in coords:
            x = _data("x", x.data, "area", "covariate")
        if spatial not in ("iid", "none"):
            _data("edges", np.column_stack(edge_list(require_graph(areas.adjacency))))
        mean = chosen.regression(x, information + 0.5)
        s = _field(
            spatial, mean, expected, areas.adjacency, chosen, (estimate, information, counted)
        )
        _counts(likelihood, s, expected, areas, counted, chosen)
    chosen.finish()
    named = "custom" if chosen.given else "stern_cressie" if chosen.flat else "default"
    attach(model, Source(areas, spatial, likelihood, named, counted))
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
    n = areas.population[counted]
    bad = (n != np.round(n)) | (n < areas.observed[counted]) | (n <= areas.expected[counted])
    if bad.any():
        raise PmcheckError(
            'likelihood="binomial" needs a whole population, no smaller than the count and '
            f"larger than the expected count. Correct {name_some(areas.names[counted][bad])}."
        )
    return n


def _own_estimates(areas: Areas, likelihood: str, counted: NDArray) -> tuple[NDArray, NDArray]:
    """Give the s that each count suggests by itself, and its precision."""
    y, expected = areas.observed[counted] + 0.5, areas.expected[counted]
    if likelihood != "binomial":
        return np.log(y / expected), y
    n = _trials(areas, counted)
    return special.logit(y / (n + 1)) - special.logit(expected / n), y * (1 - y / (n + 1))


def _normal_prior(mu: Any, sigma: Any) -> Prior:
    return Prior(mu, 1 / sigma**2)


def _field(
    spatial: str,
    mean: TensorVariable,
    expected: TensorVariable,
    graph: sparse.csr_array,
    priors: Priors,
    hints: tuple[NDArray, NDArray, NDArray],
) -> TensorVariable:
    def add(distribution: Any, prior: Any, *parameters: Any) -> TensorVariable:
        return distribution("s", *parameters, dims="area", default_transform=Shrunk(prior, *hints))

    if spatial == "none":
        return pm.Deterministic("s", mean, dims="area")
    if spatial == "car":
        low, high = CAR.bounds(graph)
        phi = priors.declare("phi", pm.Uniform.dist(0 if priors.flat else low, high), low, high)
        # The variance is tau2 / expected, so an area with none borrows the smallest there is.
        positive = np.maximum(expected.data, expected.data[expected.data > 0].min())
        return add(CAR, car_prior, mean, priors.variance(), phi, graph, positive)
    sigma = priors.declare("sigma", pm.HalfNormal.dist(1), 0)
    if spatial == "iid":
        return add(pm.Normal, _normal_prior, mean, sigma)
    if spatial == "icar":
        return add(ScaledICAR, icar_prior, mean, sigma, graph)
    rho = priors.declare("rho", pm.Beta.dist(1, 1), 0, 1)
    if spatial == "leroux":
        return add(Leroux, leroux_prior, mean, sigma**2, rho, graph)
    structured = sigma * pt.sqrt(rho) * ScaledICAR("u", 0.0, 1.0, graph, dims="area")
    return add(pm.Normal, _normal_prior, mean + structured, sigma * pt.sqrt(1 - rho))


def _counts(
    likelihood: str,
    s: TensorVariable,
    expected: TensorVariable,
    areas: Areas,
    counted: NDArray,
    priors: Priors,
) -> None:
    options = {"observed": areas.observed[counted].astype(np.int64), "dims": "area"}
    if len(counted) < len(areas):
        s, expected, options["dims"] = s[counted], expected[counted], "observed_area"
    if likelihood == "binomial":
        n = _data("trials", _trials(areas, counted).astype(np.int64), options["dims"])
        pm.Binomial("y", n, logit_p=s + pm.math.logit(expected / n), **options)
    elif likelihood == "negative_binomial":
        kappa = priors.declare("kappa", pm.HalfNormal.dist(1), 0)
        pm.NegativeBinomial("y", mu=expected * pt.exp(s), alpha=kappa**-2, **options)
    elif likelihood == "zero_inflated_poisson":
        psi = priors.declare("psi", pm.Beta.dist(3, 1), 0, 1)
        pm.ZeroInflatedPoisson("y", psi, expected * pt.exp(s), **options)
    else:
        pm.Poisson("y", expected * pt.exp(s), **options)
