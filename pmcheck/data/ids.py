"""Ids of areas: one spelling for each, and joins between sources that spell them differently."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import PmcheckError, name_some

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DIGITS = re.compile(r"0*([0-9]{1,40})(?:[.,](?!000$)0+)?")
# R writes 100000 as 1e+05. Longer numbers in this form have usually lost digits.
_EXPONENT = re.compile(r"[0-9](\.[0-9]+)?e\+0?[0-9]")


def as_text(value: Any) -> str:
    """Spell a cell as trimmed text: 1001.0 is "1001", and a missing value is ""."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return "" if pd.api.types.is_scalar(value) and pd.isna(value) else str(value)


def as_ids(values: Iterable[Any]) -> np.ndarray:
    """Give ids as int64 where that loses nothing, and otherwise as text."""
    texts = [as_text(value) for value in values]
    # 1,000 and 1.000 may be a thousand, so three zeros are not taken for decimals.
    bare = [re.sub(r"[.,](?!000$)0+$", "", text) for text in texts]
    if all(map(_PLAIN_INTEGER.fullmatch, bare)) and len(set(bare)) == len(set(texts)):
        return np.array([int(text) for text in bare], dtype=np.int64)
    return np.array(texts, dtype=str)


def require_unique(ids: Iterable[Any], source: str) -> None:
    """Refuse ids that occur twice."""
    repeated = [label for label, count in Counter(map(as_text, ids)).items() if count > 1]
    if repeated:
        raise PmcheckError(
            f"Duplicate ids in {source}: {name_some(repeated)}. Give each area one id of its "
            "own and list it once."
        )


def fold(text: str) -> str:
    """Reduce text to a form that ignores letter case, spacing and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def loose(text: str) -> str:
    """Reduce an id to what survives a spreadsheet: no leading zeros, ".0" or letter case."""
    text = fold(text)
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    digits = _DIGITS.fullmatch(text)
    return digits[1] if digits else text


def locate(labels: Iterable[Any], ids: Iterable[Any], source: str) -> np.ndarray:
    """Find the position of each label among the ids, or -1 where it is not there.

    Labels match loosely, so that 01001, 1001 and 1001.0 are one area. Where the ids themselves
    differ only in that way, every label must be spelt exactly as its id is.
    """
    texts = [as_text(label) for label in labels]
    exact = {as_text(label): position for position, label in enumerate(ids)}
    alike: dict[str, list[str]] = {}
    for text in exact:
        alike.setdefault(loose(text), []).append(text)
    found = {}
    for text in dict.fromkeys(texts):
        candidates = [text] if text in exact else alike.get(loose(text), [])
        if len(candidates) > 1:
            raise PmcheckError(
                f"The id {text} in {source} could be any of {name_some(candidates)}. "
                "Spell the ids in the same way everywhere."
            )
        found[text] = exact[candidates[0]] if candidates else -1
    return np.array([found[text] for text in texts], dtype=np.int64)
