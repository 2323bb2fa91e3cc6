import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups
from pmcheck.models.record import describe, source_of
from pmcheck.report.calibration import fails_throughout
from pmcheck.report.choice import rank_models
from pmcheck.report.verdict import verdict
from pmcheck.sampling.diagnose import diagnose
from pmcheck.workflow import candidate
from tests.draws import read

SIZE = 60
SIGNS = np.resize([1.0, -1.0], 100)  # their sum is 0, with a standard error of 10


@pytest.mark.parametrize(
    ("lags", "failed", "near_best"),
    [
        ({"none": (0, 0), "bym2": (3.9, 0)}, "", ["bym2", "none"]),
        ({"none": (0, 0), "bym2": (4.1, 0)}, "", ["none"]),
        ({"iid": (0, 0), "car": (19, 1), "leroux": (21, 1)}, "", ["car", "iid"]),
        ({"bym2": (0, 0), "iid": (50, 0), "car": (52, 0)}, "bym2", ["car", "iid"]),
        ({"bym2": (50, 0), "iid": (0, 0)}, "bym2 iid", ["iid"]),
        ({"bym2": (np.nan, 0), "icar": (np.inf, 0), "iid": (9, 0)}, "", ["iid"]),
    ],
)
def test_the_first_of_the_near_ties_is_chosen(lags, failed, near_best):
    elpd = {name: noise * SIGNS - lag / 100 for name, (lag, noise) in lags.items()}
    table = rank_models(elpd, {name: "R-hat" * (name in failed.split()) for name in lags})
    assert list(table.index[table["near_best"]]) == near_best
    assert list(table.index[table["chosen"]]) == near_best[:1]


