"""Searches for rows that are sums of other rows, by their numbers and their arrangement.

Any row is the sum of *some* others, so only arrangements that publishers use are tried, and the
luck of a match is multiplied by the number of tries that could have found one. See `sums` for the
arrays of shape (rows, 5) and for luck.

- A *level* is a set of rows that holds everything once, so that the table holds it two or more
  times: the state, or all the regions.
- A *subtotal* is one row that sums a run of rows, or the other rows that share a label.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import gammaln

from pmcheck.data.sums import CERTAIN, DOUBTFUL, EXACT, REVISED, ROUNDING, ROWS, SIZE, Scale, add_up

_COPIES = (2, 3, 4, 5)  # How many times a table may hold each person.
_FEWEST_PARTS = 1.5  # A level has at least this many parts for each of its rows.
_SURE_PARTS = 5  # A row that is exactly the sum of this many others is a total, however round.
_LARGEST = 16  # Among this many large rows, every subset is tried.
_MOST_FOR_RUNS = 50_000  # In a longer table, some run has any sum by chance.
_NEAR = 0.25  # Sets whose size is within this share of the target count as tries.
_USUAL_LABELS = 8  # More ways than this to group the rows count as further tries.
_LONE_TRIES = 8  # A lone subtotal is sought in many ways, and is rare.


class Basis(IntEnum):
    """What singled out the rows of a finding. The first kinds leave the least to chance."""

    LEVEL = 0  # A label or a position, shared by a whole level.
    BLOCKS = 1  # Blocks of a subtotal and its parts, which make up most of the table.
    SIZE = 2  # Only that they are large.
    SCATTERED = 3  # A match each, here and there.


@dataclass(frozen=True)
class Finding:
    """Rows that seem to be totals."""

    rows: np.ndarray
    luck: float
    basis: Basis
    whole: np.ndarray | None = None  # Shape (5,): their sum, if that is everything in the table.
    outer: tuple[int, ...] = ()  # Larger rows that had to be set aside for the sums to agree.


@dataclass(frozen=True)
class _Matches:
    """Rows that each sum some others, with no row in two matches. All have shape (matches,)."""

    rows: np.ndarray
    parts: np.ndarray
    luck: np.ndarray
    tries: np.ndarray | float  # Sets of parts that were tried for each row.


def find_levels(values: np.ndarray, labels: list[np.ndarray], scale: Scale) -> Iterator[Finding]:
    """Try as levels: the largest row, rows with one label, the first, last and largest rows.

    Each array of `labels` has shape (rows,), and numbers the values of some column from 0.
    """
    values = np.asfortranarray(values)  # The work is on whole columns.
    everything = values.sum(axis=0)
    largest = np.argsort(-values[:, SIZE], kind="stable")
    if found := _grand_total(values, largest[:1], scale):
        yield found
    yield _total_and_subtotal(values, largest, scale)
    columns = max(1, len(labels) / _USUAL_LABELS)
    for codes in labels:
        if best := _best_level(add_up(values, codes), everything, scale):
            group, luck, whole = best
            rows = np.flatnonzero(codes == group)
            # A sum of many rows varies less than one row of its size.
            yield Finding(rows, luck * np.sqrt(len(rows)) * columns, Basis.LEVEL, whole)
    order = np.arange(len(values))
    for rows, basis in ((order, Basis.LEVEL), (order[::-1], Basis.LEVEL), (largest, Basis.SIZE)):
        if best := _best_level(values[rows].cumsum(axis=0), everything, scale):
            last, luck, whole = best
            yield Finding(rows[: last + 1], luck * (last + 1), basis, whole)

    # Each pass adds the next smaller row to every subset so far. A subset's bits are its rows.
    subsets, bits = np.zeros((1, values.shape[1])), np.zeros(1, dtype=int)
    for rank, row in enumerate(largest[:_LARGEST]):
        small = subsets[:, SIZE] + values[row, SIZE] < (1 + _NEAR) * everything[SIZE] / 2
        with_row, new_bits = subsets[small] + values[row], bits[small] + 2**rank
        if best := _best_level(with_row, everything, scale):
            index, luck, whole = best
            members = largest[np.flatnonzero(new_bits[index] >> np.arange(rank + 1) & 1)]
            yield Finding(members, luck * (rank + 1) ** 2, Basis.SIZE, whole)
        subsets, bits = np.concatenate([subsets, with_row]), np.concatenate([bits, new_bits])


def _grand_total(values: np.ndarray, row: np.ndarray, scale: Scale) -> Finding | None:
    """Try one row as the sum of all the others."""
    total = values[row[0]]
    parts = values.sum(axis=0) - total
    if parts[ROWS] < 2:
        return None
    luck = float(scale.luck(total, parts))
    miss = abs(total[SIZE] - parts[SIZE])
    exact = miss <= EXACT * total[SIZE]
    if exact or scale.size_step < 1:
        # The more areas there are, the rarer it is for one to be as large as all the others.
        luck /= min(parts[ROWS], _SURE_PARTS) ** 2
    if exact and np.count_nonzero(values[:, SIZE]) > _SURE_PARTS and np.isfinite(luck):
        luck = min(luck, CERTAIN)
    return Finding(row, luck, Basis.LEVEL, total)


def _total_and_subtotal(values: np.ndarray, largest: np.ndarray, scale: Scale) -> Finding:
    """Try the largest row as the sum of the others, but for one that sums a run of those."""
    total = values[largest[0]]
    parts = values.sum(axis=0) - total
    misses = np.abs(parts[SIZE] - values[largest[1:], SIZE] - total[SIZE])
    row = largest[1 + misses.argmin()]
    luck = float(scale.luck(total, parts - values[row])) * len(values) / _SURE_PARTS
    if luck < 1:
        run = _in_runs(values, np.array([row]), scale)
        luck *= float(np.min(run.luck * run.tries, initial=np.inf))
    return Finding(np.array([largest[0], row]), luck, Basis.SIZE, total)


def find_wider_subtotals(
    values: np.ndarray, labels: list[np.ndarray], scale: Scale
) -> Iterator[list[np.ndarray]]:
    """Give the groups of any labelling in which each group's largest row could hold its others.

    A group is its rows, the largest first. Such rows may be subtotals that include omitted rows.
    """
    order = np.argsort(-values[:, SIZE], kind="stable")
    for codes in labels:
        counts = np.bincount(codes)
        # Most labellings fail on the largest row alone.
        group = codes == codes[order[0]]
        if 2 * values[order[0], SIZE] < (1 - ROUNDING) * values[group, SIZE].sum():
            continue
        if np.count_nonzero(counts > 2) < 2 or counts[counts > 2].sum() < len(values) / 2:
            continue
        by_group = order[np.argsort(codes[order], kind="stable")]
        groups = [rows for rows in np.split(by_group, counts.cumsum()[:-1]) if len(rows) > 2]
        if all(scale.contains(values[rows[0]], values[rows[1:]].sum(axis=0)) for rows in groups):
            yield groups


def _best_level(
    sets: np.ndarray, everything: np.ndarray, scale: Scale
) -> tuple[int, float, np.ndarray] | None:
    """Find which of some sets, shape (sets, 5), best holds a half or a third of everything.

    The result is its index, its luck and its sums. Of equal matches, the fewest rows win.
    """
    best = None
    # Among very many sets, some always come near.
    share = REVISED if len(sets) < 1 / REVISED**2 else ROUNDING
    sizes = np.ascontiguousarray(sets[:, SIZE])
    for copies in _COPIES:
        target = everything[SIZE] / copies
        # Each level has more rows than the one above it.
        if everything[ROWS] <= copies * (copies + 1) / 2:
            break
        coarse = (1 + _FEWEST_PARTS * (copies - 1)) * sets[:, ROWS] <= everything[ROWS]
        misses = np.where(coarse, np.abs(sizes - target), np.inf)
        tries = np.count_nonzero(misses < _NEAR * target) / (2 * _NEAR)
        near = np.flatnonzero(misses <= share * target)
        parts = (everything - sets[near]) / (copies - 1)
        if near.size:
            luck = scale.luck(sets[near], parts) * tries
            k = np.lexsort((sets[near, ROWS], luck))[0]
            if luck[k] < (1 if best is None else best[1]):
                best = int(near[k]), float(luck[k]), sets[near[k]]
    return best


def find_subtotals(values: np.ndarray, labels: list[np.ndarray], scale: Scale) -> Iterator[Finding]:
    """Try rows as sums of those that share a label, that are beside them, or of any run."""
    values = np.asfortranarray(values)
    order = np.argsort(-values[:, SIZE], kind="stable")
    searches = [_within_groups(values, codes, order, scale) for codes in labels]
    searches += [_beside(values, scale, after=True), _beside(values, scale, after=False)]
    anywhere = order[: _LARGEST if len(values) <= _MOST_FOR_RUNS else 0]
    searches.append(_in_runs(values, anywhere, scale))
    for matches in searches:
        together = _together(matches, len(values))
        if together < 1:
            basis = Basis.SCATTERED if matches is searches[-1] else Basis.BLOCKS
            yield Finding(matches.rows, together, basis)
        alone = matches.luck * matches.tries * len(values) * _LONE_TRIES
        alone[matches.parts < 2] = np.inf
        if alone.size:
            chosen = alone <= max(alone.min(), CERTAIN)
            yield Finding(matches.rows[chosen], float(alone[chosen].max()), Basis.SCATTERED)


def _together(matches: _Matches, count: int) -> float:
    """Give the luck of all the matches at once, if they account for most of the `count` rows."""
    several = matches.parts > 1
    found, covered = int(several.sum()), int((matches.parts[several] + 1).sum())
    if len(matches.rows) < 2 or covered < count / 2:
        return 1.0
    left = count - int((matches.parts + 1).sum())
    # The ways to cut the covered rows into blocks of three or more, and to place the others.
    arrangements = _log_choose(covered - 2 * found - 1, found - 1)
    arrangements += _log_choose(left + found, found)
    log_luck = np.log(matches.luck[several]).sum() + arrangements
    if not left:
        log_luck += np.log(matches.luck[~several]).sum()
    return float(np.exp(min(log_luck, 0)))


def _log_choose(n: int, k: int) -> float:
    return float(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def _within_groups(
    values: np.ndarray, codes: np.ndarray, order: np.ndarray, scale: Scale
) -> _Matches:
    """Match the row of each group that comes first in `order` with the group's other rows."""
    first = np.full(codes.max() + 1, len(order))
    np.minimum.at(first, codes[order], np.arange(len(order)))
    groups = np.flatnonzero(np.bincount(codes) > 1)
    rows = order[first[groups]]
    parts = add_up(values, codes)[groups] - values[rows]
    luck = scale.luck(values[rows], parts)
    good = np.isfinite(luck)
    return _Matches(rows[good], parts[good, ROWS], luck[good], len(groups) / len(values))


