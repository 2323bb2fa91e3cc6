import dataclasses

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats
from scipy.sparse import csgraph

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.models.icar import LEVEL_SD, ScaledICAR
from pmcheck.models.record import source_of
from tests.maps import random_map

RNG = np.random.default_rng(0)
# Two components and two islands
W = linalg.block_diag(random_map(7, islands=2).toarray(), random_map(4, seed=1).toarray())
AREAS = pmcheck.Areas(
    ids=list("abcdefghijk"),
    observed=RNG.poisson(6, 11),
    expected=RNG.uniform(2, 9, 11),
    adjacency=W,
    covariates={"x": RNG.normal(50, 9, 11), "z": RNG.normal(size=11)},
    population=np.full(11, 400),
)
POINT = {
    "alpha": 0.2,
    "beta": np.array([-0.01, 0.3]),
    "tau2": 1.3,
    "phi": 0.11,
    "sigma": 0.7,
    "rho": 0.6,
}
POINT |= {"s": RNG.normal(size=11), "u": RNG.normal(size=11), "kappa": 0.5, "psi": 0.8, "tau": 1.1}
MEAN, LAPLACIAN = 0.2 + AREAS.covariates.to_numpy() @ POINT["beta"], csgraph.laplacian(W)
PYTHON = pytensor.compile.Mode("py", None)


def densities(model):
    """Each factor's log density at POINT, from PyMC's own evaluation of the graph."""
    graph = graph_of(model)
    values = {value: np.asarray(POINT[value.name], float) for value in graph.values.values()}
    return {
        f.name: float(term.sum().eval(values, mode=PYTHON, on_unused_input="ignore"))
        for f, term in graph.log_densities.items()
    }


def car_covariance(tau2, phi):
    """Equation 2 as printed: (I - phi C)^-1 M tau2."""
    e = AREAS.expected
    return np.linalg.inv(np.eye(11) - phi * W * np.sqrt(e / e[:, None])) @ np.diag(1 / e) * tau2


def icar_covariance():
    result, part = np.eye(11), csgraph.connected_components(W)[1]
    for inside in (np.flatnonzero(part == k) for k in np.unique(part)):
        if len(inside) > 1:
            block = np.linalg.pinv(LAPLACIAN[np.ix_(inside, inside)], rcond=1e-9)
            result[np.ix_(inside, inside)] = block / stats.gmean(
                np.diag(block)
            ) + LEVEL_SD**2 / len(inside)
    return result


def test_the_default_is_equations_1_to_7():
    low, high = 1 / np.linalg.eigvalsh(W)[[0, -1]]
    assert pmcheck.CAR.bounds(W) == pytest.approx((low, high))
    assert densities(pmcheck.disease_model(AREAS)) == pytest.approx(
        {
            "y": stats.poisson.logpmf(AREAS.observed, AREAS.expected * np.exp(POINT["s"])).sum(),
            "s": stats.multivariate_normal.logpdf(POINT["s"], MEAN, car_covariance(1.3, 0.11)),
            "alpha": stats.norm.logpdf(0.2, 0, 1000),
            "beta": stats.norm.logpdf(POINT["beta"], 0, 1000).sum(),
            "tau2": stats.invgamma.logpdf(1.3, 0.5, scale=0.0005),
            "phi": -np.log(high - low),
        }
    )


@pytest.mark.parametrize(
    ("spatial", "mean", "covariance"),
    [
        ("iid", MEAN, 0.49 * np.eye(11)),
        ("leroux", MEAN, 0.49 * np.linalg.inv(0.6 * LAPLACIAN + 0.4 * np.eye(11))),
        ("icar", MEAN, 0.49 * icar_covariance()),
        ("bym2", MEAN + 0.7 * np.sqrt(0.6) * POINT["u"], 0.49 * 0.4 * np.eye(11)),
    ],
)
def test_other_fields(spatial, mean, covariance):
    found = densities(pmcheck.disease_model(AREAS, spatial=spatial))
    assert found["s"] == pytest.approx(
        stats.multivariate_normal.logpdf(POINT["s"], mean, covariance)
    )
    if spatial == "bym2":
        assert found["u"] == pytest.approx(
            stats.multivariate_normal.logpdf(POINT["u"], cov=icar_covariance())
        )


