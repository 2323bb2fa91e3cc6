import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmcheck
from pmcheck import PmcheckError
from pmcheck.sampling.failures import explaining_bad_starts, require_storable_labels


def test_an_impossible_start_names_the_variable():
    with pm.Model():
        pm.Uniform("y", pm.Beta("low", 1, 1), 2, observed=3.0)
        with pytest.raises(PmcheckError, match=r"cannot start.*not finite for y \(-inf\)\. Check"):
            pmcheck.fit(draws=5, chains=1, progressbar=False)


@pytest.mark.parametrize(
    ("potential", "initvals", "message"),
    [
        (lambda x: pm.math.log(x - 5), None, r"log density .* for edge \(nan\)"),
        (lambda x: pm.math.log(x + 5), {"x": -5}, r"log density .* for edge \(-inf\)"),
        (lambda x: pm.math.sqrt(x), None, r"gradient .* for x\."),
        (lambda x: -(x**2), None, r"no slope in x\."),
    ],
)
def test_each_kind_of_bad_start_is_told_apart(potential, initvals, message):
    with pm.Model() as model:
        pm.Normal("fine", initval=0.5)
        pm.Potential("edge", potential(pm.Flat("x")))
    with pytest.raises(PmcheckError, match=message), explaining_bad_starts(model, initvals):
        raise RuntimeError("All initialization points failed")
    with pytest.raises(RuntimeError, match="another"), explaining_bad_starts(model, initvals):
        raise RuntimeError("another fault")


@pytest.mark.parametrize(
    ("labels", "pymc_stores_them"),
    [
        (pd.MultiIndex.from_product([["a"], [2020, 2021]]), False),
        (pd.period_range("2024-01", periods=2, freq="M"), True),
        (pd.interval_range(0, 2), True),
        ([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)], True),
        (["a", None], True),
        (np.arange(2, dtype=np.int32), True),
    ],
)
def test_labels_that_the_sampler_cannot_store_are_refused_at_once(
    labels, pymc_stores_them, monkeypatch
):
    monkeypatch.delattr(pm, "sample")
    with pm.Model(coords={"row": labels}) as model:
        pm.Normal("z", dims="row")
    with pytest.raises(PmcheckError, match=r"dimension 'row'.*Use text labels"):
        pmcheck.fit(model)
    if pymc_stores_them:
        assert require_storable_labels(model, by_nutpie=False) is None


def test_ordinary_labels_pass():
    coords = {"a": ["x", "y"], "b": [1, 2], "c": [0.5, 1], "d": pd.date_range("2024", periods=2)}
    coords |= {"e": [True, False], "f": pd.Categorical(["x", "y"]), "g": np.array(["x", "y"])}
    assert require_storable_labels(pm.Model(coords=coords), by_nutpie=True) is None
