import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, read_areas

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")


@pytest.fixture
def squares():
    """Four squares in a block: 01 and 04 meet only at a corner, as do 02 and 03."""
    return geopandas.GeoDataFrame(
        {"id": ["01", "02", "03", "04"], "observed": [1, 2, 3, 4], "expected": 2.5},
        geometry=[shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)],
        crs=27700,
    )


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "parquet"])
def test_maps_as_tables(suffix, squares, tmp_path):
    path = tmp_path / f"map.{suffix}"
    (squares.to_parquet if suffix == "parquet" else squares.to_file)(path)
    areas = read_areas(path)
    assert areas.ids.tolist() == ["01", "02", "03", "04"]
    assert areas.adjacency.nnz == 12
    rook = read_areas(path, "rook").adjacency.toarray()
    assert np.argwhere(np.triu(rook)).tolist() == [[0, 1], [0, 2], [1, 3], [2, 3]]


def test_outlines_join_by_id(squares):
    table = pd.DataFrame(squares.drop(columns="geometry")).assign(id=[1, 2, 3, 4])
    shuffled = squares.iloc[[2, 0, 3, 1]].reset_index(drop=True)
    renamed = shuffled.rename(columns={"id": "code"})
    for options in (
        {"geometry": shuffled},
        {"neighbours": shuffled},
        {"geometry": shuffled.set_index("id").geometry},
        {"geometry": renamed, "geometry_id": "code"},
    ):
        assert read_areas(table, **options).geometry.geom_equals(squares.geometry).all()
    with pytest.raises(PmcheckError, match='try geometry_id="code"'):
        read_areas(table, geometry=renamed)
    with pytest.raises(PmcheckError, match="Only in the table: 2"):
        read_areas(table, geometry=shuffled[:3])
    with pytest.warns(PmcheckWarning, match="by position"):
        read_areas(table, geometry=squares.geometry)


def test_a_graph_of_the_index_survives_shuffling(squares):
    graph = pytest.importorskip("libpysal").graph.Graph.build_contiguity(squares, rook=True)
    areas = read_areas(squares.iloc[[0, 3, 1, 2]], graph)
    assert areas.adjacency.toarray()[0].tolist() == [0, 0, 1, 1]


def test_islands_link_to_the_nearest_on_the_globe():
    # At 70 degrees north, two degrees east are nearer than one degree south.
    corners = {"isle": (0, 70), "east": (2.1, 70), "south": (0, 68.9)}
    shapes = [shapely.box(x, y, x + 0.1, y + 0.1) for x, y in corners.values()]
    table = geopandas.GeoDataFrame(
        {"id": list(corners), "observed": 1, "expected": 1}, geometry=shapes, crs=4326
    )
    with pytest.warns(PmcheckWarning, match="isle to east"):
        areas = read_areas(table, [("east", "south")], link_islands=True)
    assert areas.adjacency.toarray()[0].tolist() == [0, 1, 0]
    with pytest.raises(PmcheckError, match="geometry="):
        read_areas(table.drop(columns="geometry"), [("east", "south")], link_islands=True)


def test_unusable_outlines(squares, tmp_path):
    with pytest.raises(PmcheckError, match="not a polygon in 4 areas"):
        read_areas(squares.set_geometry(squares.centroid))
    with pytest.raises(PmcheckError, match="missing in 1 area: 02"):
        read_areas(squares.set_geometry(squares.geometry.mask(squares["id"] == "02")))
    squares.to_file(tmp_path / "map.shp")
    (tmp_path / "map.dbf").unlink()
    with pytest.raises(PmcheckError, match=r"lacks its \.dbf"):
        read_areas(tmp_path / "map.shp")


def test_shapefile_and_gal_in_different_orders(data_dir, read_quietly):
    folder = data_dir / "nc_sids"
    options = {"id": "FIPS", "observed": "SID74", "population": "BIR74"}
    areas = read_areas(folder / "sids.shp", folder / "ncCR85.gal", **options)
    edges = np.argwhere(np.triu(areas.adjacency.toarray())) + 1
    np.testing.assert_array_equal(edges, pd.read_csv(folder / "edges.csv"))
    np.testing.assert_allclose(areas.expected, pd.read_csv(folder / "data.csv")["expected"])
    rook = read_areas(folder / "sids.shp", "rook", **options)
    geoda = read_areas(folder / "sids.shp", data_dir / "neighbour_files/sids2.gal", **options)
    assert (rook.adjacency != geoda.adjacency).nnz == 0
    with pytest.warns(PmcheckWarning, match=r"2 islands.*Dare.*Hyde"):
        read_areas(folder / "sids.shp", folder / "ncCC89.gal", **options)


def test_projected_geojson_is_not_taken_for_degrees(data_dir):
    folder = data_dir / "germany_larynx"
    areas = read_areas(
        folder / "data.csv", folder / "edges.csv", geometry=folder / "shapes.geojson"
    )
    assert areas.geometry.crs is None
