import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups, sampling
from pmcheck.workflow import candidate
from tests.draws import as_idata, select


def test_a_bad_fit_is_described_plainly(monkeypatch):
    noise = np.random.default_rng(0).normal(size=(2, 1000))
    idata = as_idata({"good": noise[0], "stuck": noise[1] + np.repeat([0, 3], 500)})
    groups.put(
        idata,
        {
            "sample_stats": xr.Dataset(
                {"diverging": (("chain", "draw"), np.eye(2, 500, dtype=bool))}
            )
        },
    )
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: idata)
    with (
        pm.Model(),
        pytest.warns(
            PmcheckWarning, match=r"2 of 1000 draws diverged.*R-hat.*stuck.*effective.*stuck"
        ) as caught,
    ):
        pm.Normal("good"), pm.Normal("stuck")
        pmcheck.fit()
    assert len(caught) == 1 and "good" not in str(caught[0].message)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_gives_the_same_draws(tmp_path):
    script = """
import numba.core.event, numpy as np, pmcheck
from tests.maps import random_map
options = dict(draws=20, random_seed=1, progressbar=False)
with numba.core.event.install_recorder("numba:compile") as compilations:
    model = pmcheck.disease_model(pmcheck.load_dataset("scotland_lip"))
    idata = pmcheck.fit(model, tune=50, chains=2, **options)
    print(idata["posterior"]["tau2"].values.tolist())
    pmcheck.refit_pvalues(idata, units=[1], **options)
    x = np.arange(3, 33)
    areas = pmcheck.Areas(x, x, x + 1.5, random_map(30), covariates={"x": x})
    pmcheck.fit(pmcheck.disease_model(areas), tune=50, **options)
# ArviZ 0.23 compiles a variance of its own in every process.
homes = [event.data["dispatcher"].py_func.__module__ for _, event in compilations.buffer]
print(sum(not str(home).startswith("arviz") for home in homes))
"""
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    options = {"env": env, "cwd": Path(__file__).parents[1], "text": True}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", script], **options).splitlines()
        for _ in range(2)
    )
    assert fresh[0].startswith("[[") and fresh[0] == cached[0]
    assert int(fresh[1]) > 0 and int(cached[1]) == 0
    # One density served both maps and the refit. The other file is the keeper of draws.
    assert len(list((tmp_path / "pmcheck").iterdir())) == 2


def test_a_run_too_large_for_memory_is_refused_at_once(scotland, monkeypatch):
    monkeypatch.delattr(pm, "sample")
    with pytest.raises(PmcheckError, match=r"about [\d.]+ GB of memory.*fewer draws"):
        pmcheck.check(scotland, draws=10**10)
    assert 0 < sampling.free_memory() < 2**50


@pytest.mark.usefixtures("any_draws")
def test_check_says_how_long_the_refits_would_take(scotland, stored, monkeypatch):
    idata = select(stored, draw=slice(10))
    idata["posterior"].attrs.update(sampling_time=3600.0, tuning_steps=200)
    monkeypatch.setattr(candidate, "fit", lambda *args, **kwargs: idata)
    with pytest.warns(
        PmcheckWarning, match=r"56 areas: Skye.*about 57 hours.*refit_pvalues\(idata, checkpoint"
    ):
        pmcheck.check(scotland)
    assert (
        "pvalues_loocv" not in groups.names(idata) and not pmcheck.summary(idata)["reliable"].any()
    )


def test_germany_falls_into_the_pools_of_table_5(data_dir):
    folder = data_dir / "germany_larynx"
    areas = pmcheck.read_areas(folder / "data.csv", folder / "edges.csv", covariates=["smoking"])
    idata = pmcheck.check(areas, random_seed=1, progressbar=False)
    for method, pools in {
        "iis": [47, 455, 42],
        "ghosting": [42, 463, 39],
        "posterior": [16, 507, 21],
    }.items():
        found = np.histogram(idata[f"pvalues_{method}"]["pvalue"], [0, 0.1, 0.9, 1])[0]
        np.testing.assert_allclose(found, pools, atol=3)


@pytest.mark.filterwarnings(r"ignore:.* trustworthy. \d+ of 4000 draws diverged [^;]*$")
def test_north_carolina_samples_cleanly(data_dir):
    table = pd.read_csv(data_dir / "nc_sids" / "data.csv").eval(
        "nonwhite = nonwhite_births / births"
    )
    areas = pmcheck.read_areas(table, data_dir / "nc_sids" / "edges.csv", covariates=["nonwhite"])
    # An R-hat above 1.02 or a low ESS warns, and so fails the test.
    idata = pmcheck.fit(pmcheck.disease_model(areas), random_seed=1, progressbar=False)
    assert idata["sample_stats"]["diverging"].mean() < 0.005
