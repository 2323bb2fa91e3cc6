"""Neighbours in any form, brought to one list of links."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmcheck.data.formats.cells import as_text, fold, is_missing, loose, to_number
from pmcheck.data.formats.delimited import split_text
from pmcheck.data.formats.files import File, is_path, opened, read_text
from pmcheck.data.formats.grids import Grid
from pmcheck.data.formats.links import Links
from pmcheck.data.formats.registry import parse_neighbours, table_reader
from pmcheck.data.formats.table import Request, is_default
from pmcheck.data.formats.workbooks import is_workbook, split_workbook
from pmcheck.data.ids import bare_codes, locate
from pmcheck.errors import PmcheckError, name_some, warn

LIST_COLUMNS = ("neighbours", "neighbors")
_ENDS = [
    ("from", "to"),
    ("i", "j"),
    ("source", "target"),
    ("node1", "node2"),
    ("id1", "id2"),
    ("origin", "destination"),
    *((a, b) for a in ("id", "focal") for b in ("neighbour", "neighbor", *LIST_COLUMNS)),
]
_WEIGHTS = ("weight", "weights", "w", "wij")
_PLAIN_WEIGHTS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0}


def read_links(neighbours: Any, ids: np.ndarray, encoding: str | None) -> Links:
    """Read a file or an object of neighbours. The ids only help to recognise its layout."""
    source = "the neighbours argument"
    packages = {kind.__module__.partition(".")[0] for kind in type(neighbours).__mro__}
    if is_path(neighbours):
        with opened(neighbours) as file:
            return _from_file(file, ids, encoding)
    if "libpysal" in packages:
        return _from_libpysal(neighbours)
    if "networkx" in packages and hasattr(neighbours, "adj"):
        weighted = {
            node: {other: edge.get("weight", 1) for other, edge in around.items()}
            for node, around in neighbours.adj.items()
        }
        return from_lists(weighted.keys(), weighted.values(), ids, "the NetworkX graph")
    if isinstance(neighbours, pd.Series) and neighbours.index.nlevels == 2:
        return _from_rows([(*pair, weight) for pair, weight in neighbours.items()], ids, source)
    if isinstance(neighbours, Mapping | pd.Series):
        return from_lists(neighbours.keys(), [v for _, v in neighbours.items()], ids, source)
    if isinstance(neighbours, pd.DataFrame):
        return _from_frame(neighbours, ids, source)
    if sparse.issparse(neighbours):
        return _from_matrix(neighbours, source)
    if isinstance(neighbours, Iterable):
        return _from_rows(neighbours, ids, source)
    raise PmcheckError(
        f"neighbours cannot be a {type(neighbours).__name__}. Give a file, a column name, an edge "
        "list, a dict, a matrix, or a libpysal or NetworkX graph."
    )


def from_lists(nodes: Iterable[Any], lists: Iterable[Any], ids: np.ndarray, source: str) -> Links:
    """Read each area's neighbours from a list, a dict of weights, or text such as "5, 9, 11"."""
    nodes = list(nodes)
    spelt = [as_text(label) for label in [*ids, *nodes]]
    known, letters = set(map(loose, spelt)), set("".join(spelt))
    # A character separates or encloses ids only if no id contains it.
    marks = "".join(mark for mark in ",;|/\n\t []{}()'\"" if mark not in letters) or "\n"
    heads, tails, weights = [], [], []
    for node, around in zip(nodes, lists, strict=True):
        if isinstance(around, str | bytes) or not isinstance(around, Iterable):
            text = re.sub(r"^c(?=\()", "", as_text(around))
            around = [w.strip() for w in re.split(f"[{re.escape(marks)}]", text) if w.strip()]
            # spdep writes 0 for no neighbours.
            if loose(text) not in known and (text == "0" or is_missing(text)):
                around = []
        for other, weight in (
            around.items() if isinstance(around, Mapping) else ((other, 1) for other in around)
        ):
            if weight != 0:
                heads.append(node)
                tails.append(other)
                weights.append(weight)
    return Links(source, heads, tails, _weights(weights), nodes)


def _from_libpysal(graph: Any) -> Links:
    if hasattr(graph, "unique_ids"):
        nodes = list(graph.unique_ids)
    elif getattr(graph, "id_order", None) is not None:
        nodes = list(graph.id_order)
    else:
        raise PmcheckError(f"A libpysal {type(graph).__name__} has no ids. Give a Graph or a W.")
    links = _from_matrix(graph.sparse, "the libpysal graph", nodes)
    links.labelling = "index"
    return links


