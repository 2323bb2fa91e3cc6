"""Text with commas, semicolons, tabs, bars or spaces between its cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from pmcheck.data.formats.files import MAX_ROWS, File, check_rows, read_text
from pmcheck.data.formats.grids import TOP_ROWS, Grid, count_wanted
from pmcheck.data.formats.table import Request, Table, from_grid
from pmcheck.errors import PmcheckError

_SAMPLE = 500_000  # Characters that are enough to choose the separator by.


def read_delimited(file: File, request: Request) -> Table:
    """Read a table from delimited text."""
    text = read_text(file, request.encoding)
    return from_grid(split_text(text, str(file), request.wanted, request.most), request.wanted)


def split_text(text: str, source: str, wanted: Collection[str], most: int = MAX_ROWS) -> Grid:
    """Split delimited text at the separator that reveals the wanted names, or is most regular."""
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared and declared[1] in "\t;|,: ":
        delimiter, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        delimiter = max("\t;|, ", key=lambda mark: _fit(text[:_SAMPLE], mark, wanted))
    grid = Grid(source, [], [], delimiter)
    records = _records(text, delimiter, source)
    # Titles above the table and notes below it do not count towards the limit.
    for line, row in islice(records, most + 2 * TOP_ROWS):
        grid.rows.append(row)
        grid.lines.append(line)
    if not grid.rows:
        raise PmcheckError(f"{source} is empty. Save or export it again.")
    if beyond := sum(1 for _ in records):
        check_rows(source, len(grid.rows) + beyond - grid.header(wanted) - 1, most)
    return grid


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
            if "".join(row).strip():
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
        for _, row in islice(_records(text, delimiter, ""), TOP_ROWS):
            rows.append(row)
    wide = [row for row in rows if len(row) > 1]
    if not wide:
        return 0, 0.0
    # Titles and names contain spaces, so spaces must fit clearly better than a proper separator.
    regular = Counter(map(len, wide)).most_common(1)[0][1] * (0.5 if delimiter == " " else 1.0)
    return max(count_wanted(row, wanted) for row in wide), regular
