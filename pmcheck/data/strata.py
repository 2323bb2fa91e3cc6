"""Faults of long tables: totals among the strata, and populations that are given twice."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from pmcheck.data.formats.table import Table
from pmcheck.data.layout import Labels, combine, first_rows
from pmcheck.data.marks import name_rows, says_total
from pmcheck.data.sums import CERTAIN, DOUBTFUL, LOW, ROUNDING, ROWS, SIZE, Scale, add_up, is_known
from pmcheck.data.totals import KEEP_THEM
from pmcheck.errors import PmcheckError, name_some, warn

_MOST_LEVELS = 200  # A column with more values is not searched for totals.
_SAMPLE = 200  # Cells that are enough to tell which levels another one sums.
_RUNS = 3  # More runs of the right size than this come from strata of equal sizes.
_MOSTLY = 0.6  # The share of cells that must add up exactly. The others may have omitted rows.


def total_strata(
    table: Table, values: np.ndarray, area: np.ndarray, keys: list[Labels]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows such as Persons beside the sexes, or 0-64 beside 0-14 and 15-64.

    A *cell* is the rows that differ in one column only, whose values are its *levels*. A level is
    a total if, cell after cell, it is the sum of the same other levels.

    Parameters
    ----------
    table : Table
    values : ndarray of shape (rows, 5)
        As `sums.amounts` gives them.
    area : ndarray of shape (rows,)
        The number of each row's area.
    keys : list of Labels
        The columns that tell apart the rows of an area.

    Returns
    -------
    totals, orphans : ndarray of shape (rows,)
        The rows of such levels whose parts are there, and those whose parts are not.
    """
    scale = Scale.of(values)
    summing, totals = np.zeros((2, len(table)), dtype=bool)
    for key in keys:
        if len(key.texts) > _MOST_LEVELS:
            continue
        cell = combine(len(table), [area, *(other.codes for other in keys if other is not key)])
        for level, parts in _total_levels(table, values, cell, key, scale):
            has_parts = np.bincount(cell, np.isin(key.codes, parts)) > 0
            summing |= key.codes == level
            totals |= (key.codes == level) & has_parts[cell]
    # The total of a whole area has its parts in several cells.
    own_sums = add_up(values * ~summing[:, None], area)[area[summing]]
    totals[summing] |= np.isfinite(scale.luck(values[summing], own_sums))
    return totals, summing & ~totals


def _total_levels(
    table: Table, values: np.ndarray, cell: np.ndarray, key: Labels, scale: Scale
) -> Iterator[tuple[int, np.ndarray]]:
    """Give each level that sums others, with those. Smaller ones are found and set aside first."""
    sums = add_up(values, key.codes)
    levels, cells = np.arange(len(sums)), int(cell.max()) + 1
    sample = _sample(values, cell, key)
    means = sums / sums[:, ROWS, None]
    for level in np.lexsort((means[:, LOW], means[:, SIZE])):
        own = key.codes == level
        others = levels[levels != level]
        for parts in _candidates(level, others, sums, sample):
            among = np.isin(key.codes, parts)
            total = add_up(values[own], cell[own], cells)
            luck = _luck(total, add_up(values[among], cell[among], cells), scale)
            if luck <= CERTAIN:
                levels = others
                yield int(level), parts
                break
            if luck <= DOUBTFUL:
                warn(
                    f"{table.source}: {key.texts[level]!r} in the column {key.name!r} may be the "
                    f"total of {name_some(repr(key.texts[k]) for k in parts)}, but the numbers do "
                    f"not prove it, so its rows were kept. Pick the strata with where=. {KEEP_THEM}"
                )
                break


def _sample(values: np.ndarray, cell: np.ndarray, key: Labels) -> np.ndarray:
    """Give the sizes and the known counts of the fullest cells, with shape (equations, levels)."""
    fullest = np.argsort(-np.bincount(cell), kind="stable")[:_SAMPLE]
    position = np.full(cell.max() + 1, -1)
    position[fullest] = np.arange(len(fullest))
    rows = position[cell] >= 0
    shape = (len(fullest), len(key.texts))
    places = np.ravel_multi_index((position[cell[rows]], key.codes[rows]), shape)
    sums = add_up(values[rows], places, shape[0] * shape[1]).reshape(*shape, -1)
    equations = np.concatenate([sums[..., SIZE], sums[is_known(sums).all(axis=1), :, LOW]])
    return equations / np.maximum(equations.max(axis=1, keepdims=True), 1)


