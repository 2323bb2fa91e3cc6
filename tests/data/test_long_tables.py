import itertools

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, expected_counts, read_areas

CHAIN = [("a", "b"), ("b", "c")]
COLUMNS = {"observed": "y", "population": "n"}
STRATA = {"id": "id", "cases": "y", "population": "n"}


@pytest.fixture
def long():
    rows = itertools.product("abc", [2019, 2020], ["young", "old"])
    frame = pd.DataFrame(rows, columns=["id", "year", "age"])
    frame["y"] = [1, 7, 2, 9, 4, 15, 3, 12, 0, 5, 1, 4]
    frame["n"] = [911, 203, 917, 209, 2113, 419, 2131, 431, 701, 127, 709, 131]
    return frame


def standardised(frame, by):
    totals = frame.groupby(by)[["y", "n"]].transform("sum")
    return (frame["n"] * totals["y"] / totals["n"]).groupby(frame["id"]).sum()


def with_total(frame, column, label, among=None):
    keys = [name for name in frame if name not in (column, "y", "n")]
    parts = frame if among is None else frame[frame[column].isin(among)]
    sums = parts.groupby(keys, as_index=False)[["y", "n"]].sum().assign(**{column: label})
    return pd.concat([frame, sums], ignore_index=True)


def test_where_picks_rows_and_by_standardises(long, write):
    before, year = long.copy(), long[long["year"] == 2020]
    for source in (long, write(long.to_csv(index=False))):
        areas = read_areas(source, CHAIN, **COLUMNS, where={"Year": "2020"}, by="age")
        assert areas.observed.tolist() == [11, 15, 5]
        assert areas.population.tolist() == [1126, 2562, 840]
        np.testing.assert_allclose(areas.expected, standardised(year, "age"))
        both = read_areas(source, CHAIN, **COLUMNS, where={"year": [2019, 2020]}, by="age")
        np.testing.assert_allclose(both.expected, standardised(long, "age"))
        one = read_areas(source, CHAIN, **COLUMNS, where={"year": 2019, "age": "OLD"})
        assert one.observed.tolist() == [7, 15, 5]
    pd.testing.assert_frame_equal(long, before)


def test_external_rates_and_given_expected_counts(long):
    rates = {"young": 0.001, "old": 0.03}
    wanted = (long["n"] * long["age"].map(rates)).groupby(long["id"]).sum()
    long["e"] = long["n"] * long["age"].map(rates)
    for options in ({"population": "n", "rates": rates}, {"expected": "e"}):
        areas = read_areas(long, CHAIN, observed="y", by="age", **options)
        np.testing.assert_allclose(areas.expected, wanted)


def test_an_area_keeps_its_name_covariates_and_neighbours(long):
    long["name"] = long["id"].str.upper()
    long["x"] = long["id"].map({"a": 1.5, "b": 4, "c": 2})
    long["neighbours"] = long["id"].map({"a": "b", "b": "a c", "c": "b"})
    areas = read_areas(long[::-1], **COLUMNS, by=["age", "year"], covariates="x")
    assert areas.names.tolist() == ["C", "B", "A"]
    assert areas.covariates["x"].tolist() == [2, 4, 1.5]
    assert areas.adjacency.sum(axis=1).tolist() == [1, 2, 1]
    with pytest.raises(PmcheckError, match="'year' has several values in 3 areas"):
        read_areas(long, **COLUMNS, by="age", covariates="year")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"vary within an id are 'year', 'age'.*where=.*by=\[\"year\", \"age\"\]"),
        ({"where": {"year": 2021}}, "no row with '2021'.*one of '2019', '2020'"),
        ({"where": {"yeer": 2019}}, "Did you mean 'year'"),
        ({"where": "year=2019"}, "Give a dict"),
        ({"by": "agee"}, "Did you mean 'age'.*by="),
        ({"rates": {"young": 0.1}}, "With rates=, give population= and by="),
        ({"by": "age", "rates": {"young": 0.1}}, "for old"),
    ],
)
def test_refusals(options, message, long):
    with pytest.raises(PmcheckError, match=message):
        read_areas(long, CHAIN, **COLUMNS, **options)


def test_a_negative_stratum_is_not_lost_in_the_sum(long):
    long.loc[0, "y"] = -1
    with pytest.raises(PmcheckError, match="observed is negative in 1 area: a"):
        read_areas(long, CHAIN, **COLUMNS, by="age")


def test_a_long_table_is_not_read_as_many_areas(long):
    with pytest.raises(PmcheckError, match=r"long table.*'county' \(3 values\).*id="):
        read_areas(long.rename(columns={"id": "county"}), **COLUMNS)