def _from_file(file: File, ids: np.ndarray, encoding: str | None) -> Links:
    if is_workbook(file):
        grid = split_workbook(file, None, ())
    elif read := table_reader(file):
        return _from_frame(read(file, Request(encoding=encoding)).frame, ids, str(file))
    else:
        text = read_text(file, encoding)
        if links := parse_neighbours(text, file):
            return links
        grid = split_text(re.sub(r"(?m)^# .*", "", text), str(file), ())
    known = _known(ids)
    start = _first_row(grid, known)
    top = [fold(as_text(cell)) for cell in grid.rows[start]]
    if tuple(top) in _ENDS and set(top) <= known:
        raise PmcheckError(
            f"{file}, {grid.place(start)}: {name_some(top)} could be a header or a link. Start "
            "the file with another header, such as 'source,target'."
        )
    return _from_grid(grid.below(start), ids)


def _known(ids: np.ndarray) -> set[str]:
    texts = [as_text(label) for label in ids]
    return set(map(loose, [*texts, *(bare_codes(texts) or ())]))


def _first_row(grid: Grid, known: set[str]) -> int:
    """Skip titles, up to a usual header or the row before the first with two ids or numbers."""
    for k, row in enumerate(grid.rows[:100]):
        if _end_columns(row, known):
            return k
        if sum(_is_value(cell, known) for cell in row) >= 2:
            start = k
            while start and _could_head(grid.rows[start - 1], row, next_to=start == k):
                start -= 1
            return start
    return grid.header(())


def _could_head(above: list[Any], row: list[Any], next_to: bool) -> bool:
    """Tell a header, or a link between unknown ids, from a title."""
    filled = sum(as_text(cell) != "" for cell in above)
    return 2 <= filled <= len(above) <= len(row) if next_to else filled == len(row)


def _is_value(cell: Any, known: set[str]) -> bool:
    return loose(as_text(cell)) in known or to_number(cell) is not None


def _from_frame(frame: pd.DataFrame, ids: np.ndarray, source: str) -> Links:
    header = list(frame.columns)
    if _end_columns(list(frame.index.names), set()):
        return _from_frame(frame.reset_index(), ids, source)
    square = not _end_columns(header, _known(ids)) and frame.shape[0] == frame.shape[1]
    if square and _is_matrix(frame.to_numpy(), ids):
        if is_default(frame.index) and is_default(frame.columns):
            return _from_matrix(frame.to_numpy(), source)
        # Rows with no labels of their own follow the order of the columns.
        bare = is_default(frame.index) and (locate(header, frame.index, source) < 0).any()
        return _from_matrix(frame.to_numpy(), source, header if bare else list(frame.index), header)
    if is_default(frame.columns):
        return _from_rows(frame.to_numpy(dtype=object), ids, source)
    rows = [header, *frame.to_numpy(dtype=object).tolist()]
    return _from_grid(Grid(source, rows, list(range(-1, len(frame)))), ids, headed=True)


def _from_rows(values: Any, ids: np.ndarray, source: str) -> Links:
    square = isinstance(values, np.ndarray) and values.shape == (len(ids), len(ids))
    if square and _is_matrix(values, ids):
        return _from_matrix(values, source)
    try:
        rows = [[row] if isinstance(row, str) else list(row) for row in values]
    except TypeError:
        rows = [[]]
    widths = set(map(len, rows))
    if widths == {len(rows)} and _is_matrix(rows, ids):
        return _from_matrix(rows, source)
    if widths not in ({2}, {3}, set()):
        raise PmcheckError(
            "neighbours must be pairs of ids or a square matrix. For a list of neighbours for "
            "each area, give a dict by id."
        )
    if not rows:
        return Links(source, [], [])
    return _from_edges(Grid(source, rows, list(range(len(rows)))), ids, headed=False)


def _is_matrix(square: Any, ids: np.ndarray) -> bool:
    """Tell a matrix from an edge list so short that it is square too."""
    size = len(square)
    return size > 3 or (size == len(ids) and all(0 in _weights(row) for row in square))


def _from_grid(grid: Grid, ids: np.ndarray, headed: bool | None = None) -> Links:
    """Tell a matrix, with or without labels, from an edge list."""
    header, body = grid.rows[0], grid.rows[1:]
    height, width = len(grid.rows), len(header)
    named = [cell for cell in header if as_text(cell)]
    known = _known(ids)
    # With so few columns, only a zero diagonal tells a matrix from links with weights.
    hollow = height > 1 and width > 2 and _weight(grid.rows[-1][-1]) == 0
    if not _end_columns(header, known) and (len(named) > 3 or (len(named) >= len(ids) and hollow)):
        if height == width + 1:
            return _from_matrix(body, grid.source, *(() if _is_counting(header) else (header,)))
        if height == width and to_number(header[0]) is not None and width != len(ids) + 1:
            return _from_matrix(grid.rows, grid.source)
        if height == width:
            labels = [row[0] for row in body]
            return _from_matrix([row[1:] for row in body], grid.source, labels, header[1:])
        if width >= len(ids):
            raise PmcheckError(
                f"{grid.source} has {height} rows and {width} columns, so it is not a square "
                "matrix. It may be cut off: export it again."
            )
    if headed is None:
        headed = bool(_end_columns(header, known)) or not any(_is_value(c, known) for c in header)
    return _from_edges(grid, ids, headed)


