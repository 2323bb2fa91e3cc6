import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, expected_counts

COLUMNS = {"id": "id", "cases": "y", "population": "n", "by": ["age", "sex"]}
RATES = {("young", "f"): 0.1, ("old", "f"): 0.5}


@pytest.fixture
def strata():
    rows = [
        ("b", "young", "f", 1, 100),
        ("b", "old", "f", 5, 50),
        ("b", "old", "m", 0, 0),
        ("a", "young", "f", 3, 300),
        ("a", "old", "f", 1, 10),
    ]
    return pd.DataFrame(rows, columns=["id", "age", "sex", "y", "n"])


def test_internal_rates_with_an_empty_stratum(strata):
    expected = expected_counts(strata, **COLUMNS)
    assert list(expected.items()) == [("b", pytest.approx(6)), ("a", pytest.approx(4))]


def test_external_rates_in_every_form(strata, write):
    series = pd.Series(RATES).rename_axis(["age", "sex"])
    strata["q"] = [0.1, 0.5, None, 0.1, 0.5]
    path = write("sex;age;rate\nF;Young;0,1\nF;Old;0,5\n")
    for rates in (RATES, series, series.swaplevel(), series.reset_index(name="rate"), path, "q"):
        expected = expected_counts(strata, **COLUMNS | {"cases": None}, rates=rates)
        assert expected.to_dict() == pytest.approx({"b": 35, "a": 35})


def test_suppressed_counts_stay_out_of_the_rates_and_the_expected_counts(strata):
    with pytest.warns(PmcheckWarning, match="1 of 5 counts"):
        expected = expected_counts(strata.assign(y=["<5", 5, 0, 6, 1]), **COLUMNS)
    assert expected.to_dict() == pytest.approx({"b": 5, "a": 7})


@pytest.mark.parametrize(
    ("change", "rates", "message"),
    [
        ({"n": [100, 50, 0, -3, 10]}, None, "'n' is missing, negative or infinite in row 3"),
        ({"y": [1, 5, 2, 3, 1]}, None, "cases but no people.*old / m"),
        ({"age": ["young", "old", "All ages", "young", "old"]}, None, "row 2.*twice"),
        ({}, {("young", "f"): 0.1}, "for old / f"),
    ],
)
def test_refusals(change, rates, message, strata):
    with pytest.raises(PmcheckError, match=message):
        expected_counts(strata.assign(**change), **COLUMNS, rates=rates)


def test_pennsylvania(data_dir):
    folder = data_dir / "penn_lung"
    columns = {"id": "id", "cases": "cases", "population": "population"}
    expected = expected_counts(folder / "strata.csv", **columns, by=["race", "sex", "age"])
    published = pd.read_csv(folder / "data.csv", index_col="id")
    np.testing.assert_allclose(expected[published.index], published["expected"], rtol=1e-12)
