"""Totals are found by their numbers, and areas that only look like totals stay."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, read_areas
from tests.data.published import publish

NAMES = ["Ash", "Beech", "Hazel", "Larch", "Rowan", "Yew"]
CASES = [14, 33, 8, 25, 17, 6]
PEOPLE = [4300, 9100, 2900, 7600, 5500, 2200]
AREAS = list(zip(NAMES, CASES, PEOPLE, strict=True))
WEST, EAST, STATE = ("Väst", 55, 16300), ("Öst", 48, 15300), ("Riket", 103, 31600)


def table(rows, **columns):
    return pd.DataFrame(rows, columns=["id", "observed", "n"]).assign(**columns)


def read(source, **options):
    """Give the areas, and every warning but that there are no neighbours."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        areas = read_areas(source, **{"population": "n"} | options)
    assert all(warning.category is PmcheckWarning for warning in caught)
    said = [str(warning.message) for warning in caught]
    return areas, " ".join(text for text in said if "No neighbours" not in text)


LAYOUTS = {
    "first": [STATE, *AREAS],
    "in the middle": [*AREAS[:2], STATE, *AREAS[2:]],
    "under a nation": [("Union", 9000, 2_800_000), STATE, *AREAS],
    "regions before": [WEST, *AREAS[:3], EAST, *AREAS[3:]],
    "regions after": [*AREAS[:3], WEST, *AREAS[3:], EAST, STATE],
    "regions on top": [WEST, EAST, *AREAS],
    "all on top": [STATE, WEST, EAST, *AREAS],
    "one region": [WEST, *AREAS, STATE],
    "one region and a labelled total": [WEST, *AREAS, ("Total", 103, 31600)],
    "all below": [*AREAS, WEST, EAST, STATE],
}


@pytest.mark.parametrize("hidden", [[], ["Hazel", "Yew"]])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_are_left_out_wherever_they_stand(layout, hidden):
    rows = [(i, "*" if i in hidden else y, n) for i, y, n in LAYOUTS[layout]]
    areas, said = read(table(rows))
    assert areas.ids.tolist() == NAMES
    assert all(row[0] in said for row in rows if row[0] not in NAMES)
    kept = read(table(rows), keep_totals=True)[0].ids.tolist()
    assert kept == [row[0] for row in rows if row[0] != "Total"]


def test_codes_levels_and_parents_sort_out_shuffled_regions():
    # The third region has one district, so only the labels can tell the two rows apart.
    rows = [*AREAS, ("Isle", 9, 3137), WEST, EAST, ("Öarna", 9, 3137)]
    codes = ["11", "12", "13", "21", "22", "23", "31", "1", "2", "3"]
    order = [9, 4, 0, 7, 6, 2, 5, 8, 1, 3]
    for columns in (
        {"name": [row[0] for row in rows], "id": codes},
        {"kind": ["district"] * 7 + ["region"] * 3},
        {"within": ["Väst"] * 3 + ["Öst"] * 3 + ["Öarna"] + [""] * 3},
    ):
        for shuffle in (order, order[::-1]):
            areas, _ = read(table(rows, **columns).iloc[shuffle])
            assert sorted(areas.names) == sorted([*NAMES, "Isle"])


def test_expected_counts_with_one_decimal_show_a_total():
    frame = table([*AREAS, STATE], expected=[14.0, 29.7, 9.5, 24.8, 17.9, 7.2, 103.0])
    frame["observed"] = frame["observed"].mask(frame["id"] == "Yew")
    assert read(frame, population=None)[0].ids.tolist() == NAMES


def test_cases_alone_show_a_total_where_there_is_no_population():
    cases = np.arange(40) * 37 % 101 + 200
    rows = [("Nation", 999_000, 448.1), ("State", cases.sum() + 1, 460.2)]
    rows += [(f"c{k}", y, 400.5 + k) for k, y in enumerate(cases)]
    assert read(table(rows))[0].observed.tolist() == cases.tolist()


