"""Delimited text and worksheets as rows of cells, before anything is known of their meaning."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pmcheck.data.formats.cells import as_text, counted, fold, is_number
from pmcheck.errors import PmcheckError, warn

TOP_ROWS = 100  # The header is sought in this many rows.


@dataclass
class Grid:
    """The rows of a file that are not empty, each with its line number."""

    source: str
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """Say where a row is, as its author would look for it."""
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def header(self, wanted: Collection[str]) -> int:
        """Find the row that has most of the wanted names, or else the first full row."""
        top = self.rows[:TOP_ROWS]
        hits = [count_wanted(row, wanted) for row in top]
        if max(hits):
            return max(range(len(top)), key=lambda k: (hits[k], -k))
        filled = [_filled(row) for row in top]
        usual = Counter(filled).most_common(1)[0][0]
        return next(k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))

    def below(self, start: int, wanted: Collection[str] = ()) -> "Grid":
        """Keep the rows from `start` on, as a rectangle without footnotes or empty margins."""
        width = max(k + 1 for k, cell in enumerate(self.rows[start]) if as_text(cell))
        stop = self._first_note(start, width)
        if stop < len(self.rows):
            note = " ".join(map(as_text, self.rows[stop])).strip()
            warn(f"{self.source}: left out the notes from {self.place(stop)} on ({note[:60]!r}).")
        rows = self.rows[start:stop]
        if self.delimiter in (" ", "\t") and _has_row_names(rows):
            rows[0], width = ["", *rows[0]], width + 1
        elif _has_unnamed_flags(rows, width):
            width = len(rows[0])
        elif self.delimiter != " " and _lacks_last_column(rows, width, wanted):
            width -= 1
            warn(
                f"{self.source}: every row has one value fewer than the header, so the last "
                f"column, {as_text(rows[0][width])!r}, was taken to be absent. If it is another "
                "one, the values stand under the wrong names: correct the header."
            )
            rows[0] = rows[0][:width]
        for k, row in enumerate(rows):
            if len(row) < width or (len(row) > width and self.delimiter and _filled(row[width:])):
                raise self._ragged(start + k, len(row), width)
        used = [k for k in range(width) if any(as_text(row[k]) for row in rows)]
        if any(len(row) != len(used) for row in rows):
            rows = [[row[k] for k in used] for row in rows]
        return Grid(self.source, rows, self.lines[start:stop], self.delimiter)

    def _first_note(self, start: int, width: int) -> int:
        """Find where the notes below the table begin, or give the number of rows."""
        stop = len(self.rows)
        if _filled(self.rows[start]) == 1:
            return stop
        has_numbers = any(any(map(is_number, row)) for row in self.rows[start + 1 : start + 3])
        for k in range(stop - 1, start, -1):
            row = self.rows[k]
            # A note that holds the separator falls into several cells.
            fits = len(row) >= width - 1 and not _filled(row[width:]) and _filled(row) > 1
            is_note = _starts_notes(row, width)
            if is_note:
                stop = k
            elif fits and (any(map(is_number, row)) or not has_numbers):
                break
        return stop

    def _ragged(self, row: int, found: int, width: int) -> PmcheckError:
        remedy = "Put quotes around a value that contains the separator, and name every column."
        if found < width:
            last = row == len(self.rows) - 1
            remedy = "The file looks cut off: export it again." if last else "Complete the row."
        return PmcheckError(
            f"{self.source}, {self.place(row)}: found {counted(found, 'value')} where the table "
            f"has {width} columns. {remedy}"
        )


def count_wanted(row: list[Any], wanted: Collection[str]) -> int:
    """Count the wanted column names that a row holds."""
    if not wanted:
        return 0
    return len({fold(as_text(cell)) for cell in row} & {fold(str(name)) for name in wanted})


def _filled(row: list[Any]) -> int:
    return len(row) - list(map(as_text, row)).count("")


def _starts_notes(row: list[Any], width: int) -> bool:
    """Tell a sentence or a rule from a row of the table, even from one that was cut off."""
    texts = [text for cell in row if (text := as_text(cell))]
    if len(texts) == 1:
        return re.search(r"[^\W\d].*(:|\s\S+\s)|^[-*#(\[©]", texts[0]) is not None
    if len(row) == width or any(map(is_number, texts[2:])):
        return False
    return re.search(r"^[^\W\d]+ ?: |^[*#©]", texts[0]) is not None


def _has_unnamed_flags(rows: list[list[Any]], width: int) -> bool:
    """Tell whether blank headings at the end stand over marks, and not over displaced numbers."""
    if len(rows[0]) == width or any(len(row) != len(rows[0]) for row in rows):
        return False
    return not any(is_number(cell) for row in rows for cell in row[width:] if cell != "")


def _lacks_last_column(rows: list[list[Any]], width: int, wanted: Collection[str]) -> bool:
    """Tell whether each of several rows ends just before a last column that is not needed."""
    if not wanted or len(rows) < 3 or count_wanted([rows[0][width - 1]], wanted):
        return False
    return all(len(row) == width - 1 for row in rows[1:])


def _has_row_names(rows: list[list[Any]]) -> bool:
    """R writes a distinct name before each row, and no heading over them."""
    header, *body = rows
    return (
        all(len(row) == len(header) + 1 for row in body)
        and any(as_text(row[-1]) for row in body)
        and len({row[0] for row in body}) == len(body)
    )