def _is_counting(labels: Sequence[Any], prefix: str = "V") -> bool:
    """Tell R's stand-ins for names: V1, V2 and so on for columns, and 1, 2 for rows."""
    return list(map(as_text, labels)) == [f"{prefix}{k + 1}" for k in range(len(labels))]


def _from_matrix(
    cells: Any, source: str, rows: list[Any] | None = None, columns: list[Any] | None = None
) -> Links:
    if not sparse.issparse(cells):
        numeric = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
        cells = np.asarray(cells, float) if numeric else np.array([_weights(r) for r in cells])
    if cells.ndim != 2 or cells.shape[0] != cells.shape[1]:
        raise PmcheckError(f"The matrix in {source} has shape {cells.shape}. Give a square one.")
    matrix = sparse.coo_array(cells, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    labels = list(range(matrix.shape[0])) if rows is None else rows
    ends = labels
    if columns is not None and not _is_counting(columns):
        order = locate(columns, labels, source)
        if (order < 0).all():  # R puts an X before a heading that is a number.
            order = locate([as_text(label).removeprefix("X") for label in columns], labels, source)
        if len(set(order[order >= 0])) < len(labels):
            raise PmcheckError(
                f"The matrix in {source} has row labels that no column has: "
                f"{name_some(np.delete(np.array(labels, dtype=object), order[order >= 0]))}. "
                "Label the rows and the columns with the same ids, each once."
            )
        ends = [labels[k] for k in order]
    heads, tails = [labels[k] for k in matrix.row], [ends[k] for k in matrix.col]
    labelling: Any = "rows" if rows is None else "ids"
    if columns is not None and _is_counting(columns) and _is_counting(labels, ""):
        labelling = "rows"
    return Links(source, heads, tails, matrix.data, labels, labelling=labelling)


def _end_columns(header: Sequence[Any], known: set[str]) -> list[int]:
    """Find a usual pair of headings, unless they are ids, as i and j may be."""
    names = [fold(as_text(cell)) for cell in header]
    pair = next((pair for pair in _ENDS if set(pair) <= set(names) and set(pair) - known), ())
    return [names.index(name) for name in pair]


def _from_edges(grid: Grid, ids: np.ndarray, headed: bool) -> Links:
    """Read two columns of ids and perhaps one of weights, or an id and its list of neighbours."""
    width, rows = len(grid.rows[0]), grid.rows[headed:]
    names = [fold(as_text(cell)) for cell in grid.rows[0]] if headed else ["", "", "weight"][:width]
    weight = next((k for k, name in enumerate(names) if name in _WEIGHTS), None)
    # A column with no heading holds the row numbers of R or pandas.
    rest = [k for k, name in enumerate(names) if k != weight and (name or not headed)]
    ends = _end_columns(names, set()) or rest
    if len(ends) != 2 or len(names) != width:
        raise PmcheckError(
            f"{grid.source} is not a GAL, GWT, INLA or GeoBUGS file, a square matrix or an edge "
            f"list: it starts with {name_some(repr(as_text(c)[:40]) for c in grid.rows[0])}. In "
            "an edge list, call the two columns of ids 'from' and 'to'."
        )
    if not rows:
        raise PmcheckError(f"{grid.source} has a header but no links. Save or export it again.")
    numeric = [names[k] for k in rest if k not in ends and to_number(rows[0][k]) is not None]
    if numeric:
        warn(f"{grid.source}: every link counts alike; {name_some(numeric)} was not used.")
    heads, tails = ([row[k] for row in rows] for k in ends)
    if names[ends[1]] in LIST_COLUMNS and len(set(map(as_text, heads))) == len(heads):
        return from_lists(heads, tails, ids, grid.source)
    weights = np.ones(len(rows)) if weight is None else _weights([row[weight] for row in rows])
    for k, (head, tail) in enumerate(zip(heads, tails, strict=True)):
        if not as_text(head) or not as_text(tail):
            raise PmcheckError(
                f"{grid.source}, {grid.place(k + headed)}: a link needs two ids. Complete the "
                "row, or delete it: an island needs none."
            )
    kept = np.flatnonzero(weights != 0)
    heads, tails = [heads[k] for k in kept], [tails[k] for k in kept]
    return Links(grid.source, heads, tails, weights[kept], pairs=True)


def _weights(cells: Iterable[Any]) -> np.ndarray:
    """Give NaN for what is not a number, which is refused once its areas can be named."""
    return np.array([_weight(cell) for cell in cells], dtype=float)


def _weight(cell: Any) -> float | None:
    if not isinstance(cell, str):
        return to_number(cell)
    text = cell.strip().lower()
    return _PLAIN_WEIGHTS[text] if text in _PLAIN_WEIGHTS else to_number(text.replace(",", "."))
