import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pmcheck import PmcheckError, PmcheckWarning, read_areas

ORDER = np.random.default_rng(1).permutation(56)


def table(ids, **columns):
    return pd.DataFrame({"id": ids, "observed": 1, "expected": 1.0} | columns)


def labelled(s):
    return pd.DataFrame(s.matrix, list(s.lists), list(s.lists))


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def inla(s, first):
    records = ([i - 1 + first, len(js), *(j - 1 + first for j in js)] for i, js in s.lists.items())
    return "56\n" + lines(records)


def assert_shuffled_scotland(neighbours, scotland, **options):
    areas = read_areas(table(ORDER + 1), neighbours, **options)
    np.testing.assert_array_equal(areas.adjacency.toarray(), scotland.matrix[ORDER][:, ORDER])


def graph(s):
    return pytest.importorskip("libpysal").graph.Graph.from_dicts(s.lists)


OBJECTS = {
    "pairs": lambda s: s.pairs,
    "array of both directions": lambda s: np.argwhere(s.matrix) + 1,
    "edge frame": lambda s: pd.DataFrame(s.pairs, columns=["a", "b"]),
    "bare edge frame": lambda s: pd.DataFrame(s.pairs),
    "dict": lambda s: s.lists,
    "dict of weights": lambda s: {i: dict.fromkeys(js, 1 / len(js)) for i, js in s.lists.items()},
    "series of text": lambda s: s.frame.set_index("id")["neighbours"],
    "labelled matrix": lambda s: labelled(s).iloc[::-1],
    "row-standardised": lambda s: labelled(s).div(s.matrix.sum(axis=1), axis=0).round(3),
    "libpysal Graph": lambda s: graph(s).transform("r"),
    "libpysal W": lambda s: graph(s).to_W(),
    "libpysal adjacency": lambda s: graph(s).adjacency,
    "NetworkX": lambda s: pytest.importorskip("networkx").Graph(s.pairs),
}
FILES = {
    "bare.txt": lambda s: "# Nodes 56 Edges 132\n" + lines(s.pairs),
    "titled.csv": lambda s: "Borders of districts\n\nhere;there\n" + lines(s.pairs, ";"),
    "indexed.csv": lambda s: pd.DataFrame(s.pairs, columns=["a", "b"]).to_csv(),
    "weighted.csv": lambda s: "weight,to,from\n" + lines(((1, *p) for p in s.pairs), ","),
    "lists.csv": lambda s: s.frame[["id", "neighbours"]].to_csv(index=False),
    "matrix.csv": lambda s: labelled(s).to_csv(),
    "matrix_named.tsv": lambda s: labelled(s).to_csv(sep="\t", index_label="id"),
    "matrix_from_r.csv": lambda s: labelled(s).add_prefix("X").to_csv(),
    "matrix_columns.csv": lambda s: labelled(s).to_csv(index=False),
    "gal.txt": lambda s: (
        "56\n" + lines(row for i, js in s.lists.items() for row in ([i, len(js)], js))
    ),
    "gwt.txt": lambda s: "0 56 map ID\n" + lines((*p, 1) for p in np.argwhere(s.matrix) + 1),
}


@pytest.mark.parametrize("form", OBJECTS)
def test_objects_join_by_id(form, scotland):
    assert_shuffled_scotland(OBJECTS[form](scotland), scotland)


@pytest.mark.parametrize("name", FILES)
def test_files_join_by_id(name, scotland, write):
    assert_shuffled_scotland(write(FILES[name](scotland), name), scotland)


@pytest.mark.parametrize(
    "form",
    [
        lambda m, write: m,
        lambda m, write: m.tolist(),
        lambda m, write: pd.DataFrame(m),
        lambda m, write: sparse.coo_matrix(m),
        lambda m, write: write(lines(m)),
        lambda m, write: write(lines([[f"V{k}" for k in range(1, 57)], *m], ",")),
    ],
)
def test_a_bare_matrix_follows_the_rows_and_says_so(form, scotland, write):
    matrix = form(scotland.matrix[ORDER][:, ORDER], write)
    with pytest.warns(PmcheckWarning, match="by position"):
        assert_shuffled_scotland(matrix, scotland)
    assert_shuffled_scotland(matrix, scotland, by_position=True)


