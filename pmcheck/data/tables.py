"""A table from any source, with its columns found by name and its rows traceable to the file."""

import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.files import check_size, checked_path, import_extra, is_path, read_text, reading
from pmcheck.data.grids import (
    MAX_ROWS,
    Grid,
    check_rows,
    choose_sheet,
    is_workbook,
    split_text,
    split_workbook,
)
from pmcheck.data.ids import as_text, fold
from pmcheck.errors import PmcheckError, name_some, warn

MAP_SUFFIXES = (".shp", ".dbf", ".gpkg", ".geojson", ".json", ".fgb", ".zip")
PARQUET_SUFFIXES = (".parquet", ".pq", ".geoparquet")
_IN_MEMORY = "the table"
_TOTAL = r"((grand|sub)[ -]?)?totals?|totale|totaal|totalt|(ins)?gesamt|summe|overall|all areas"
# These may as well be names or codes: Total Care Clinic, SUM for Sumter.
_PERHAPS_TOTAL = rf"{_TOTAL}|.*\btotals?\b.*|sum|all( ages)?"


@dataclass(frozen=True)
class Table:
    """Cells as the source holds them, with what messages need to point at one."""

    frame: pd.DataFrame
    source: str
    rows: np.ndarray  # Each row's number in the source.
    delimiter: str | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: int | np.integer) -> str:
        """Say where a row is, as its author would look for it."""
        return f"{'line' if self.delimiter else 'row'} {self.rows[row]}"

    def has(self, name: str) -> bool:
        """Tell whether there is such a column, in any letter case."""
        return any(fold(str(label)) == fold(str(name)) for label in self.frame.columns)

    def column(self, name: str, option: str) -> pd.Series:
        """Get the column that `option` names, or suggest the nearest."""
        labels = [str(label).strip() for label in self.frame.columns]
        matches = [k for k, label in enumerate(labels) if label == str(name).strip()]
        matches = matches or [k for k, label in enumerate(labels) if fold(label) == fold(str(name))]
        if len(matches) > 1:
            raise PmcheckError(f"{self.source} has several columns called {name!r}. Rename one.")
        if not matches:
            known = {fold(label): label for label in labels if label}
            near = get_close_matches(fold(str(name)), known, n=1)
            raise PmcheckError(
                f"{self.source} has no column {name!r}. "
                + (f"Did you mean {known[near[0]]!r}? " if near else "")
                + f"Name one with {option}=. Its columns are "
                + f"{name_some((repr(label[:40]) for label in known.values()), 30)}."
            )
        return self.frame.iloc[:, matches[0]]

    def labels(self, name: str, option: str) -> list[str]:
        """Get a column of ids or strata as text, refusing blanks."""
        texts = [as_text(cell) for cell in self.column(name, option)]
        blank = [self.place(row) for row, text in enumerate(texts) if not text]
        if blank:
            pandas = " pandas reads an area called NA as blank, unless keep_default_na=False."
            raise PmcheckError(
                f"{self.source}: the column {name!r} is blank in {name_some(blank)}. Fill it in, "
                f"or delete rows that hold units or notes.{pandas * (self.source == _IN_MEMORY)}"
            )
        return texts

    def keep(self, mask: np.ndarray) -> "Table":
        """Keep the rows where the mask holds."""
        frame = self.frame[mask]
        if is_default(self.frame.index):
            frame = frame.reset_index(drop=True)
        return replace(self, frame=frame, rows=self.rows[mask])

    def without_totals(self, totals: np.ndarray) -> "Table":
        """Leave out rows of totals, and say so."""
        if totals.any():
            places = name_some(self.place(row) for row in np.flatnonzero(totals))
            warn(f"{self.source}: left out {places}, which holds totals and is not an area.")
        if totals.all():
            raise PmcheckError(f"{self.source} has only totals. Give one row for each area.")
        return self.keep(~totals)


