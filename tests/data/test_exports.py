"""Real exports of public bodies, from Python and from the command line."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, cli

WONDER = {"observed": "Deaths", "population": "Population"}
COUNT = "Average Annual Count"
# The options, and the areas, cases, missing counts and edges that they give.
EXPORTS = {
    "wonder_county.txt": ({"id": "County Code", **WONDER}, 954, 37333, 0, 0),
    "wonder_state_year.txt": ({"id": "State Code", "by": "Year", **WONDER}, 51, 3317164, 0, 0),
    "scp_iowa.csv": (
        {
            "id": "FIPS",
            "observed": COUNT,
            "expected": COUNT,
            "neighbours": "county_adjacency2024.txt",
        },
        *(99, 20048, 0, 294),
    ),
    "chr_minnesota.xlsx": (
        {"id": "FIPS", "observed": "# Motor Vehicle Deaths", "population": "Population"},
        *(87, 2918, 18, 0),
    ),
    "fingertips.csv": (
        {"id": "Area Code", "observed": "Count", "population": "Denominator"}
        | {"where": {"Time period": 2017, "Area Type": "County & UA"}},
        *(152, 53395, 2, 0),
    ),
    "tabnet_suicide_2010.csv": (
        {"id": "Município", "observed": "Janeiro", "population": "Total"},
        *(2711, 845, 0, 0),
    ),
    "stateLung.cas": ({}, 51, 158006, 0, 0),
    "sids_data.zip": ({"id": "FIPS", "observed": "SID74", "population": "BIR74"}, 100, 667, 0, 245),
    "pernambuco_by_year.csv": (
        {"id": "ID_MUNICIP", "observed": "dengue", "population": "Population", "by": "year"},
        *(184, 128591, 0, 0),
    ),
}


@pytest.fixture(autouse=True)
def in_folder(data_dir, monkeypatch):
    for module in ("geopandas", "openpyxl"):
        pytest.importorskip(module)
    monkeypatch.chdir(data_dir / "real_files")


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name, read_quietly, capsys):
    options, *right = EXPORTS[name]
    areas = read_quietly(name, **options)
    missing, edges = np.isnan(areas.observed).sum(), areas.adjacency.nnz // 2
    assert [len(areas), np.nansum(areas.observed), missing, edges] == right
    words = []
    for option, value in options.items():
        values = [f"{c}={v}" for c, v in value.items()] if option == "where" else [value]
        words += [f"--{option}", *values]
    assert cli.main(["inspect", name, *words]) == 0
    assert capsys.readouterr().out == areas.describe() + "\n"


@pytest.mark.parametrize("name", ["wonder_state_year.txt", "pernambuco_by_year.csv"])
def test_long_exports_need_their_ids(name, read_quietly):
    options = {key: EXPORTS[name][0][key] for key in ("observed", "population")}
    with pytest.raises(PmcheckError, match="long table"):
        read_quietly(name, **options)


def test_the_gal_file_beside_a_shapefile(read_quietly, tmp_path):
    with zipfile.ZipFile("sids_data.zip") as archive:
        gal = archive.extract("SIDS data/Shapefile_SIDS.gal", tmp_path)
    options = EXPORTS["sids_data.zip"][0]
    for id in ("FIPS", "CRESS_ID"):
        with pytest.raises(PmcheckError, match=r"POLY_ID.*by_position"):
            read_quietly("sids_data.zip", gal, **options | {"id": id})
    by_position = read_quietly("sids_data.zip", gal, **options, by_position=True).adjacency
    assert (by_position != read_quietly("sids_data.zip", **options).adjacency).nnz == 0


def test_pennsylvania_in_one_call(data_dir, read_quietly):
    folder = data_dir / "penn_lung"
    options = {"observed": "cases", "population": "population", "by": ["race", "sex", "age"]}
    areas = read_quietly(folder / "strata.csv", folder / "edges.csv", **options)
    published = pd.read_csv(folder / "data.csv", index_col="id").loc[areas.ids]
    np.testing.assert_array_equal(areas.observed, published["observed"])
    np.testing.assert_allclose(areas.expected, published["expected"], rtol=1e-12)