def _candidates(
    level: int, others: np.ndarray, sums: np.ndarray, sample: np.ndarray
) -> Iterator[np.ndarray]:
    """Propose what a level sums: all the others, a run of them, or what least squares picks."""
    if len(others) < 2:
        return
    means = sums[:, LOW] / sums[:, ROWS]
    sizes = sums[:, SIZE] / sums[:, ROWS]
    if sizes[level] >= (1 - ROUNDING) * sizes[others].max() or means[level] >= means.max():
        yield others
    running = np.concatenate([[0], sums[others, SIZE].cumsum()])
    misses = np.abs(running[None, :] - running[:, None] - sums[level, SIZE])
    runs = np.argwhere(np.triu(misses <= ROUNDING * sums[level, SIZE], k=2))
    for start, stop in runs[:_RUNS]:
        yield others[start:stop]
    try:
        weights, residual = nnls(sample[:, others], sample[:, level])
    except RuntimeError:  # It did not converge, as it would have at once for an exact sum.
        return
    picked = np.round(weights) == 1
    if picked.sum() > 1 and residual <= DOUBTFUL * np.linalg.norm(sample[:, level]):
        yield others[picked]


def _luck(total: np.ndarray, parts: np.ndarray, scale: Scale) -> float:
    """Give the luck with which a level sums its parts in all cells. Both are (cells, 5)."""
    both = (total[:, ROWS] > 0) & (parts[:, ROWS] > 0)
    total, parts = total[both], parts[both]
    several = (parts[:, ROWS] > total[:, ROWS]) & ((total[:, SIZE] > 0) | (parts[:, SIZE] > 0))
    if not several.any() or not scale.has_enough_cases(total, parts).all():
        return np.inf
    if np.allclose(total[:, SIZE] / total[:, ROWS], parts[:, SIZE] / parts[:, ROWS]):
        # Causes share their people, so only the cases can show that one is all of them.
        known = several & is_known(total) & is_known(parts)
        luck = scale.count_luck(total, parts)[known]
        luck[(total[:, LOW] != parts[:, LOW])[known]] = np.inf
    elif scale.contains(total, parts)[total[:, SIZE] > 0].all():
        luck = scale.luck(total[several], parts[several])
    else:
        return np.inf
    matched = np.isfinite(luck)
    if not matched.any() or matched.mean() < _MOSTLY:
        return np.inf
    return float(np.exp(np.log(luck[matched]).sum()))


def refuse_named_totals(table: Table, keys: list[Labels], rows: np.ndarray) -> None:
    """Refuse those of the `rows` whose stratum is called a total, beside strata that are not."""
    for key in keys:
        named = says_total(key)[1][rows]
        if named.any() and not named.all():
            row = np.flatnonzero(rows)[named.argmax()]
            raise PmcheckError(
                f"{table.source}, {next(name_rows(table, np.array([row]), [key]))}: the column "
                f"{key.name!r} has totals among its strata, which would count people twice. "
                f"Remove those rows, or pick the strata with where=. {KEEP_THEM}"
            )


def count_people_once(
    source: str, people: np.ndarray, ids: Labels, by: list[Labels], extra: list[Labels]
) -> np.ndarray:
    """Share a population among the rows of one area and stratum that each give all of it.

    `people` and the result have shape (rows,). The `extra` columns tell apart such rows, as a
    cause of death does. In each year the same people are at risk anew, so years are added up.
    """
    keys = [*by, *extra]
    for key in [None, *extra, *by]:
        if key is not None and key.are_years():
            continue
        cell = combine(len(people), [ids.codes, *(k.codes for k in keys if k is not key)])
        repeats = np.bincount(cell)[cell]
        repeated = (repeats > 1) & (people > 0)
        if not repeated.any() or not _is_constant(people, cell)[repeats > 1].all():
            continue
        areas = name_some(ids.texts[k] for k in np.unique(ids.codes[repeated]))
        if any(key is labels for labels in by):
            if key is not None and np.mean(repeated) > 1 / 2:
                warn(
                    f"{source}: the population is repeated for every {key.name!r} in {areas}, and "
                    "was added up. If it is that of all those strata together, it cannot "
                    f"standardise: give each stratum's own, or leave {key.name!r} out of by= to "
                    "count it once."
                )
            continue
        across = "in several rows" if key is None else f"for every {key.name!r}"
        warn(
            f"{source}: the population of a stratum is repeated {across} in {areas}, so it was "
            "counted once, while the cases were added up. If the rows are different people or "
            "periods, list the column that tells them apart in by=."
        )
        people = people / repeats
    return people


def _is_constant(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Mark the rows that have the same value as the first of their group, or none."""
    first = values[first_rows(groups)][groups]
    return np.isclose(values, first, rtol=1e-12, atol=0) | np.isnan(values) | np.isnan(first)