def is_default(index: pd.Index) -> bool:
    """Tell whether an index is only pandas' count of the rows."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def says_total(cells: pd.Series, perhaps: bool = False) -> np.ndarray:
    """Mark the cells that label a total, or that `perhaps` do."""
    label = re.compile(_PERHAPS_TOTAL if perhaps else _TOTAL)
    marks = [isinstance(c, str) and bool(label.fullmatch(fold(c[:80]).strip(":*"))) for c in cells]
    return np.array(marks, dtype=bool)


def load_table(
    source: Any,
    wanted: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    most: int = MAX_ROWS,
) -> Table:
    """Read a table, looking for its header by the `wanted` column names."""
    if is_path(source):
        path = checked_path(source)
        if path.suffix.lower() in MAP_SUFFIXES:
            table = _from_frame(_read_map(path, encoding, sheet, most), str(path), first=1)
        elif path.suffix.lower() in PARQUET_SUFFIXES:
            table = _from_frame(_read_parquet(path, most), str(path), first=1)
        elif is_workbook(path):
            table = _from_grid(split_workbook(path, sheet, wanted), wanted)
        else:
            grid = split_text(read_text(path, encoding), str(path), wanted, most)
            table = _from_grid(grid, wanted)
    elif isinstance(source, pd.DataFrame):
        check_rows("The table", len(source), most)
        table = _from_frame(source, _IN_MEMORY, first=0)
    else:
        raise PmcheckError(
            f"A table must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    check_rows(table.source, len(table), most)
    if not len(table):
        raise PmcheckError(f"{table.source} has a header but no rows. Save or export it again.")
    return table


def _from_grid(grid: Grid, wanted: Collection[str]) -> Table:
    grid = grid.below(grid.header(wanted))
    header = [as_text(cell) for cell in grid.rows[0]]
    # Files that were pasted together repeat their header.
    body = [k for k, row in enumerate(grid.rows) if row != grid.rows[0]]
    frame = pd.DataFrame([grid.rows[k] for k in body], columns=header, dtype=object)
    return Table(frame, grid.source, np.array(grid.lines)[body], grid.delimiter)


def _from_frame(frame: pd.DataFrame, source: str, first: int) -> Table:
    """Offer named index levels as columns, and drop empty rows."""
    frame = frame.copy(deep=False)
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            frame[level] = frame.index.get_level_values(level)
    table = Table(frame, source, np.arange(first, first + len(frame)))
    empty = frame.isna().all(axis=1).to_numpy()
    return table.keep(~empty) if empty.any() else table


def _read_map(path: Path, encoding: str | None, layer: str | None, most: int) -> pd.DataFrame:
    geopandas = import_extra("geopandas", "geo", f"Reading {path}")
    pyogrio = import_extra("pyogrio", "geo", f"Reading {path}")
    if path.suffix.lower() == ".shp":
        present = {p.suffix.lower() for p in path.parent.iterdir() if p.stem == path.stem}
        if absent := sorted({".dbf", ".shx"} - present):
            raise PmcheckError(
                f"{path} lacks its {' and '.join(absent)}. A shapefile is several files with one "
                "name: put them all in the same folder."
            )
    with reading(path, "a map"):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(member.file_size for member in archive.infolist()))
        layers = dict(pyogrio.list_layers(path).tolist())
        likely = [name for name, kind in layers.items() if kind] or list(layers)
        layer = choose_sheet(path, layer, list(layers), likely)
        options = {"layer": layer}
        if encoding and path.suffix.lower() in (".shp", ".dbf", ".zip"):
            options["encoding"] = encoding
        count = pyogrio.read_info(path, **options)["features"]
        check_rows(path, count, most)
        frame = geopandas.read_file(path, **options)
    return frame


def _read_parquet(path: Path, most: int) -> pd.DataFrame:
    from pyarrow import parquet

    with reading(path, "Parquet"):
        metadata = parquet.read_metadata(path)
        check_rows(path, metadata.num_rows, most)
        if b"geo" in (metadata.metadata or {}) and find_spec("geopandas"):
            return import_extra("geopandas", "geo", f"Reading {path}").read_parquet(path)
        return pd.read_parquet(path)
