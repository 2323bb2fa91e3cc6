import numpy as np
import pymc as pm
import pytest
from scipy import linalg, sparse, stats
from scipy.sparse import csgraph

import pmcheck
from pmcheck.graph.posterior import Posterior
from pmcheck.latent.find import find_conditional
from pmcheck.latent.gaussian import dense, search
from pmcheck.latent.gaussian.sparse import OwnElements
from pmcheck.likelihood.joint import JointDensity
from tests.draws import as_idata, assert_within_error, iis
from tests.latent.structures import GROUP, SHARED, STRUCTURES, Exact, N, X, stacked
from tests.maps import random_map


def derived(model, draws):
    """Give the mean and sd of each predictor's conditional, at the given draws."""
    posterior = Posterior(as_idata(draws, chains=1), model)
    conditional = find_conditional(JointDensity(posterior.graph, posterior.reference, None))[0]
    shifts = conditional.at(posterior.take(np.arange(posterior.total)))
    return shifts.predictor + shifts.mean, shifts.sd


def by_linear_algebra(value, mean, covariance):
    precision = np.linalg.inv(covariance)
    return value - precision @ (value - mean) / np.diag(precision), np.diag(precision) ** -0.5


@pytest.mark.parametrize("name", STRUCTURES)
def test_conditional_equals_dense_linear_algebra(name):
    structure = STRUCTURES[name]
    exact = Exact(structure, draws=40)
    means, sds = derived(exact.model, exact.draws)
    for row, sigma in enumerate(exact.draws["sigma"]):
        parts = structure.dense(sigma)
        predictor = stacked(parts)[2] @ exact.x[row]
        moved = {key: parts[key] for key in structure.moved or parts}
        mean, covariance, loadings = stacked(moved)
        own = loadings @ np.concatenate([np.ravel(exact.draws[key][row]) for key in moved])
        centre, sd = by_linear_algebra(own, loadings @ mean, loadings @ covariance @ loadings.T)
        np.testing.assert_allclose(means[row], predictor - own + centre, atol=1e-8, rtol=0)
        np.testing.assert_allclose(sds[row], sd, rtol=1e-8)


@pytest.mark.parametrize("name", [*STRUCTURES, *SHARED])
def test_iis_equals_the_closed_form(name):
    exact = Exact((STRUCTURES | SHARED)[name])
    group = iis(as_idata(exact.draws), exact.model)
    assert_within_error(group, [exact.pvalue(out) for out in np.eye(len(exact.y), dtype=bool)])


@pytest.mark.parametrize("name", ["indexed", "indexed BYM, crossed"])
def test_whole_groups(name):
    exact = Exact(SHARED[name])
    group = iis(as_idata(exact.draws), exact.model, groups=[f"hospital {k}" for k in GROUP])
    assert_within_error(group, [exact.pvalue(k == GROUP) for k in range(N)], least=0.7)
    assert group["group"].values[3] == "hospital 3"
    np.testing.assert_allclose(group["observed"], np.bincount(GROUP, exact.y))


@pytest.mark.usefixtures("any_draws")
def test_fixed_hyperparameters_and_independent_effects_need_no_weights():
    exact = Exact(STRUCTURES["centred"], grid=np.array([0.8]), draws=200)
    group = iis(as_idata(exact.draws), exact.model)
    predictive = stats.norm(X, np.hypot(0.8, exact.NOISE))
    np.testing.assert_allclose(group["pvalue"], predictive.sf(exact.y), rtol=1e-9)
    np.testing.assert_allclose(group["elpd"], predictive.logpdf(exact.y), rtol=1e-9)
    assert group["reliable"].all() and (group["p_equal"] == 0).all()


@pytest.mark.parametrize("name", ["BYM2", "ICAR and intercept", "summed walk", "zero sum"])
def test_moves_from_reference_draws_are_still_exact(monkeypatch, name):
    monkeypatch.setattr(dense, "EACH_DRAW_LIMIT", 0)
    exact = Exact(STRUCTURES[name])
    group = iis(as_idata(exact.draws), exact.model)
    assert_within_error(group, [exact.pvalue(out) for out in np.eye(N, dtype=bool)])


def test_large_maps_integrate_each_areas_own_elements(monkeypatch):
    monkeypatch.setattr(search, "PREFERRED_LIMIT", 0)
    exact = Exact(STRUCTURES["BYM"])
    group = iis(as_idata(exact.draws), exact.model)
    assert "own element of u and v" in group.attrs["integrated"]
    assert_within_error(group, [exact.pvalue(out) for out in np.eye(N, dtype=bool)], least=0.6)


