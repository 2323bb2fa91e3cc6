"""The neighbours and outlines of a table's areas, from whichever arguments give them."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.data.areas import Areas
from pmcheck.data.borders import contiguity, link_to_nearest
from pmcheck.data.formats.cells import counted
from pmcheck.data.formats.files import PACKED_SUFFIXES, is_path
from pmcheck.data.formats.links import Links
from pmcheck.data.formats.maps import MAP_SUFFIXES
from pmcheck.data.formats.table import Table
from pmcheck.data.ids import locate
from pmcheck.data.layout import read_ids
from pmcheck.data.links import Join, to_adjacency
from pmcheck.data.neighbours import LIST_COLUMNS, from_lists, read_links
from pmcheck.data.outlines import join_outlines, own_outlines
from pmcheck.data.places import describe_components
from pmcheck.errors import PmcheckError, name_some, warn

_RULES = ("queen", "rook")


@dataclass
class Geography:
    """The sources of neighbours and outlines for a table with one row an area.

    The links are read before the ids are settled, since their file may name the column of ids.
    """

    table: Table
    neighbours: Any
    geometry: Any
    by_position: bool
    encoding: str | None
    links: Links | None = field(default=None, init=False)
    outlines: Any = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.outlines = own_outlines(self.table.frame)
        if _is_map(self.neighbours):
            if self.geometry is not None:
                raise PmcheckError('Give outlines once: with geometry=, and neighbours="queen".')
            self.neighbours, self.geometry = "queen", self.neighbours
        if self.neighbours is None:
            mapped = self.geometry is not None or self.outlines is not None
            self.neighbours = next(filter(self.table.has, LIST_COLUMNS), None)
            if self.neighbours is None and mapped:
                self.neighbours = "queen"

    @property
    def declared_id(self) -> str | None:
        """The column of the table that a GAL or GWT header names as the source of its ids."""
        if self.links and self.links.key and self.table.has(self.links.key):
            return self.links.key
        return None

    def read_links(self, id: str | None, filtered: bool) -> None:
        """Read the neighbours, unless there are none or they follow from the outlines."""
        table, name = self.table, self.neighbours
        if name is None or (isinstance(name, str) and name in _RULES):
            return
        ids = None if self.by_position else read_ids(table, id, "neighbour_id")
        labels = np.arange(1, len(table) + 1) if ids is None else ids
        if not _is_column(name, table):
            self.links = read_links(name, labels, self.encoding)
            return
        column = table.column(name, "neighbours")
        self.links = from_lists(labels, column, labels, f"the column {name!r} of {table.source}")
        if ids is not None:
            # A part of a larger table lists neighbours beyond its edge.
            inside = locate(self.links.tails, ids, self.links.source) >= 0
            self.links.outside = bool(inside.any() and (filtered or inside.mean() > 1 / 2))
        elif not self.by_position:
            raise PmcheckError(
                f"{self.links.source} refers to areas by id, but there is no column called 'id'. "
                "Name the column of ids with id=."
            )

    def join_outlines(self, ids: np.ndarray | None, id: str | None, key: str | None) -> None:
        """Put the outlines of `geometry`, whose ids are in `key`, in the order of the table."""
        if self.geometry is not None:
            join = Join(self.table, ids, "id", self.by_position)
            self.outlines = join_outlines(self.geometry, join, id, key, self.encoding)

    def adjacency(
        self,
        ids: np.ndarray | None,
        neighbour_id: str | None,
        places: np.ndarray,
        one_way: str,
        drop_weights: bool,
        tolerance: float | None,
    ) -> sparse.csr_array:
        """Give the symmetric binary matrix, of shape (areas, areas)."""
        if self.links is None and self.neighbours is not None:
            return contiguity(self.outlines, self.neighbours, places, tolerance)
        if tolerance is not None:
            raise PmcheckError(
                'A tolerance is for neighbours="queen" or neighbours="rook", which come from the '
                "outlines. Leave out tolerance=."
            )
        if self.links is None:
            return sparse.csr_array((len(places), len(places)))
        join = Join(self.table, ids, "id", self.by_position)
        if key := neighbour_id or self.declared_id:
            join = replace(
                join, ids=read_ids(self.table, key, "neighbour_id"), option="neighbour_id"
            )
        elif self.links.key:
            join = replace(join, absent_key=self.links.key)
        return to_adjacency(self.links, join, places, one_way, drop_weights)

    def part(
        self, adjacency: sparse.csr_array, keep: np.ndarray, places: np.ndarray, link_islands: bool
    ) -> tuple[sparse.csr_array, Any]:
        """Give the adjacency and the outlines of the areas that are kept."""
        adjacency = adjacency[keep][:, keep]
        outlines = None if self.outlines is None else self.outlines[keep]
        if link_islands:
            adjacency = link_to_nearest(adjacency, outlines, places[keep])
        return adjacency, outlines


def _is_map(source: Any) -> bool:
    if not is_path(source):
        return own_outlines(source) is not None
    path = Path(os.fspath(source).lower())
    if path.suffix in PACKED_SUFFIXES:
        path = path.with_suffix("")
    return path.suffix in MAP_SUFFIXES


def _is_column(name: Any, table: Table) -> bool:
    """Take a word for a column unless it is, or looks like, the name of a file."""
    if not isinstance(name, str):
        return False
    return table.has(name) or not (os.path.exists(name) or set(name) & set("./\\"))


def report_graph(areas: Areas, places: np.ndarray, given: bool) -> None:
    """Warn of a map that has no links, islands or several components."""
    islands = np.diff(areas.adjacency.indptr) == 0
    if islands.all():
        cause = "No area has a neighbour" if given else "No neighbours were given"
        warn(
            f"{cause}, so no area borrows strength from those around it. That suits hospitals, "
            'with spatial="iid"; for a map, give neighbours= or geometry=.'
        )
        return
    facts = []
    if islands.any():
        facts.append(
            f"The map has {counted(islands.sum(), 'island')} with no neighbours: "
            f"{name_some(places[islands])}. To link each to its nearest area, use "
            "link_islands=True."
        )
    if connected_components(areas.adjacency, directed=False)[0] > islands.sum() + 1:
        parts = describe_components(areas.adjacency, places)
        facts.append(f"The map falls into separate components ({parts}).")
    if facts:
        warn(" ".join(facts))
