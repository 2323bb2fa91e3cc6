"""Which parser reads which file.

To add a format, write its functions in a module of this folder and list them here.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pmcheck.data.formats import census, delimited, graphs, maps, satscan, typed, workbooks
from pmcheck.data.formats.files import MAX_ROWS, File, check_rows, is_path, opened
from pmcheck.data.formats.links import Links
from pmcheck.data.formats.table import IN_MEMORY, Request, Table, from_frame
from pmcheck.errors import PmcheckError

# A test of whether a file is of the format, and its reader. The first that applies is used, and a
# file that none claims is delimited text.
TABLE_FORMATS: list[tuple[Callable[[File], bool], Callable[[File, Request], Table]]] = [
    (maps.is_map, maps.read_map),
    (typed.is_parquet, typed.read_parquet),
    (typed.is_stata, typed.read_stata),
    (typed.is_spss, typed.read_spss),
    (typed.is_sas, typed.read_sas),
    (satscan.is_satscan, satscan.read_satscan),
    (workbooks.is_workbook, workbooks.read_workbook),
]
# Each takes a file's text, name and suffix, and gives None if the file is of another format. A
# file that none claims is an edge list or a matrix.
NEIGHBOUR_FORMATS: list[Callable[[str, str, str], Links | None]] = [
    census.parse_census,
    graphs.parse_graph,
]


def load_table(source: Any, request: Request) -> Table:
    """Read a table from a path or a DataFrame."""
    if is_path(source):
        with opened(source) as file:
            read = table_reader(file) or delimited.read_delimited
            table = read(file, request)
    elif isinstance(source, pd.DataFrame):
        check_rows("The table", len(source), request.most)
        table = from_frame(source, IN_MEMORY, first=0)
    else:
        raise PmcheckError(
            f"A table must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    check_rows(table.source, len(table), request.most)
    if not len(table):
        raise PmcheckError(f"{table.source} has a header but no rows. Save or export it again.")
    return table


def table_reader(file: File) -> Callable[[File, Request], Table] | None:
    """Give the reader of the format that claims a file, if any does."""
    return next((read for applies, read in TABLE_FORMATS if applies(file)), None)


def parse_neighbours(text: str, file: File) -> Links | None:
    """Read the links in a text file of a known format. None if it is of none."""
    check_rows(file, text.count("\n"), MAX_ROWS)
    for parse in NEIGHBOUR_FORMATS:
        if links := parse(text, str(file), file.suffix):
            return links
    return None
