"""A whole run on areas over years. Stored draws stand in for the sampler."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pmcheck
from pmcheck import cli, groups
from pmcheck.cli import outputs
from pmcheck.workflow import candidate
from tests.draws import read
from tests.periods import SIDE, lattice_pairs, long_table


@pytest.fixture
def run(tmp_path, monkeypatch, over_years, capsys):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    squares = shapely.box(column, row, column + 1, row + 1)
    outlines = geopandas.GeoDataFrame({"id": np.arange(SIDE**2) + 1}, geometry=squares, crs=27700)
    outlines[::-1].to_file(tmp_path / "map.gpkg")
    long_table().to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame(lattice_pairs(), columns=["from", "to"]).to_csv(tmp_path / "e.csv", index=False)
    monkeypatch.setattr(candidate, "fit", lambda *_, **__: over_years)
    quick = partial(pmcheck.compute_pvalues, methods="iis", latent="s")
    monkeypatch.setattr(candidate, "compute_pvalues", quick)
    monkeypatch.setattr(outputs, "_draw", lambda *arguments: arguments[-1].touch())  # slow
    monkeypatch.chdir(tmp_path)

    def run(options):
        words = "run t.csv --neighbours e.csv --geometry map.gpkg --time year --population people"
        words += f" --spatial bym2 --max-refit-seconds 0 --no-progress --seed 1 --out out {options}"
        return cli.main(words.split()), *(" ".join(text.split()) for text in capsys.readouterr())

    return run


def test_a_run_over_years(run, monkeypatch):
    import geopandas

    def check_latest(idata, **_):
        last = {
            name: groups.get(idata, name).isel(period=[-1]) for name in ("areas", "pvalues_iis")
        }
        group = last["pvalues_iis"].assign_attrs(held_out="latest", method="loocv")
        return groups.build({"areas": last["areas"], "pvalues_loocv": group})

    monkeypatch.setitem(vars(pmcheck), "check_latest", check_latest)
    search = partial(pmcheck.find_clusters, sets=[[1, 5, 9], [(4, 2019)]], max_refits=0)
    monkeypatch.setitem(vars(pmcheck), "find_clusters", search)
    status, out, _ = run("--latest --clusters --risk-level 1.5")
    assert status == 0 and "(p < 0.05): Area 6 / 2019" in out
    assert "of 80 area-periods" in out and "With 2020 predicted from earlier periods alone" in out
    table, idata = pd.read_csv("out/pvalues.csv"), read("out/fit.nc")
    np.testing.assert_array_equal(
        table[["id", "period", "observed"]], long_table().iloc[:, [0, 2, 3]]
    )
    above = np.exp(idata["posterior"]["s"].values) > 1.5
    np.testing.assert_allclose(table["exceedance"], above.mean(axis=(0, 1)).ravel())
    for name, rows in [("pvalues", 80), ("latest", 16)]:
        layer = geopandas.read_file("out/results.gpkg", layer=name)
        corners = layer.bounds["miny"] * SIDE + layer.bounds["minx"]
        assert len(layer) == rows and (corners + 1 == layer["id"]).all() and layer.crs == 27700
    clusters = geopandas.read_file("out/results.gpkg", layer="clusters")
    assert clusters["names"].tolist() == pd.read_csv("out/clusters.csv")["names"].tolist()
    np.testing.assert_allclose(clusters.area, clusters["members"].str.count(";") + 1)
    assert "Clusters (adjusted p" in out and {"first_period", "last_period"} <= set(clusters)
