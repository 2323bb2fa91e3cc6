import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pmcheck import PmcheckError, PmcheckWarning, read_areas

CHAIN = [("a", "b"), ("b", "c")]
NONE = [np.nan, np.nan]


def three(*counts, **columns):
    return pd.DataFrame({"id": list("abc"), "observed": counts, "expected": 5.0} | columns)


@pytest.mark.parametrize(
    ("cell", "low", "high"),
    [
        ("<10", 0, 9),
        ("< 5", 0, 4),
        ("<=5", 0, 5),
        ("\u22645", 0, 5),
        ("Fewer than 6", 0, 5),
        ("3 or fewer", 0, 3),
        ("1-4", 1, 4),
        ("1 \u2013 9", 1, 9),
        ("1 bis 4", 1, 4),
        (">20", 21, np.inf),
        ("20+", 20, np.inf),
    ],
)
def test_a_cell_states_its_own_range(cell, low, high):
    for suppressed in (None, (0, 2)):
        areas = read_areas(three(12, cell, 0), CHAIN, suppressed=suppressed)
        np.testing.assert_array_equal(areas.observed, [12, np.nan, 0])
        np.testing.assert_array_equal(areas.suppressed, [NONE, [low, high], NONE])
    with pytest.warns(PmcheckWarning, match="1 of 3 counts") as caught:
        areas = read_areas(three(12, cell, 0), CHAIN, suppressed=False)
    assert np.isnan(areas.suppressed).all()
    assert "suppressed=" not in str(caught[0].message)


@pytest.mark.parametrize("mark", ["*", "Suppressed", "", None, "NA", "[c]", "-"])
def test_the_option_gives_the_range_of_a_mark(mark):
    areas = read_areas(three(mark, 12, 0), CHAIN, suppressed=(1, 9))
    np.testing.assert_array_equal(areas.suppressed, [[1, 9], NONE, NONE])


def test_a_count_that_nobody_knows_stays_missing():
    with pytest.warns(PmcheckWarning, match=r"1 of 3 counts.*'Not available'"):
        areas = read_areas(three("Not available", "*", 12), CHAIN, suppressed=(0, 9))
    np.testing.assert_array_equal(areas.suppressed, [NONE, [0, 9], NONE])


@pytest.mark.parametrize("value", [True, 9, (9, 0), (-1, 4), (0, 4.5), "0-9", (0, 1, 2)])
def test_bad_ranges(value):
    with pytest.raises(PmcheckError, match=r"suppressed cannot be.*\(0, 9\)"):
        read_areas(three(1, 2, 3), CHAIN, suppressed=value)


@pytest.mark.parametrize("cell", ["<0", "4-1", "<5.5"])
def test_what_is_no_range_is_refused(cell):
    with pytest.raises(PmcheckError, match=r"row 1.*is not a number"):
        read_areas(three(1, cell, 3), CHAIN)


def test_ranges_follow_their_areas_when_one_is_dropped():
    table = three(4, 12, "<5", x=[None, 1, 2])
    with pytest.warns(PmcheckWarning, match="Left out 1 area"):
        areas = read_areas(table, CHAIN, covariates="x", drop_incomplete=True)
    np.testing.assert_array_equal(areas.suppressed, [NONE, [0, 4]])


def likeliest_rate(people, low, high):
    def cost(log_rate):
        count = stats.poisson(np.exp(log_rate) * np.array(people))
        return -np.log(count.cdf(high) - count.cdf(np.array(low) - 1)).sum()

    return np.exp(optimize.minimize_scalar(cost, bounds=(-7, -3), options={"xatol": 1e-9}).x)


def test_hidden_strata_add_up_and_set_the_rates():
    table = pd.DataFrame(
        {
            "id": list("aabbcc"),
            "age": ["young", "old"] * 3,
            "observed": ["1-4", "*", "1-4", 21, 11, 35],
            "n": [911, 203, 1213, 619, 3701, 1127],
        }
    )
    with pytest.warns(PmcheckWarning, match="3 of 6 counts are hidden.*most likely"):
        areas = read_areas(table, CHAIN, population="n", by="age", suppressed=(0, 9))
    np.testing.assert_array_equal(areas.suppressed, [[1, 13], [22, 25], NONE])
    young = likeliest_rate([911, 1213, 3701], [1, 1, 11], [4, 4, 11])
    old = likeliest_rate([203, 619, 1127], [0, 21, 35], [9, 21, 35])
    wanted = table["n"].to_numpy().reshape(3, 2) @ [young, old]
    np.testing.assert_allclose(areas.expected, wanted, rtol=1e-6)
    with pytest.warns(PmcheckWarning):
        areas = read_areas(table, CHAIN, population="n", by="age")
    np.testing.assert_array_equal(areas.suppressed, [NONE, [22, 25], NONE])
    assert np.isnan(areas.observed[0])


def test_the_own_total_sets_the_expected_counts_if_the_ranges_allow_it():
    def read(total):
        table = {"id": [*"abc", "Total"], "observed": [30, "<10", 12, total]}
        with pytest.warns(PmcheckWarning) as caught:
            areas = read_areas(pd.DataFrame(table).assign(n=[5, 2, 3, 10]), CHAIN, population="n")
        return areas.expected, str(caught[-1].message)

    expected, said = read(50)
    np.testing.assert_allclose(expected, [25, 10, 15])
    assert "own total of 50" in said
    expected, said = read(60)
    assert 42 < expected.sum() < 51
    assert "60 was not used" in said


def test_a_stratum_that_is_hidden_everywhere_still_has_a_rate():
    table = three("<5", "<5", "<5", n=[100, 300, 600]).drop(columns="expected")
    with pytest.warns(PmcheckWarning, match="3 of 3"):
        np.testing.assert_allclose(
            read_areas(table, CHAIN, population="n").expected, [0.05, 0.15, 0.3]
        )
    with pytest.raises(PmcheckError, match="no count has an upper bound"):
        read_areas(table.assign(observed=">5"), CHAIN, population="n")


def test_an_area_with_no_numbers_at_all_stays_on_the_map():
    table = three(4, None, 8, n=[100, None, 300]).drop(columns="expected")
    with pytest.warns(PmcheckWarning) as caught:
        areas = read_areas(table, CHAIN, population="n", suppressed=(1, 9))
    assert "neither a count nor a size for b" in str(caught[0].message)
    assert areas.expected.tolist() == [3, 0, 9]
    assert np.isnan(areas.suppressed).all()
