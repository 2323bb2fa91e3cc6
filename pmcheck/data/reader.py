"""From a table and its neighbours to `Areas`."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.data.areas import (
    MAX_AREAS,
    Areas,
    counted,
    describe_components,
    label_areas,
    refuse_areas,
)
from pmcheck.data.cells import NumberReader, to_number
from pmcheck.data.covariates import design_matrix, read_covariate
from pmcheck.data.files import is_path
from pmcheck.data.ids import as_ids, as_text, fold, require_unique
from pmcheck.data.links import Join, Links, to_adjacency
from pmcheck.data.neighbours import LIST_COLUMNS, from_lists, read_links
from pmcheck.data.outlines import contiguity, join_outlines, link_to_nearest, own_outlines
from pmcheck.data.tables import MAP_SUFFIXES, Table, is_default, load_table, says_total
from pmcheck.errors import PmcheckError, name_some, require_choice, warn


class _Default(str):
    """A default that can be told from the same word given on purpose."""


_EXPECTED = _Default("expected")
_CONTROL = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f]")


def read_areas(
    table: Any,
    neighbours: Any = None,
    *,
    id: str | None = None,
    name: str | None = None,
    observed: str = "observed",
    expected: str | None = _EXPECTED,
    population: str | None = None,
    covariates: str | Sequence[str] = (),
    geometry: Any = None,
    neighbour_id: str | None = None,
    geometry_id: str | None = None,
    by_position: bool = False,
    one_way: str = "refuse",
    drop_weights: bool = False,
    link_islands: bool = False,
    drop_incomplete: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Areas:
    """Read a table of areas and join it, by id, to their neighbours and outlines.

    Parameters
    ----------
    table : path, pandas.DataFrame or geopandas.GeoDataFrame
        One row an area: CSV or other delimited text, Excel, Parquet, or a shapefile, GeoPackage
        or GeoJSON. Column names match in any letter case.
    neighbours : optional
        A file (edge list, matrix, GAL, GWT, INLA graph, GeoBUGS lists, polygons), the name of a
        column that lists each area's neighbours, "queen" or "rook" for the outlines, pairs of
        ids, a dict, a matrix, or a libpysal or NetworkX graph. By default, a column called
        ``neighbours``, or else "queen" if there are outlines, or else none.
    id, name : str, optional
        Columns of ids and of names. By default ``id`` (or a DataFrame's index) and ``name``.
    observed, expected : str
        Columns of counts and of expected counts. Blank and suppressed counts become NaN.
    population : str, optional
        Column of people at risk. Unless `expected` is given too, the expected counts are the
        population times the overall rate.
    covariates : str or sequence of str
        Columns of covariates. Text becomes an indicator for each value but the first.
    geometry : path, GeoDataFrame or GeoSeries, optional
        Outlines, if the table has none.
    neighbour_id : str, optional
        The column of the table that the neighbours refer to, if it is not `id`.
    geometry_id : str, optional
        The column of ids in `geometry`, if it is not called as `id` is. It is matched to the
        table's column of that name, or else to the ids.
    by_position : bool
        Take the numbers in the neighbours for positions of rows, counted from 0 or 1.
    one_way : {"refuse", "symmetrise", "drop"}
        What to do with a link that is not returned, as among nearest neighbours.
    drop_weights : bool
        Count every link alike, where the neighbours have weights or distances.
    link_islands : bool
        Link each area with no neighbours to the area nearest to it. Needs outlines.
    drop_incomplete : bool
        Leave out areas that lack an expected count, a population or a covariate.
    encoding : str, optional
        The encoding of files that are not UTF-8 and have no byte-order mark.
    decimal : {".", ","}, optional
        The decimal mark, where the table does not show it.
    sheet : str, optional
        The worksheet or layer of the table.

    Returns
    -------
    Areas
        In the order of the table's rows.

    Raises
    ------
    PmcheckError
        If the input is unusable or ambiguous. The message names the place and the remedy.

    Examples
    --------
    >>> table = pd.DataFrame({"id": ["a", "b", "c"], "observed": [4, 0, 2], "births": [90, 40, 70]})
    >>> read_areas(table, [("a", "b"), ("b", "c")], population="births")
    <Areas: 3 areas, 6 cases, 2 edges>
    """
    require_choice("one_way", one_way, ("refuse", "symmetrise", "drop"))
    covariates = [covariates] if isinstance(covariates, str) else list(map(str, covariates))
    id, name = (None if column is None else str(column) for column in (id, name))
    unused_expected = population is not None and expected is _EXPECTED
    sizes = {"expected": None if unused_expected else expected, "population": population}
    size_columns = {option: str(column) for option, column in sizes.items() if column is not None}
    if not size_columns:
        raise PmcheckError("Name a column with expected= or with population=.")
    numeric = [str(observed), *size_columns.values(), *covariates]

    rows = load_table(table, [id or "id", *numeric], encoding, sheet, MAX_AREAS)
    rows.column(observed, "observed")
    if expected is _EXPECTED and population is None and not rows.has(expected):
        _explain_no_expected(rows)
    if id is None:
        id = "id" if rows.has("id") else rows.frame.index.name
    name = "name" if name is None and rows.has("name") else name
    rows = rows.without_totals(_totals(rows, id, name, [observed, *size_columns.values()]))

    neighbours, geometry = _default_neighbours(rows, neighbours, geometry)
    keys = _ids(rows, neighbour_id or id, "neighbour_id" if neighbour_id else "id")
    links = _links(rows, neighbours, None if by_position else keys, by_position, encoding)
    # A GAL or GWT header names the column that its ids came from.
    declared = links.key if links and links.key and rows.has(links.key) else None
    id = id or neighbour_id or declared
    known_ids = _ids(rows, id, "id")
    ids = known_ids if known_ids is not None else np.arange(len(rows)) + is_path(table)
    names = ids.astype(str) if name is None else _names(rows, name)
    places = label_areas(ids, names)

    numbers = NumberReader(rows, numeric, decimal)
    counts = numbers.read(observed, "observed", whole=True, counts=True)
    amounts = {o: numbers.read(c, o, whole=o == "population") for o, c in size_columns.items()}
    effects = _covariates(numbers, covariates)
    needed = {size_columns[option]: values for option, values in amounts.items()} | effects
    keep = _complete(needed, places, rows.source, drop_incomplete)

    join = Join(rows, known_ids, "id", by_position)
    outlines = own_outlines(rows.frame)
    if geometry is not None:
        outlines = join_outlines(geometry, join, id, geometry_id, encoding)
    if links is not None:
        if key := neighbour_id or declared:
            join = replace(join, ids=_ids(rows, key, "neighbour_id"), option="neighbour_id")
        adjacency = to_adjacency(links, join, places, one_way, drop_weights)
    elif neighbours is not None:
        adjacency = contiguity(outlines, neighbours, places)
    else:
        adjacency = sparse.csr_array((len(rows), len(rows)))

    adjacency, outlines = adjacency[keep][:, keep], None if outlines is None else outlines[keep]
    if link_islands:
        adjacency = link_to_nearest(adjacency, outlines, places[keep])
    amounts = {option: values[keep] for option, values in amounts.items()}
    if np.isnan(counts[keep]).all():
        raise PmcheckError(f"{rows.source}: the column {observed!r} has no counts. Name another.")
    if "expected" not in amounts:
        amounts["expected"] = _standardise(counts[keep], amounts["population"], places[keep])
    areas = Areas(
        ids=ids[keep],
        names=names[keep],
        observed=counts[keep],
        adjacency=adjacency,
        covariates=design_matrix({c: values[keep] for c, values in effects.items()}, keep.sum()),
        geometry=outlines,
        **amounts,
    )
    if unused_expected and rows.has("expected"):
        _report_unused_expected(rows.keep(keep), areas.expected)
    _report_missing(rows.column(observed, "observed")[keep], areas, places[keep])
    _report_graph(areas, places[keep], given=neighbours is not None)
    return areas


def _explain_no_expected(table: Table) -> None:
    try:
        table.column("expected", "expected")
    except PmcheckError as error:
        raise PmcheckError(f"{error} Or name the people at risk with population=.") from None


def _totals(table: Table, id: str | None, name: str | None, summed: list[str]) -> np.ndarray:
    """Mark the rows that their labels, or else their numbers, show to be totals."""
    named = {"id": id, "name": name}
    labels = [table.column(c, option) for option, c in named.items() if c is not None]
    totals, perhaps = np.zeros((2, len(table)), dtype=bool)
    for column in labels:
        totals |= says_total(column)
    for _, column in table.frame.items():
        if column.dtype.kind == "O":
            perhaps |= says_total(column, perhaps=True)
    if id is not None:
        totals |= perhaps & np.array([not as_text(cell) for cell in labels[0]])
    if totals.any() or len(table) < 4 or not all(map(table.has, summed)):
        return totals
    columns = [table.column(column, "") for column in summed]
    values = np.array([[to_number(c) or to_number(c, ",") for c in x] for x in columns], float)
    values[~(np.abs(values) < 1e100)] = 0
    others = values.sum(axis=1, keepdims=True) - values
    # A total may include suppressed counts, so a labelled one need only reach the sum.
    totals = perhaps & (values >= 0.999 * others).all(axis=0)
    if len(table) > 5:
        equal = np.isclose(values, others, rtol=4e-4, atol=0).all(axis=0) & (values[0] >= 20)
        totals[[0, -1]] |= equal[[0, -1]]
    return totals


def _default_neighbours(table: Table, neighbours: Any, geometry: Any) -> tuple[Any, Any]:
    """Settle where the neighbours come from. Polygons given as neighbours are outlines too."""
    is_map = is_path(neighbours) and os.fspath(neighbours).lower().endswith(MAP_SUFFIXES)
    if is_map or own_outlines(neighbours) is not None:
        if geometry is not None:
            raise PmcheckError('Give outlines once: with geometry=, and neighbours="queen".')
        return "queen", neighbours
    if neighbours is None:
        mapped = geometry is not None or own_outlines(table.frame) is not None
        neighbours = next(filter(table.has, LIST_COLUMNS), "queen" if mapped else None)
    return neighbours, geometry


def _links(
    table: Table, neighbours: Any, ids: np.ndarray | None, by_position: bool, encoding: str | None
) -> Links | None:
    """Read the neighbours, unless there are none or they follow from the outlines."""
    is_word = isinstance(neighbours, str)
    if neighbours is None or (is_word and neighbours in ("queen", "rook")):
        return None
    labels = np.arange(1, len(table) + 1) if ids is None else ids
    if is_word and (
        table.has(neighbours) or not (os.path.exists(neighbours) or set(neighbours) & set("./\\"))
    ):
        column = table.column(neighbours, "neighbours")
        links = from_lists(labels, column, labels, f"the column {neighbours!r} of {table.source}")
        if ids is not None or by_position:
            return links
        raise PmcheckError(
            f"{links.source} refers to areas by id, but there is no column called 'id'. Name the "
            "column of ids with id=."
        )
    return read_links(neighbours, labels, encoding)


def _ids(table: Table, column: str | None, option: str) -> np.ndarray | None:
    """Read the ids from a column or a meaningful index. None if the table has neither."""
    index = table.frame.index
    if column is not None:
        labels = table.labels(column, option)
    elif is_default(index) or index.nlevels > 1:
        return None
    else:
        labels = [as_text(label) for label in index]
    ids = as_ids(labels)
    require_unique(ids, table.source)
    return ids


def _names(table: Table, column: str) -> np.ndarray:
    """Give names on one line, without control characters or terminal colours."""
    texts = (_CONTROL.sub("", " ".join(as_text(c).split())) for c in table.column(column, "name"))
    return np.array([unicodedata.normalize("NFC", text) for text in texts])


def _covariates(numbers: NumberReader, names: list[str]) -> dict[str, Any]:
    twice = [name for name, count in Counter(map(fold, names)).items() if count > 1]
    if twice:
        raise PmcheckError(f"covariates lists {name_some(twice)} twice. Give each once.")
    return {name: read_covariate(numbers, name) for name in names}


def _complete(columns: dict[str, Any], places: np.ndarray, source: str, drop: bool) -> np.ndarray:
    """Mark the areas that have every value but, perhaps, the count."""
    gaps = {name: gap for name, values in columns.items() if (gap := pd.isna(values)).any()}
    incomplete = np.any([np.zeros(len(places), dtype=bool), *gaps.values()], axis=0)
    listed = "; ".join(f"{n!r} is missing for {name_some(places[gap])}" for n, gap in gaps.items())
    if incomplete.all():
        raise PmcheckError(f"{source}: no area is complete, for {listed}. Name other columns.")
    if gaps and not drop:
        raise PmcheckError(
            f"{source}: {listed}. Fill in the values, or leave such areas out with "
            "drop_incomplete=True."
        )
    if gaps:
        warn(f"Left out {counted(int(incomplete.sum()), 'area')}: {listed}.")
    return ~incomplete


def _standardise(counts: np.ndarray, population: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Apply the overall rate, among the areas that have a count, to each population."""
    for what, values in (("observed", counts), ("population", population)):
        refuse_areas(values < 0, places, f"{what} is negative", "Correct it, or leave it blank.")
    known = ~np.isnan(counts)
    if not counts[known].any() or not population[known].any():
        raise PmcheckError(
            "The counts or their populations are all zero, so there is no overall rate. Check the "
            "columns, or give expected counts with expected=."
        )
    return population * (counts[known].sum() / population[known].sum())


def _report_unused_expected(table: Table, computed: np.ndarray) -> None:
    given = np.array([to_number(cell) for cell in table.column("expected", "expected")], float)
    if not np.allclose(given, computed, rtol=0.01):
        warn(
            "The expected counts come from the population, and differ from the table's column "
            "'expected'. To use that column, add expected=\"expected\"."
        )


def _report_missing(cells: pd.Series, areas: Areas, places: np.ndarray) -> None:
    missing = np.isnan(areas.observed)
    if missing.any():
        marks = dict.fromkeys(repr(as_text(c)) if as_text(c) else "blank" for c in cells[missing])
        warn(
            f"{missing.sum():,} of {len(areas):,} counts are missing or suppressed "
            f"({name_some(marks, 5)}): {name_some(places[missing], 5)}. These areas stay on the "
            "map but get no p-value. If counts were suppressed for being small, leaving them out "
            "can bias the fit upwards."
        )


def _report_graph(areas: Areas, places: np.ndarray, given: bool) -> None:
    islands = np.diff(areas.adjacency.indptr) == 0
    if islands.all():
        cause = "No area has a neighbour" if given else "No neighbours were given"
        warn(
            f"{cause}, so no area borrows strength from those around it. That suits hospitals, "
            'with spatial="iid"; for a map, give neighbours= or geometry=.'
        )
        return
    facts = []
    if islands.any():
        facts.append(
            f"The map has {counted(islands.sum(), 'island')} with no neighbours: "
            f"{name_some(places[islands])}. To link each to its nearest area, use "
            "link_islands=True."
        )
    if connected_components(areas.adjacency, directed=False)[0] > islands.sum() + 1:
        parts = describe_components(areas.adjacency, places)
        facts.append(f"The map falls into separate components ({parts}).")
    if facts:
        warn(" ".join(facts))
