"""Finds the rows of a table that sum others, with or without strata and periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck.data.formats.cells import counted
from pmcheck.data.formats.table import Table
from pmcheck.data.hidden import Counts
from pmcheck.data.layout import (
    Columns,
    Labels,
    combine,
    duplicate_ids,
    first_rows,
    other_columns,
    separating,
)
from pmcheck.data.marks import labelled_totals, name_rows
from pmcheck.data.strata import refuse_named_totals, total_strata
from pmcheck.data.sums import LOW, ROUNDING, ROWS, SIZE, add_up, is_known
from pmcheck.data.totals import KEEP_THEM, Search
from pmcheck.errors import PmcheckError, name_some, warn

_MANY_DUPLICATES = 0.5  # With more ids than this repeated, the table is long and not nested.


@dataclass(frozen=True)
class RowLabels:
    """The columns that are not amounts. `others` includes those of `by`, and not `time`."""

    id: Labels | None
    name: Labels | None
    by: list[Labels]
    others: list[Labels]
    time: Labels | None

    @classmethod
    def of(cls, table: Table, columns: Columns) -> "RowLabels":
        """Read them from a table."""
        id, name = (
            None if column is None else Labels.of(table.column(column, option))
            for option, column in (("id", columns.id), ("name", columns.name))
        )
        by = [Labels.of(table.column(column, "by"), exact=False) for column in columns.by or ()]
        time = None
        if columns.time is not None:
            time = Labels.of(table.column(columns.time, "time"), exact=False)
        used = [columns.id, columns.name, columns.time, *columns.amounts, *(columns.by or ())]
        return cls(id, name, by, [*by, *other_columns(table, used)], time)

    def keep(self, rows: np.ndarray) -> "RowLabels":
        """Give those of the marked rows."""
        id, name, time = (x and x.keep(rows) for x in (self.id, self.name, self.time))
        others = [labels.keep(rows) for labels in self.others]
        return RowLabels(id, name, others[: len(self.by)], others, time)

    def cells(self) -> Labels:
        """Group the rows by area, and by period if there are any."""
        ids, time = self.id, self.time
        assert ids is not None
        if time is None:
            return ids
        codes = combine(len(ids.codes), [ids.codes, time.codes])
        rows = first_rows(codes)
        pairs = zip(ids.codes[rows].tolist(), time.codes[rows].tolist(), strict=True)
        return Labels(ids.name, codes, [f"{ids.texts[i]} in {time.texts[t]}" for i, t in pairs])

    def extra_keys(self) -> list[Labels]:
        """Give the columns that tell apart the rows of one cell and stratum."""
        keys = [labels.codes for labels in (self.id, self.time, *self.by) if labels is not None]
        rest = [labels for labels in self.others[len(self.by) :] if len(labels.texts) > 1]
        return separating(combine(len(keys[0]), keys), rest)


def summing_rows(
    table: Table,
    labels: RowLabels,
    values: np.ndarray,
    hinted: np.ndarray,
    columns: Columns,
    labelled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that sum others, and give the totals of areas, with shape (totals, 5)."""
    ids = labels.id
    if (columns.by is not None or labels.time is not None) and ids is not None:
        return _summing_long_rows(table, labels, ids, values, labelled)
    if ids is not None and np.mean(np.bincount(ids.codes) > 1) > _MANY_DUPLICATES:
        raise duplicate_ids(table, ids, [columns.id, *columns.amounts])
    search = Search(table, values, ids, labels.name, labels.others, hinted)
    found = search.run(labelled)
    report_totals(table, found, labels, KEEP_THEM)
    return found, _sums(search)


