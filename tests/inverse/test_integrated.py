import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pmcheck import PmcheckError, PmcheckWarning, inverse_crossval
from pmcheck.inverse.integrated import TOLERANCE
from tests.draws import as_idata
from tests.inverse.problems import Bimodal, Linear, Poisson, assert_within_error, fitted, run


def test_poisson_matches_the_beta_prime():
    problem = Poisson()
    group, exact = run(problem.fit(), problem), problem.exact
    np.testing.assert_allclose(group["pvalue"], problem.pvalue, atol=0.01)
    assert_within_error(group, problem.pvalue, 1e-4)
    for name, level in [("lower", 0.025), ("median", 0.5), ("upper", 0.975)]:
        np.testing.assert_allclose(exact.cdf(group[name]), level, atol=0.01)
    # With 4000 draws, E(1/θ) has a relative error of about 0.15 / 60.
    np.testing.assert_allclose(group["mean"], exact.mean(), rtol=0.01)
    rmse = np.sqrt(np.mean((exact.mean() - problem.x) ** 2))
    assert float(group["rmse"]) == pytest.approx(rmse, rel=0.02)
    assert group["coverage"] == np.mean(np.abs(problem.pvalue - 0.5) < 0.475)
    for levels in exact.cdf(group["samples"].values.T).T:
        assert stats.kstest(levels, "uniform").statistic < 0.01
    assert group["reliable"].all() and not group["extreme"].any()


@pytest.mark.filterwarnings("ignore:The results in")  # Pareto k is noisy with so few draws
def test_the_stated_error_is_the_spread_over_fits():
    problem = Poisson()
    runs = [run(problem.fit(400, seed), problem) for seed in range(20)]
    errors = np.array([(g["pvalue"].values - problem.pvalue) / g["mcse"].values for g in runs])
    # The cases share their draws, so there are about 20 independent errors.
    low, high = stats.chi(20).ppf([0.001, 0.999]) / 20**0.5
    assert low < np.sqrt(np.mean(errors**2)) < high


def test_both_modes_have_the_weights_of_a_dense_grid():
    problem = Bimodal()
    group = run(problem.fit(), problem)
    for case in (1, 2, 10):
        truth, left_of_valley, right_of_valley = problem.above(case, [problem.x[case], -0.3, 0.3])
        assert 0.2 < right_of_valley < 0.8 and left_of_valley - right_of_valley < 1e-3
        assert_within_error(group.isel(case=case), truth, TOLERANCE)
        assert (group["samples"][case] > 0).mean() == pytest.approx(right_of_valley, abs=TOLERANCE)


def test_two_modes_far_narrower_than_the_first_grid():
    x = np.linspace(0.7, 3, 6)
    problem = Poisson()
    with pm.Model() as problem.model:
        pm.Normal("y", pm.Data("x", x) ** 2 + pm.Normal("shift", 0, 1e-5), 0.01, observed=x**2)
    idata = fitted(shift=np.random.default_rng(0).normal(0, 1e-5, 400))
    group = run(idata, problem, prior=pm.Normal.dist(0.5, 2))
    right = stats.norm.pdf(x, 0.5, 2) / (stats.norm.pdf(x, 0.5, 2) + stats.norm.pdf(-x, 0.5, 2))
    np.testing.assert_allclose((group["samples"] > 0).mean("sample"), right, atol=TOLERANCE)


def test_two_components_and_a_vector_response():
    problem = Linear()
    group = run(problem.fit(), problem)
    assert group["samples"].dims == ("site", "climate", "sample")
    assert_within_error(group, problem.exact.sf(problem.x), TOLERANCE)
    # One Monte Carlo error of the offset is 0.2 / 30, and the samples' own is 1 / sqrt(4000).
    np.testing.assert_allclose(group["mean"], problem.exact.mean(), atol=0.03)
    np.testing.assert_allclose(group["samples"].std("sample"), problem.exact.std(), rtol=0.06)
    assert group["coverage"].dims == ("climate",)


def brute_force(problem, grid, prior):
    """Weigh each x by the prior, with θ integrated out by hand (the paper's section 2)."""
    others = (problem.x.sum() - problem.x)[:, None]
    mass = prior * grid ** problem.y[:, None] / (1 + grid / others) ** (problem.y.sum() + 1)
    return mass / mass.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (pm.HalfCauchy.dist(1), stats.halfcauchy.pdf),
        (pm.Uniform.dist(0.5, 2.5), stats.uniform(0.5, 2).pdf),
        (
            pm.Truncated.dist(pm.Normal.dist(1, 1), upper=3),
            lambda x: stats.norm.pdf(x, 1) * (x < 3),
        ),
        (pm.Normal.dist(1, 2), stats.norm(1, 2).pdf),
        (
            pm.Mixture.dist([0.3, 0.7], pm.LogNormal.dist([0, 1], 0.2)),
            lambda x: 0.3 * stats.lognorm.pdf(x, 0.2) + 0.7 * stats.lognorm.pdf(x, 0.2, 0, np.e),
        ),
    ],
    ids=["cauchy", "uniform", "truncated", "normal", "mixture"],
)
def test_priors(prior, density):
    problem, grid = Poisson(), np.arange(0.0001, 20, 0.0002)
    exact = (brute_force(problem, grid, density(grid)) * (grid > problem.x[:, None])).sum(axis=1)
    assert_within_error(run(problem.fit(1000), problem, prior=prior), exact, TOLERANCE)


