"""From a table and its neighbours to `Areas`."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.areas import Areas
from pmcheck.data.columns import NumberReader
from pmcheck.data.covariates import design_matrix, read_covariates
from pmcheck.data.formats.cells import as_text, counted, fold, to_number
from pmcheck.data.formats.files import MAX_AREAS, MAX_ROWS, check_rows, is_path
from pmcheck.data.formats.registry import load_table
from pmcheck.data.formats.table import Request, Table
from pmcheck.data.geography import Geography, report_graph
from pmcheck.data.hidden import checked_option, is_hidden
from pmcheck.data.layout import Columns, as_names, check_not_long, read_ids, select
from pmcheck.data.places import label_areas, label_cells
from pmcheck.data.rates import area_expected, external_rates
from pmcheck.data.rows import Rows, read_rows
from pmcheck.data.timeline import report_absent
from pmcheck.data.wide import is_pattern, lengthen, plain_name, wide_hint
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
    where: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    time: str | None = None,
    rates: Any = None,
    suppressed: tuple[float, float] | bool | None = None,
    keep_totals: bool = False,
    geometry: Any = None,
    neighbour_id: str | None = None,
    geometry_id: str | None = None,
    by_position: bool = False,
    tolerance: float | None = None,
    one_way: str = "refuse",
    drop_weights: bool = False,
    link_islands: bool = False,
    drop_incomplete: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Areas:
    """Read a table of areas and join it, by id, to their neighbours and outlines.

    Rows of totals and subtotals are found by their numbers and left out, with a warning.

    Parameters
    ----------
    table : path, pandas.DataFrame or geopandas.GeoDataFrame
        One row an area, or several with `where`, `by` or `time`: CSV or other delimited text, a
        workbook, Parquet, Stata, SPSS, SAS, SaTScan, or a map. Column names match in any letter
        case.
    neighbours : optional
        A file (edge list, matrix, GAL, GWT, INLA graph, GeoBUGS lists, US Census adjacency,
        polygons), the name of a column that lists each area's neighbours, "queen" or "rook" for
        the outlines, pairs of ids, a dict, a matrix, or a libpysal or NetworkX graph. It may
        cover more areas than the table. By default, a column called ``neighbours``, or else
        "queen" if there are outlines, or else none.
    id, name : str, optional
        Columns of ids and of names. By default ``id`` (or a DataFrame's index) and ``name``.
    observed, expected : str
        Columns of counts and of expected counts. Missing and hidden counts become NaN.
    population : str, optional
        Column of people at risk. Unless `expected` is given too, the expected counts are the
        population times the overall rate. For a SaTScan case file, its population file.
    covariates : str or sequence of str
        Columns of covariates. Text becomes an indicator for each value but the first.
    where : mapping, optional
        Keep the rows that have, in each of these columns, this value or one of this list.
    by : str or sequence of str, optional
        The columns that define a stratum, such as age and sex. Each area's rows are added up,
        and its expected count is its population in each stratum times that stratum's rate.
    time : str, optional
        The column of periods: years, spans such as ``2015-17``, quarters, months, weeks or dates.
        The counts then have shape (areas, periods), an area and period with no row is missing,
        and all periods share one set of rates. For a table with a column for each period, give
        any word, and put it in braces in the columns' names: ``time="year",
        observed="cases_{year}"``.
    rates : mapping, pandas.Series, pandas.DataFrame, path or str, optional
        Rates of the strata, as `expected_counts` takes them. By default, the table's own.
    suppressed : (int, int) or False, optional
        The lowest and highest count that a blank or a mark such as ``*`` can stand for. Cells
        such as ``<10`` and ``1-4`` state their own. The ranges go to `Areas.suppressed`, and the
        models take those counts as censored. False leaves all of them missing.
    keep_totals : bool
        Take rows for areas or strata even if they are the sums of other rows.
    geometry : path, GeoDataFrame or GeoSeries, optional
        Outlines, if the table has none.
    neighbour_id : str, optional
        The column of the table that the neighbours refer to, if it is not `id`.
    geometry_id : str, optional
        The column of ids in `geometry`, if it is not called as `id` is. It is matched to the
        table's column of that name, or else to the ids.
    by_position : bool
        Take the numbers in the neighbours for positions of rows, counted from 0 or 1.
    tolerance : float, optional
        The widest gap or overlap between outlines, in their units, that is taken for an error of
        drawing. By default, a hundred-thousandth of a typical area's width.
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
        In the order in which the areas first appear in the table.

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
    suppressed = checked_option(suppressed)
    id, name, population = (None if x is None else str(x) for x in (id, name, population))
    covariates, by = as_names(covariates), None if by is None else as_names(by)

    wanted = [id or "id", str(observed), *_sizes(expected, population).values(), *covariates]
    time = _checked_time(time, by)
    most = MAX_AREAS if where is None and by is None and time is None else MAX_ROWS
    labels = [*(by or ()), *([] if time is None else [time])]
    request = Request([*wanted, *labels], encoding, sheet, most, population, time is not None)
    cells = load_table(table, request)
    if time is not None and any(is_pattern(column, time) for column in wanted):
        cells = lengthen(cells, time, wanted[1:])
    cells = select(cells, where)
    if id is None:
        id = "id" if cells.has("id") else cells.frame.index.name or neighbour_id
    if name is None and cells.has("name"):
        name = "name"
    sizes = _sizes(expected, cells.population or population)
    columns = Columns(id, name, str(observed), sizes, by, covariates, time=time)
    _check_columns(cells, columns, rates, expected_by_default=expected is _EXPECTED)

    rows = read_rows(cells, columns, decimal, keep_totals)
    areas_table = rows.one_for_each_area()
    check_rows(cells.source, len(areas_table), MAX_AREAS)
    id, known_ids = rows.id, read_ids(areas_table, rows.id, "id", columns)
    geography = Geography(areas_table, neighbours, geometry, by_position, encoding)
    geography.read_links(neighbour_id or id, filtered=where is not None)
    if id is None and geography.declared_id is not None:
        id, known_ids = geography.declared_id, read_ids(areas_table, geography.declared_id, "id")
    if id is None and geography.links is None:
        check_not_long(areas_table, columns)
    ids = known_ids if known_ids is not None else np.arange(len(areas_table)) + is_path(table)
    names = ids.astype(str) if name is None else _names(areas_table, name)
    area_labels = label_areas(ids, names)
    places = label_cells(area_labels, rows.periods)

    numbers = NumberReader(rows.table, columns.numeric, decimal)
    effects = {
        plain_name(column, time): rows.same_throughout(column, values, places)
        for column, values in read_covariates(numbers, covariates).items()
    }
    if not drop_incomplete and not any(pd.isna(values).any() for values in effects.values()):
        rows = rows.with_empty_areas(places)
    amounts = {option: rows.by_cell(values) for option, values in rows.sizes.items()}
    needed = {sizes[option]: values for option, values in amounts.items()} | effects
    keep = _complete(needed, places, cells.source, drop_incomplete)

    geography.join_outlines(known_ids, id, geometry_id)
    adjacency = geography.adjacency(
        known_ids, neighbour_id, area_labels, one_way, drop_weights, tolerance
    )
    adjacency, outlines = geography.part(adjacency, keep, area_labels, link_islands)

    ranges = rows.counts.ranges(suppressed)
    rows.check(ranges, columns, places)
    bounds = np.where(rows.absent[..., None], np.nan, rows.by_cell(ranges))[keep]
    if np.isnan(bounds).all():
        raise PmcheckError(
            f"{cells.source}: the column {observed!r} has no counts, or lacks one in every area. "
            "Name another or, if they are hidden, give their range, as in suppressed=(0, 9)."
        )
    if "expected" not in amounts:
        given = None if rates is None else external_rates(rates, numbers, rows, by or [], encoding)
        amounts["expected"] = area_expected(rows, ranges, keep, given)
    hidden, kept = is_hidden(bounds), keep.repeat(places.size // len(keep))
    areas = Areas(
        ids=ids[keep],
        names=names[keep],
        observed=np.where(hidden, np.nan, bounds[..., 0]),
        suppressed=np.where(hidden[..., None], bounds, np.nan),
        adjacency=adjacency,
        covariates=design_matrix({c: values[kept] for c, values in effects.items()}, kept.sum()),
        geometry=outlines,
        periods=rows.periods,
        **{option: values[keep] for option, values in amounts.items()},
    )
    if "expected" not in sizes and expected is _EXPECTED and cells.has("expected"):
        _report_unused_expected(rows, keep, areas.expected)
    _report_missing(rows, str(observed), ranges, keep, places, advise=suppressed is None)
    report_absent(cells.source, rows.absent[keep], places[keep], bool(covariates))
    report_graph(areas, area_labels[keep], given=geography.neighbours is not None)
    return areas


def _checked_time(time: Any, by: list[str] | None) -> str | None:
    if time is None:
        return None
    if len(names := as_names(time)) != 1:
        raise PmcheckError(
            f"time={time!r} must name one column. Join a year and a month into one, as in 2020-03."
        )
    if fold(names[0]) in map(fold, by or ()):
        raise PmcheckError(
            f"{names[0]!r} is in both time= and by=. All periods share one set of rates, so that "
            "the trend stays in the data: leave it out of by=."
        )
    return names[0]


def _sizes(expected: str | None, population: str | None) -> dict[str, str]:
    """Give the columns that measure an area's size, by the option that names each."""
    sizes = {}
    if expected is not None and (population is None or expected is not _EXPECTED):
        sizes["expected"] = str(expected)
    if population is not None:
        sizes["population"] = population
    return sizes


def _check_columns(table: Table, columns: Columns, rates: Any, expected_by_default: bool) -> None:
    """Refuse options that cannot give expected counts, before any number is read."""
    if not columns.sizes:
        raise PmcheckError("Name a column with expected= or with population=.")
    for column, option in ((columns.time, "time"), (columns.observed, "observed")):
        try:
            if column is not None:
                table.column(column, option)
        except PmcheckError as error:
            raise PmcheckError(f"{error}{wide_hint(table, columns.time or 'year')}") from None
    if expected_by_default and "expected" in columns.sizes:
        try:
            table.column("expected", "expected")
        except PmcheckError as error:
            raise PmcheckError(f"{error} Or name the people at risk with population=.") from None
    if rates is not None and (columns.by is None or "expected" in columns.sizes):
        raise PmcheckError(
            "Rates give the expected counts from the people in each stratum. With rates=, give "
            "population= and by=, and leave out expected=."
        )


def _names(table: Table, column: str) -> np.ndarray:
    """Give names on one line, without control characters or terminal colours."""
    names = []
    for cell in table.column(column, "name").tolist():
        text = " ".join(as_text(cell).split())
        if not text.isprintable():
            text = _CONTROL.sub("", text)
        names.append(unicodedata.normalize("NFC", text))
    return np.array(names)


def _complete(columns: dict[str, Any], places: np.ndarray, source: str, drop: bool) -> np.ndarray:
    """Mark the areas that have every value but, perhaps, the count, in every period."""
    gaps = {name: pd.isna(values).reshape(places.shape) for name, values in columns.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    incomplete = np.any([np.zeros(places.shape, dtype=bool), *gaps.values()], axis=0)
    incomplete = incomplete.reshape(len(places), -1).any(axis=1)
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


def _report_unused_expected(rows: Rows, keep: np.ndarray, computed: np.ndarray) -> None:
    cells = rows.table.column("expected", "expected")
    given = rows.by_cell(np.array([to_number(cell) for cell in cells], float))[keep]
    if not np.allclose(given, computed, rtol=0.01):
        warn(
            "The expected counts come from the population, and differ from the table's column "
            "'expected'. To use that column, add expected=\"expected\"."
        )


def _report_missing(
    rows: Rows, column: str, ranges: np.ndarray, keep: np.ndarray, places: np.ndarray, advise: bool
) -> None:
    """Name the areas that have neither a count nor a range, and the cells that caused it."""
    gaps = np.isnan(ranges[:, 0]) & keep[rows.area]
    if not gaps.any():
        return
    missing = np.unique(rows.cell[gaps])
    texts = map(as_text, rows.table.column(column, "observed")[gaps])
    marks = dict.fromkeys(repr(text) if text else "blank" for text in texts)
    remedy = ""
    if advise and rows.counts.unstated[gaps].any():
        remedy = " To take them as censored, give their range, as in suppressed=(0, 9)."
        if rows.counts.dashes[gaps].any():
            remedy += " If a dash means no cases, use suppressed=(0, 0)."
    warn(
        f"{len(missing):,} of {places[keep].size:,} counts are missing or suppressed "
        f"({name_some(marks, 5)}): {name_some(places.flat[missing], 5)}. These areas stay on the "
        "map but get no p-value. If counts were suppressed for being small, leaving them out "
        f"can bias the fit upwards.{remedy}"
    )
