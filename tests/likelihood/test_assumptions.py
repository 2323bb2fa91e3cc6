"""What is assumed of a likelihood is checked: its total, its atoms, its support, its one entry."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups
from tests.draws import as_idata, assert_within_error, iis

pytestmark = pytest.mark.usefixtures("any_draws")
RNG = np.random.default_rng(0)
RATES = RNG.uniform(1.9, 2.1, 400)
COUNTS = np.array([1, 2, 3, 1, 4, 2])


def averaged(declare, method="posterior", **options):
    """Give a method's group for a likelihood of one parameter, whose draws are `RATES`."""
    with pm.Model() as model:
        declare(pm.HalfNormal("rate"))
    idata = as_idata({"rate": RATES})
    pmcheck.compute_pvalues(idata, model=model, methods=method, **options)
    return groups.get(idata, f"pvalues_{method}")


def poisson_logp(y, rate):
    return pm.logp(pm.Poisson.dist(rate), y)


def poisson_logcdf(y, rate):
    return pt.log(pt.gammaincc(y + 1, rate))


@pytest.mark.parametrize("logcdf", [poisson_logcdf, None])
def test_counts_are_discrete_whatever_their_dtype(logcdf):
    group = averaged(
        lambda rate: pm.CustomDist("y", rate, logp=poisson_logp, logcdf=logcdf, observed=COUNTS)
    )
    law = stats.poisson(RATES[:, None])
    np.testing.assert_allclose(group["pvalue"], (law.sf(COUNTS) + law.pmf(COUNTS) / 2).mean(0))


@pytest.mark.parametrize(
    "declare",
    [
        lambda rate: pm.Logistic("y", rate, 300, observed=COUNTS),
        lambda rate: pm.Uniform("y", -5, 5 * rate, observed=COUNTS),
        lambda rate: pm.LogNormal("y", 8 * rate, 1, observed=5e6 * COUNTS),
    ],
)
def test_whole_numbers_from_a_density_stay_continuous(declare):
    group = averaged(declare)
    assert not group.attrs["discrete"] and (group["p_equal"] == 0).all()


@pytest.mark.parametrize(
    "declare",
    [
        lambda r: pm.CustomDist(
            "y", r, logp=lambda y, r: 2 * poisson_logp(y, r), observed=COUNTS, dtype="int64"
        ),
        lambda r: pm.CustomDist(
            "y",
            r,
            logp=lambda y, r: 0.5 * poisson_logp(y, r),
            logcdf=poisson_logcdf,
            observed=COUNTS,
            dtype="int64",
        ),
        lambda r: pm.CustomDist(
            "y",
            r,
            logp=lambda y, r: -r * y,
            logcdf=lambda y, r: pt.log1mexp(-r * y),
            observed=COUNTS / 3,
        ),
        lambda r: pm.Poisson("y", r, observed=COUNTS, total_size=60),
    ],
    ids=["weighted", "tempered with a logcdf", "no constant", "total_size"],
)
def test_what_is_no_distribution_is_refused(declare):
    with pytest.raises(PmcheckError, match="not a probability"):
        averaged(declare)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_mass_at_each_bound_is_p_equal(precision):
    y = np.array([0, 1.5, 3], precision)
    with pytensor.config.change_flags(floatX=precision):
        group = averaged(lambda rate: pm.Censored("y", pm.Normal.dist(rate), 0, 3, observed=y))
    law = stats.norm(RATES)
    expected = [law.cdf(0).mean(), 0, law.sf(3).mean()]
    np.testing.assert_allclose(group["p_equal"], expected, rtol=1e-5)
    np.testing.assert_allclose(group["p_less"][2], law.cdf(3).mean(), rtol=1e-5)
    assert group["predicted_upper"].max() <= 3


def test_a_group_at_its_bound_ties_with_simulated_totals():
    group = averaged(
        lambda rate: pm.Censored("y", pm.Normal.dist(rate), 2, None, observed=[2, 2, 2.5, 2.0]),
        groups=[0, 0, 1, 1],
    )
    assert_within_error(group.isel(group=[0]), 1 - (stats.norm.cdf(2 - RATES) ** 2).mean() / 2)


def test_the_top_category_has_nothing_above_it():
    cuts = np.array([0.7, 1.9, 3.1])
    group = averaged(lambda rate: pm.OrderedProbit("y", rate, cuts, observed=[3, 0, 3]))
    np.testing.assert_allclose(group["pvalue"][0], stats.norm.sf(3.1 - RATES).mean() / 2)


def test_a_simulated_tail_that_no_draw_reached_is_unreliable():
    with pytest.warns(PmcheckWarning, match="a few draws carry it: 0"):
        group = averaged(
            lambda rate: pm.Binomial("y", 30, rate / 10, observed=[16, 16, 6, 6]),
            groups=[0, 0, 1, 1],
        )
    assert group["reason"].values.tolist() == ["far tail", ""] and group["mcse"][0] > 1e-3


SERIES = RNG.normal(size=41).cumsum()


def lagged_data(rate):
    data = pm.Data("series", SERIES)
    pm.Normal("y", rate / 2 * data[:-1], observed=data[1:])