def map_of(n, rng):
    return pmcheck.Areas(
        ids=np.arange(n),
        observed=rng.poisson(5, n),
        expected=rng.uniform(1, 9, n),
        adjacency=random_map(n, islands=2),
        covariates={"x": rng.normal(size=n)},
    )


def test_the_papers_conditional_is_equation_3():
    rng = np.random.default_rng(0)
    areas = map_of(400, rng)  # large enough for the precision to be probed by colours
    draws = {
        "alpha": rng.normal(size=30),
        "beta": rng.normal(size=(30, 1)),
        "s": rng.normal(size=(30, 400)),
    }
    draws |= {"tau2": rng.uniform(0.1, 3, 30), "phi": rng.uniform(-0.1, 0.15, 30)}
    means, sds = derived(pmcheck.disease_model(areas), draws)
    mu = draws["alpha"][:, None] + draws["beta"] * areas.covariates["x"].values
    c = areas.adjacency.toarray() * np.sqrt(areas.expected / areas.expected[:, None])
    np.testing.assert_allclose(
        means, mu + draws["phi"][:, None] * ((draws["s"] - mu) @ c.T), atol=1e-8, rtol=0
    )
    np.testing.assert_allclose(sds**2, draws["tau2"][:, None] / areas.expected, rtol=1e-8)


@pytest.mark.usefixtures("any_draws")
def test_a_posterior_need_not_name_the_areas_dimension():
    rng = np.random.default_rng(0)
    draws = {"alpha": rng.normal(size=40), "beta": rng.normal(size=(40, 1))}
    draws |= {"sigma": np.ones(40), "s": rng.normal(size=(40, 20))}
    model = pmcheck.disease_model(map_of(20, rng), spatial="iid")
    with pytest.warns(pmcheck.PmcheckWarning, match="cannot be trusted"):
        idata = pmcheck.compute_pvalues(as_idata(draws), model=model)
    np.testing.assert_allclose(pmcheck.summary(idata)["relative_risk"], np.exp(draws["s"]).mean(0))


def test_a_term_on_each_components_sum_needs_no_probe_for_each_area(monkeypatch):
    rng, maps = np.random.default_rng(0), [random_map(900), random_map(500, seed=1)]
    blocks = []
    for graph in maps:
        laplacian = csgraph.laplacian(graph).toarray()
        scale = np.exp(np.log(np.diag(np.linalg.pinv(laplacian, rcond=1e-9))).mean())
        blocks.append(scale * laplacian + 1 / (0.3**2 * len(laplacian)))
    precision = linalg.block_diag(*blocks, np.eye(2))
    adjacency = sparse.block_diag([*maps, np.zeros((2, 2))], format="csr")
    areas = pmcheck.Areas(np.arange(1402), rng.poisson(5, 1402), np.full(1402, 5.0), adjacency)
    draws = {"alpha": rng.normal(size=4), "sigma": rng.uniform(0.2, 1, 4)}
    draws["s"] = rng.normal(size=(4, 1402))
    probes, local = [], OwnElements._local

    def counted(self, draws, weights, gradient):
        probes.append(len(weights))
        return local(self, draws, weights, gradient)

    monkeypatch.setattr(OwnElements, "_local", counted)
    means, sds = derived(pmcheck.disease_model(areas, spatial="icar"), draws)
    pull = (draws["s"] - draws["alpha"][:, None]) @ precision / np.diag(precision)
    np.testing.assert_allclose(means, draws["s"] - pull, atol=1e-8, rtol=0)
    np.testing.assert_allclose(sds, draws["sigma"][:, None] / np.diag(precision) ** 0.5, rtol=1e-8)
    assert sum(probes) < 500  # the size of the smaller component


def test_a_field_that_acts_through_the_prior_is_integrated_too():
    rng = np.random.default_rng(1)
    w = random_map(15).toarray()
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        u = pm.CAR("u", mu=np.zeros(15), W=w, alpha=0.7, tau=1.0)
        pm.Poisson("y", pm.math.exp(pm.Normal("s", u, sigma)), observed=rng.poisson(2, 15))
    draws = {
        "sigma": rng.uniform(0.2, 1, 9),
        "u": rng.normal(size=(9, 15)),
        "s": rng.normal(size=(9, 15)),
    }
    means, sds = derived(model, draws)
    for row, sigma in enumerate(draws["sigma"]):
        covariance = np.linalg.inv(np.diag(w.sum(axis=1)) - 0.7 * w) + sigma**2 * np.eye(15)
        np.testing.assert_allclose(
            [means[row], sds[row]], by_linear_algebra(draws["s"][row], 0, covariance), atol=1e-8
        )
