"""Outlines of areas: joining them to a table, and the neighbours that they imply."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmcheck.data.areas import MAX_AREAS, refuse_areas
from pmcheck.data.files import is_path
from pmcheck.data.ids import as_ids, require_unique
from pmcheck.data.links import Join, suggest_column
from pmcheck.data.tables import Table, is_default, load_table
from pmcheck.errors import PmcheckError, name_some, warn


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
    shapes = load_table(geometry, encoding=encoding, most=MAX_AREAS) if readable else None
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
        rows = join.rows(shapes.labels(key, "geometry_id"), source, "ids", full=True)
    elif join.by_position:
        rows = join.rows(range(len(shapes)), source, "rows", full=True)
    elif shapes.frame.shape[1] == 1 or not is_default(shapes.frame.index):
        rows = join.rows(list(shapes.frame.index), source, "index", full=True)
    else:
        raise _no_key(shapes, source, join, id)
    return outlines.iloc[np.argsort(rows)].reset_index(drop=True)


def _no_key(shapes: Table, source: str, join: Join, id: str | None) -> PmcheckError:
    hint = "" if join.ids is None else suggest_column(shapes, join.ids, "geometry_id")
    columns = name_some(map(repr, shapes.frame.columns))
    return PmcheckError(
        f"{source} has no column {id or 'id'!r} by which to join it to {join.table.source}. "
        + (hint or f"Name its column of ids with geometry_id=. Its columns are {columns}.")
    )


def contiguity(outlines: Any, rule: str, places: np.ndarray) -> sparse.csr_array:
    """Link areas that share a point (queen) or a stretch of border (rook), or that overlap."""
    _require(outlines, f'neighbours="{rule}"', places)
    refuse_areas(
        outlines.geom_type.str.contains("Point|Line").to_numpy(dtype=bool),
        places,
        "The outline is not a polygon",
        "Only polygons have borders: give the neighbours in another form.",
    )
    # Unlike a search for shared vertices, this finds a corner that lies along another's side.
    shapes = outlines.make_valid()
    heads, tails = shapes.sindex.query(shapes, predicate="intersects")
    heads, tails = heads[heads < tails], tails[heads < tails]
    if rule == "rook":
        contact = shapes.iloc[heads].relate(shapes.iloc[tails], align=False)
        border = np.array([code[4] == "1" or code[0] == "2" for code in contact], dtype=bool)
        heads, tails = heads[border], tails[border]
    return _symmetric(heads, tails, len(places))


def link_to_nearest(adjacency: sparse.csr_array, outlines: Any, places: np.ndarray) -> Any:
    """Link each island to the area whose outline is nearest, and name the new links."""
    islands = np.flatnonzero(np.diff(adjacency.indptr) == 0)
    if not islands.size or len(places) == 1:
        return adjacency
    _require(outlines, "link_islands=True", places)
    nearest = []
    for island in islands:
        shapes = outlines
        if outlines.crs and outlines.crs.is_geographic:
            centre = outlines.iloc[island].representative_point()
            shapes = outlines.to_crs(f"+proj=aeqd +lon_0={centre.x} +lat_0={centre.y}")
        distances = shapes.distance(shapes.iloc[island]).to_numpy(copy=True)
        distances[island] = np.inf
        # Ties go by name, so that the order of the rows does not matter.
        nearest.append(min(np.flatnonzero(distances == np.nanmin(distances)), key=places.item))
    added = (f"{places[i]} to {places[j]}" for i, j in zip(islands, nearest, strict=True))
    warn(f"Linked each island to its nearest area: {name_some(added)}.")
    return adjacency + _symmetric(islands, np.array(nearest), len(places))


def _require(outlines: Any, purpose: str, places: np.ndarray) -> None:
    if outlines is None:
        raise PmcheckError(f"{purpose} needs the outlines of the areas. Give them with geometry=.")
    absent = (outlines.isna() | outlines.is_empty).to_numpy()
    refuse_areas(absent, places, "The outline is missing", f"{purpose} needs every outline.")


def _symmetric(heads: np.ndarray, tails: np.ndarray, size: int) -> sparse.csr_array:
    matrix = sparse.csr_array((np.ones(len(heads)), (heads, tails)), shape=(size, size))
    return sparse.csr_array(matrix + matrix.T > 0, dtype=float)
