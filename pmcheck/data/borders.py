"""The neighbours that outlines imply."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from pmcheck.data.formats.cells import counted
from pmcheck.data.places import refuse_areas
from pmcheck.errors import PmcheckError, name_some, warn

# As shares of an area's width, which is the square root of its surface.
_HAIR = 1e-5  # Far above the rounding of coordinates, and far below any real strip of land.
_SLIVER = 0.02  # What simplifying each outline by itself can open between two of them.

_BORDER = 3  # In tolerances. Corners that overlap by one tolerance are in contact along two.


def contiguity(
    outlines: Any, rule: str, places: np.ndarray, tolerance: float | None
) -> sparse.csr_array:
    """Link areas that share a point (queen) or a stretch of border (rook), or that overlap.

    Gaps and overlaps up to the tolerance are taken for errors of drawing.
    """
    _require(outlines, f'neighbours="{rule}"', places)
    refuse_areas(
        outlines.geom_type.str.contains("Point|Line").to_numpy(dtype=bool),
        places,
        "The outline is not a polygon",
        "Only polygons have borders: give the neighbours in another form.",
    )
    import shapely

    shapes = np.asarray(outlines.make_valid().array)
    # Mending an outline can leave stray lines beside it, which have no boundary.
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    widths = np.sqrt(shapely.area(shapes))
    if tolerance is None:
        tolerance = _HAIR * float(np.median(widths))
    elif not isinstance(tolerance, Real) or not 0 <= tolerance < np.inf:
        raise PmcheckError(f"tolerance cannot be {tolerance!r}. Give a distance of 0 or more.")

    # Unlike a search for shared vertices, this finds a corner that lies along another's side.
    tree = shapely.STRtree(shapes)
    pairs = _near_pairs(tree, tolerance)
    if rule == "rook":
        pairs = pairs[_share_border(shapes[pairs], np.full(len(pairs), tolerance))]
    if tolerance > 0:
        _report_slivers(tree, pairs, _SLIVER * widths, tolerance, rule, places)
    return _symmetric(pairs[:, 0], pairs[:, 1], len(places))


def _near_pairs(tree: Any, distance: float | np.ndarray) -> np.ndarray:
    """Give each pair of shapes within the distance once, in an array of shape (pairs, 2)."""
    pairs: np.ndarray = tree.query(tree.geometries, predicate="dwithin", distance=distance).T
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _share_border(pairs: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Tell which pairs of shapes, (pairs, 2), run within `reach`, (pairs,), for a stretch.

    Let L(r) be the length of one outline that lies within r of the other shape. Round a point of
    contact L grows in proportion to r, and along a border of length b it is b plus such a term. So
    2 L(r) - L(2 r) is about b, and about zero at a corner of any angle.
    """
    import shapely

    first, second = pairs.T
    exact = shapely.intersection(shapely.boundary(first), shapely.boundary(second))
    shared: np.ndarray = shapely.length(exact) > _BORDER * reach
    shared |= (reach == 0) & shapely.relate_pattern(first, second, "2********")
    for one, other in ((first, second), (second, first)):
        unsettled = np.flatnonzero(~shared & (reach > 0))
        near = shapely.length(_facing(one[unsettled], other[unsettled], reach[unsettled]))
        long = near > _BORDER * reach[unsettled]
        unsettled, near = unsettled[long], near[long]
        wider = shapely.length(_facing(one[unsettled], other[unsettled], 2 * reach[unsettled]))
        shared[unsettled] = 2 * near - wider > _BORDER * reach[unsettled]
    return shared


def _facing(one: Any, other: Any, reach: Any) -> Any:
    """Give the part of one outline that lies within `reach` of the other shape."""
    import shapely

    return shapely.intersection(shapely.boundary(one), shapely.buffer(other, reach, quad_segs=2))


def _report_slivers(
    tree: Any, links: np.ndarray, reaches: np.ndarray, tolerance: float, rule: str, places: Any
) -> None:
    """Name the pairs whose link would change if the tolerance were their sliver's width."""
    import shapely

    shapes, size = tree.geometries, len(places)
    pairs = _near_pairs(tree, reaches)
    reach = reaches[pairs].min(axis=1)
    pairs, reach = pairs[reach > tolerance], reach[reach > tolerance]
    linked = np.isin(pairs @ [size, 1], links @ [size, 1])
    apart = ~linked & shapely.dwithin(*shapes[pairs.T], reach)
    overlapping = linked & (rule == "rook")
    overlapping[overlapping] = shapely.overlaps(*shapes[pairs[overlapping].T])
    suspect = apart | overlapping
    pairs, reach, linked = pairs[suspect], reach[suspect], linked[suspect]
    changed = _share_border(shapes[pairs], reach) != linked

    named, widest = [], tolerance
    for (i, j), within, link in zip(pairs[changed], reach[changed], linked[changed], strict=True):
        if link:
            width = np.sqrt(shapely.intersection(shapes[i], shapes[j]).area)
            is_sliver = tolerance < width <= within
        else:
            width = shapely.distance(shapes[i], shapes[j])
            is_sliver = _is_empty_gap(tree, i, j, within, tolerance)
            if width <= tolerance:  # A wedge, which closes at one end.
                width = within / 2
        if is_sliver:
            named.append(f"{places[i]} and {places[j]}")
            widest = max(widest, width)
    if named:
        warn(
            f"Slivers between the outlines, as simplified maps have, decide whether "
            f"{counted(len(named), 'pair')} of areas are neighbours: {name_some(named, 5)}. They "
            "were taken as drawn. To take the slivers for errors, give a width in the units of "
            f"the map, such as tolerance={float(f'{1.5 * widest:.2g}'):g}; tolerance=0 confirms "
            "the outlines as they are."
        )


def _is_empty_gap(tree: Any, i: int, j: int, reach: float, tolerance: float) -> bool:
    """Tell a gap between two shapes from a narrow strip of a third."""
    import shapely

    shapes = tree.geometries
    facing = _facing(shapes[i], shapes[j], reach)
    others = np.setdiff1d(tree.query(facing, predicate="dwithin", distance=tolerance), [i, j])
    taken = shapely.union_all(shapely.buffer(shapes[others], tolerance, quad_segs=2))
    return bool(shapely.difference(facing, taken).length > facing.length / 2)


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