def simulated(sd):
    rng = np.random.default_rng(3)
    y = rng.poisson(20 * np.exp(sd * rng.normal(size=SIZE)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmcheckWarning)  # there are no neighbours
        return pmcheck.read_areas(pd.DataFrame({"id": range(SIZE), "observed": y, "expected": 20}))


@pytest.fixture
def sampler(monkeypatch, any_draws):
    """Stand in for NUTS with independent draws, and fail as many tries as a model is told to."""
    calls, failures = [], {}

    def fit(model, draws, chains, **options):
        source, rng, shape = source_of(model), np.random.default_rng(0), (chains, draws)
        calls.append((source.spatial, draws))
        own = np.log(source.areas.observed / 20)
        sigma = np.sqrt(max(own.var() - 1 / 20, 1e-3))
        alpha = own.mean() + rng.normal(0, 0.02, shape)
        dims, s = ("chain", "draw"), np.repeat(alpha[..., None], SIZE, axis=2)
        variables = {"alpha": (dims, alpha)}
        if source.spatial == "iid":
            variables["sigma"] = dims, sigma * np.exp(rng.normal(0, 0.02, shape))
            s = own + rng.normal(0, 0.2, s.shape)
        coords = {"chain": range(chains), "draw": range(draws), "area": source.areas.ids}
        attrs = {"sampling_time": 1.0, "tuning_steps": 100}
        posterior = xr.Dataset(variables | {"s": ((*dims, "area"), s)}, coords, attrs)
        if sum(name == source.spatial for name, _ in calls) <= failures.get(source.spatial, 0):
            diagnose(posterior[["alpha"]], xr.Dataset({"diverging": 3}))
        return groups.build({"posterior": posterior} | describe(model, posterior))

    monkeypatch.setattr(candidate, "fit", fit)
    quick = partial(pmcheck.compute_pvalues, methods=["posterior", "iis"])
    monkeypatch.setattr(candidate, "compute_pvalues", quick)
    return calls, failures


def check(sd, spatial="auto"):
    options = {"draws": 300, "chains": 2, "max_refit_seconds": 0, "progressbar": False}
    return pmcheck.check(simulated(sd), spatial=spatial, **options)


def test_the_better_model_is_returned_and_the_loser_is_silent(sampler, tmp_path):
    sampler[1]["none"] = 1
    groups.save(check(0.5), tmp_path / "fit.nc")
    idata = read(tmp_path / "fit.nc")
    found = groups.get(idata, "model_comparison")
    assert sampler[0] == [("iid", 300), ("none", 300)]
    assert found.attrs["chosen"] == idata["areas"].attrs["spatial"] == "iid"
    np.testing.assert_array_equal(found["pvalue"][0], idata["pvalues_iis"]["pvalue"])
    assert found["elpd"][0] == pytest.approx(float(idata["pvalues_iis"]["elpd"].sum()))
    words = " ".join(verdict(idata, 0.05).split())
    assert "iid, with a Poisson likelihood. Of the 2 models, it predicts" in words
    assert "failed: 3 of 600 draws diverged" in words and "passed its checks" in words


def test_a_flag_is_robust_if_every_near_tie_has_it(sampler):
    idata = check(0.12, ["none", "iid"])
    found = groups.get(idata, "model_comparison")
    assert found["near_best"].all() and found.attrs["chosen"] == "iid"
    flagged = np.flatnonzero(pmcheck.summary(idata)["flag"] != "")
    found["residual"].values[1, flagged[0]] *= -1
    table = pmcheck.summary(idata)
    assert list(table.index[table["robust"]]) == list(flagged[1:]) != []
    assert "robust" not in pmcheck.summary(idata, method="posterior")


def test_a_failed_fit_is_tried_again_and_else_does_not_win(sampler):
    calls, failures = sampler
    failures["iid"] = 1
    assert check(0.5)["areas"].attrs["spatial"] == "iid" and calls[-1] == ("iid", 600)
    failures["iid"] = 9
    with pytest.warns(PmcheckWarning) as told:
        assert check(0.5)["areas"].attrs["spatial"] == "none"
    assert any("iid seems to predict clearly better" in str(one.message) for one in told)


def test_poor_calibration_points_to_auto(sampler):
    with pytest.warns(PmcheckWarning) as told:
        idata = check(0.5, "none")
    assert 'Let spatial="auto" choose' in str(told[-1].message)
    assert "model_comparison" not in groups.names(idata)
    pit = np.random.default_rng(0).random(SIZE)
    assert not fails_throughout(np.append(pit, [1e-12, 1.0]))  # outliers are no misfit


@pytest.mark.parametrize("spatial", ["best", [], ["bym2", "auto"], ["iid", "car"], 3])
def test_bad_candidates_are_refused_before_any_fit(sampler, spatial):
    with pytest.raises(PmcheckError, match="spatial"):
        check(0.1, spatial)
    assert not sampler[0]


def test_a_buffer_is_checked_before_the_fit_and_reaches_the_refits(
    sampler, scotland, stored, monkeypatch
):
    for buffer, message in [(1, "needs neighbours"), (-1, "whole number")]:
        with pytest.raises(PmcheckError, match=message):
            pmcheck.check(simulated(0.1), spatial="iid", buffer=buffer)
    assert not sampler[0]

    def compute_pvalues(idata, buffer, **_):
        iis = groups.get(idata, "pvalues_iis").assign_attrs(buffer=buffer)
        iis["reason"].values[48] = "Pareto k"
        groups.put(idata, {"pvalues_iis": iis})

    refits = []
    stored["posterior"].attrs.update(sampling_time=1.0, tuning_steps=200)
    monkeypatch.setattr(candidate, "fit", lambda *_, **__: stored)
    monkeypatch.setattr(candidate, "compute_pvalues", compute_pvalues)
    monkeypatch.setattr(candidate, "refit_pvalues", lambda _, **options: refits.append(options))
    assert (pmcheck.summary(pmcheck.check(scotland, buffer=2))["buffer"] == 2).all()
    assert [(options["buffer"], options["units"]) for options in refits] == [(2, [49])]