def test_a_parent_code_shows_a_total_that_includes_omitted_rows():
    rows = [("State", 120, 37000), *AREAS]
    codes = ["47000", *(f"470{2 * k + 1:02}" for k in range(6))]
    assert read(table(rows, id=codes))[0].observed.tolist() == CASES
    rows = [("West", 61, 19000), *AREAS[:3], ("East", 50, 16100), *AREAS[3:]]
    codes = [f"{state}00{k}" for state in (47, 48) for k in (0, 1, 3, 5)]
    assert read(table(rows, id=codes))[0].observed.tolist() == CASES


def test_rows_that_exceed_the_labelled_total_are_reported():
    areas, said = read(table([*AREAS, ("Mixed", 31, 9800), ("Total", 103, 31600)]))
    assert len(areas) == 7
    assert "hold 134 cases, but the table's own total is 103" in said


@pytest.mark.parametrize(
    "city", [("City", 103, 45000), ("City", 90, 31600), ("City", 350, 98000), ("City", 103, 5000)]
)
@pytest.mark.parametrize("ids", [None, range(100, 107)])
def test_a_large_city_is_an_area(city, ids):
    frame = table([city, *AREAS])
    areas, said = read(frame if ids is None else frame.assign(id=ids))
    assert areas.observed.tolist() == [city[1], *CASES]
    assert "left out row" not in said


def test_round_numbers_that_add_up_prove_nothing():
    rows = [("a", 3, 1000), ("b", 6, 2000), ("c", 9, 3000), ("d", 12, 4000), ("e", 15, 5000)]
    areas, said = read(table(rows))
    assert (len(areas), said) == (5, "")


def test_a_row_that_is_nearly_the_sum_is_named_and_kept():
    areas, said = read(table([*AREAS, ("Riket", 108, 33100)]))
    assert len(areas) == 7
    assert "row 6 (Riket) may hold totals" in said


def test_what_cannot_be_sorted_out_is_refused():
    with pytest.raises(PmcheckError, match=r"Riket.*City.*wider total or an area"):
        read(table([("City", 151, 47219), ("Riket", 103, 31617), ("Ash", 14, 4317), *AREAS[1:]]))
    rng = np.random.default_rng(0)
    people = rng.lognormal(9, 1.5, 90).astype(int)
    people = np.r_[people, people.reshape(30, 3).sum(axis=1)]
    rows = [(f"a{k}", None, people[j]) for k, j in enumerate(rng.permutation(120))]
    with pytest.raises(PmcheckError, match="2 times the table's own total"):
        read(table([*rows, ("Total", 500, people[:90].sum())]))


@pytest.mark.parametrize("label", ["Total", "Riket"])
def test_a_dash_is_zero_only_where_the_total_proves_it(label):
    rows = [*AREAS, ("Oak", "-", 913)]
    areas, said = read(table([*rows, (label, 103, 32513)]))
    assert areas.observed.tolist() == [*CASES, 0]
    assert areas.expected.sum() == pytest.approx(103)
    assert "as zero" in said
    for more in ([(label, 105, 32513)], []):
        areas, said = read(table([*rows, *more]))
        assert np.isnan(areas.observed[-1])
        assert "suppressed=(0, 0)" in said
    assert read(table(rows), suppressed=(0, 0))[0].observed[-1] == 0


def test_planted_totals_strata_and_suppression():
    """Each table is read rightly, or else refused or doubted aloud."""
    tried, right = 100, 0
    for seed in range(tried):
        case = publish(seed)
        try:
            areas, said = read(case.table, **case.options)
        except PmcheckError as error:
            assert case.layout["nesting"] != "none" or "suppressed=" in str(error), seed
            continue
        ids = areas.ids.astype(str)
        assert set(case.cases.index) <= set(ids), f"seed {seed} loses an area"
        if len(ids) > len(case.cases):
            assert "may hold totals" in said, f"seed {seed} is silently misread"
            continue
        right += 1
        truth, known = case.cases[ids].to_numpy(), ~np.isnan(areas.observed)
        low, high = areas.suppressed.T
        np.testing.assert_array_equal(areas.population, case.people[ids], f"seed {seed}")
        np.testing.assert_array_equal(areas.observed[known], truth[known], f"seed {seed}")
        assert not ((truth < low) | (truth > high)).any(), seed
        assert (known | ~np.isnan(low)).all() or case.layout["hiding"] == "blank", seed
    assert right > 0.9 * tried