@pytest.mark.parametrize("dtype", [int, float])
def test_a_discrete_prior_is_summed_over(dtype):
    problem, grid = Poisson(), np.arange(1.0, 200)
    problem.x = np.array([1, 2, 3, 1, 2, 2, 1, 4, 1, 2], dtype)
    with pm.Model() as problem.model:
        pm.Poisson("y", pm.HalfFlat("theta") * pm.Data("x", problem.x), observed=problem.y)
    mass = brute_force(problem, grid, stats.geom.pmf(grid, 0.3))
    group = run(problem.fit(), problem, prior=pm.Geometric.dist(0.3))
    assert_within_error(group, (mass * (grid > problem.x[:, None])).sum(axis=1), 1e-5)
    np.testing.assert_allclose(group["mean"], mass @ grid, rtol=0.01)
    np.testing.assert_allclose((group["samples"] == 1).mean("sample"), mass[:, 0], atol=0.01)


def test_a_class_that_indexes_the_parameters():
    problem, x, y = Poisson(), np.array([0, 1, 2, 1]), np.array([0.2, 0.4, 1.5, 1.9])
    with pm.Model() as problem.model:
        means = pm.Normal("means", np.arange(3), 1e-6)
        pm.Normal("y", means[pm.Data("x", x)], observed=y)
    idata = fitted(means=np.random.default_rng(0).normal(np.arange(3), 1e-6, (400, 3)))
    group = run(idata, problem, prior=pm.Categorical.dist([0.2, 0.3, 0.5]))
    mass = [0.2, 0.3, 0.5] * stats.norm.pdf(y[:, None], np.arange(3))
    exact = (mass * (np.arange(3) > x[:, None])).sum(axis=1) / mass.sum(axis=1)
    np.testing.assert_allclose(group["pvalue"], exact, atol=1e-5)


def test_an_x_that_makes_a_parameter_invalid_has_no_mass():
    """At a count of zero, the formula for a Poisson density is finite for a negative mean."""
    problem, grid = Poisson(), np.arange(0.0001, 20, 0.0002)
    problem.y[0] = 0
    with pm.Model() as problem.model:
        pm.Poisson("y", pm.HalfFlat("theta") * pm.Data("x", problem.x), observed=problem.y)
    group = run(problem.fit(1000), problem, prior=pm.Normal.dist(1, 2))
    mass = brute_force(problem, grid, stats.norm.pdf(grid, 1, 2))
    assert_within_error(group, (mass * (grid > problem.x[:, None])).sum(axis=1), TOLERANCE)
    assert group["lower"][0] > 0


def test_a_latent_value_between_x_and_y():
    problem, x = Poisson(), np.linspace(-1, 1, 6)
    y = x + np.random.default_rng(1).normal(size=6)
    with pm.Model() as problem.model:
        pm.Normal("y", pm.Normal("s", pm.Data("x", x), 1), 0.5, observed=y)
    idata = fitted(s=np.random.default_rng(0).normal((x + 4 * y) / 5, 0.2**0.5, (4000, 6)))
    exact = stats.norm(y / 2.25, (1.25 / 2.25) ** 0.5).sf(x)
    assert_within_error(run(idata, problem, prior=pm.Normal.dist()), exact, 1e-4)


def test_a_graph_that_cannot_be_cut_to_one_case_gives_the_same():
    problem, order = Poisson(), np.random.default_rng(0).permutation(10)
    expected = run(problem.fit(400), problem)
    with pm.Model() as problem.model:
        x = pt.as_tensor(pm.Data("x", problem.x))[order][order.argsort()]
        pm.Poisson("y", pm.HalfFlat("theta") * x, observed=problem.y)
    np.testing.assert_allclose(run(problem.fit(400), problem)["pvalue"], expected["pvalue"])


def test_an_influential_case_is_flagged():
    problem = Poisson(influential=True)
    with pytest.warns(PmcheckWarning, match="1 of 10 cases. Pareto k is too high: b"):
        group = run(problem.fit(), problem)
    assert group["pareto_k"][1] > 0.7
    assert group["extreme"].values.nonzero()[0].tolist() == [1]


@pytest.mark.usefixtures("any_draws")
def test_an_improper_posterior_is_refused():
    problem = Bimodal()
    with pm.Model() as problem.model:
        pm.Normal("y", pt.tanh(pm.Data("x", problem.x)) + pm.Normal("optimum"), observed=problem.x)
    with pytest.raises(PmcheckError, match="improper"):
        run(problem.fit(), problem, prior=pm.Flat.dist())


def test_a_case_that_bounds_a_parameter_is_unreliable():
    x, errors = np.linspace(1, 3, 8), np.array([0.9, *np.linspace(-0.1, 0.1, 7)])
    with pm.Model() as model:
        half, data = pm.Pareto("half", 1, 0.05), pm.Data("x", x)
        pm.Uniform("y", data - half, data + half, observed=x + errors)
    idata = as_idata({"half": 0.9 * (1 + np.random.default_rng(0).pareto(9, 400))})
    with pytest.warns(PmcheckWarning, match="rules out values of a parameter"):
        inverse_crossval(idata, model=model, predictor="x", prior=pm.Flat.dist())
    assert idata["inverse_integrated"]["reason"].values[0] == "rules out parameters"