def _summing_long_rows(
    table: Table, labels: RowLabels, ids: Labels, values: np.ndarray, labelled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search among the strata first, and then among the areas that the other rows add up to."""
    keys = [*labels.by, *labels.extra_keys()]
    found, orphans = total_strata(table, values, labels.cells().codes, keys)
    if found.any():
        rows = name_some(name_rows(table, np.flatnonzero(found), _telling(keys, found)), 5)
        warn(
            f"{table.source}: left out {counted(found.sum(), 'row')} with totals of other "
            f"strata: {rows}. {KEEP_THEM}"
        )
    left = np.flatnonzero(~found)
    if labels.time is not None:
        # A nation may be listed in only some periods. It is then the sum of the others in those.
        shared = _periods_of_largest(values[left, SIZE], ids.codes[left], labels.time.codes[left])
        if not shared.all():
            left, labelled = left[shared], labelled[:0]
    area = pd.factorize(ids.codes[left])[0]
    first = np.isin(np.arange(len(table)), left[first_rows(area)])
    areas, own = table.keep(first), labels.keep(first)
    sums = add_up(values[left], area)
    sums[:, ROWS] = 1
    others = own.others[len(own.by) :]
    hinted = labelled_totals(len(areas), own.id, own.name, [])[1]
    search = Search(areas, sums, own.id, own.name, others, hinted)
    total_areas = search.run(labelled)
    report_totals(areas, total_areas, own, KEEP_THEM, " and the other rows with the same id")
    found |= np.isin(ids.codes, ids.codes[left][total_areas[area]])

    if (orphans & ~found).any():
        rows = name_some(name_rows(table, np.flatnonzero(orphans & ~found), [ids]))
        raise PmcheckError(
            f"{table.source}: {rows} give a total of strata that other areas give one by one, so "
            "they cannot be standardised alike. Pick either the totals or the strata with where=."
        )
    refuse_named_totals(table, keys, ~found)
    return found, _sums(search)


def _periods_of_largest(sizes: np.ndarray, area: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Mark the rows of the periods in which the largest area has rows. All are (rows,)."""
    listed = np.bincount(area[first_rows(combine(len(area), [area, period]))])
    largest = np.argmax(np.bincount(area, sizes) / np.maximum(listed, 1))
    return np.isin(period, period[area == largest])


def _telling(keys: list[Labels], rows: np.ndarray) -> list[Labels]:
    """Order the columns by how many of the `rows` have a value that no other row has."""
    return sorted(keys, key=lambda key: np.isin(key.codes[rows], key.codes[~rows]).sum())


def _sums(search: Search) -> np.ndarray:
    wholes = [] if search.whole is None else [search.whole]
    return np.vstack([search.values[search.totals], *wholes])


def report_totals(
    table: Table, totals: np.ndarray, labels: RowLabels, remedy: str, more: str = ""
) -> None:
    """Warn that the rows marked in ``totals`` are left out."""
    if totals.any():
        titles = [x for x in (labels.name, labels.id, *labels.others) if x is not None]
        rows = name_some(name_rows(table, np.flatnonzero(totals), titles))
        warn(f"{table.source}: left out {rows}{more}, as totals and not areas. {remedy}".strip())


def prove_dashes(
    source: str, counts: Counts, kept: np.ndarray, dropped: np.ndarray, totals: np.ndarray
) -> Counts:
    """Read dashes as zero if a total, or all the totals together, leave no cases for them."""
    visible = kept.sum(axis=0)
    if not counts.dashes.any() or not visible[LOW] or not len(dropped):
        return counts
    covering = (totals[:, SIZE] >= (1 - ROUNDING) * visible[SIZE]) | (totals[:, SIZE] == 0)
    proven = (is_known(totals) & covering & (totals[:, LOW] == visible[LOW])).any()
    # Subtotals hold each case once for each of their levels.
    together = dropped.sum(axis=0)
    levels = together[LOW] / visible[LOW]
    if levels >= 1 and levels.is_integer():
        proven |= np.isclose(together[SIZE], levels * visible[SIZE], rtol=ROUNDING)
    if not proven:
        return counts
    warn(
        f"{source}: read the dash in {counted(counts.dashes.sum(), 'row')} as zero, since the "
        "other counts add up to the table's own total."
    )
    return counts.with_dashes_as_zero()
