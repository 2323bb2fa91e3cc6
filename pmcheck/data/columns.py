"""Columns of numbers as people write them: decimal commas, thousands, footnotes, hidden counts."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.formats.cells import RAISED_DIGITS, as_text, is_missing, is_number, to_number
from pmcheck.data.formats.table import Table, distinct_cells
from pmcheck.data.hidden import Counts, is_dash, is_mark, says_unavailable, stated_range
from pmcheck.errors import PmcheckError, name_some, require_choice, warn

# Beyond this size and its inverse, products and ratios of counts and populations overflow.
_LARGEST = 1e100
_SIGNS = rf"[*\u2020\u2021\u00a7\u00b6#^~\u1d43-\u1d5b\u207d\u207e{RAISED_DIGITS}]+"
_BRACKETS = r"\[[^\]]{1,12}\]|\((?:[A-Za-z]{1,3}|[0-9])\)"
# Letters that multiply a number are no footnote.
_LETTERS = r"(?<=\s)(?!(?i:k|m|mn|bn|mi[lo]|mln|mrd|tsd|th|ths|tys)$)[A-Za-z]{1,3}"
_FOOTNOTE = re.compile(
    rf"(?P<before>{_SIGNS})?\s*(?P<value>.*?[0-9:])\s*"
    rf"(?P<after>(?:(?:{_SIGNS}|{_BRACKETS})\s*){{0,3}}(?:{_LETTERS})?)"
)
_LONGEST = 60  # Characters of a cell that are quoted, or searched for a footnote.


def is_text(column: pd.Series) -> bool:
    """Tell categories from numbers. A few words among numbers are mistakes, not categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    cells = [cell for cell in _without_percent(column.tolist()) if not is_missing(cell)]
    return sum(map(is_number, cells)) < len(cells) / 2


