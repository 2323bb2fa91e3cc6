"""Spreadsheets: Excel, old and new, and OpenDocument."""

import io
from collections.abc import Collection
from typing import Any

import pandas as pd

from pmcheck.data.formats.cells import as_text
from pmcheck.data.formats.files import File, import_extra, reading, zip_members
from pmcheck.data.formats.grids import Grid, count_wanted
from pmcheck.data.formats.table import Request, Table, choose_sheet, from_grid
from pmcheck.errors import PmcheckError

# The container of Excel 97 to 2003, and the first records of the versions before it.
_OLD_EXCEL = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00")
_ZIP = b"PK\x03\x04"


def is_workbook(file: File) -> bool:
    """Tell a workbook by its first bytes, since many an .xls file is text, or by its name."""
    return file.start.startswith((*_OLD_EXCEL, _ZIP)) or file.suffix in (".xlsx", ".xlsm", ".ods")


def read_workbook(file: File, request: Request) -> Table:
    """Read a table from a workbook."""
    return from_grid(split_workbook(file, request.sheet, request.wanted), request.wanted)


def split_workbook(file: File, sheet: str | None, wanted: Collection[str]) -> Grid:
    """Read the named worksheet, or the only one that has the wanted columns."""
    grids = {}
    for title, frame in _sheets(file).items():
        numbered = enumerate(frame.to_numpy().tolist(), 1)
        rows = {number: row for number, row in numbered if any(map(as_text, row))}
        if rows:
            grids[title] = Grid(f"{file} (sheet {title})", list(rows.values()), list(rows))
    if not grids:
        raise PmcheckError(f"{file} is empty. Save or export it again.")
    hits = {title: count_wanted(g.rows[g.header(wanted)], wanted) for title, g in grids.items()}
    likely = [title for title in grids if hits[title] == max(hits.values())]
    return grids[choose_sheet(file, sheet, list(grids), likely)]


def _sheets(file: File) -> dict[str, pd.DataFrame]:
    """Read every sheet's cells as they are, by its title."""
    if file.suffix in (".xlsb", ".numbers"):
        raise PmcheckError(
            f"{file} is a kind of workbook that cannot be read. Save it as .xlsx or CSV."
        )
    engine, kind = "openpyxl", "an Excel workbook"
    options: dict[str, Any] = {}
    if file.start.startswith(_OLD_EXCEL):
        # An .xlsx file with a password starts in this way too.
        engine, kind = "xlrd", "an .xls workbook, or is an .xlsx with a password"
        options["logfile"] = io.StringIO()
    elif file.start.startswith(_ZIP):
        with reading(file, "a workbook"):
            if "content.xml" in zip_members(file):
                engine, kind = "odf", "an OpenDocument workbook"
    import_extra(engine, "excel", f"Reading {file}")
    with reading(file, kind):
        return pd.read_excel(
            file.path,
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
            engine=engine,
            engine_kwargs=options,
        )
