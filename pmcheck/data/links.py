"""Links between labelled areas, and their join to the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from pmcheck.data.formats.cells import as_text, counted, loose
from pmcheck.data.formats.links import Labelling, Links
from pmcheck.data.formats.table import Table, is_default
from pmcheck.data.ids import as_ids, locate, require_unique
from pmcheck.errors import PmcheckError, name_some, warn


@dataclass(frozen=True)
class Join:
    """The rows of a table, as another source refers to them."""

    table: Table
    ids: np.ndarray | None  # None if the table has no ids.
    option: str  # The option that names another column to join on.
    by_position: bool = False
    absent_key: str | None = None  # A column that the source says it refers to, and is not there.

    def rows(self, labels: Sequence[Any], source: str, labelling: Labelling, full: bool) -> Any:
        """Find the row of each label, or -1 if the source covers more than the table.

        A `full` list names each of its areas once, and must have all those of the table.
        """
        size = len(self.table)
        if self.by_position or labelling in ("numbers", "rows"):
            if full:
                require_unique(labels, source)
            if self.by_position:
                return self._counted_off(labels, source, full)
            return self._by_number(labels, source, labelling, full)
        found = locate(labels, [] if self.ids is None else self.ids, source)
        if self._is_part(labels, found, labelling):
            if full:
                require_unique(np.asarray(self.ids)[found[found >= 0]], source)
            self.report_extra(list(compress(labels, found < 0)), source)
            return found
        if full:
            require_unique(labels, source)
        self._check_key(labels, found, source)
        matched = (found >= 0).all()
        if labelling == "index" and len(labels) == size:
            by_index = locate(labels, self.table.frame.index, source)
            if np.array_equal(np.sort(by_index), np.arange(size)):
                if matched and (found != by_index).any():
                    return self._index_or_ids(by_index, found, source)
                if not is_default(self.table.frame.index):
                    return by_index
        if not matched and _first_number(labels, size) is not None:
            # A few strays among ids that otherwise match are mistakes, not record numbers.
            unrelated = (found >= 0).mean() < 0.5 or self._order() is not None
            if unrelated and (labelling != "ids" or (self.ids is None and full)):
                return self._by_number(labels, source, labelling, full)
        self._require_match(labels, found, source, full)
        return found

    def report_extra(self, labels: Sequence[Any], source: str) -> None:
        """Say which areas of a source are not in the table."""
        extra = dict.fromkeys(as_text(label)[:40] or "''" for label in labels)
        warn(
            f"{source} covers more than {self.table.source}, so only the part that matches was "
            f"used. Left out {counted(len(extra), 'area')}: {name_some(extra, 5)}."
        )

    def _is_part(self, labels: Sequence[Any], found: np.ndarray, labelling: Labelling) -> bool:
        """Tell whether the labels are ids of all the table's areas, and of others too."""
        if (found >= 0).all() or len(np.unique(found[found >= 0])) < len(self.table):
            return False
        # Record numbers include any small ids, whatever those stand for.
        may_be_numbers = labelling != "ids" or self.absent_key is not None
        distinct = list(dict.fromkeys(labels))
        return not (may_be_numbers and _first_number(distinct, len(distinct)) is not None)

    def _check_key(self, labels: Sequence[Any], found: np.ndarray, source: str) -> None:
        """Refuse to take numbers from a column that the table lacks for other numbers."""
        if self.absent_key is None or not _could_count(labels, len(self.table)):
            return
        # Ids that count the rows give the same join as positions do.
        if not ((found >= 0).all() and _counts_rows(self.ids)):
            raise PmcheckError(self.explain_key(source, ""))

    def explain_key(self, source: str, done: str) -> str:
        """Say that the column which a source refers to is absent, and what can be done."""
        return (
            f"{source} numbers its areas by the column {self.absent_key!r}, which "
            f"{self.table.source} does not have.{done} If the rows are in the order of the map "
            "that it was made from, use by_position=True. Otherwise give the column that holds "
            f"those numbers the name {self.absent_key!r}."
        )

    def _index_or_ids(self, by_index: np.ndarray, by_id: np.ndarray, source: str) -> np.ndarray:
        """Choose between two joins that both fit. A graph made from a map has the map's index."""
        cause = (
            f"The labels of {source} fit both the ids and the index of {self.table.source}, "
            "which are in different orders."
        )
        if any(dtype.name == "geometry" for dtype in self.table.frame.dtypes):
            warn(
                f"{cause} They were taken for the index. If they are ids, make those the index of "
                "the table too, with set_index."
            )
            return by_index
        warn(
            f"{cause} They were taken for ids. If they are positions of rows, use "
            "by_position=True; if they are ids, confirm it by making those the table's index."
        )
        return by_id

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
        counting = ""
        if numbered and not _could_count_otherwise(self.table, labels):
            counting = "If its numbers count the rows, use by_position=True."
        elif numbered:
            counting = (
                "Its numbers may count the rows (by_position=True) or be the values of a column "
                "(neighbour_id=), and these give different maps: check how it was made."
            )
        if self.ids is None:
            raise PmcheckError(
                f"{source} refers to areas by id, but {table} has no column called 'id'. "
                + (hint or "Name the column of ids with id=.")
                + (f" {counting}" if counting else "")
            )
        strays = dict.fromkeys(as_text(label)[:40] or "''" for label in compress(labels, found < 0))
        absent = np.delete(self.ids, found[found >= 0])
        faults = [f"Only in {source}: {name_some(strays)}."] if strays else []
        if len(absent):
            faults.append(f"Only in {table}: {name_some(absent)}.")
        if faults:
            remedy = hint or counting or "Correct the ids, so that both hold the same areas."
            raise PmcheckError(f"The ids do not match. {' '.join(faults)} {remedy}")
        if full:
            require_unique(self.ids[found], source)


