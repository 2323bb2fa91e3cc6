"""Sources that cover more than the table, and joins that would fit only by luck."""

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, read_areas

PATH_GAL = "0 4 map POLY_ID\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n"
PATH = [[0, 1], [1, 2], [2, 3]]
NATION = {11: [13], 13: [11, 15, 21], 15: [13], 21: [13, 23], 23: [21]}


def table(ids, **columns):
    return pd.DataFrame({"id": ids, "observed": 1, "expected": 1.0} | columns)


def edges(areas):
    return np.argwhere(np.triu(areas.adjacency.toarray())).tolist()


def mapped(shapes, ids=None):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(table(ids or range(len(shapes))), geometry=list(shapes))


def box(x, y, width=1, height=1):
    return pytest.importorskip("shapely").box(x, y, x + width, y + height)


@pytest.mark.parametrize("id", ["id", "rank"])
def test_a_header_that_names_an_absent_column(id, write):
    path, frame = write(PATH_GAL, "m.gal"), table([11, 13, 15, 17], rank=[3, 1, 4, 2])
    with pytest.raises(PmcheckError, match=r"'POLY_ID', which.*by_position=True") as error:
        read_areas(frame, path, id=id)
    assert "rank" not in str(error.value).replace(str(path), "")
    assert edges(read_areas(frame, path, id=id, by_position=True)) == PATH
    assert edges(read_areas(frame, path, neighbour_id="rank")) == [[0, 2], [0, 3], [1, 3]]
    with pytest.warns(PmcheckWarning, match="'POLY_ID'.*matched by position"):
        assert edges(read_areas(table([1, 2, 3, 4]), path)) == PATH


def test_a_ranking_is_never_advised_as_the_ids():
    with pytest.raises(PmcheckError, match="check how it was made") as error:
        read_areas(table([11, 13, 15, 17], rank=[3, 1, 4, 2]), [(1, 2), (2, 3), (3, 4)])
    assert "rank" not in str(error.value)


def test_a_graph_that_is_labelled_by_the_index():
    frame = mapped([box(k, 0) for k in range(4)], [3, 1, 0, 2])
    graph = pytest.importorskip("libpysal").graph.Graph.build_contiguity(frame)
    with pytest.warns(PmcheckWarning, match="taken for the index"):
        assert edges(read_areas(frame, graph)) == PATH
    with pytest.warns(PmcheckWarning, match="taken for ids.*by_position"):
        read_areas(table([3, 1, 0, 2]), graph)


def test_neighbours_that_cover_more_than_the_table(write):
    records = "".join(f"{a} {len(bs)}\n{' '.join(map(str, bs))}\n" for a, bs in NATION.items())
    pairs = [(a, b) for a, bs in NATION.items() for b in bs]
    shares = "".join(f"{a} {b} {1 / len(NATION[a]):.4f}\n" for a, b in pairs)
    gal, gwt = write(f"5\n{records}", "m.gal"), write(f"0 5 m id\n{shares}", "m.gwt")
    for neighbours in (NATION, pairs, gal, gwt):
        with pytest.warns(PmcheckWarning, match="covers more.*2 areas: 21, 23"):
            assert edges(read_areas(table([15, 11, 13]), neighbours)) == [[0, 2], [1, 2]]
        with pytest.raises(PmcheckError, match="Only in the table: 17"):
            read_areas(table([11, 13, 17]), neighbours)
    frame = table(list(NATION), neighbours=list(NATION.values()), state=[1, 1, 1, 2, 2])
    with pytest.warns(PmcheckWarning, match="1 area: 13"):
        assert edges(read_areas(frame, where={"state": 2})) == [[0, 1]]


def test_record_numbers_of_a_larger_map_are_not_ids(write):
    with pytest.raises(PmcheckError, match="Only in"):
        read_areas(table([1, 2, 4]), write(PATH_GAL.replace("0 4 map POLY_ID", "4"), "m.gal"))


def test_outlines_that_cover_more_than_the_table():
    shapes = mapped([box(k, 0) for k in range(5)], ["x", "c", "a", "b", "x"])
    with pytest.warns(PmcheckWarning, match="covers more.*1 area: x"):
        areas = read_areas(table(list("abc")), geometry=shapes)
    assert areas.geometry.bounds["minx"].tolist() == [2, 3, 1]
    with pytest.raises(PmcheckError, match="Only in the table: d"):
        read_areas(table(list("abd")), geometry=shapes[:4])


def test_self_links_of_every_area_are_a_convention():
    with pytest.warns(PmcheckWarning, match="every area as its own neighbour"):
        assert edges(read_areas(table([1, 2, 3]), {1: [1, 2], 2: [1, 2, 3], 3: [2, 3]})) == PATH[:2]


@pytest.mark.parametrize("form", ["{} {}", "{} - {}", "{1} ({0})"])
def test_code_and_name_in_one_cell(form, write):
    codes, names = [4701, 4702, 4703], ["Ash Vale", "Öst", "Yew"]
    cells = [form.format(*pair) for pair in zip(codes, names, strict=True)]
    areas = read_areas(table(cells), write("4701,4702\n4702,4703\n"))
    assert (areas.ids.tolist(), edges(areas)) == (cells, PATH[:2])
    assert edges(read_areas(table(codes), [cells[:2], cells[1:]])) == PATH[:2]


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("offset", [0, 500])
def test_hairline_gaps_and_overlaps_give_the_clean_graph(rule, offset):
    corners = [
        (4e5 + 1000 * c + offset * (r % 2), 3e5 + 1000 * r) for r in range(4) for c in range(4)
    ]
    clean = mapped([box(x, y, 1000, 1000) for x, y in corners])
    wanted = edges(read_areas(clean, rule, tolerance=0))
    assert len(wanted) == (33 if offset else {"queen": 42, "rook": 24}[rule])
    turned = clean.set_geometry(clean.rotate(23, origin=corners[0]))
    resized = [mapped([box(x, y, s, s) for x, y in corners]) for s in (999.9999, 1000.0001)]
    for frame in (clean, turned, *resized):
        assert edges(read_areas(frame, rule)) == wanted


@pytest.mark.filterwarnings("ignore:No area has a neighbour")
@pytest.mark.parametrize(("side", "pairs"), [(995, 4), (1005, 2)])
def test_wider_slivers_are_named_with_a_tolerance_that_closes_them(side, pairs):
    frame = mapped([box(x, y, side, side) for x in (0, 1000) for y in (0, 1000)])
    with pytest.warns(PmcheckWarning) as caught:
        read_areas(frame, "rook")
    assert f"whether {pairs} pairs" in str(caught[0].message)
    assert "tolerance=7.5" in str(caught[0].message)
    assert edges(read_areas(frame, "rook", tolerance=7.5)) == [[0, 1], [0, 2], [1, 3], [2, 3]]


def test_a_narrow_area_is_not_a_sliver():
    frame = mapped([box(0, 0, 1000, 1000), box(1000, 0, 5, 1000), box(1005, 0, 1000, 1000)])
    assert edges(read_areas(frame)) == PATH[:2]
    for neighbours, tolerance in (("queen", -1), ([(0, 1)], 1)):
        with pytest.raises(PmcheckError, match="tolerance"):
            read_areas(frame, neighbours, tolerance=tolerance)
