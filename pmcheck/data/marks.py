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
_PARENTS = 0.75  # A column with more distinct values than this share of the rows names no parents.
_LONGEST_CODE = 16  # Characters of an id that may spell out its place in a hierarchy.


def says_total(labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows whose label calls them a total, and those whose label perhaps does."""
    surely, perhaps = np.zeros((2, len(labels.texts)), dtype=bool)
    for k, text in enumerate(map(str.lower, labels.texts)):
        if "tot" in text or "all" in text or "sum" in text or "gesamt" in text:
            label = fold(text[:80]).strip(":*")
            surely[k] = _TOTAL.fullmatch(label) is not None
            perhaps[k] = _PERHAPS_TOTAL.fullmatch(label) is not None
    return surely[labels.codes], perhaps[labels.codes]


def labelled_totals(
    size: int, id: Labels | None, name: Labels | None, others: list[Labels]
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that their labels show to be totals, and those that they only hint at."""
    own = [labels for labels in (id, name) if labels is not None]
    totals, hinted, noted, gaps = np.zeros((4, size), dtype=bool)
    no_id = np.zeros(size, dtype=bool) if id is None else id.rows_with("")
    blanks = [labels.rows_with("") for labels in [*own, *others]]
    for k, (labels, blank) in enumerate(zip([*own, *others], blanks, strict=True)):
        surely, perhaps = says_total(labels)
        totals |= perhaps & no_id
        if perhaps.mean() < 1 / 2:
            hinted |= perhaps
        if k < len(own):
            totals |= surely
            hinted |= blank & (blank.mean() < 1 / 2)
        elif 2 * blank.sum() > np.count_nonzero(~surely):
            noted |= surely
    # A column of notes says Total beside the rows that leave blank what they sum over.
    for blank in blanks:
        if 2 * blank[~noted].sum() < np.count_nonzero(~noted):
            gaps |= blank
    return totals | (noted & gaps), hinted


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
