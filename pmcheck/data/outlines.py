"""Outlines of areas, joined to the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.formats.cells import as_text
from pmcheck.data.formats.files import MAX_AREAS, is_path
from pmcheck.data.formats.registry import load_table
from pmcheck.data.formats.table import Request, Table, is_default
from pmcheck.data.ids import as_ids, require_unique
from pmcheck.data.links import Join, suggest_column
from pmcheck.errors import PmcheckError, name_some


def own_outlines(frame: Any) -> Any:
    """Give the outlines that a GeoDataFrame or GeoSeries holds, or None for anything else."""
    if isinstance(frame, pd.DataFrame) and getattr(frame, "active_geometry_name", None):
        frame = frame.geometry
    if not isinstance(frame, pd.Series) or not hasattr(frame, "crs"):
        return None
    outlines = frame.reset_index(drop=True)
    # GeoJSON is taken for longitude and latitude even where its coordinates cannot be.
    if outlines.crs and outlines.crs.is_geographic and np.abs(outlines.total_bounds).max() > 360:
        return outlines.set_crs(None, allow_override=True)
    return outlines


def join_outlines(
    geometry: Any, join: Join, id: str | None, geometry_id: str | None, encoding: str | None
) -> Any:
    """Put the outlines of a file, GeoDataFrame or GeoSeries in the order of the table's rows."""
    if isinstance(geometry, pd.Series) and hasattr(geometry, "crs"):
        geometry = geometry.to_frame("geometry")
    readable = is_path(geometry) or isinstance(geometry, pd.DataFrame)
    shapes = load_table(geometry, Request(encoding=encoding, most=MAX_AREAS)) if readable else None
    outlines = None if shapes is None else own_outlines(shapes.frame)
    source = str(geometry) if is_path(geometry) else "the geometry argument"
    if shapes is None or outlines is None:
        raise PmcheckError(
            f"{source} holds no outlines. Give a shapefile, GeoPackage, GeoJSON, GeoDataFrame or "
            "GeoSeries."
        )
    key = geometry_id or (id if id is not None and shapes.has(id) else None)
    if key is not None:
        ids = join.ids
        if geometry_id is not None and join.table.has(key):
            ids = as_ids(join.table.labels(key, "geometry_id"))
            require_unique(ids, join.table.source)
        join = Join(join.table, ids, "id")
        labels = [as_text(cell) for cell in shapes.column(key, "geometry_id")]
        rows = join.rows(labels, source, "ids", full=True)
    elif join.by_position:
        rows = join.rows(range(len(shapes)), source, "rows", full=True)
    elif shapes.frame.shape[1] == 1 or not is_default(shapes.frame.index):
        rows = join.rows(list(shapes.frame.index), source, "index", full=True)
    else:
        raise _no_key(shapes, source, join, id)
    in_order = np.argsort(rows)[np.count_nonzero(rows < 0) :]
    return outlines.iloc[in_order].reset_index(drop=True)


def _no_key(shapes: Table, source: str, join: Join, id: str | None) -> PmcheckError:
    hint = "" if join.ids is None else suggest_column(shapes, join.ids, "geometry_id", larger=True)
    columns = name_some(map(repr, shapes.frame.columns))
    return PmcheckError(
        f"{source} has no column {id or 'id'!r} by which to join it to {join.table.source}. "
        + (hint or f"Name its column of ids with geometry_id=. Its columns are {columns}.")
    )