def suggest_column(table: Table, labels: Any, option: str, larger: bool = False) -> str:
    """Point to a column of distinct values that holds all the labels, if there is one.

    Any ranking holds the numbers 1 to n, so for such labels a column is suggested only if it counts
    the rows in order. A `larger` table may have many rows that the labels do not name.
    """
    numbers = _could_count(labels, len(table))
    for name in _holding(table, labels, larger):
        column = table.column(name, option)
        is_ranking = numbers and as_ids(column).dtype.kind == "i"
        if not is_ranking or (_counts_rows(column) and not larger):
            return f'The column {name!r} holds them all: try {option}="{name}".'
    return ""


def _holding(table: Table, labels: Any, larger: bool) -> list[str]:
    """List the columns of distinct values that hold all the labels."""
    needed, names = list(dict.fromkeys(map(as_text, labels))), []
    for name, column in table.frame.items():
        if name != "" and column.dtype.name != "geometry":
            cells = [as_text(cell) for cell in column]
            distinct = len(set(map(loose, cells))) == len(cells)
            fits = distinct and (larger or len(needed) > len(cells) / 2)
            if fits and (locate(needed, cells, "") >= 0).all():
                names.append(str(name))
    return names


def _could_count_otherwise(table: Table, labels: Any) -> bool:
    """Tell whether a column holds the labels, in another order than that of the rows."""
    return any(not _counts_rows(table.column(name, "")) for name in _holding(table, labels, False))


