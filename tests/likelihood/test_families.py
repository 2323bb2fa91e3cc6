"""Independent effects under many likelihoods and priors, against sums on a fine grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit

import pmcheck
from tests.draws import assert_within_error, iis
from tests.likelihood.grids import EFFECTS, FAMILIES, LEVELS, NORMAL, Grid, N, declare


@pytest.mark.parametrize("name", FAMILIES)
def test_likelihood(name, monkeypatch):
    likelihood, family, compiled = FAMILIES[name]
    grid = Grid(family)
    if compiled:
        monkeypatch.delattr("pmcheck.crossval.integrals.choose.Quadrature")
    group = iis(grid.idata, declare(likelihood, grid.y[:, 0]))
    assert_within_error(group, grid.pvalues())
    densities = [np.log(grid.average(i, grid.mass[i, 0], [])) for i in range(N)]
    # A mean of weights has relative error sqrt(1 / ess - 1 / draws) or less.
    assert (np.abs(group["elpd"] - densities) < 4.5 / np.sqrt(group["ess"])).all()


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("name", EFFECTS)
def test_effects_that_are_not_gaussian(name, repeats):
    likelihood, family, _ = FAMILIES["Poisson"]
    grid = Grid(family, EFFECTS[name], repeats, draws=600)
    assert_within_error(iis(grid.idata, declare(likelihood, grid.y, EFFECTS[name])), grid.pvalues())


@pytest.mark.parametrize("name", ["Poisson", "zero-inflated Poisson", "normal", "gamma", "Weibull"])
def test_shared_latents_keep_labels_and_missing_values(name):
    likelihood, family, _ = FAMILIES[name]
    grid = Grid(family, repeats=3, missing=[(0, 1), (7, 2)], draws=600)
    coords = {"town": list("abcdefghij"), "year": pd.date_range("2020", periods=3, freq="YS")}
    group = iis(grid.idata, declare(likelihood, grid.y, coords=coords))
    assert_within_error(group, grid.pvalues())
    assert group["pvalue"].dims == ("town", "year") and group.attrs["var_name"] == "y"
    assert np.isnan(group["pvalue"].sel(town="h", year="2022-01-01"))
    np.testing.assert_array_equal(group["observed"], grid.y)


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("Poisson", lambda t: stats.poisson(24 * np.exp(t))),
        ("binomial", lambda t: stats.binom(60, expit(t))),
    ],
)
def test_totals_of_whole_groups(name, total):
    likelihood, family, _ = FAMILIES[name]
    grid = Grid(family, repeats=3)
    coords = {"town": list("abcdefghij"), "year": [1, 2, 3]}
    group = iis(grid.idata, declare(likelihood, grid.y, coords=coords), groups="town")
    tails = grid.terms(total(grid.t), grid.y.sum(axis=1)[:, None])[1]
    assert_within_error(group, [grid.average(i, tails[i], []) for i in range(N)])
    assert group["pvalue"].dims == ("town",)


@pytest.mark.parametrize(("effects", "repeats"), [(NORMAL, 1), (NORMAL, 2), (EFFECTS["gamma"], 1)])
def test_monte_carlo_integration(effects, repeats):
    likelihood, family, _ = FAMILIES["negative binomial"]
    grid = Grid(family, effects, repeats, draws=400)
    model = declare(likelihood, grid.y, effects)
    group = iis(grid.idata, model, integration="monte_carlo", n_regenerated=200, random_seed=1)
    assert_within_error(group, grid.pvalues())


def test_a_second_observed_variable_stays_in():
    grid = Grid(FAMILIES["Poisson"][1], repeats=2)
    with pm.Model() as model:
        u = NORMAL[0](pm.Uniform("level", LEVELS[0], LEVELS[-1]))
        pm.Poisson("men", 8 * pt.exp(u), observed=grid.y[:, 0])
        pm.Poisson("women", pt.exp(u + np.log(8)), observed=grid.y[:, 1])
    with pytest.raises(
        pmcheck.PmcheckError, match=r"several observed variables: men, women.*var_name"
    ):
        pmcheck.compute_pvalues(grid.idata, model=model)
    assert_within_error(iis(grid.idata, model, var_name="women"), grid.pvalues()[:, 1])
    pmcheck.compute_pvalues(grid.idata, model=model, var_name="men", methods=["posterior"])
    with pytest.raises(pmcheck.PmcheckError, match=r"of men.*of women.*extend_inferencedata=False"):
        pmcheck.compute_pvalues(grid.idata, model=model, var_name="women")


@pytest.mark.parametrize(("name", "repeats"), [("Poisson", 1), ("Poisson", 3), ("geometric", 1)])
def test_predictive_distribution_and_interval(name, repeats):
    likelihood, family, _ = FAMILIES[name]
    grid = Grid(family, repeats=repeats)
    model = declare(likelihood, grid.y)
    got = pmcheck.predictive_distribution(grid.idata, (2, 0), model=model, random_seed=0)
    kept = np.arange(repeats) != 0
    exact = np.array(
        [grid.average(2, family(grid.t).pmf(y), kept) for y in range(got["value"].values[-1] + 1)]
    )
    group = iis(grid.idata, model).isel(y_dim_0=2, y_dim_1=0)
    error = 0.5 / np.sqrt(float(group["ess"]))  # of any probability
    np.testing.assert_allclose(got.cumsum(), exact.cumsum()[got["value"]], atol=3 * error)
    assert got.sum() > 0.995
    for key, share in {"predicted_lower": 0.05, "predicted": 0.5, "predicted_upper": 0.95}.items():
        slack, k = 4 * np.sqrt(share * (1 - share) / float(group["ess"])), int(group[key])
        assert exact[:k].sum() - slack < share < exact[: k + 1].sum() + slack