def test_other_likelihoods():
    y, mean = AREAS.observed, AREAS.expected * np.exp(MEAN)
    expected = {
        "negative_binomial": stats.nbinom.logpmf(y, 4, 4 / (4 + mean)),
        "binomial": stats.binom.logpmf(
            y, 400, special.expit(special.logit(AREAS.expected / 400) + MEAN)
        ),
        "zero_inflated_poisson": np.log(0.8 * stats.poisson.pmf(y, mean) + 0.2 * (y == 0)),
    }
    for likelihood, terms in expected.items():
        model = pmcheck.disease_model(AREAS, spatial="none", likelihood=likelihood)
        assert densities(model)["y"] == pytest.approx(terms.sum())


@pytest.mark.parametrize(
    ("dist", "covariance"),
    [
        (
            lambda: pmcheck.CAR.dist(MEAN, 1.3, 0.2, W, AREAS.expected, size=1500),
            car_covariance(1.3, 0.2),
        ),
        (lambda: ScaledICAR.dist(MEAN, 0.7, AREAS.adjacency, size=1500), 0.49 * icar_covariance()),
    ],
)
def test_draws_have_the_right_covariance(dist, covariance):
    draws = pm.draw(dist(), random_seed=1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - MEAN).T)
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(11), atol=4.5 * np.sqrt(2 / 1500))


def test_the_car_takes_a_batch_in_a_users_model():
    values, phi = RNG.normal(size=(2, 11)), np.array([0.0, 0.2])
    got = pm.logp(pmcheck.CAR.dist(1.0, 0.5, phi, W, AREAS.expected), values).eval(mode=PYTHON)
    expected = [
        stats.multivariate_normal.logpdf(v, np.ones(11), car_covariance(0.5, p))
        for v, p in zip(values, phi, strict=True)
    ]
    np.testing.assert_allclose(got, expected)


@pytest.mark.parametrize(
    ("spatial", "name"),
    [("car", "s"), ("bym2", "s"), ("bym2", "u"), ("icar", "s"), ("leroux", "s"), ("car", "beta")],
)
def test_transforms_invert_and_report_their_jacobian(spatial, name):
    model = pmcheck.disease_model(AREAS, spatial=spatial)
    graph, transform = graph_of(model), model.rvs_to_transforms[model[name]]
    inputs, u = graph.dists[model[name]].owner.inputs, pt.vector()
    value, size = transform.backward(u, *inputs), POINT[name].size
    draws = {v: np.asarray(POINT[v.name], float)[None] for v in graph.values.values()}
    draws[u] = np.vstack([np.zeros(size), np.eye(size)])
    outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(u, *inputs)]
    values, back, jacobian = Program(outputs, draws)(draws)
    np.testing.assert_allclose(back, draws[u], atol=1e-10)
    assert jacobian[0] == pytest.approx(np.linalg.slogdet(values[1:] - values[0])[1])


@pytest.mark.parametrize(
    ("spatial", "covariance"),
    [
        ("icar", 0.49 * icar_covariance()),
        ("leroux", 0.49 * np.linalg.inv(0.6 * LAPLACIAN + 0.4 * np.eye(11))),
    ],
)
def test_a_factored_field_is_standardised_by_its_approximate_posterior(spatial, covariance):
    model = pmcheck.disease_model(AREAS, spatial=spatial)
    graph, transform, z = graph_of(model), model.rvs_to_transforms[model["s"]], pt.vector()
    draws = {v: np.asarray(POINT[v.name], float)[None] for v in graph.values.values()}
    draws[z] = np.vstack([np.zeros(11), np.eye(11)])
    value = transform.backward(z, *graph.dists[model["s"]].owner.inputs)
    centre, *moved = Program([value], draws)(draws)[0]
    information, estimate = transform.information, transform.estimate
    exact = np.linalg.inv(np.linalg.inv(covariance) + np.diag(information))
    root = moved - centre
    np.testing.assert_allclose(centre, MEAN + exact @ (information * (estimate - MEAN)), atol=1e-7)
    np.testing.assert_allclose(root.T @ root, exact, atol=1e-7)


@pytest.mark.parametrize(("population", "expected"), [(0, 0), (400, 0)])
def test_an_area_without_a_rate_of_its_own_has_a_binomial_risk(population, expected):
    areas = dataclasses.replace(
        AREAS,
        observed=np.r_[0, AREAS.observed[1:]],
        expected=np.r_[expected, np.full(10, 8.0)],
        population=np.r_[population, np.full(10, 400)],
    )
    source = source_of(pmcheck.disease_model(areas, spatial="iid", likelihood="binomial"))
    odds = 3 * 8 / 392
    np.testing.assert_allclose(source.relative_risk(np.full(11, np.log(3))), odds / (1 + odds) * 50)


