import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmcheck import PmcheckError, PmcheckWarning, read_areas

RING = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)]
SPELLINGS = st.sampled_from([int, float, str, "{:05d}".format, "{}.0".format, " {} ".format])


def five(**columns):
    return pd.DataFrame({"id": range(1, 6), "observed": [4, 0, 2, 9, 5], "expected": 4.0} | columns)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data(), in_table=SPELLINGS, in_links=SPELLINGS)
def test_row_order_and_id_type_only_permute_the_result(
    data, in_table, in_links, read_quietly, tmp_path_factory
):
    ids = data.draw(st.lists(st.integers(0, 99_999), min_size=2, max_size=12, unique=True))
    size, order = len(ids), data.draw(st.permutations(range(len(ids))))
    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    upper = np.triu(rng.random((size, size)) < 0.4, 1)
    upper[0, 1] = True
    matrix = (upper + upper.T).astype(int)
    table = pd.DataFrame(
        {
            "id": list(map(in_table, ids)),
            "observed": rng.permutation(size) + 1,
            "people": rng.integers(100, 999, size),
            "x": rng.permutation(size) / 4,
        }
    )
    labels = list(map(in_links, ids))
    lists = {
        a: [labels[k] for k in row.nonzero()[0]] for a, row in zip(labels, matrix, strict=True)
    }
    pairs = [(labels[i], labels[j]) for i, j in rng.permutation(np.argwhere(upper))]
    folder = tmp_path_factory.mktemp("shuffled")
    table.iloc[order].to_csv(folder / "table.csv", index=False)
    pd.DataFrame(pairs, columns=["a", "b"]).to_csv(folder / "edges.csv", index=False)
    records = (f"{a} {len(bs)}\n{' '.join(map(str, bs))}\n" for a, bs in lists.items())
    (folder / "map.gal").write_text(f"0 {size} map id\n{''.join(records)}")
    forms = [pairs, lists, pd.DataFrame(matrix, labels, labels), *folder.glob("[em]*")]

    expected = table["people"] * table["observed"].sum() / table["people"].sum()
    source = data.draw(st.sampled_from([table.iloc[order], folder / "table.csv"]))
    for neighbours in forms:
        areas = read_quietly(source, neighbours, population="people", covariates="x")
        assert areas.ids.astype(float).tolist() == [ids[k] for k in order]
        np.testing.assert_array_equal(areas.observed, table["observed"][order])
        np.testing.assert_allclose(areas.expected, expected[order])
        np.testing.assert_array_equal(areas.covariates["x"], table["x"][order])
        np.testing.assert_array_equal(areas.adjacency.toarray(), matrix[order][:, order])


def test_leading_zeros_are_kept_and_matched_only_when_unambiguous():
    table = five(id=["01", "02", "03", "04", "100000"])
    areas = read_areas(table, [(1, 2.0), ("002", "3"), (3, 4), (4, "1e+05")])
    assert areas.ids.tolist() == ["01", "02", "03", "04", "100000"]
    with pytest.raises(PmcheckError, match="could be any of 01, 001"):
        read_areas(five(id=["01", "001", "3", "4", "5"]), RING)


def test_standardisation_neither_overflows_nor_counts_suppressed_areas():
    people = np.array([2, 1, 1, 4, 2], dtype=np.int32) * 10**8
    table = five(people=people, observed=pd.array([4000, None, 2000, 9000, 3000], "Int32"))
    with pytest.warns(PmcheckWarning, match="1 of 5 counts"):
        areas = read_areas(table.drop(columns="expected"), RING, population="people")
    np.testing.assert_allclose(areas.expected, [4000, 2000, 2000, 8000, 4000])
    np.testing.assert_array_equal(areas.population, people)


def test_expected_and_population_together():
    table = five(people=[10, 20, 30, 20, 20])
    areas = read_areas(table, RING, expected="expected", population="people")
    assert (areas.expected.tolist(), areas.population.sum()) == ([4.0] * 5, 100)
    with pytest.warns(PmcheckWarning, match='add expected="expected"'):
        assert read_areas(table, RING, population="people").expected.tolist() == [2, 4, 6, 4, 4]


def test_zero_expected_with_zero_cases_is_no_error():
    assert read_areas(five(expected=[4, 0, 4, 4, 4]), RING).expected[1] == 0


def test_text_covariates_become_indicators():
    table = five(
        kind=["town", "City", "rural", "city", "Town"], share=["1%", "2%", "4%", "0%", "9%"]
    )
    assert read_areas(table, RING, covariates=["kind", "share"]).covariates.to_dict("list") == {
        "kind=rural": [0, 0, 1, 0, 0],
        "kind=Town": [1, 0, 0, 0, 1],
        "share": [1, 2, 4, 0, 9],
    }
    table = five(band=pd.Categorical([2, 1, 2, 1, 1], [2, 1, 0]), coast=[True, False] * 2 + [True])
    covariates = read_areas(table, RING, covariates=["band", "coast"]).covariates
    assert covariates.to_dict("list") == {"band=1": [0, 1, 0, 1, 1], "coast": [1, 0, 1, 0, 1]}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (list("aaaaa"), "constant"),
        (list("abcde"), "too many"),
        (["a", "", *"bab"], "missing for 2"),
    ],
)
def test_unusable_text_covariates(values, message):
    with pytest.raises(PmcheckError, match=message):
        read_areas(five(x=values), RING, covariates="x")


def test_dropping_an_area_drops_its_links():
    with pytest.warns(PmcheckWarning, match="Left out 1 area: 'x' is missing for 3"):
        areas = read_areas(five(x=[1, 2, None, 3, 5]), RING, covariates="x", drop_incomplete=True)
    assert areas.ids.tolist() == [1, 2, 4, 5]
    assert np.argwhere(np.triu(areas.adjacency.toarray())).tolist() == [[0, 1], [0, 3], [2, 3]]


def test_no_neighbours_is_an_edgeless_graph():
    with pytest.warns(PmcheckWarning, match="No neighbours were given"):
        assert read_areas(five()).adjacency.nnz == 0


def test_islands_and_components_are_named():
    with pytest.warns(PmcheckWarning, match=r"1 island.*E \(5\).*2 areas with A.*2 areas with C"):
        read_areas(five(name=list("ABCDE")), [(1, 2), (3, 4)])


def test_fractional_counts_are_refused(data_dir):
    folder = data_dir / "ny_leukaemia"
    with pytest.raises(PmcheckError, match=r"fractional.*3\.08284.*Binghamton city \(1\)"):
        read_areas(folder / "data.csv", folder / "edges.csv", observed="cases")


def test_us_counties(data_dir):
    folder = data_dir / "us_county_mortality"
    files = folder / "data.csv", folder / "edges.csv"
    options = {"id": "fips", "neighbour_id": "id", "covariates": "ice"}
    options |= {"observed": "deaths_male", "population": "at_risk_male"}
    with pytest.raises(PmcheckError, match=r"Kusilvak.*02158.*Rio Arriba.*35039"):
        read_areas(*files, **options)
    with pytest.warns(PmcheckWarning) as caught:
        areas = read_areas(*files, **options, drop_incomplete=True)
    said = " ".join(str(warning.message) for warning in caught)
    assert "136 of 3,140 counts" in said
    assert "7 islands" in said
    edges = pd.read_csv(files[1])
    assert areas.adjacency.nnz == 2 * (~edges.isin([82, 1817]).any(axis=1)).sum()
    assert areas.ids[0] == "01001"