@pytest.mark.parametrize("first", [0, 1])
def test_numbered_files_follow_ids_that_number_the_areas(first, scotland, write):
    path = write(inla(scotland, first), "map.adj")
    with pytest.warns(PmcheckWarning, match="order of the ids"):
        assert_shuffled_scotland(path, scotland)
    with pytest.warns(PmcheckWarning, match="first area is the first row"):
        by_name = read_areas(scotland.frame, path, id="district")
    by_row = read_areas(table(ORDER + 1), path, by_position=True)
    for areas in (by_name, by_row):
        np.testing.assert_array_equal(areas.adjacency.toarray(), scotland.matrix)


def test_edges_never_fall_back_on_position(scotland):
    unnamed = scotland.frame.rename(columns={"id": "code"})
    with pytest.raises(PmcheckError, match='try id="code"'):
        read_areas(unnamed, scotland.pairs)
    with pytest.raises(PmcheckError, match=r"Only in the neighbours argument: 0\..*by_position"):
        read_areas(scotland.frame, np.array(scotland.pairs) - 1)
    for neighbours in (np.array(scotland.pairs) - 1, "neighbours"):
        areas = read_areas(scotland.frame, neighbours, id="district", by_position=True)
        np.testing.assert_array_equal(areas.adjacency.toarray(), scotland.matrix)


def test_a_header_chooses_the_column_to_join_on(write):
    path = write("0 3 map POLYID\n1 1\n2\n2 2\n1 3\n3 1\n2\n", "map.gal")
    assert read_areas(table([1, 2, 3], polyid=[2, 1, 3]), path).adjacency.sum(axis=1)[0] == 2


def test_ids_that_look_like_headings(write):
    ids = list("hijk")
    chain = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
    for text in ("h,i\ni,j\nj,k\n", pd.DataFrame(chain, ids, ids).to_csv()):
        assert (read_areas(table(ids), write(text)).adjacency.toarray() == chain).all()
    with pytest.raises(PmcheckError, match="header or a link"):
        read_areas(table(ids), write("i,j\nh,i\nj,k\n"))


@pytest.mark.parametrize(
    ("ids", "cells"),
    [
        ([1, 2, 3, 4], ["c(2, 3)", "1", 1.0, "0"]),
        ([0, 1, 2, 3], ["[1 2]", "0", "0", None]),
        (["Isle of May", "Fife", "NA", "X"], ["Fife; NA", "Isle of May", "isle of may", "-"]),
    ],
)
def test_columns_of_lists(ids, cells):
    with pytest.warns(PmcheckWarning, match="1 island"):
        areas = read_areas(table(ids, touches=cells), "touches")
    assert areas.adjacency.sum(axis=1).tolist() == [2, 1, 1, 0]