@pytest.mark.parametrize("label", ["Persons", "Yhteensä", "T", ""])
@pytest.mark.parametrize("by", ["age", "year", ["age", "year"]])
def test_totals_among_strata_are_found_in_any_language(label, by, long):
    nested = with_total(with_total(long, "age", label), "year", "both")
    with pytest.warns(PmcheckWarning, match="15 rows with totals of other strata"):
        areas = read_areas(nested, CHAIN, **COLUMNS, by=by)
        expected = expected_counts(nested, **STRATA, by=by)
    assert areas.observed.tolist() == [19, 34, 10]
    np.testing.assert_allclose(areas.expected, standardised(long, by))
    np.testing.assert_allclose(expected, standardised(long, by))


def test_a_band_that_sums_some_others_and_a_state_with_strata(long):
    long["age"] += long.pop("year").astype(str)
    nested = with_total(long, "age", "old", among=["old2019", "old2020"])
    nested = with_total(nested, "id", "Riket")
    with pytest.warns(PmcheckWarning) as caught:
        areas = read_areas(nested, CHAIN, **COLUMNS, by="age")
    assert [("(old)" in str(w.message), "Riket" in str(w.message)) for w in caught] == [
        (True, False),
        (False, True),
    ]
    np.testing.assert_allclose(areas.expected, standardised(long, "age"))


def test_an_area_that_has_only_its_total_is_not_lost(long):
    nested = with_total(long, "age", "alla")
    nested.loc[len(nested)] = ["d", 2019, "alla", 3, 577]
    with pytest.warns(PmcheckWarning), pytest.raises(PmcheckError, match=r"\(d\) give a total"):
        read_areas(nested, **COLUMNS, by="age")


def test_subtotals_that_a_column_of_notes_marks(long):
    sums = long.groupby("id", as_index=False)[["y", "n"]].sum().assign(Notes="Total", y=99)
    with pytest.warns(PmcheckWarning, match=r"left out row 12 \(a\), row 13"):
        areas = read_areas(pd.concat([long, sums], ignore_index=True), CHAIN, **COLUMNS, by="age")
    assert areas.observed.tolist() == [19, 34, 10]


def test_a_repeated_population_is_counted_once_unless_the_rows_are_years(long):
    long["n"] = long.groupby(["id", "age"])["n"].transform("first")
    assert read_areas(long, CHAIN, **COLUMNS, by="age").population[0] == 2 * 1114
    long["cause"] = long.pop("year").map({2019: "lung", 2020: "colon"})
    with pytest.warns(PmcheckWarning, match="repeated for every 'cause' in a, b, c.*once"):
        areas = read_areas(long, CHAIN, **COLUMNS, by="age", rates={"young": 0.01, "old": 0.1})
    assert (areas.observed[0], areas.population[0]) == (19, 1114)
    assert areas.expected[0] == pytest.approx(9.11 + 20.3)
    with pytest.warns(PmcheckWarning, match="repeated for every 'cause'.*leave 'cause' out"):
        read_areas(long, CHAIN, **COLUMNS, by=["age", "cause"])
    every = with_total(long, "cause", "any")
    every["n"] = every.groupby(["id", "age"])["n"].transform("first")
    with pytest.warns(PmcheckWarning):
        assert read_areas(every, CHAIN, **COLUMNS, by="age").observed.tolist() == [19, 34, 10]


def test_a_stratum_that_has_no_population_anywhere(long):
    unknown = long[long["age"] == "old"].assign(age="not stated", y=0, n="Not Applicable")
    areas = read_areas(pd.concat([long, unknown]), CHAIN, **COLUMNS, by="age")
    np.testing.assert_allclose(areas.expected, standardised(long, "age"))
    with pytest.raises(PmcheckError, match=r"population for not stated.*where="):
        read_areas(pd.concat([long, unknown.assign(y=1)]), CHAIN, **COLUMNS, by="age")


def test_absent_strata_are_named(long):
    with pytest.warns(PmcheckWarning, match="lacks the rows of some strata for 1 area: c"):
        read_areas(long[:-1], CHAIN, **COLUMNS, by=["age", "year"])


@pytest.mark.parametrize("labels", [["37001", "37003", "37005"], [1.0, 2.0, 3.0], [7, 8, 9]])
def test_expected_counts_keeps_the_labels(labels, long):
    long["id"] = long["id"].map(dict(zip("abc", labels, strict=True)))
    expected = expected_counts(long, **STRATA, by="age")
    pd.testing.assert_series_equal(expected, standardised(long, "age"), check_names=False)


def test_expected_counts_covers_only_the_strata_with_a_count(long):
    long.loc[0, "y"] = np.nan
    for rates, wanted in ((None, standardised(long[1:], "age")["a"]), ("q", 0.01 * 1329)):
        with pytest.warns(PmcheckWarning, match="expected counts of a cover only"):
            expected = expected_counts(long.assign(q=0.01), **STRATA, by="age", rates=rates)
        assert expected["a"] == pytest.approx(wanted)
