import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcheck
from pmcheck import PmcheckError, PmcheckWarning, groups
from pmcheck.report.advice import refit_call
from tests.draws import as_idata, select

pytestmark = pytest.mark.usefixtures("any_draws")


def changed(stored, change=lambda group: group, method="iis"):
    """Give the stored results of one method, as if they were another model's iIS."""
    return groups.build({"pvalues_iis": change(groups.get(stored, f"pvalues_{method}"))})


def table_of(fits, **options):
    unrounded = {} if groups.legacy() else {"round_to": "none"}
    return pmcheck.compare_models(fits, **unrounded, **options)


def worse(group):
    noise = np.random.default_rng(0).exponential(0.3, 56)
    return group.assign(elpd=group["elpd"] - noise)


def test_units_are_paired_by_id(stored):
    difference = (
        changed(stored, worse)["pvalues_iis"]["elpd"] - stored["pvalues_iis"]["elpd"]
    ).values
    order = np.random.default_rng(1).permutation(56)

    def shuffled(group):
        group = worse(group).isel(area=order)
        return group.assign_coords(area=group["area"].astype(str))

    table = table_of({"b": changed(stored, shuffled), "a": stored})
    assert list(table.index) == ["a", "b"]
    assert abs(table.loc["b", "elpd_diff"]) == pytest.approx(-difference.sum())
    assert table.loc["b", "dse"] == pytest.approx(np.sqrt(56 * difference.var()))


def test_dimensions_may_be_in_either_order(stored):
    def panel(group):
        index = pd.MultiIndex.from_product([range(8), list("abcdefg")], names=["town", "year"])
        found = group.to_dataframe().set_index(index).to_xarray()
        return found.assign_attrs(group.attrs)

    fits = {
        "a": changed(stored, panel),
        "b": changed(stored, lambda x: panel(worse(x)).transpose()),
    }
    plain = {"a": stored, "b": changed(stored, worse)}
    assert table_of(fits).loc["b", "dse"] == pytest.approx(table_of(plain).loc["b", "dse"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.isel(area=slice(1, None)), "'b' has no observation with the id of Skye"),
        (lambda x: x.assign(observed=x["observed"].where(x["area"] != 2)), "id of Banff"),
        (lambda x: x.assign(observed=x["observed"] + (x["area"] == 49)), "differ for Glasgow"),
        (lambda x: x.assign_attrs(buffer=1), "same buffer="),
        (lambda x: x.assign_attrs(held_out="group"), "same groups="),
    ],
)
def test_fits_of_other_data_or_questions_are_refused(stored, change, message):
    with pytest.raises(PmcheckError, match=message):
        pmcheck.compare_models({"a": stored, "b": changed(stored, change)})


def test_bad_arguments(stored):
    for fits, message in [
        (stored, "two or more"),
        ({"a": stored}, "two or more"),
        ({"a": stored, "b": pmcheck.loo(stored)}, "Pass the idata itself"),
        ({"a": stored, "b": select(stored)}, "In 'b'.*compute_pvalues"),
    ]:
        with pytest.raises(PmcheckError, match=message):
            pmcheck.compare_models(fits)
    with pytest.raises(PmcheckError, match="discrete"):
        pmcheck.loo(stored, log_jacobian=1.0)
    with pytest.raises(PmcheckError, match="among the names a, b"):
        pmcheck.compare_models({"a": stored, "b": stored}, log_jacobian={"c": 0})


def test_a_jacobian_puts_one_model_written_two_ways_level():
    rate = pd.Series(
        np.exp(np.random.default_rng(1).normal(3, 0.5, 20)), list("abcdefghijklmnopqrst")
    )

    def results_of(family, data):
        with pm.Model(coords={"site": data.index}):
            family("y", pm.Normal("mu"), 0.5, observed=data.to_numpy(), dims="site")
            return pmcheck.compute_pvalues(as_idata({"mu": np.full(200, 3.0)}), methods="nis")

    fits = {"raw": results_of(pm.LogNormal, rate), "log": results_of(pm.Normal, np.log(rate[::-1]))}
    found = pmcheck.loo(fits["log"], log_jacobian=-np.log(rate))
    exact = stats.lognorm(0.5, scale=np.exp(3)).logpdf(rate[::-1])
    np.testing.assert_allclose(found["loo_i" if groups.legacy() else "elpd_i"], exact)
    assert found["p_loo" if groups.legacy() else "p"] == pytest.approx(0, abs=1e-9)
    table = table_of(fits, log_jacobian={"log": -np.log(rate)})
    np.testing.assert_allclose(table[["elpd_diff", "dse"]].astype(float), 0, atol=1e-9)
    with pytest.raises(PmcheckError, match="log_jacobian="):
        pmcheck.compare_models(fits)
    with pytest.raises(PmcheckError, match="missing or infinite"):
        pmcheck.loo(fits["log"], log_jacobian=rate.where(rate > 20))
    fits["log"]["pvalues_nis"]["observed"].values[:2] = 9, -9
    with pytest.warns(PmcheckWarning, match="same order of size"):
        pmcheck.compare_models(fits, log_jacobian={"log": 0.0})


@pytest.mark.parametrize(
    ("attrs", "remedy"),
    [
        ({}, r"First call pmcheck.refit_pvalues\(idata, model=model\)\."),
        ({"buffer": 2}, r"refit_pvalues\(idata, model=model, buffer=2\)\."),
        ({"held_out": "group"}, "with the same groups="),
        ({"restandardised": 1}, "with the same restandardise="),
    ],
)
def test_the_refit_that_is_advised_asks_the_same_question(stored, attrs, remedy):
    def doubtful(group):
        reliable = group["area"] != 1
        reason = group["reason"].astype(object).where(reliable, "Pareto k")
        return group.assign(reliable=reliable, reason=reason).assign_attrs(attrs)

    with pytest.warns(PmcheckWarning, match=remedy):
        pmcheck.loo(changed(stored, doubtful))


def test_the_advice_names_the_model_where_idata_cannot_rebuild_it(stored):
    group, areas = groups.get(stored, "pvalues_iis"), groups.get(stored, "areas")
    assert refit_call(group, areas) == "pmcheck.refit_pvalues(idata)"
    for record in (None, areas.assign_attrs(priors="custom"), areas.assign_attrs(extended="wall")):
        assert refit_call(group, record) == "pmcheck.refit_pvalues(idata, model=model)"


def test_a_forecast_is_refused_by_name(stored):
    latest = changed(stored, lambda x: x.drop_vars("pareto_k").assign_attrs(held_out="latest"))
    with pytest.raises(PmcheckError, match="In 'b': This is the result of check_latest"):
        pmcheck.compare_models({"a": stored, "b": latest})
