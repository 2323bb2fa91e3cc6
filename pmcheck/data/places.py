"""How messages and descriptions name areas, the pieces of a map, and ranges of counts."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.data.formats.cells import counted
from pmcheck.errors import PmcheckError, name_some


def describe_range(low: float, high: float) -> str:
    """Write a range of counts, as in "1 to 9" and "10 or more"."""
    if np.isinf(high):
        return f"{low:,.0f} or more"
    return f"{low:,.0f} to {high:,.0f}"


def label_areas(ids: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Give each area's name with its id, as messages quote it."""
    pairs = zip(map(str, ids.tolist()), names.tolist(), strict=True)
    return np.array([i if name in (i, "") else f"{name} ({i})" for i, name in pairs], dtype=object)


def label_cells(places: np.ndarray, periods: np.ndarray | None) -> np.ndarray:
    """Give a label to each count: shape (areas, periods), or the areas' own without periods."""
    if periods is None:
        return places
    return places[:, None] + np.array([f" in {period}" for period in periods], dtype=object)


def describe_components(adjacency: sparse.csr_array, places: np.ndarray) -> str:
    """Count the connected parts of the map, and name an area in each that is not an island."""
    count, part = connected_components(adjacency, directed=False)
    _, first, sizes = np.unique(part, return_index=True, return_counts=True)
    largest_first = np.argsort(-sizes, kind="stable")
    parts = [f"{sizes[k]:,} areas with {places[first[k]]}" for k in largest_first if sizes[k] > 1]
    if len(parts) < count:
        parts.append(counted(count - len(parts), "island"))
    return "1" if count == 1 else f"{count:,}: {name_some(parts)}"


def refuse_areas(bad: np.ndarray, places: np.ndarray, cause: str, remedy: str) -> None:
    """Raise an error that names the areas where `bad` holds, if there are any.

    `places` has shape (areas,) or (areas, periods). `bad` has that shape, or is flat.
    """
    if bad.any():
        noun = "area" if places.ndim == 1 else "place"
        where = f"{counted(bad.sum(), noun)}: {name_some(places[bad.reshape(places.shape)])}"
        raise PmcheckError(f"{cause} in {where}. {remedy}")
