import dataclasses

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups
from pmcheck.graph import posterior
from pmcheck.numerics import tiles
from tests.draws import iis, select

quietly = pytest.mark.filterwarnings("ignore:These p-values cannot be trusted")


@pytest.fixture
def idata(stored):
    return select(stored)


@pytest.fixture(scope="module")
def model(scotland):
    return pmcheck.disease_model(scotland)


@quietly
def test_posterior_and_nis_are_equations_17_and_27(idata, scotland):
    pmcheck.compute_pvalues(idata, methods=["posterior", "nis"], smooth=False)
    family = stats.poisson(
        scotland.expected * np.exp(idata["posterior"]["s"].values.reshape(-1, 56))
    )
    mass = family.pmf(scotland.observed)
    tails = family.sf(scotland.observed) + mass / 2
    np.testing.assert_allclose(idata["pvalues_posterior"]["pvalue"], tails.mean(axis=0))
    np.testing.assert_allclose(
        idata["pvalues_nis"]["pvalue"], np.average(tails, axis=0, weights=1 / mass)
    )
    assert "pareto_k" not in idata["pvalues_posterior"]


def test_one_warning_names_the_unreliable_areas(idata):
    with pytest.warns(
        PmcheckWarning, match=r"of 56 units \(nis.*and \d+ more.*refit_pvalues"
    ) as caught:
        pmcheck.compute_pvalues(idata, methods=["posterior", "nis"])
    worst = idata["areas"]["name"].values[idata["pvalues_nis"]["pareto_k"].values.argmax()]
    assert len(caught) == 1 and worst in str(caught[0].message) and caught[0].filename == __file__


@quietly
def test_a_second_call_replaces_and_a_seed_repeats(idata, model):
    def run(seed):
        options = {"integration": "monte_carlo", "n_regenerated": 3, "methods": "iis"}
        return pmcheck.compute_pvalues(idata, model=model, random_seed=seed, **options)[
            "pvalues_iis"
        ]["pvalue"].values

    first, other, again = run(1), run(2), run(1)
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


@quietly
@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_results_survive_a_file_and_a_lazy_posterior_gives_the_same(
    idata, tmp_path, monkeypatch, kind
):
    pmcheck.regenerate_latent(
        pmcheck.calibration(pmcheck.compute_pvalues(idata), method="ghosting")
    )
    path = str(tmp_path / "fit")
    if kind == "netcdf":
        idata.to_netcdf(path)
        back = az.from_netcdf(path)
    else:  # ArviZ 0.23 cannot write Zarr 3 itself
        xr.DataTree.from_dict({g: groups.get(idata, g) for g in groups.names(idata)}).to_zarr(
            path, zarr_format=2
        )
        back = xr.open_datatree(path, engine="zarr", chunks=None)
    assert pmcheck.summary(back).equals(pmcheck.summary(idata))
    monkeypatch.setattr(tiles, "MEMORY_BYTES", 0)
    monkeypatch.setattr(posterior, "_READ_ELEMENTS", 2000)
    np.testing.assert_allclose(
        iis(back, None)["pvalue"], idata["pvalues_iis"]["pvalue"], rtol=1e-12
    )
    assert not back["posterior"]["s"].variable._in_memory


@pytest.mark.parametrize(
    "indexers", [{"draw": [0], "chain": [0]}, {"draw": slice(3)}, {"draw": slice(0, None, 9)}]
)
def test_very_few_draws_are_unreliable_and_do_not_crash(stored, model, indexers):
    with pytest.warns(PmcheckWarning, match="for 56 of 56 units"):
        few = pmcheck.compute_pvalues(select(stored, **indexers), model=model)
    assert np.isfinite(pmcheck.summary(few)["residual"]).all()


@quietly
def test_tied_draws_give_that_draws_value(stored, model):
    tied = pmcheck.compute_pvalues(select(stored, chain=[0, 0], draw=[5] * 60), model=model)
    single = iis(select(stored, chain=[0], draw=[5]), model)
    np.testing.assert_allclose(tied["pvalues_iis"]["pvalue"], single["pvalue"], rtol=1e-6)


@pytest.mark.usefixtures("any_draws")
def test_an_extreme_area_has_a_finite_residual(stored, scotland):
    observed = np.r_[scotland.observed[:48], 10**6, scotland.observed[49:]]
    model = pmcheck.disease_model(dataclasses.replace(scotland, observed=observed))
    glasgow = iis(select(stored, ["posterior"]), model).sel(area=49)
    assert (
        30 < glasgow["residual"] < np.inf
        and 0 < glasgow["pvalue"] < 1e-200
        and not glasgow["reliable"]
    )


def reordered(areas):
    order = np.arange(56)[::-1]
    columns = (x[order] for x in (areas.ids, areas.observed, areas.expected))
    return pmcheck.Areas(*columns, areas.adjacency[order][:, order], None, areas.covariates[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: dataclasses.replace(a, observed=a.observed + 1), "y in its observed_data"),
        (
            lambda a: dataclasses.replace(a, expected=a.expected * 2),
            "expected in its constant_data",
        ),
        (lambda a: dataclasses.replace(a, covariates=a.covariates**2), "x in its constant_data"),
        (lambda a: dataclasses.replace(a, covariates=None), "has x in its constant_data"),
        (
            lambda a: dataclasses.replace(a, adjacency=reordered(a).adjacency),
            "edges in its constant_data",
        ),
        (reordered, "labels of 'area' differ, or come in another order"),
    ],
)
def test_another_models_fit_is_refused_and_left_alone(idata, scotland, change, message):
    before = groups.names(idata)
    with pytest.raises(PmcheckError, match=f"does not belong to this model: .*{message}"):
        pmcheck.compute_pvalues(idata, model=pmcheck.disease_model(change(scotland)))
    assert groups.names(idata) == before


def test_incomplete_input_is_named(idata, model, scotland):
    draws = groups.get(idata, "posterior")
    for bad, message in [
        (draws.drop_vars("phi"), "lacks phi"),
        (draws.isel(chain=0), "dimensions chain and draw"),
        (draws.where(draws["draw"] < 500), "holds NaN"),
    ]:
        with pytest.raises(PmcheckError, match=message):
            pmcheck.compute_pvalues(groups.build({"posterior": bad}), model=model)
    with pytest.raises(PmcheckError, match="No PyMC model was given"):
        pmcheck.compute_pvalues(groups.build({"posterior": draws}))
    with pytest.raises(PmcheckError, match="sampled with spatial='car'"):
        pmcheck.compute_pvalues(idata, model=pmcheck.disease_model(scotland, spatial="none"))
    with pytest.raises(PmcheckError, match="idata is a Dataset"):
        pmcheck.compute_pvalues(draws, model=model)


@pytest.mark.parametrize(
    "options",
    [
        {"methods": ["loocv"]},
        {"methods": []},
        {"integration": "exact"},
        {"n_regenerated": 0},
        {"var_name": "s"},
        {"groups": "year"},
        {"groups": [1, 2]},
    ],
)
def test_bad_options_are_named(idata, model, options):
    with pytest.raises(PmcheckError, match=next(iter(options))):
        pmcheck.compute_pvalues(idata, model=model, **options)