class NumberReader:
    """Reads the numeric columns of one table, and lets them settle each other's decimal mark.

    In the `excused` rows, which will be left out, a cell that is no number is read as missing.
    """

    def __init__(
        self,
        table: Table,
        names: Iterable[str],
        decimal: str | None,
        excused: np.ndarray | None = None,
    ) -> None:
        if decimal is not None:
            require_choice("decimal", decimal, ".,")
        self.table, self.names, self.decimal = table, list(names), decimal
        self.excused = np.zeros(len(table), dtype=bool) if excused is None else excused

    def read(self, name: str, option: str, whole: bool = False) -> np.ndarray:
        """Give a column as floats of shape (rows,), with NaN for missing values.

        In a column of `whole` numbers, a comma before three digits marks thousands.
        """
        codes, cells, values = self._parse(name, option, whole)
        for k in np.flatnonzero(np.isnan(values)):
            hidden_people = option == "population" and is_mark(cells[k])
            if not is_missing(cells[k]) and not hidden_people:
                self._refuse_cell(name, codes == k, cells[k])
        return values[codes]

    def read_counts(self, name: str, option: str) -> Counts:
        """Give a column of counts, with the range or the kind of each one that is no number."""
        codes, cells, values = self._parse(name, option, whole=True)
        bounds = np.column_stack([values, values])
        unstated, dashes = np.zeros((2, len(cells)), dtype=bool)
        for k in np.flatnonzero(np.isnan(values)):
            if stated := stated_range(cells[k]):
                bounds[k] = stated
            elif is_mark(cells[k]) or is_missing(cells[k]):
                unstated[k], dashes[k] = not says_unavailable(cells[k]), is_dash(cells[k])
            else:
                self._refuse_cell(name, codes == k, cells[k])
        return Counts(bounds[codes], unstated[codes], dashes[codes])

    def _parse(self, name: str, option: str, whole: bool) -> tuple[Any, list[Any], np.ndarray]:
        """Give each row's position among the distinct cells, those cells, and their values."""
        column = self.table.column(name, option)
        codes, cells = distinct_cells(column)
        if column.dtype.kind in "iuf":
            values = pd.array(cells, dtype="Float64").to_numpy(dtype=float, na_value=np.nan)
        else:
            if option == "covariates":
                cells = _without_percent(cells)
            values = self._values(name, codes, cells, whole)
        extreme = (np.abs(values) > _LARGEST) | (whole & (values > 0) & (values < 1 / _LARGEST))
        if extreme.any():
            row = int(extreme[codes].argmax())
            raise self._error(name, row, f"{values[codes[row]]:g}", "is out of range. Correct it.")
        return codes, cells, values

    def _values(self, name: str, codes: np.ndarray, cells: list[Any], whole: bool) -> np.ndarray:
        """Read the distinct cells, of which `cells` loses its footnote marks."""
        readings = np.array([[to_number(cell, mark) for cell in cells] for mark in ".,"], float)
        noted = {}
        for k in np.flatnonzero(np.isnan(readings).all(axis=0)):
            if (bare := _without_footnote(cells[k])) is not None:
                noted[k], cells[k] = as_text(cells[k]), bare
                readings[:, k] = np.array([to_number(bare, mark) for mark in ".,"], float)
        self._report_footnotes(name, codes, noted)
        differ = (readings[0] != readings[1]) & ~np.isnan(readings).all(axis=0)
        mark = self.decimal or "."
        if self.decimal is None and differ.any():
            row = int(differ[codes].argmax())
            mark = self._mark(name, cells, row, cells[codes[row]], whole)
        values: np.ndarray = readings[".,".index(mark)]
        misfits = (differ & np.isnan(values))[codes] & ~self.excused
        if misfits.any():
            row = int(misfits.argmax())
            remedy = f"The decimal mark was taken to be {mark!r}: use one throughout."
            raise self._error(name, row, cells[codes[row]], f"is not a number. {remedy}")
        return values

    def _mark(self, name: str, cells: list[Any], row: int, cell: Any, whole: bool) -> str:
        """Settle 1,234 and 1.234 by the column, then the other columns, then the separator."""
        if own := _shown_marks(cells):
            return max(".,", key=own.count)
        columns = [self.table.column(n, "") for n in self.names if self.table.has(n)]
        shown = {mark for column in columns for mark in _shown_marks(column)}
        if len(shown) == 1:
            return shown.pop()
        points = ["." in as_text(other) for other in cells if to_number(other) is not None]
        signs_of_decimals = (self.table.delimiter == ",", not whole, all(points))
        if self.table.delimiter != ";" and (sum(signs_of_decimals) >= 2 if any(points) else whole):
            return "."
        raise self._error(
            name,
            row,
            cell,
            f"could be {to_number(cell, '.'):g} or {to_number(cell, ','):g}. Name the decimal mark "
            'with decimal="." or decimal=",".',
        )

    def _report_footnotes(self, name: str, codes: np.ndarray, noted: dict[Any, str]) -> None:
        rows = np.flatnonzero(np.isin(codes, list(noted)) & ~self.excused)
        if rows.size:
            cells = (f"{noted[codes[row]]!r} in {self.table.place(row)}" for row in rows)
            warn(
                f"{self.table.source}: the column {name!r} was read without its footnote marks: "
                f"{name_some(cells)}. Look up what they say about those values."
            )

    def _refuse_cell(self, name: str, rows: np.ndarray, cell: Any) -> None:
        """Refuse a cell that is no number, unless all the `rows` that hold it are excused."""
        rows = rows & ~self.excused
        if rows.any():
            remedy = "Correct it, leave it blank if it is unknown, or delete a row of notes."
            raise self._error(name, int(rows.argmax()), cell, f"is not a number. {remedy}")

    def _error(self, name: str, row: int, cell: Any, problem: str) -> PmcheckError:
        where = f"{self.table.source}, {self.table.place(row)}, column {name!r}"
        return PmcheckError(f"{where}: {as_text(cell)[:_LONGEST]!r} {problem}")


def _without_footnote(cell: Any) -> str | None:
    """Take the mark from a number, a range or the ":" of Eurostat. None if it has no mark."""
    text = as_text(cell)
    match = _FOOTNOTE.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or not (match["before"] or match["after"]):
        return None
    value = match["value"]
    return value if is_number(value) or stated_range(value) or value == ":" else None


def _shown_marks(cells: Iterable[Any]) -> list[str]:
    """Give the decimal mark of each cell that is a number in only one convention."""
    texts = (cell for cell in cells if isinstance(cell, str))
    fits = ([mark for mark in ".," if to_number(text, mark) is not None] for text in texts)
    return [marks[0] for marks in fits if len(marks) == 1]


def _without_percent(cells: list[Any]) -> list[Any]:
    """Drop a per cent sign that every value has."""
    if all(as_text(cell).endswith("%") or is_missing(cell) for cell in cells):
        return [as_text(cell).removesuffix("%") for cell in cells]
    return cells
