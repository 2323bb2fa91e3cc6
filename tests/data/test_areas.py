import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pmcheck import Areas, PmcheckError

PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


def build(**changes):
    fields = {
        "ids": [1, 2, 3, 4],
        "names": ["Ayr", "Bute", "Coll", "Drum"],
        "observed": [3, 0, np.nan, 7],
        "expected": [2.0, 0.0, 1.5, 4.0],
        "adjacency": PATH,
    }
    return Areas(**fields | changes)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (["1", " 2", "3", "40"], [1, 2, 3, 40]),
        ([1.0, 2.0, 3.0, 40.0], [1, 2, 3, 40]),
        (["01", "2", "3", "40"], ["01", "2", "3", "40"]),
        (["1", "1.0", "1.1", "1.10"], ["1", "1.0", "1.1", "1.10"]),
        ([1, 2, 3, 10**20], ["1", "2", "3", str(10**20)]),
    ],
)
def test_ids_are_integers_only_where_nothing_is_lost(given, kept):
    areas = build(ids=given, names=None)
    assert areas.ids.tolist() == kept
    assert areas.names.tolist() == list(map(str, kept))


def test_holds_copies_and_is_frozen():
    observed, adjacency = np.array([3.0, 0, 1, 7]), sparse.csr_array(PATH, dtype=float)
    covariates = pd.DataFrame({"x": [1.0, 2, 4, 8]}, index=list("dcba"))
    areas = build(observed=observed, adjacency=adjacency, covariates=covariates)
    observed[0] = adjacency.data[0] = covariates.iloc[0, 0] = 99
    assert (areas.observed[0], areas.adjacency.max(), areas.covariates["x"][0]) == (3, 1, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        areas.observed = observed


def test_replace_validates_and_pickle_round_trips():
    areas = pickle.loads(pickle.dumps(dataclasses.replace(build(), observed=[1, 0, 2, 3])))
    assert (len(areas), areas.observed.sum(), areas.covariates.shape) == (4, 6, (4, 0))
    with pytest.raises(PmcheckError, match="zero expected"):
        dataclasses.replace(areas, observed=[1, 1, 2, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ids": [1, 2, 2, 4]}, "Duplicate ids in ids: 2"),
        ({"ids": [1, None, 3, 4]}, "blank at position 1"),
        ({"ids": []}, "1 to 1,000,000"),
        ({"observed": [1, 0, 2]}, r"shape \(3,\).* 4 ids"),
        ({"observed": [1, 0, -2, 3]}, r"negative in 1 area: Coll \(3\)"),
        ({"observed": [1, 0, 2.5, 3]}, r"fractional.*2.5.*Coll"),
        ({"observed": [1, 0, "x", 3]}, "one number for each area"),
        ({"expected": [1, 1, np.nan, 1]}, "expected is missing or infinite.*Coll"),
        ({"population": [1, 1, -1, 1]}, "population is negative.*Coll"),
        ({"adjacency": PATH[:3, :3]}, r"shape \(3, 3\)"),
        ({"adjacency": PATH * 0.5}, "other than 0 and 1"),
        ({"adjacency": np.triu(PATH)}, "not symmetric in 3 areas: Ayr"),
        ({"adjacency": PATH + np.diag([0, 0, 0, 1])}, "itself in 1 area: Drum"),
        ({"covariates": {"x": [1, 2, np.nan, 3]}}, "'x' is missing.*Coll"),
        ({"covariates": {"x": [5, 5, 5, 5]}}, "'x' is constant"),
        (
            {"covariates": {"x": [1, 2, 3, 5], "w": [0, 1, 0, 0], "z": [8, 6, 4, 0]}},
            "'z' is collinear with 'x', so",
        ),
        ({"geometry": [1, 2, 3, 4]}, "GeoSeries"),
    ],
)
def test_refusals_name_the_place(change, message):
    with pytest.raises(PmcheckError, match=message):
        build(**change)


def test_descriptions():
    areas = build(names=["<b>Ayr</b>", "Bute", "Coll", "<i>Drum"])
    assert repr(areas) == "<Areas: 4 areas, 10 cases, 2 edges>"
    facts = {line[:16].strip(): line[16:] for line in areas.describe().splitlines()}
    assert facts["Expected"] == "6.0 in the areas with a count"
    assert facts["Missing counts"] == "1: Coll (3)"
    assert facts["Zero expected"] == "1: Bute (2)"
    assert facts["Islands"] == "1: <i>Drum (4)"
    page = areas._repr_html_()
    assert "&lt;b&gt;Ayr" in page
    assert "<b>" not in page
    assert "<i>" not in page
