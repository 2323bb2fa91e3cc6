"""What the labels of rows say about totals, and the ways in which they group the rows."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmcheck.data.formats.cells import fold, loose
from pmcheck.data.formats.table import Table
from pmcheck.data.layout import Labels, combine

_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?totals?|totale|totaal|totalt|(ins)?gesamt|summe|overall|all areas"
)
# These may as well be names or codes: Total Care Clinic, SUM for Sumter.
_PERHAPS_TOTAL = re.compile(rf"{_TOTAL.pattern}|.*\btotals?\b.*|sum|all( ages)?")
_HINT = re.compile("tot|gesamt|sum|all", re.IGNORECASE)  # A quick test before the full one.
_PARENTS = 0.75  # A column with more distinct values than this share of the rows names no parents.
_LONGEST_CODE = 16  # Characters of an id that may spell out its place in a hierarchy.


def says_total(labels: Labels, perhaps: bool = False) -> np.ndarray:
    """Mark the rows whose label calls them a total, or `perhaps` does."""
    pattern = _PERHAPS_TOTAL if perhaps else _TOTAL
    marks = [
        bool(_HINT.search(text) and pattern.fullmatch(fold(text[:80]).strip(":*")))
        for text in labels.texts
    ]
    return np.array(marks, dtype=bool)[labels.codes]


def labelled_totals(
    size: int, id: Labels | None, name: Labels | None, others: list[Labels]
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that their labels show to be totals, and those that they only hint at."""
    own = [labels for labels in (id, name) if labels is not None]
    totals, hinted, gaps = np.zeros((3, size), dtype=bool)
    for labels in own:
        totals |= says_total(labels)
    for labels in [*own, *others]:
        blank, perhaps = labels.rows_with(""), says_total(labels, perhaps=True)
        if blank.mean() < 1 / 2:
            gaps |= blank
        if perhaps.mean() < 1 / 2:
            hinted |= perhaps
        if id is not None:
            totals |= perhaps & id.rows_with("")
    # A column of notes says Total beside the rows that leave out what they sum over.
    for labels in others:
        noted = says_total(labels)
        if noted.any() and not noted.all() and labels.rows_with("")[~noted].mean() > 1 / 2:
            totals |= noted & (gaps | _only_blanks(noted, [*own, *others]))
    for labels in own:
        blank = labels.rows_with("")
        if blank.mean() < 1 / 2:
            hinted |= blank
    return totals, hinted


def _only_blanks(rows: np.ndarray, columns: list[Labels]) -> np.ndarray:
    """Mark the rows that are blank in a column which all the rows outside `rows` fill."""
    marked = np.zeros(len(rows), dtype=bool)
    for labels in columns:
        blank = labels.rows_with("")
        if not blank[~rows].any():
            marked |= blank
    return marked


def is_parent_code(code: str, ids: list[str]) -> bool:
    """Tell whether an id is the stem of most others, as 19000, 19 and 00000 are of 19001.

    The first of some consecutive numbers is not.
    """
    stem = code.rstrip("0")
    others = [other for other in ids if other != code]
    if len(code) < 2 or 2 * sum(other.startswith(stem) for other in others) <= len(others):
        return False
    endings = {other[len(stem) :].lstrip("0") for other in others}
    return not {"1", "2"} <= endings


def groupings(
    ids: Labels | None, name: Labels | None, others: list[Labels], hinted: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Give each distinct way to group the rows, and mark likely parents. All are (rows,).

    The ways are a column's values, a column that names each row's parent, and parts of the id. The
    likely parents are the rows that such a column names, and those that are `hinted` at.
    """
    own = [labels for labels in (ids, name) if labels is not None]
    candidates, parents = [labels.codes for labels in [*others, *own]], hinted.copy()
    for labels in own:
        for codes, named in _by_parent(labels, others):
            candidates.insert(0, codes)
            parents |= named
    if ids is not None:
        candidates += [codes[ids.codes] for codes in _by_spelling(ids.texts)]
    distinct = {}
    for codes in candidates:
        codes = pd.factorize(codes)[0]
        if 0 < codes.max() < len(codes) - 1:
            distinct[hash(codes.tobytes())] = codes
    return list(distinct.values()), parents


def _by_parent(own: Labels, others: list[Labels]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group each row that a column names with the rows that name it, and mark the named rows."""
    spelt = None
    for column in others:
        if len(column.texts) > _PARENTS * len(column.codes):
            continue
        spelt = spelt or [loose(text) for text in own.texts]
        parents = {loose(text): code for code, text in enumerate(column.texts) if text}
        as_parent = np.array([parents.get(text, -1) for text in spelt])[own.codes]
        if (as_parent >= 0).any():
            yield np.where(as_parent >= 0, as_parent, column.codes), as_parent >= 0


def _by_spelling(ids: list[str]) -> Iterator[np.ndarray]:
    """Group ids by their length, their zeros at the end, and each of their beginnings."""
    texts = np.array([text[:_LONGEST_CODE] for text in ids])
    lengths = np.strings.str_len(texts)
    yield lengths
    zeros = lengths - np.strings.str_len(np.strings.rstrip(texts, "0"))
    yield from (zeros >= least for least in range(1, zeros.max() + 1))
    # Codes that have lost their leading zeros line up at the end.
    for aligned in (texts, np.strings.rjust(texts, max(1, lengths.max()))):
        letters = aligned.view(np.uint32).reshape(len(ids), -1)
        prefixes = np.zeros(len(ids), dtype=np.int64)
        for letter in letters.T[:-1]:
            prefixes = combine(len(ids), [prefixes, letter])
            yield prefixes
        if lengths.min() == lengths.max():
            break


def name_rows(table: Table, rows: np.ndarray, labels: list[Labels]) -> Iterator[str]:
    """Say where each of some rows is, with the first of the labels that it does not leave blank."""
    for row in rows:
        text = next(filter(None, (column.texts[column.codes[row]] for column in labels)), "")
        yield table.place(row) + (f" ({text[:40]})" if text else "")