def _beside(values: np.ndarray, scale: Scale, after: bool) -> _Matches:
    """Match each row with the run that comes straight after it, or straight before it."""
    rows = np.arange(len(values))
    if not after:
        rows, values = rows[::-1], values[::-1]
    running = _running(values)
    starts = np.arange(1, len(values) + 1)
    stops = _run_ends(running, starts, values[:, SIZE])
    misses = np.abs(running[stops, SIZE] - running[starts, SIZE] - values[:, SIZE])
    close = np.flatnonzero(misses <= REVISED * values[:, SIZE])
    luck = np.full(len(values), np.inf)
    luck[close] = scale.luck(values[close], running[stops[close]] - running[starts[close]])
    chosen = _disjoint(starts - 1, starts, stops, luck, len(values))
    parts = (stops - starts)[chosen]
    return _Matches(rows[chosen], parts, luck[chosen], parts)


def _in_runs(values: np.ndarray, rows: np.ndarray, scale: Scale) -> _Matches:
    """Match each of a few rows with its best run of two or more, anywhere in the table."""
    running, starts = _running(values), np.arange(len(values))
    runs = np.zeros((len(rows), 2), dtype=int)
    luck = np.full(len(rows), np.inf)
    for k, row in enumerate(rows):
        size = values[row, SIZE]
        stops = _run_ends(running, starts, size)
        close = np.abs(running[stops, SIZE] - running[starts, SIZE] - size) <= ROUNDING * size
        tried = np.flatnonzero(close & (stops - starts > 1) & ((row < starts) | (row >= stops)))
        if tried.size:
            lucks = scale.luck(values[row], running[stops[tried]] - running[tried])
            start = tried[lucks.argmin()]
            runs[k], luck[k] = (start, stops[start]), lucks.min()
    chosen = _disjoint(rows, runs[:, 0], runs[:, 1], luck, len(values))
    parts = runs[chosen, 1] - runs[chosen, 0]
    # Any of the rows could have stood for any of the runs.
    return _Matches(rows[chosen], parts, luck[chosen] * len(chosen), parts * len(values))