def lagged_constant(rate):
    design = np.column_stack([np.ones(40), (SERIES[:-1] - 3) / 2])
    pm.Normal("y", design @ pt.stack([rate, rate]), observed=SERIES[1:])


def data_in_a_potential(rate):
    data = pm.Data("series", SERIES)
    pm.Normal("y", rate, 5, observed=data)
    pm.Potential("shrink", -((pm.Normal("other") - data.mean()) ** 2))


@pytest.mark.parametrize("declare", [lagged_data, lagged_constant, data_in_a_potential])
def test_data_that_enter_twice_are_noticed(declare):
    with pm.Model() as model:
        declare(pm.HalfNormal("rate"))
    idata = as_idata({"rate": RATES, "other": RATES})
    with pytest.warns(PmcheckWarning, match="in a second place.*latent effect"):
        pmcheck.compute_pvalues(idata, model=model, methods="nis")
    assert set(pmcheck.summary(idata)["reason"]) == {"data reused"}
    with pytest.raises(PmcheckError, match="A refit would not leave the observation out"):
        pmcheck.refit_pvalues(idata, model=model)


def test_another_column_of_the_same_table_is_no_reuse():
    def declare(rate):
        table = pm.Data("table", RNG.normal(size=(40, 2)))
        pm.Normal("y", rate * table[:, 1], 3, observed=table[:, 0])

    assert averaged(declare)["reliable"].all()


def test_a_potential_is_named_if_it_is_censoring_and_not_if_it_is_a_constraint():
    def declare(potential):
        return lambda r: (
            pm.Exponential("y", r, observed=COUNTS / 9),
            pm.Potential("p", potential(r)),
        )

    with pytest.warns(PmcheckWarning, match="Potential p .*pm.Censored"):
        averaged(declare(lambda rate: -3 * rate))
    assert averaged(declare(lambda rate: pt.switch(rate < 5, 0.0, -np.inf)))["reliable"].all()


def test_a_bound_that_is_not_integrated_is_flagged_beside_a_latent_effect():
    y = np.array([1.0, 3, 4, 3.5, 5])
    with pm.Model() as model:
        pm.Pareto("y", pm.Gamma("shape", 6, 2, shape=5), pm.Uniform("m", 0.1, 5), observed=y)
    draws = {"m": RNG.beta(15, 1, 300), "shape": RNG.gamma(7, 1 / 3, (300, 5))}
    assert iis(as_idata(draws), model)["reason"].values[0] == "rules out parameters"


@pytest.mark.parametrize("a", [0.05, 0.002])
def test_prior_mass_beyond_underflow_is_kept(a):
    y = np.array([1, 2, 5])
    with pm.Model() as gamma:
        pm.Poisson("y", pm.Gamma("u", a, a, shape=3), observed=y)
    with pm.Model() as beta:
        pm.Binomial("y", 6, pm.Beta("u", a, a, shape=3), observed=y)
    for model, draws, law in [
        (gamma, RNG.gamma(a + y, 1 / (1 + a), (30, 3)), stats.nbinom(a, a / (1 + a))),
        (beta, RNG.beta(a + y, a + 6 - y, (30, 3)), stats.betabinom(6, a, a)),
    ]:
        group = iis(as_idata({"u": draws}), model)
        np.testing.assert_allclose(group["pvalue"], law.sf(y) + law.pmf(y) / 2, rtol=1e-4)
        np.testing.assert_allclose(group["elpd"], law.logpmf(y), atol=1e-4)


def test_sharing_that_differs_at_a_few_draws_is_not_integrated():
    y, time = np.repeat([0.0, 3, -1], 4), np.arange(12)
    with pm.Model() as model:
        segment = (time >= pm.DiscreteUniform("change", 2, 6)).astype("int64") + (time >= 8)
        pm.Normal("y", pm.Normal("level", 0, 3, shape=3)[segment], observed=y)
    draws = {"change": np.full(600, 4), "level": RNG.normal([0, 3, -1], 0.5, (600, 3))}
    assert "level" in iis(as_idata(draws), model).attrs["integrated"]
    draws["change"][[101, 403]] = 5  # neither is a reference draw
    with pytest.warns(PmcheckWarning, match="differs from draw to draw"):
        assert iis(as_idata(draws), model).attrs["integrated"] == "nothing"


def test_a_missing_part_of_a_multivariate_observation_keeps_its_draws():
    side = RNG.normal(size=(5, 2))
    side[1, 1] = np.nan
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        u = pm.Normal("u", shape=5)
        pm.MvNormal("side", pt.stack([u, u], axis=1), np.eye(2), observed=side)
        pm.Normal("y", u, observed=np.zeros(5))
    imputed = RNG.normal(size=(200, 1))
    idata = as_idata({"u": RNG.normal(size=(200, 5)), "side_unobserved": imputed})
    pmcheck.compute_pvalues(idata, model=model, var_name="y", methods="ghosting")
    expected = special.ndtr((side[1, 0] + imputed) / 3 / np.sqrt(4 / 3)).mean()
    assert idata["pvalues_ghosting"]["pvalue"][1] == pytest.approx(expected)