def test_one_way_links_and_weights_change_only_on_request(read_quietly):
    nearest = {1: [2], 2: [1], 3: [2]}
    with pytest.raises(PmcheckError, match=r"1 of its 3 links.*3 to 2.*one_way="):
        read_areas(table([1, 2, 3]), nearest)
    for one_way, degrees in (("symmetrise", [1, 2, 1]), ("drop", [1, 1, 0])):
        areas = read_quietly(table([1, 2, 3]), nearest, one_way=one_way)
        assert areas.adjacency.sum(axis=1).tolist() == degrees
    weighted = [(1, 2, 0.3), (2, 3, 4.0)]
    with pytest.raises(PmcheckError, match=r"from 0\.3 to 4.*drop_weights=True"):
        read_areas(table([1, 2, 3]), weighted)
    assert read_areas(table([1, 2, 3]), weighted, drop_weights=True).adjacency.sum() == 4


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ([(1, 2), (3, 3)], "to itself: 3"),
        ([(1, 2), (2, 9)], "Only in the neighbours argument: 9"),
        ([(1, 2), (2, 1), (2, 3)], "not symmetric"),
        ([(1, 2, -1)], "negative weights: 1 to 2"),
        ({1: [2], 2: [1]}, "Only in the table: 3"),
        ({1: [2], 2: [1], 3: [7]}, "not among its areas: 7"),
        (np.zeros((4, 4)), "has 4 areas, but the table has 3"),
        ([[2], [1, 3], [2]], "dict by id"),
        (7, "cannot be a int"),
        ("nowhere.gal", "does not exist"),
    ],
)
def test_bad_neighbours(neighbours, message):
    with pytest.raises(PmcheckError, match=message):
        read_areas(table([1, 2, 3]), neighbours)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gal", "3\n1 1\n2\n2 2\n1", "line 4.*cut off"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3 areas but lists 2"),
        ("a.gal", "3\n1 1\n2 3\n2 1\n1\n3 1\n1\n", "line 2: area 1 should have 1"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n9 0\n", "Only in .*: 9.*Only in the table: 3"),
        ("a.gal", "999999999\n", "limit"),
        ("a.gwt", "0 3 m k\n1 2 1\n2 1\n", "line 3.*cut off"),
        ("a.gwt", "0 4 m k\n1 2 1\n2 1 1\n", "is for 4 areas"),
        ("a.graph", "3\n1 1 2\n2 1 1\n2 0\n", "Duplicate ids.*: 2"),
        ("a.txt", "list(num=c(1,1,1), adj=c(2,1))", "num adds up to 3"),
        ("a.txt", "list(num=c(1,1,0), adj=c(2,", "cut off"),
        ("a.csv", "x,y\nu,v\n1,2\n", "Only in .*: u, v"),
        ("a.csv", "1,2,3,4\n", "not a square"),
    ],
)
def test_bad_files(name, text, message, write):
    with pytest.raises(PmcheckError, match=message):
        read_areas(table([1, 2, 3]), write(text, name))


def test_r_spellings_in_geobugs_lists(write):
    path = write("list(adj = c(2:3, 1L, 1L), # made in R\n num = c(2L, 1L, 1L))", "a.txt")
    areas = read_areas(table([1, 2, 3]), path, by_position=True)
    assert areas.adjacency.sum(axis=1).tolist() == [2, 1, 1]


@pytest.mark.parametrize(
    ("name", "size", "edges"),
    [
        ("columbus.gal", 49, 115),
        ("NY_nb.gal", 281, 761),
        ("mexico.gal", 32, 70),
        ("sids2.gal", 100, 231),
        ("germany_1based.graph", 544, 1416),
        ("sardinia_0based.graph", 366, 991),
        ("scotland_inla.graph", 56, 132),
        ("geobugs_scot.txt", 56, 117),
        ("spdep_listw2WB_columbus.txt", 49, 115),
    ],
)
def test_public_files(name, size, edges, data_dir, read_quietly):
    ids = np.arange(37001, 37200, 2) if name == "sids2.gal" else np.arange(size) + 1
    assert read_quietly(table(ids), data_dir / "neighbour_files" / name).adjacency.nnz == 2 * edges


@pytest.mark.parametrize(("name", "size"), [("baltk4.GWT", 211), ("juvenile.gwt", 168)])
def test_public_distance_files(name, size, data_dir, read_quietly):
    path, areas = data_dir / "neighbour_files" / name, table(np.arange(size) + 1)
    with pytest.raises(PmcheckError, match="drop_weights=True"):
        read_areas(areas, path)
    matrix = read_quietly(areas, path, drop_weights=True, one_way="symmetrise").adjacency
    pairs = np.unique(np.sort(np.loadtxt(path, skiprows=1)[:, :2]), axis=0)
    np.testing.assert_array_equal(np.argwhere(np.triu(matrix.toarray())) + 1, pairs)
