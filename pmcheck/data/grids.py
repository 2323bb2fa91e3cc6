"""Delimited text and worksheets as rows of cells, before anything is known of their meaning."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pmcheck.data.areas import MAX_AREAS, counted
from pmcheck.data.files import check_size, import_extra, reading
from pmcheck.data.ids import as_text, fold
from pmcheck.errors import PmcheckError, name_some, warn

MAX_ROWS = 10 * MAX_AREAS
_TOP = 100  # The header is sought in this many rows.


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
        top = self.rows[:_TOP]
        hits = [_hits(row, wanted) for row in top]
        if max(hits):
            return max(range(len(top)), key=lambda k: (hits[k], -k))
        filled = [_filled(row) for row in top]
        usual = Counter(filled).most_common(1)[0][0]
        return next(k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))

    def below(self, start: int) -> "Grid":
        """Keep the rows from `start` on, as a rectangle without footnotes or empty margins."""
        stop = len(self.rows)
        for k in range(stop - 1, start, -1):
            if _filled(self.rows[k]) > 1 or _filled(self.rows[start]) == 1:
                break
            if _is_note(self.rows[k]):
                stop = k
        if stop < len(self.rows):
            note = "".join(map(as_text, self.rows[stop]))
            warn(f"{self.source}: left out the notes from {self.place(stop)} on ({note[:60]!r}).")
        rows = self.rows[start:stop]
        width = max(k + 1 for k, cell in enumerate(rows[0]) if as_text(cell))
        if self.delimiter in (" ", "\t") and _has_row_names(rows):
            rows[0], width = ["", *rows[0]], width + 1
        for k, row in enumerate(rows):
            if len(row) < width or (self.delimiter and _filled(row[width:])):
                raise self._ragged(start + k, len(row), width)
        used = [k for k in range(width) if any(as_text(row[k]) for row in rows)]
        rows = [[row[k] for k in used] for row in rows]
        return Grid(self.source, rows, self.lines[start:stop], self.delimiter)

    def _ragged(self, row: int, found: int, width: int) -> PmcheckError:
        remedy = "Put quotes around a value that contains the separator, and name every column."
        if found < width:
            last = row == len(self.rows) - 1
            remedy = "The file looks cut off: export it again." if last else "Complete the row."
        return PmcheckError(
            f"{self.source}, {self.place(row)}: found {counted(found, 'value')} where the table "
            f"has {width} columns. {remedy}"
        )


def check_rows(source: object, count: int, most: int) -> None:
    """Refuse a table that is longer than the limit."""
    if count > most:
        raise PmcheckError(
            f"{source} has {count:,} rows, over the limit of {most:,}. If each row is a person, "
            "add them up by area first."
        )


def split_text(text: str, source: str, wanted: Collection[str], most: int = MAX_ROWS) -> Grid:
    """Split delimited text at the separator that reveals the wanted names, or is most regular."""
    check_rows(source, text.count("\n") - _TOP, most)
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared and declared[1] in "\t;|,: ":
        delimiter, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        delimiter = max("\t;|, ", key=lambda mark: _fit(text[:500_000], mark, wanted))
    grid = Grid(source, [], [], delimiter)
    for line, row in _records(text, delimiter, source):
        grid.rows.append(row)
        grid.lines.append(line)
    if not grid.rows:
        raise PmcheckError(f"{source} is empty. Save or export it again.")
    return grid


def is_workbook(path: Path) -> bool:
    """Tell an Excel file by its name or, if it was renamed, by its first bytes."""
    with reading(path, "a table"), path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0" or path.suffix.lower() in (".ods", ".xlsb", ".numbers"):
        raise PmcheckError(
            f"{path} is a kind of workbook that cannot be read, or has a password. Save it as "
            ".xlsx or CSV."
        )
    return start == b"PK\x03\x04" or path.suffix.lower() in (".xlsx", ".xlsm")


def split_workbook(path: Path, sheet: str | None, wanted: Collection[str]) -> Grid:
    """Read the named worksheet, or the only one that has the wanted columns."""
    import_extra("openpyxl", "excel", f"Reading {path}")
    with reading(path, "an Excel workbook"):
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    grids = {}
    for title, frame in sheets.items():
        rows = {k + 1: row for k, row in enumerate(frame.to_numpy().tolist()) if _filled(row)}
        if rows:
            grids[title] = Grid(f"{path} (sheet {title})", list(rows.values()), list(rows))
    if not grids:
        raise PmcheckError(f"{path} is empty. Save or export it again.")
    hits = {title: _hits(g.rows[g.header(wanted)], wanted) for title, g in grids.items()}
    likely = [title for title in grids if hits[title] == max(hits.values())]
    return grids[choose_sheet(path, sheet, list(grids), likely)]


def choose_sheet(path: Path, sheet: str | None, titles: list[str], likely: list[str]) -> str:
    """Pick the sheet or layer that was asked for, or the only likely one."""
    matches = likely if sheet is None else [t for t in titles if fold(t) == fold(str(sheet))]
    if len(matches) != 1:
        cause = "several sheets or layers" if sheet is None else f"no sheet or layer {sheet!r}"
        raise PmcheckError(
            f"{path} has {cause}. Name one of {name_some(map(repr, titles))} with sheet=, or for "
            "neighbours and outlines save it as a file of its own."
        )
    return matches[0]


def _records(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text)
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # The reader asks for a line beyond the last only from inside quotes.
            if ended:
                raise csv.Error("a quotation mark is never closed")
            if _filled(row):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise PmcheckError(
            f"{source}, line {line}: {error}. Close the quotes or, if the file is cut off, export "
            "it again."
        ) from error


def _fit(text: str, delimiter: str, wanted: Collection[str]) -> tuple[int, float]:
    rows = []
    with suppress(PmcheckError):
        for _, row in islice(_records(text, delimiter, ""), _TOP):
            rows.append(row)
    wide = [row for row in rows if len(row) > 1]
    if not wide:
        return 0, 0.0
    # Titles and names contain spaces, so spaces must fit clearly better than a proper separator.
    regular = Counter(map(len, wide)).most_common(1)[0][1] * (0.5 if delimiter == " " else 1.0)
    return max(_hits(row, wanted) for row in wide), regular


def _hits(row: list[Any], wanted: Collection[str]) -> int:
    if not wanted:
        return 0
    return len({fold(as_text(cell)) for cell in row} & {fold(str(name)) for name in wanted})


def _filled(row: list[Any]) -> int:
    return len(row) - list(map(as_text, row)).count("")


def _is_note(row: list[Any]) -> bool:
    """A lone sentence or rule, as opposed to the first cell of a row that was cut off."""
    text = "".join(map(as_text, row))
    return re.search(r"[^\W\d].*(:|\s\S+\s)|^[-*#(\[©]", text) is not None


def _has_row_names(rows: list[list[Any]]) -> bool:
    """R writes a distinct name before each row, and no heading over them."""
    header, *body = rows
    return (
        all(len(row) == len(header) + 1 for row in body)
        and any(as_text(row[-1]) for row in body)
        and len({row[0] for row in body}) == len(body)
    )