@pytest.mark.parametrize("spatial", ["car", "leroux"])
def test_a_refit_does_not_lean_on_the_count_that_it_lacks(spatial):
    def held_out_backward(count):
        model = pmcheck.disease_model(
            dataclasses.replace(AREAS, observed=np.r_[count, AREAS.observed[1:]]), spatial=spatial
        )
        graph, transform = graph_of(model), model.rvs_to_transforms[model["s"]]
        transform = transform.keeping(pt.as_tensor(np.r_[0.0, np.ones(10)]))
        draws = {v: np.asarray(POINT[v.name], float)[None] for v in graph.values.values()}
        return Program(
            [transform.backward(pt.as_tensor(POINT["u"]), *graph.dists[model["s"]].owner.inputs)],
            draws,
        )(draws)[0]

    np.testing.assert_allclose(held_out_backward(0), held_out_backward(5000))


def test_priors_can_be_replaced_and_reused():
    priors = {
        "tau": pm.HalfCauchy.dist(2),
        "beta": pm.Laplace.dist(0, 1),
        "alpha": pm.StudentT.dist(3),
    }
    for _ in range(2):
        model = pmcheck.disease_model(AREAS, priors=priors)
        found = densities(model)
        assert found["tau"] == pytest.approx(stats.halfcauchy.logpdf(1.1, scale=2))
        assert found["beta"] == pytest.approx(stats.laplace.logpdf(POINT["beta"]).sum())
        assert found["alpha"] == pytest.approx(stats.t.logpdf(0.2, 3))
        assert found["s"] == pytest.approx(
            stats.multivariate_normal.logpdf(POINT["s"], MEAN, car_covariance(1.21, 0.11))
        )
        assert "tau2" in model.named_vars


def test_a_prior_beyond_the_range_is_truncated_aloud():
    low, high = pmcheck.CAR.bounds(W)
    with pytest.warns(PmcheckWarning, match="phi is truncated"):
        model = pmcheck.disease_model(AREAS, priors={"phi": pm.Normal.dist(0, 0.2)})
    assert densities(model)["phi"] == pytest.approx(
        stats.truncnorm.logpdf(0.11, low / 0.2, high / 0.2, 0, 0.2)
    )


def test_stern_cressie_priors_are_equation_6():
    found = densities(pmcheck.disease_model(AREAS, priors="stern_cressie"))
    assert found["alpha"] == found["beta"] == found["tau2"] == 0
    assert found["tau2_prior"] == pytest.approx(-0.01 / 1.3)
    assert found["phi"] == pytest.approx(np.log(np.linalg.eigvalsh(W)[-1]))


def test_missing_counts_leave_the_likelihood_only():
    areas = dataclasses.replace(AREAS, observed=np.r_[np.nan, AREAS.observed[1:]])
    whole, found = densities(pmcheck.disease_model(AREAS)), densities(pmcheck.disease_model(areas))
    dropped = stats.poisson.logpmf(AREAS.observed[0], AREAS.expected[0] * np.exp(POINT["s"][0]))
    assert found == pytest.approx(whole | {"y": whole["y"] - dropped})


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"spatial": "bym"}, "Choose from 'car', 'bym2'"),
        ({}, {"priors": {"sigma": pm.HalfNormal.dist()}}, "names sigma, which this model lacks"),
        ({}, {"priors": {"tau2": 1.0}}, "not an unnamed PyMC distribution"),
        ({}, {"priors": {"beta": pm.Normal.dist(np.zeros(3))}}, "has shape"),
        ({}, {"priors": "stern_cressie", "spatial": "iid"}, "no prior for spatial='iid'"),
        ({"adjacency": 0 * W}, {}, 'No area has a neighbour.*spatial="iid"'),
        ({"population": None}, {"likelihood": "binomial"}, "number of trials"),
        ({"population": np.r_[1, np.full(10, 400)]}, {"likelihood": "binomial"}, "Correct a"),
    ],
)
def test_errors(changes, options, message):
    with pytest.raises(PmcheckError, match=message):
        pmcheck.disease_model(dataclasses.replace(AREAS, **changes), **options)


def test_a_map_with_no_cases_is_remarked_on():
    empty = dataclasses.replace(AREAS, observed=np.zeros(11))
    with pytest.warns(PmcheckWarning, match="Every count is zero"):
        pmcheck.disease_model(empty, spatial="none")
