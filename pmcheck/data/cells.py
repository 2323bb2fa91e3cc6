"""Numbers as people write them: decimal commas, thousands separators, marks for missing values."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.ids import as_text, fold
from pmcheck.data.tables import Table
from pmcheck.errors import PmcheckError, require_choice

_MISSING = re.compile(
    r"|n[./]?a\.?|#n/a|<na>|nan|null|none|missing|unknown|not (available|applicable)|"
    r"[-\u2013\u2014.:?]+"
)
_SUPPRESSED = re.compile(
    r"(<=?|\u2264|(less|fewer) than|under) ?\d+|\d+ ?(-|\u2013|to) ?\d+|[*\u2020\u2021#~^]+|"
    r"[\[(]?([cdsx]|n\.?p\.?|supp\.?|sup+ressed|censored|withheld|masked|redacted|confidential)"
    r"[\])]?"
)


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Thousands come in threes, or in twos before the last three as in India."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_PLAIN = re.compile(r"-?[0-9]+(?:\.([0-9]+))?")
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def to_number(cell: Any, decimal: str = ".") -> float | None:
    """Read a cell with the given decimal mark, or give None if it is not a number that way."""
    if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)):
        # Most cells end here. Only three digits after a point could be thousands.
        if decimal == "." or plain[1] is None:
            return float(cell)
        if len(plain[1]) != 3:
            return None
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    text = unicodedata.normalize("NFKC", as_text(cell))
    text = text.replace("\u2212", "-").replace("\u2019", "'")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(f"(?![{decimal}])[.,' ]", "", text).replace(",", "."))


def is_missing(cell: Any) -> bool:
    """Tell whether a cell is blank or says that it has no value."""
    return bool(_MISSING.fullmatch(fold(as_text(cell))))


def is_text(column: pd.Series) -> bool:
    """Tell categories from numbers. A few words among numbers are mistakes, not categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    cells = [cell for cell in _without_percent(column) if not is_missing(cell)]
    numbers = sum(any(to_number(cell, mark) is not None for mark in ".,") for cell in cells)
    return numbers < len(cells) / 2


class NumberReader:
    """Reads the numeric columns of one table, and lets them settle each other's decimal mark."""

    def __init__(self, table: Table, names: Iterable[str], decimal: str | None) -> None:
        if decimal is not None:
            require_choice("decimal", decimal, ".,")
        self.table, self.names, self.decimal = table, list(names), decimal

    def read(self, name: str, option: str, whole: bool = False, counts: bool = False) -> np.ndarray:
        """Give a column as floats, with NaN for missing values and suppressed `counts`.

        In a column of `whole` numbers, a comma before three digits marks thousands.
        """
        column = self.table.column(name, option)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            values = self._parse(column, name, option, whole, counts)
        # Beyond these bounds, products and ratios of counts and populations overflow.
        extreme = (np.abs(values) > 1e100) | (whole & (values > 0) & (values < 1e-100))
        if extreme.any():
            row = int(extreme.argmax())
            raise self._error(name, row, f"{values[row]:g}", "is out of range. Correct it.")
        return values

    def _parse(self, column: pd.Series, name: str, option: str, whole: bool, counts: bool) -> Any:
        cells = _without_percent(column) if option == "covariates" else list(column)
        readings = {mark: [to_number(cell, mark) for cell in cells] for mark in ".,"}
        differ = [k for k, cell in enumerate(cells) if _depends_on_mark(cell, readings, k)]
        mark = self.decimal or (self._mark(name, cells, differ[0], whole) if differ else ".")
        for row, (cell, value) in enumerate(zip(cells, readings[mark], strict=True)):
            suppressed = value is None and counts and _SUPPRESSED.fullmatch(fold(as_text(cell)))
            if value is None and not suppressed and not is_missing(cell):
                remedy = "Correct it, leave it blank if it is unknown, or delete a row of notes."
                if row in differ:
                    remedy = f"The decimal mark was taken to be {mark!r}: use one throughout."
                raise self._error(name, row, cell, f"is not a number. {remedy}")
        return np.array(readings[mark], dtype=float)

    def _mark(self, name: str, cells: list[Any], row: int, whole: bool) -> str:
        """Settle 1,234 and 1.234 by the column, then the other columns, then the separator."""
        if own := _shown_marks(cells):
            return max(".,", key=own.count)
        columns = [self.table.column(n, "") for n in self.names if self.table.has(n)]
        shown = {mark for column in columns for mark in _shown_marks(column)}
        if len(shown) == 1:
            return shown.pop()
        texts = [as_text(cell) for cell in cells if to_number(cell) is not None]
        points = ["." in text for text in texts]
        signs_of_decimals = (self.table.delimiter == ",", not whole, all(points))
        if self.table.delimiter != ";" and (sum(signs_of_decimals) >= 2 if any(points) else whole):
            return "."
        raise self._error(
            name,
            row,
            cells[row],
            f"could be {to_number(cells[row], '.'):g} or {to_number(cells[row], ','):g}. Name the "
            'decimal mark with decimal="." or decimal=",".',
        )

    def _error(self, name: str, row: int, cell: Any, problem: str) -> PmcheckError:
        where = f"{self.table.source}, {self.table.place(row)}, column {name!r}"
        return PmcheckError(f"{where}: {as_text(cell)[:60]!r} {problem}")


def _depends_on_mark(cell: Any, readings: dict[str, list[float | None]], row: int) -> bool:
    return isinstance(cell, str) and readings["."][row] != readings[","][row]


def _shown_marks(cells: Iterable[Any]) -> list[str]:
    """Give the decimal mark of each cell that is a number in only one convention."""
    texts = (cell for cell in cells if isinstance(cell, str))
    fits = ([mark for mark in ".," if to_number(text, mark) is not None] for text in texts)
    return [marks[0] for marks in fits if len(marks) == 1]


def _without_percent(column: pd.Series) -> list[Any]:
    """Drop a per cent sign that every value has."""
    cells = list(column)
    if all(as_text(cell).endswith("%") or is_missing(cell) for cell in cells):
        return [as_text(cell).removesuffix("%") for cell in cells]
    return cells