def to_adjacency(
    links: Links, join: Join, places: np.ndarray, one_way: str, drop_weights: bool
) -> sparse.csr_array:
    """Make the symmetric binary matrix, changing nothing that the options do not ask for."""
    size = len(places)
    heads, tails = _end_rows(links, join)
    weights = np.ones(len(heads)) if links.weights is None else np.asarray(links.weights, float)
    # Weights that are shares of a row count the links that are about to be left out.
    outward = np.bincount(heads[(heads >= 0) & (tails < 0)], minlength=size)
    inside = (heads >= 0) & (tails >= 0)
    heads, tails, weights = heads[inside], tails[inside], weights[inside]

    def listed(mask: np.ndarray) -> str:
        return name_some((f"{places[i]} to {places[j]}" for i, j in np.c_[heads, tails][mask]), 5)

    if (unusable := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise PmcheckError(
            f"{links.source} has missing or negative weights: {listed(unusable)}. Write 1 for "
            "neighbours and 0 for other pairs."
        )
    pairs = np.unique(heads * size + tails)
    binary = _is_binary(weights, (np.bincount(pairs // size, minlength=size) + outward)[heads])
    loops = heads == tails
    if loops.any() and not links.self_links:
        _check_self_links(links.source, heads, tails, places)
    heads, tails = heads[~loops], tails[~loops]
    matrix = sparse.csr_array((np.ones(len(heads)), (heads, tails)), shape=(size, size)) > 0
    unreturned = ~np.isin(tails * size + heads, heads * size + tails)
    faults = []
    if not drop_weights and not binary:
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
    if join.absent_key and not join.by_position and _counts_rows(join.ids):
        warn(join.explain_key(links.source, " They were matched by position."))
    both = matrix.multiply(matrix.T) if one_way == "drop" and not undirected else matrix + matrix.T
    return sparse.csr_array(both, dtype=float)


def _check_self_links(source: str, heads: Any, tails: Any, places: np.ndarray) -> None:
    """Allow a source that links every area to itself, and refuse one that links only some."""
    looped = np.unique(heads[heads == tails])
    if len(looped) < len(np.union1d(heads, tails)):
        raise PmcheckError(
            f"{source} links an area to itself: {name_some(places[looped])}. Remove the self-links."
        )
    warn(f"{source} lists every area as its own neighbour. Those links were left out.")


def _end_rows(links: Links, join: Join) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows at the two ends of each link, with -1 for an area beyond the table."""
    ends, size = [*links.heads, *links.tails], len(join.table)
    if links.size not in (None, size):
        named = list(dict.fromkeys(ends))
        if join.by_position or not size < len(named) <= (links.size or 0):
            raise PmcheckError(
                f"{links.source} is for {links.size} areas, but {join.table.source} has {size}. "
                "Give neighbours for the same areas."
            )
    if links.nodes is None:
        rows = join.rows(ends, links.source, links.labelling, full=False)
    else:
        among_nodes = locate(ends, links.nodes, links.source)
        node_rows = join.rows(links.nodes, links.source, links.labelling, full=True)
        strays = list(compress(ends, among_nodes < 0))
        if strays and not links.outside:
            listed = name_some(dict.fromkeys(as_text(end)[:40] for end in strays))
            raise PmcheckError(
                f"{links.source} gives neighbours that are not among its areas: {listed}. Correct "
                "or remove them."
            )
        if strays:
            join.report_extra(strays, links.source)
        rows = np.where(among_nodes < 0, -1, node_rows[among_nodes])
    return rows[: len(links.heads)], rows[len(links.heads) :]


def _is_binary(weights: np.ndarray, degrees: np.ndarray) -> bool:
    """All ones, or each row's share of one, as far as a few printed digits can show."""
    return bool((weights == 1).all() or np.allclose(weights, 1 / degrees, rtol=0.011, atol=0))


def _integers(labels: Any) -> np.ndarray | None:
    numbers = as_ids(loose(as_text(label)) for label in labels)
    return numbers if numbers.dtype.kind == "i" else None


def _could_count(labels: Any, size: int) -> bool:
    """Tell whether the labels could all be positions among `size` rows."""
    numbers = _integers(dict.fromkeys(labels))
    return numbers is not None and bool(((numbers >= 0) & (numbers <= size)).all())


def _counts_rows(values: Any) -> bool:
    """Tell whether the values are 0, 1, 2, ... or 1, 2, 3, ..., in that order."""
    numbers = None if values is None else _integers(values)
    return numbers is not None and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _first_number(labels: Any, size: int) -> int | None:
    """Give 0 or 1 if the labels are the `size` integers from there on."""
    numbers = _integers(labels)
    if numbers is None:
        return None
    distinct = np.unique(numbers)
    return next((s for s in (0, 1) if np.array_equal(distinct, np.arange(s, size + s))), None)
