"""The numbers in a table's rows, without its totals, and where each row belongs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.columns import NumberReader
from pmcheck.data.formats.cells import counted, loose
from pmcheck.data.formats.table import Table
from pmcheck.data.hidden import Counts
from pmcheck.data.layout import (
    Columns,
    Labels,
    combine,
    duplicate_cells,
    first_rows,
)
from pmcheck.data.marks import labelled_totals
from pmcheck.data.places import refuse_areas
from pmcheck.data.strata import count_people_once
from pmcheck.data.summing import RowLabels, prove_dashes, report_totals, summing_rows
from pmcheck.data.sums import add_up, amounts
from pmcheck.data.timeline import nearest_known, order_periods, sums_periods
from pmcheck.errors import PmcheckError, name_some, warn


@dataclass(frozen=True)
class Rows:
    """Rows that count each case once. A *cell* is an area in one period, or else the whole area.

    Attributes
    ----------
    table : Table
    id : str or None
        The column that tells the areas apart. Without one, each row is an area.
    counts : Counts
    sizes : dict of ndarray of shape (rows,)
        The "population" and the "expected" cases, as far as they were asked for.
    area, stratum : ndarray of shape (rows,)
        The number of each row's area and stratum, in order of first appearance.
    strata : list of str
        The name of each stratum.
    totals : ndarray of shape (totals, 5)
        The numbers, as `sums.amounts` gives them, of the totals that were left out.
    periods : ndarray of shape (periods,), or None
    cell : ndarray of shape (rows,)
        The flat position of each row in an array of `shape`.
    """

    table: Table
    id: str | None
    counts: Counts
    sizes: dict[str, np.ndarray]
    area: np.ndarray
    stratum: np.ndarray
    strata: list[str]
    totals: np.ndarray
    periods: np.ndarray | None
    cell: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the counts: (areas,) or (areas, periods)."""
        areas = int(self.area.max()) + 1
        return (areas,) if self.periods is None else (areas, len(self.periods))

    @property
    def absent(self) -> np.ndarray:
        """Mark the cells that have no row."""
        return self.by_cell(np.ones(len(self.cell))) == 0

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Add up an array of shape (rows,) or (rows, k), giving `shape` or (*shape, k)."""
        sums = add_up(values.reshape(len(values), -1), self.cell, int(np.prod(self.shape)))
        return sums.reshape(*self.shape, *values.shape[1:])

    def one_for_each_area(self) -> Table:
        """Give the first row of each area."""
        return _first_of_each(self.table, self.area)

    def same_throughout(self, name: str, values: Any, places: np.ndarray) -> Any:
        """Give each cell's value of a covariate, flat, refusing one that varies among its rows.

        A period that has neither a value nor any numbers takes that of the area's nearest period.
        """
        codes = pd.factorize(values)[0]
        # A value may be given in only one of the cell's rows.
        filled_first = np.lexsort((codes < 0, self.cell))
        firsts = filled_first[first_rows(self.cell[filled_first])]
        rows = np.full(places.size, -1)
        rows[self.cell[firsts]] = firsts
        each = "area" if self.periods is None else "area and period"
        refuse_areas(
            self.by_cell((codes >= 0) & (codes != codes[rows][self.cell])) > 0,
            places,
            f"The covariate {name!r} has several values",
            f"Give one value for each {each}, or pick the rows with where=.",
        )
        if self.periods is not None:
            nearest = nearest_known(self.by_cell(codes >= 0) > 0)
            rows = np.where(self._empty().ravel(), rows[nearest], rows)
        return pd.api.extensions.take(values, rows, allow_fill=True)

    def _empty(self) -> np.ndarray:
        """Mark the cells that have neither a count nor a size."""
        no_size = np.isnan(list(self.sizes.values())).all(axis=0)
        return self.by_cell(~no_size | ~np.isnan(self.counts.bounds[:, 0])) == 0

    def with_empty_areas(self, places: np.ndarray) -> "Rows":
        """Give a size of zero to areas that have no numbers at all, if no other size is missing.

        Publishers list an area in this way when they count it with its neighbour.
        """
        gaps = np.isnan(list(self.sizes.values()))
        empty = self._empty() & ~self.absent
        in_empty = empty.flat[self.cell]
        if not empty.any() or in_empty.all() or gaps[:, ~in_empty].any():
            return self
        warn(
            f"{self.table.source} has neither a count nor a size for {name_some(places[empty])}. "
            "These areas stay on the map with zero expected cases. To leave them out, use "
            "drop_incomplete=True."
        )
        sizes = {option: np.nan_to_num(values) for option, values in self.sizes.items()}
        counts = replace(self.counts, unstated=self.counts.unstated & ~in_empty)
        return replace(self, sizes=sizes, counts=counts)

    def check(self, ranges: np.ndarray, columns: Columns, places: np.ndarray) -> None:
        """Refuse negative numbers, which adding up would conceal, and warn of absent strata."""
        remedy = "Correct it, or leave it blank if it is a code for a missing value."
        for what, values in {"observed": ranges[:, 0], **self.sizes}.items():
            refuse_areas(self.by_cell(values < 0) > 0, places, f"{what} is negative", remedy)
        if not columns.by:
            return
        firsts = np.zeros(len(self.cell), dtype=bool)
        firsts[first_rows(self.cell * len(self.strata) + self.stratum)] = True
        short = (self.by_cell(firsts) < len(self.strata)) & ~self.absent
        if short.any():
            noun = "area" if self.periods is None else "place"
            warn(
                f"{self.table.source} lacks the rows of some strata for "
                f"{counted(int(short.sum()), noun)}: {name_some(places[short], 5)}. Their "
                "cases and expected counts cover the other strata. If rows were omitted for having "
                "few or no cases, that overstates their risk: export those rows too."
            )


def read_rows(table: Table, columns: Columns, decimal: str | None, keep_totals: bool) -> Rows:
    """Read the counts and sizes, leave out the totals, and number the areas and strata."""
    if (columns.by is not None or columns.time is not None) and columns.id is None:
        if columns.name is None:
            need = "by= adds up" if columns.time is None else "time= joins"
            raise PmcheckError(
                f"{table.source} has no column 'id', and {need} the rows of each area. Name "
                "the column of areas with id=."
            )
        columns = replace(columns, id=columns.name)
    labels = RowLabels.of(table, columns)
    others = labels.others if labels.time is None else [*labels.others, labels.time]
    labelled, hinted = labelled_totals(len(table), labels.id, labels.name, others)
    if labels.time is not None:
        labelled |= sums_periods(labels.time)
    counts, sizes = _read_numbers(table, columns, decimal, labelled)
    values = amounts(sizes.get("population", next(iter(sizes.values()))), counts.bounds)

    if labelled.all():
        raise PmcheckError(f"{table.source} has only totals. Give one row for each area.")
    report_totals(table, labelled, labels, "")
    keep, totals = ~labelled, values[labelled]
    if not keep_totals:
        part = table.keep(keep), labels.keep(keep), values[keep], hinted[keep]
        found, sums = summing_rows(*part, columns, totals)
        keep[keep] = ~found
        totals = np.concatenate([totals, sums])
    counts = prove_dashes(table.source, counts.keep(keep), values[keep], values[~keep], totals)

    table, labels = table.keep(keep), labels.keep(keep)
    sizes = {option: column[keep] for option, column in sizes.items()}
    area, stratum, strata = np.arange(len(table)), np.zeros(len(table), dtype=int), ["all"]
    if (columns.by is not None or labels.time is not None) and labels.id is not None:
        table.labels(labels.id.name, "id")
        area = labels.id.codes
    periods, cell = None, area
    if labels.time is not None:
        periods, period = order_periods(table, labels.time, int(area.max()) + 1)
        cell = area * len(periods) + period
        if columns.by is None and len(np.unique(cell)) < len(cell):
            used = [columns.id, columns.time, *columns.amounts]
            raise duplicate_cells(table, labels.cells(), used)
    if columns.by is not None:
        for name in columns.by:
            table.labels(name, "by")
        stratum, strata = name_strata(len(table), labels.by)
        if "population" in sizes:
            people = _unpeopled_as_zero(table, sizes["population"], counts, stratum, strata)
            sizes["population"] = count_people_once(
                table.source, people, labels.cells(), labels.by, labels.extra_keys()
            )
    return Rows(table, columns.id, counts, sizes, area, stratum, strata, totals, periods, cell)


def _unpeopled_as_zero(
    table: Table, people: np.ndarray, counts: Counts, stratum: np.ndarray, strata: list[str]
) -> np.ndarray:
    """Allow a stratum with no population anywhere, such as an unknown age, if it has no cases."""
    unpeopled = np.bincount(stratum, ~np.isnan(people)) == 0
    if unpeopled.all():
        return people
    rows = unpeopled[stratum]
    if (with_cases := rows & (counts.bounds[:, 1] != 0)).any():
        names = name_some(strata[k] for k in np.unique(stratum[with_cases]))
        raise PmcheckError(
            f"{table.source}, {table.place(int(with_cases.argmax()))}: no area has a population "
            f"for {names}, so no rate can apply to those cases. Pick the other strata with where=."
        )
    return np.where(rows, 0, people)


def name_strata(size: int, by: list[Labels]) -> tuple[np.ndarray, list[str]]:
    """Give the number of each row's stratum, shape (size,), and names such as "65+ / f"."""
    stratum = combine(size, [labels.codes for labels in by])
    names = [
        " / ".join(loose(labels.texts[labels.codes[row]]) for labels in by) or "all"
        for row in first_rows(stratum)
    ]
    return stratum, names


def _read_numbers(
    table: Table, columns: Columns, decimal: str | None, excused: np.ndarray
) -> tuple[Counts, dict[str, np.ndarray]]:
    numbers = NumberReader(table, columns.numeric, decimal, excused)
    if columns.observed is None:
        none = np.zeros(len(table), dtype=bool)
        counts = Counts(np.full((len(table), 2), np.nan), none, none)
    else:
        counts = numbers.read_counts(columns.observed, columns.observed_option)
    sizes = {
        option: numbers.read(column, option, whole=option == "population")
        for option, column in columns.sizes.items()
    }
    return counts, sizes


def _first_of_each(table: Table, groups: np.ndarray) -> Table:
    first = np.zeros(len(table), dtype=bool)
    first[first_rows(groups)] = True
    return table if first.all() else table.keep(first)