def is_run(values: np.ndarray, row: int, scale: Scale) -> bool:
    """Tell whether a row is the sum of some run of other rows."""
    return bool(_in_runs(values, np.array([row]), scale).rows.size)


def _running(values: np.ndarray) -> np.ndarray:
    """Give sums of shape (rows + 1, 5), whose rows j less i are the sum of rows i to j - 1."""
    return np.concatenate([np.zeros((1, values.shape[1])), values.cumsum(axis=0)])


def _run_ends(running: np.ndarray, starts: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    """Find where the run from each start comes nearest to a size."""
    sums = np.ascontiguousarray(running[:, SIZE])
    targets = sums[starts] + sizes
    above = np.searchsorted(sums, targets).clip(1, len(sums) - 1)
    nearer_below = targets - sums[above - 1] < sums[above] - targets
    return np.maximum(above - nearer_below, starts)


def _disjoint(
    rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, luck: np.ndarray, count: int
) -> np.ndarray:
    """Choose among matches of rows with runs, the surest first, so that none overlap."""
    good = np.flatnonzero((luck < np.sqrt(DOUBTFUL)) & (stops > starts))
    used, chosen = np.zeros(count, dtype=bool), []
    for k in good[np.lexsort((luck[good], stops[good] - starts[good] == 1))]:
        if not used[rows[k]] and not used[starts[k] : stops[k]].any():
            used[rows[k]] = used[starts[k] : stops[k]] = True
            chosen.append(k)
    return np.array(chosen, dtype=int)
