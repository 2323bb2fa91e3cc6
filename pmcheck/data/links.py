"""Links between labelled areas, and their join to the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal

import numpy as np
from scipy import sparse

from pmcheck.data.ids import as_ids, as_text, locate, loose, require_unique
from pmcheck.data.tables import Table, is_default
from pmcheck.errors import PmcheckError, name_some, warn

# What a source's labels are:
#   ids      ids, which must match
#   either   ids if they match, else record numbers (GAL and GWT files that name no id column)
#   index    ids if they match, else the index of the table (libpysal, GeoSeries)
#   numbers  record numbers (INLA, GeoBUGS)
#   rows     positions (a bare matrix)
Labelling = Literal["ids", "either", "index", "numbers", "rows"]


@dataclass
class Links:
    """Links as their source gives them, before they are checked against the table."""

    source: str
    heads: Sequence[Any]
    tails: Sequence[Any]
    weights: Sequence[float] | np.ndarray | None = None
    nodes: Sequence[Any] | None = None  # Every area, where the format lists them.
    size: int | None = None  # The number of areas, where the format gives only that.
    labelling: Labelling = "ids"
    key: str | None = None  # The id column that the source names.
    pairs: bool = False  # Whether the source may list each link in one direction only.


@dataclass(frozen=True)
class Join:
    """The rows of a table, as another source refers to them."""

    table: Table
    ids: np.ndarray | None  # None if the table has no ids.
    option: str  # The option that names another column to join on.
    by_position: bool = False

    def rows(self, labels: Sequence[Any], source: str, labelling: Labelling, full: bool) -> Any:
        """Find the row of each label. A `full` list must have every area exactly once."""
        size = len(self.table)
        if full:
            require_unique(labels, source)
        if self.by_position:
            return self._counted_off(labels, source, full)
        if labelling in ("numbers", "rows"):
            return self._by_number(labels, source, labelling, full)
        found = locate(labels, [] if self.ids is None else self.ids, source)
        matched = (found >= 0).all()
        if labelling == "index" and not matched and len(labels) == size:
            index = self.table.frame.index
            by_index = locate(labels, index, source)
            if not is_default(index) and np.array_equal(np.sort(by_index), np.arange(size)):
                return by_index
        if not matched and _first_number(labels, size) is not None:
            # A few strays among ids that otherwise match are mistakes, not record numbers.
            unrelated = (found >= 0).mean() < 0.5 or self._order() is not None
            if unrelated and (labelling != "ids" or (self.ids is None and full)):
                return self._by_number(labels, source, labelling, full)
        self._require_match(labels, found, source, full)
        return found

    def _order(self) -> np.ndarray | None:
        """Give the rows in order of id, if the ids just number the areas."""
        if self.ids is None or _first_number(self.ids, len(self.ids)) is None:
            return None
        return np.argsort(np.asarray(_integers(self.ids)))

    def _counted_off(self, labels: Sequence[Any], source: str, full: bool) -> np.ndarray:
        size, numbers = len(self.table), _integers(labels)
        if full and len(labels) != size:
            raise PmcheckError(
                f"{source} has {len(labels)} areas, but {self.table.source} has {size}. With no "
                "ids to match, the two must hold the same areas in the same order."
            )
        if numbers is None:
            raise PmcheckError(f"{source} holds ids, not row numbers. Leave out by_position=True.")
        starts = [s for s in (0, 1) if ((numbers >= s) & (numbers < size + s)).all()]
        if len(starts) != 1 and numbers.size:
            raise PmcheckError(
                f"The numbers in {source} run from {numbers.min()} to {numbers.max()}, which is "
                f"not 0 to {size - 1} or 1 to {size}, so they cannot be matched to the {size} "
                f"rows of {self.table.source}. Give the areas ids."
            )
        return numbers - starts[0]

    def _by_number(
        self, labels: Sequence[Any], source: str, labelling: Labelling, full: bool
    ) -> np.ndarray:
        rows = self._counted_off(labels, source, full)
        order = self._order() if labelling in ("numbers", "either") else None
        if order is None or (order == np.arange(len(order))).all():
            warn(
                f"With no ids to join on, {source} and {self.table.source} were matched by "
                "position: the first area is the first row, and so on. Check that the order is "
                "the same, and confirm it with by_position=True."
            )
            return rows
        warn(
            f"{source} only numbers its areas, so they were matched by position in the order of "
            f"the ids of {self.table.source}: its first area is the lowest id, and so on. If it "
            "follows the order of the rows instead, use by_position=True."
        )
        return order[rows]

    def _require_match(
        self, labels: Sequence[Any], found: np.ndarray, source: str, full: bool
    ) -> None:
        if (found >= 0).all() and (not full or len(set(found)) == len(found) == len(self.table)):
            return
        table = self.table.source
        hint = suggest_column(self.table, labels, self.option) if (found < 0).any() else ""
        numbered = _first_number(labels, len(self.table)) is not None
        counting = "If its numbers count the rows, use by_position=True." if numbered else ""
        if self.ids is None:
            raise PmcheckError(
                f"{source} refers to areas by id, but {table} has no column called 'id'. "
                + (hint or "Name the column of ids with id=.")
                + (f" {counting}" if counting else "")
            )
        strays = dict.fromkeys(as_text(label)[:40] or "''" for label in compress(labels, found < 0))
        absent = np.delete(self.ids, found[found >= 0]) if full else self.ids[:0]
        faults = [f"Only in {source}: {name_some(strays)}."] if strays else []
        faults += [f"Only in {table}: {name_some(absent)}."] if len(absent) else []
        if faults:
            remedy = hint or counting or "Correct the ids, so that both hold the same areas."
            raise PmcheckError(f"The ids do not match. {' '.join(faults)} {remedy}")
        if full:
            require_unique(self.ids[found], source)


def suggest_column(table: Table, labels: Any, option: str) -> str:
    """Point to a column of distinct values that holds all the labels, if there is one."""
    needed = {loose(as_text(label)) for label in labels}
    for name, column in table.frame.items():
        if name != "" and column.dtype.name != "geometry":
            values = {loose(as_text(cell)) for cell in column}
            if len(values) == len(column) and needed <= values and len(needed) > len(values) / 2:
                return f'The column {name!r} holds them all: try {option}="{name}".'
    return ""


def to_adjacency(
    links: Links, join: Join, places: np.ndarray, one_way: str, drop_weights: bool
) -> sparse.csr_array:
    """Make the symmetric binary matrix, changing nothing that the options do not ask for."""
    size = len(places)
    heads, tails = _end_rows(links, join)
    weights = np.ones(len(heads)) if links.weights is None else np.asarray(links.weights, float)

    def listed(mask: np.ndarray) -> str:
        return name_some((f"{places[i]} to {places[j]}" for i, j in np.c_[heads, tails][mask]), 5)

    if (unusable := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise PmcheckError(
            f"{links.source} has missing or negative weights: {listed(unusable)}. Write 1 for "
            "neighbours and 0 for other pairs."
        )
    if (loops := heads == tails).any():
        raise PmcheckError(
            f"{links.source} links an area to itself: {name_some(places[heads[loops]])}. Remove "
            "the self-links."
        )
    matrix = sparse.csr_array((np.ones(len(heads)), (heads, tails)), shape=(size, size)) > 0
    unreturned = ~np.isin(tails * size + heads, heads * size + tails)
    faults = []
    if not drop_weights and not _is_binary(weights, np.diff(matrix.indptr)[heads]):
        faults.append(
            f"{links.source} has weights or distances, from {weights.min():g} to "
            f"{weights.max():g}, but the models know only whether two areas are neighbours. Use "
            "drop_weights=True to count every link alike."
        )
    undirected = links.pairs and unreturned.all()
    if one_way == "refuse" and unreturned.any() and not undirected:
        faults.append(
            f"{links.source} is not symmetric: {unreturned.sum():,} of its {len(heads):,} links "
            f'go one way only ({listed(unreturned)}). Use one_way="symmetrise" to make them '
            'mutual, or one_way="drop" to leave them out.'
        )
    if faults:
        raise PmcheckError(" ".join(faults))
    both = matrix.multiply(matrix.T) if one_way == "drop" and not undirected else matrix + matrix.T
    return sparse.csr_array(both, dtype=float)


def _end_rows(links: Links, join: Join) -> tuple[np.ndarray, np.ndarray]:
    ends = [*links.heads, *links.tails]
    if links.size not in (None, len(join.table)):
        raise PmcheckError(
            f"{links.source} is for {links.size} areas, but {join.table.source} has "
            f"{len(join.table)}. Give neighbours for the same areas."
        )
    if links.nodes is None:
        rows = join.rows(ends, links.source, links.labelling, full=False)
    else:
        among_nodes = locate(ends, links.nodes, links.source)
        node_rows = join.rows(links.nodes, links.source, links.labelling, full=True)
        if (among_nodes < 0).any():
            strays = dict.fromkeys(as_text(end)[:40] for end in compress(ends, among_nodes < 0))
            raise PmcheckError(
                f"{links.source} gives neighbours that are not among its areas: "
                f"{name_some(strays)}. Correct or remove them."
            )
        rows = node_rows[among_nodes]
    return rows[: len(links.heads)], rows[len(links.heads) :]


def _is_binary(weights: np.ndarray, degrees: np.ndarray) -> bool:
    """All ones, or each row's share of one, as far as a few printed digits can show."""
    return bool((weights == 1).all() or np.allclose(weights, 1 / degrees, rtol=0.011, atol=0))


def _integers(labels: Any) -> np.ndarray | None:
    numbers = as_ids(loose(as_text(label)) for label in labels)
    return numbers if numbers.dtype.kind == "i" else None


def _first_number(labels: Any, size: int) -> int | None:
    """Give 0 or 1 if the labels are the `size` integers from there on."""
    numbers = _integers(labels)
    if numbers is None:
        return None
    distinct = np.unique(numbers)
    return next((s for s in (0, 1) if np.array_equal(distinct, np.arange(s, size + s))), None)
