"""All that needs NUTS. Three models are compiled, each once."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups
from pmcheck.inverse import refit
from pmcheck.inverse.results import best
from tests.inverse.problems import Bimodal, Linear, Poisson, assert_within_error, run

ENGINES = {}


@pytest.fixture(autouse=True)
def compile_once(monkeypatch):
    def engine(job):
        if job.model not in ENGINES:
            ENGINES[job.model] = refit.Refitter(job)
        made = copy.copy(ENGINES[job.model])
        made._job = job
        return made

    monkeypatch.setattr(refit.Job, "__call__", engine)


@pytest.fixture(scope="module")
def problem():
    return Poisson(influential=True)


def test_irmcmc_flags_the_influential_case_and_a_refit_repairs_it(problem):
    options = {"model": problem.model, "predictor": "x", "prior": pm.HalfFlat.dist()}
    with pytest.warns(PmcheckWarning, match="left out: b"):
        idata = pmcheck.inverse_crossval(None, method="irmcmc", random_seed=1, **options)
    group = groups.get(idata, "inverse_irmcmc")
    assert group["extreme"][1] and group["pareto_k"][1] > 0.7 and group.attrs["centre"] != "b"
    assert group.sizes["sample"] == 5000
    good = group["reliable"].values
    assert_within_error(group.isel(lake=good), problem.pvalue[good])
    assert abs(problem.exact.cdf(group["median"])[1] - 0.5) > 0.2

    refits = run(idata, problem, "refit")
    np.testing.assert_array_equal(refits["pvalue"].notnull(), ~good)
    merged = best(idata)
    assert merged["reliable"].all() and merged["method"][1] == "refit"
    assert_within_error(merged, problem.pvalue)
    error = 0.5 / float(merged["ess"][1]) ** 0.5
    assert problem.exact.cdf(merged["median"])[1] == pytest.approx(0.5, abs=4 * error)
    np.testing.assert_array_equal(problem.model["x"].get_value(), problem.x)


def test_refits_of_all_cases_match_the_beta_prime(problem):
    group = run(problem.fit(), problem, "refit")
    assert_within_error(group, problem.pvalue)
    assert group["reliable"].all() and (group["missed"] < 0.01).all()


def test_the_options_of_irmcmc(problem):
    sizes = {"n_draws": 2000, "n_resampled": 20, "n_steps": 7}
    with pytest.warns(PmcheckWarning):
        a, b = (run(problem.fit(), problem, "irmcmc", centre="kl", **sizes) for _ in range(2))
    assert a.sizes["sample"] == 140 and a.attrs.items() >= (sizes | {"centre_rule": "kl"}).items()
    xr.testing.assert_identical(a, b)


def test_a_fit_that_did_not_converge_makes_every_case_unreliable(problem):
    with pytest.warns(PmcheckWarning, match="10 of 10 cases.*(not mixed|diverged)"):
        run(None, problem, "irmcmc", n_draws=16, tune=5, n_resampled=2)


def test_refits_add_up_and_resume_from_a_checkpoint(problem, tmp_path, monkeypatch):
    idata = problem.fit()
    first = run(idata, problem, "refit", cases=["c"], checkpoint=tmp_path)
    assert float(first["rmse"]) == pytest.approx(abs(float(first["mean"][2]) - problem.x[2]))
    both = run(idata, problem, "refit", cases=["a"], checkpoint=tmp_path)
    assert both["pvalue"].notnull().sum() == 2
    monkeypatch.setattr(refit.Job, "__call__", lambda _: pytest.fail("it sampled again"))
    again = run(problem.fit(), problem, "refit", cases=["a", "c"], checkpoint=tmp_path)
    xr.testing.assert_identical(again, both)
    with pytest.raises(PmcheckError, match="prior must stay the same"):
        run(problem.fit(), problem, "refit", prior=pm.HalfNormal.dist(50), checkpoint=tmp_path)
    with pytest.raises(PmcheckError, match="delete the group inverse_refit"):
        run(idata, problem, "refit", prior=pm.HalfNormal.dist(50))


def test_two_components():
    problem = Linear(correlation=0)
    exact = problem.exact.sf(problem.x)
    assert_within_error(
        run(None, problem, "refit", cases=[0, 1]).isel(site=[0, 1]), exact[:2], 1e-3
    )
    with pytest.warns(PmcheckWarning):
        group = run(None, problem, "irmcmc")
    good = group["reliable"].values
    assert good.any()
    assert_within_error(group.isel(site=good), exact[good], 1e-3)


def test_a_refit_on_an_executor_admits_to_a_missed_mode():
    problem = Bimodal()
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.warns(PmcheckWarning, match=r"1 of 2 cases.*(modes|mixed): 2\."),
    ):
        group = run(problem.fit(), problem, "refit", cases=[2, 5], executor=pool)
    assert group["missed"][2] > 0.3 or group["rhat"][2] > 1.05
    assert_within_error(group.isel(case=5), problem.above(5, problem.x[5]))
