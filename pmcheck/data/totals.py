"""Which rows of a table of areas are totals of the others, whatever they are called."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmcheck.data.formats.table import Table
from pmcheck.data.layout import Labels
from pmcheck.data.marks import groupings, is_parent_code, name_rows
from pmcheck.data.nesting import (
    Basis,
    Finding,
    find_levels,
    find_subtotals,
    find_wider_subtotals,
    is_run,
)
from pmcheck.data.sums import (
    CERTAIN,
    DOUBTFUL,
    EXACT,
    HIGH,
    LOW,
    OPEN,
    REVISED,
    ROUNDING,
    ROWS,
    SIZE,
    Scale,
    is_known,
)
from pmcheck.errors import PmcheckError, name_some, warn

KEEP_THEM = "If they are not totals, use keep_totals=True."

_ENCLOSING = 3  # How many rows may stand above the total, as a nation and a continent do.
_FAR_LARGER = 10  # A row this many times the total encloses it. A smaller one may be a city.
_SET_ASIDE_TRIES = 20  # What setting rows aside costs in luck.
_FEWEST_PARTS = 3  # For a total that is not shown by exact sums.
_MANY_PARTS = 5  # For a row to be doubted because of its size alone.
_NEAR_TOTAL = 0.1  # By this share, a total may exceed the rows because some were omitted.
_DWARFS = 30  # No city is this many times the rest of its map.


class Search:
    """The search of one table, with a row for each area, for its totals.

    Parameters
    ----------
    table : Table
    values : ndarray of shape (rows, 5)
        As `sums.amounts` gives them.
    ids, name : Labels or None
    others : list of Labels
        The columns that may group the rows.
    hinted : ndarray of shape (rows,)
        True where a label hints at a total, by a word or by being blank.
    """

    def __init__(
        self,
        table: Table,
        values: np.ndarray,
        ids: Labels | None,
        name: Labels | None,
        others: list[Labels],
        hinted: np.ndarray,
    ) -> None:
        self.table, self.values, self.ids, self.hinted = table, values, ids, hinted
        self.titles = [labels for labels in (name, ids, *others) if labels is not None]
        self.groupings, self.parents = groupings(ids, name, others, hinted)
        self.scale = Scale.of(values)
        self.totals = np.zeros(len(table), dtype=bool)
        self.whole: np.ndarray | None = None  # Shape (5,): everything, as some level sums it.

    def run(self, labelled: np.ndarray) -> np.ndarray:
        """Mark the totals. `labelled`, shape (totals, 5), are those already left out by name."""
        everything = self.values.sum(axis=0)
        if (self.scale.luck(labelled, everything) <= DOUBTFUL).any() and len(labelled) == 1:
            return self.totals  # The table's own total shows that it holds everyone once.
        if len(labelled) == 1 and self._take_surplus(labelled[0]):
            return self.totals
        doubted = self._peel()
        self._take_coded()
        self._take_marked()
        if self.whole is None:
            doubted = self._take_by_cases() or doubted
        self._check_rest(labelled)
        self._prefer_parents()
        if self.whole is None:
            doubted = doubted or self._outsized()
        doubted = [row for row in doubted if not self.totals[row]]
        if doubted:
            warn(
                f"{self.table.source}: {self.named(doubted)} may hold totals of other rows, but "
                "the numbers do not prove it, so nothing was left out. Delete any totals, or pick "
                "the areas with where=. If every row is an area, confirm it with keep_totals=True."
            )
        return self.totals

    def named(self, rows: np.ndarray | list[int]) -> str:
        """Name some rows by their place and label."""
        return name_some(name_rows(self.table, np.sort(rows), self.titles))

    def _peel(self) -> list[int]:
        """Take away one finding after another, and give the rows of a last one that is unproven.

        A doubtful finding is taken for the time being, since the next may confirm it: a nation
        that is a third of the table is borne out by regions that are half of the rest.
        """
        pending: list[Finding] = []
        left = ~self.totals
        while left.sum() >= _FEWEST_PARTS and (found := self._best(np.flatnonzero(left))):
            if found.basis > Basis.BLOCKS and found.luck > CERTAIN:
                pending = pending or [found]
                break
            pending.append(found)
            left[[*found.rows, *found.outer]] = False
            if np.prod([finding.luck for finding in pending]) <= CERTAIN:
                for finding in pending:
                    self._take(finding)
                pending = []
                if self._is_one_row(self.whole) and not self._exceeds(np.asarray(self.whole)):
                    break
        return [row for finding in pending for row in finding.rows]

    def _best(self, rows: np.ndarray) -> Finding | None:
        """Give the most trustworthy finding among some rows, in terms of the whole table."""
        findings = list(self._findings(rows))
        if self.whole is not None:
            # It is already known that another level is there.
            findings = [self._expected(finding) for finding in findings]
        usable = [finding for finding in findings if finding.luck <= DOUBTFUL]
        return min(usable, key=_preference, default=None)

    def _expected(self, finding: Finding) -> Finding:
        total = self.values[finding.rows, SIZE].sum()
        is_level = self.whole is not None and np.isclose(total, self.whole[SIZE], rtol=ROUNDING)
        if is_level and finding.basis <= Basis.BLOCKS:
            return replace(finding, luck=finding.luck * CERTAIN / DOUBTFUL)
        return finding

    def _findings(self, rows: np.ndarray) -> Iterator[Finding]:
        labels = [codes[rows] for codes in self.groupings]
        for found in find_subtotals(self.values[rows], labels, self.scale):
            yield replace(found, rows=rows[found.rows])
        outer: tuple[int, ...] = ()
        while len(outer) <= _ENCLOSING and len(rows) >= _FEWEST_PARTS:
            labels = [codes[rows] for codes in self.groupings]
            for found in find_levels(self.values[rows], labels, self.scale):
                if not outer:
                    yield replace(found, rows=rows[found.rows])
                elif self.scale.contains(self.values[outer[-1]], np.asarray(found.whole)):
                    luck = found.luck
                    plain = all(self._encloses(row, np.asarray(found.whole)) for row in outer)
                    if not plain or len(found.rows) > 1:
                        luck *= _SET_ASIDE_TRIES
                    yield replace(found, rows=rows[found.rows], luck=luck, outer=outer)
            sizes = self.values[rows, SIZE]
            if sizes.max() * _FAR_LARGER < sizes.sum() or self._is_one_row(self.whole):
                break
            outer, rows = (*outer, int(rows[sizes.argmax()])), np.delete(rows, sizes.argmax())

    def _take(self, finding: Finding) -> None:
        if finding.basis == Basis.SIZE:
            self._refuse_twins(finding.rows)
        self.totals[finding.rows] = True
        if finding.whole is None and self.whole is None:
            largest = self.values[finding.rows[self.values[finding.rows, SIZE].argmax()]]
            copies = self.values[:, SIZE].sum() / largest[SIZE]
            # The sum of the regions is everyone, unless another row is as large.
            is_first = np.count_nonzero(self.values[:, SIZE] >= largest[SIZE]) == 1
            if is_first and np.isclose(copies, (3, 4), rtol=EXACT).any():
                self.whole = largest
        if finding.whole is not None:
            self.whole = finding.whole
            self._take_enclosing(list(finding.outer), finding.whole, self.named(finding.rows))

    def _refuse_twins(self, rows: np.ndarray) -> None:
        """Refuse to choose between a region and its only district."""
        for row in rows:
            alike = np.flatnonzero((self.values == self.values[row]).all(axis=1) & ~self.totals)
            if not np.isin(alike, rows).all():
                raise PmcheckError(
                    f"{self.table.source}: {self.named(rows)} hold totals of the other rows, but "
                    f"{self.named(alike)} have the same numbers, so it cannot be told which is the "
                    f"area. Delete the totals, or pick the areas with where=. {KEEP_THEM}"
                )

    def _take_enclosing(self, rows: list[int], whole: np.ndarray, total: str) -> None:
        """Take rows that are larger than the total of all the others, or refuse to guess."""
        for row in rows:
            if not self._encloses(row, whole):
                raise PmcheckError(
                    f"{self.table.source}: {total} holds the total of all the smaller rows, and "
                    f"{self.named([row])} is larger still, so it may be a wider total or an area "
                    f"of its own. Delete the totals, or pick the areas with where=. {KEEP_THEM}"
                )
            self.totals[row] = True

    def _encloses(self, row: int, whole: np.ndarray) -> bool:
        """Tell whether a row is a total again, or too large or plainly labelled to be a city."""
        more_people = self.values[row, SIZE] >= _FAR_LARGER * whole[SIZE] > 0
        more_cases = self.values[row, LOW] >= _FAR_LARGER * whole[HIGH] > 0 and not whole[OPEN]
        same = np.isfinite(self.scale.luck(self.values[row], whole))
        return bool(more_people or more_cases or same) or self._is_marked(row)

    @staticmethod
    def _is_one_row(whole: np.ndarray | None) -> bool:
        """Tell whether a sum surely holds everyone once. Several rows may be two levels."""
        return whole is not None and bool(whole[ROWS] == 1)

    def _exceeds(self, whole: np.ndarray) -> bool:
        """Tell whether the rows that are left hold more than everything."""
        return bool(self.values[~self.totals, SIZE].sum() > (1 + REVISED) * whole[SIZE])

    def _prefer_parents(self) -> None:
        """Of a region and its only district, which are alike, leave out the likelier parent."""
        sizes = self.values[:, SIZE]
        alike = np.flatnonzero(np.isin(sizes, sizes[self.totals]))
        twins: dict[bytes, list[int]] = {}
        for row in alike:
            twins.setdefault(self.values[row].tobytes(), []).append(int(row))
        for rows in twins.values():
            if not self.totals[rows].all():
                children = self._count_children(rows)
                order = np.lexsort((~self.totals[rows], -children, ~self.parents[rows]))
                self.totals[np.array(rows)[order]] = np.arange(len(rows)) < self.totals[rows].sum()

    def _count_children(self, rows: list[int]) -> np.ndarray:
        """Count, for each of some rows, those of them whose code begins with its own."""
        if self.ids is None or len(rows) > _ENCLOSING + 1:
            return np.zeros(len(rows))
        codes = [self.ids.texts[self.ids.codes[row]] for row in rows]
        return np.array([sum(x.startswith(code.rstrip("0")) for x in codes) for code in codes])

    def _is_marked(self, row: int) -> bool:
        if self.hinted[row] or self.ids is None:
            return bool(self.hinted[row])
        return is_parent_code(self.ids.texts[self.ids.codes[row]], self.ids.texts)

    def _largest(self, measure: int) -> Iterator[tuple[int, np.ndarray]]:
        """Give each of the largest few rows that are left, with the sum of all the smaller ones."""
        rows = np.flatnonzero(~self.totals)
        rows = rows[np.argsort(-self.values[rows, measure], kind="stable")]
        rest = self.values[rows].sum(axis=0)
        for row in rows[: min(_ENCLOSING, max(0, len(rows) - _FEWEST_PARTS))]:
            rest = rest - self.values[row]
            yield int(row), rest

    def _take_surplus(self, total: np.ndarray) -> bool:
        """Take the one row by which the table exceeds its labelled total, if there is one."""
        luck = self.scale.luck(total, self.values.sum(axis=0) - self.values)
        rows = np.flatnonzero((luck <= DOUBTFUL) & (self.values[:, SIZE] > REVISED * total[SIZE]))
        # A total of all areas but one may leave out a city, so the row must also be a sum.
        if len(rows) != 1 or not is_run(self.values, rows[0], self.scale):
            return False
        self.totals[rows] = True
        return True

    def _take_coded(self) -> None:
        """Take rows such as 19000 and 20000, if each could hold the others of its code."""
        rows = np.flatnonzero(~self.totals)
        if self.ids is None or self.whole is not None:
            return
        labels = [codes[rows] for codes in self.groupings]
        for groups in find_wider_subtotals(self.values[rows], labels, self.scale):
            ids = ([self.ids.texts[k] for k in self.ids.codes[rows[group]]] for group in groups)
            if all(is_parent_code(codes[0], codes) for codes in ids):
                self.totals[[rows[group[0]] for group in groups]] = True
                return

    def _take_marked(self) -> None:
        """Take a row whose label hints at a total, if it could hold all the smaller rows.

        It may exceed their sum, since publishers omit the rows of small counts.
        """
        outer: list[int] = []
        for row, rest in list(self._largest(LOW)):
            total = self.values[row]
            holds = self.scale.contains(total, rest) and total[SIZE] > 0
            if self._size_says_nothing(row, rest):
                holds = self.scale.has_enough_cases(total, rest) and rest[LOW] > rest[ROWS]
            if holds and self._is_marked(row):
                self.totals[row] = True
                self._take_enclosing(outer, total, self.named([row]))
                outer = []
            else:
                outer.append(row)

    def _size_says_nothing(self, row: int, rest: np.ndarray) -> bool:
        """Tell whether a row's size is missing, or like a rate, near the mean of the others."""
        return bool(self.values[row, SIZE] <= rest[SIZE] / np.sqrt(rest[ROWS]))

    def _take_by_cases(self) -> list[int]:
        """Take a row whose cases alone are the others' sum, or give it if that could be chance."""
        outer: list[int] = []
        for row, rest in self._largest(LOW):
            total = self.values[row]
            lacking = (self.values[~self.totals, SIZE] == 0).any() and total[SIZE] > rest[SIZE]
            fits = self.scale.has_enough_cases(total, rest) and rest[ROWS] >= _MANY_PARTS
            if fits and total[LOW] and (lacking or self._size_says_nothing(row, rest)):
                hidden = 0 if rest[OPEN] else rest[HIGH] - rest[LOW]
                miss = abs(total[LOW] - rest[LOW])
                luck = (2 * miss + self.scale.count_step) / total[LOW]
                if total[SIZE] == 0 or lacking:
                    luck *= DOUBTFUL
                if rest[OPEN] or miss <= hidden + self.scale.count_step * np.sqrt(rest[ROWS]):
                    if luck > CERTAIN:
                        return [row] if luck <= DOUBTFUL else []
                    self.totals[row] = True
                    self._take_enclosing(outer, total, self.named([row]))
                    return []
            outer.append(row)
        return []

    def _check_rest(self, labelled: np.ndarray) -> None:
        """Refuse rows that add up to more than a total that is known to be everything."""
        whole = self.whole
        if whole is None and len(labelled):
            total = labelled[labelled[:, SIZE].argmax()]
            outer: list[int] = []
            for row, rest in self._largest(SIZE):
                outer.append(row)
                if self.values[row, SIZE] > total[SIZE] and self.scale.luck(total, rest) <= CERTAIN:
                    self._take_enclosing(outer, total, "the row labelled as a total")
                    break
            rest = self.values[~self.totals].sum(axis=0)
            copies = np.round(rest[SIZE] / total[SIZE]) if total[SIZE] else 0
            # As many labelled rows as copies are the totals of equal groups.
            if copies > len(labelled) and self.scale.luck(total, rest / copies) <= DOUBTFUL:
                whole = total
        rest = self.values[~self.totals].sum(axis=0)
        if whole is None and len(labelled) == 1 and is_known(labelled[0]):
            cases = labelled[0, LOW]
            if self._exceeds(labelled[0]) and rest[LOW] > (1 + REVISED) * cases > 0:
                warn(
                    f"{self.table.source}: the rows hold {rest[LOW]:,.0f} cases, but the table's "
                    f"own total is {cases:,.0f}. If some rows are subtotals, delete them, or pick "
                    "the areas with where=."
                )
        if whole is not None and self._exceeds(whole):
            largest = np.argsort(-np.where(self.totals, 0, self.values[:, SIZE]))[:_MANY_PARTS]
            raise PmcheckError(
                f"{self.table.source}: the rows add up to {rest[SIZE] / whole[SIZE]:.3g} times "
                "the table's own total, so some are subtotals, but it cannot be told which. The "
                f"largest are {self.named(largest)}. Delete the subtotals, or pick the areas with "
                f"where=. {KEEP_THEM}"
            )

    def _outsized(self) -> list[int]:
        """Give a row that is about all the others together, or that dwarfs them."""
        for row, rest in self._largest(SIZE):
            total = self.values[row]
            if rest[ROWS] < _MANY_PARTS or not rest[SIZE]:
                break
            ratio = total[SIZE] / rest[SIZE]
            cases_near = rest[OPEN] > 0 or total[LOW] <= (1 + _NEAR_TOTAL) * rest[HIGH]
            near = ratio <= 1 + _NEAR_TOTAL and cases_near
            if self.scale.contains(total, rest) and (near or ratio >= _DWARFS):
                return [row]
            break
        return []


def _preference(finding: Finding) -> tuple[float, ...]:
    """Put certain findings first and, among levels, one alone before two together."""
    size = rows = 0.0
    if finding.whole is not None and finding.luck <= CERTAIN:
        # Sizes that differ only by rounding are a tie.
        size, rows = round(np.log2(finding.whole[SIZE]), 1), len(finding.rows)
    basis = max(finding.basis, Basis.SIZE) if finding.outer else finding.basis
    return finding.luck > CERTAIN, basis, size, rows, finding.luck
