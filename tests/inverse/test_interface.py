import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmcheck
from pmcheck import PmcheckError, groups
from tests.inverse.problems import FLAT, Linear, Poisson, fitted, run

X = np.linspace(1, 2, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictor": "theta"}, "'theta', is not a pm.Data"),
        ({"predictor": X}, "a ndarray, is not a pm.Data"),
        ({"prior": pm.Uniform.dist(0, 1.9)}, r"case b \(x = 1.95.*support"),
        ({"prior": pm.Poisson.dist(2)}, "no density to the observed"),
        ({"prior": pm.Normal}, r"made with .dist\(\)"),
        ({"prior": pm.Normal.dist(0, 1, shape=10)}, "prior of a single case"),
        ({"prior": pm.Dirichlet.dist([1, 1])}, "fixes the sum"),
        ({"method": "iis"}, "Choose from 'integrated'"),
        ({"n_steps": 5}, "does not use n_steps"),
        ({"prob": 95}, "between 0 and 1"),
        ({"method": "irmcmc", "centre": "d3"}, "Choose from 'd1'"),
        ({"method": "irmcmc", "n_draws": 20}, "without replacement"),
        ({"method": "refit", "cases": ["z"]}, "No cases have the label 'z'"),
        ({"method": "refit", "cases": "a"}, r"such as \['a'\]"),
        ({"method": "refit", "cases": "unreliable"}, "first call inverse_crossval"),
    ],
)
def test_bad_arguments_leave_idata_alone(options, message):
    problem = Poisson()
    idata = problem.fit(40)
    with pytest.raises(PmcheckError, match=message):
        run(idata, problem, **options)
    assert groups.names(idata) == ["posterior"]


def test_what_needs_a_full_fit_says_so():
    problem = Poisson()
    with pytest.raises(PmcheckError, match="holds no posterior"):
        run(None, problem)
    with pytest.raises(PmcheckError, match="needs the posterior mean"):
        run(None, problem, "irmcmc", centre="kl")
    with pytest.raises(PmcheckError, match="posterior lacks theta"):
        run(fitted(slope=np.ones(40)), problem)
    with pytest.raises(PmcheckError, match="depends on, the model's own theta"):
        run(problem.fit(40), problem, prior=pm.Exponential.dist(problem.model["theta"]))
    with pytest.raises(PmcheckError, match="3 components"):
        run(Linear(3).fit(), Linear(3))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda x, b: pm.Normal("y", b * (x - x.mean()), observed=X), "changes with other cases"),
        (lambda x, b: pm.Normal("y", b * x[::-1], observed=X), "changes with other cases"),
        (lambda x, b: pm.Normal("y", b * x.cumsum(), observed=X), "changes with other cases"),
        (lambda x, b: pm.MvNormal("y", b * x, np.eye(5) + 1, observed=X), "not independent"),
        (lambda x, b: pm.Normal("y", b * X, observed=X, shape=x.shape), "No distribution"),
        (lambda x, b: pm.Normal("y", pm.Uniform("s", 0, x), b**2, observed=X), "bounds of s"),
    ],
)
def test_models_that_cannot_be_inverted(declare, message):
    with pm.Model(), pytest.raises(PmcheckError, match=message):
        declare(pm.Data("x", X), pm.Normal("b"))
        pmcheck.inverse_crossval(None, method="irmcmc", **FLAT)


@pytest.mark.parametrize(
    ("x", "message"), [(np.arange(1, 6), "astype"), (np.ones((5, 1, 1)), "a value or a row")]
)
def test_predictors_that_cannot_be_used(x, message):
    with pm.Model(), pytest.raises(PmcheckError, match=message):
        pm.Normal("y", pm.Normal("b") * pm.Data("x", x), observed=x)
        pmcheck.inverse_crossval(None, method="irmcmc", **FLAT)


def test_a_seed_fixes_the_result_and_the_predictor_may_be_the_variable():
    problem = Poisson()
    first = run(problem.fit(400), problem)
    xr.testing.assert_identical(first, run(problem.fit(400), problem, predictor=problem.model["x"]))


def test_thinning_and_the_width_of_the_interval():
    problem = Poisson()
    group = run(problem.fit(), problem, n_draws=400, prob=0.5)
    assert group["ess"].max() < 600
    np.testing.assert_array_equal(group["covered"], np.abs(group["pvalue"] - 0.5) < 0.25)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_the_group_survives_netcdf_and_zarr(tmp_path):
    problem = Poisson()
    idata = problem.fit(400)
    group = run(idata, problem)
    assert group.attrs["format_version"] == 2
    groups.save(idata, tmp_path / "a.nc")
    stored = groups.get(az.from_netcdf(tmp_path / "a.nc"), "inverse_integrated")
    xr.testing.assert_identical(stored, group)
    group.to_zarr(tmp_path / "a.zarr", consolidated=False)
    stored = xr.load_dataset(tmp_path / "a.zarr", engine="zarr", consolidated=False)
    xr.testing.assert_identical(stored, group)
