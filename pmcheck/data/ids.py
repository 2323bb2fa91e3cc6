"""Ids of areas: one spelling for each, and joins between sources that spell them differently."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from pmcheck.data.formats.cells import as_text, loose
from pmcheck.errors import PmcheckError, name_some

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ZERO_DECIMALS = re.compile(r"[.,](?!000$)0+$")  # 1,000 and 1.000 may be a thousand.
_CODE = r"(?P<code>[A-Za-z]{0,3}[0-9][0-9A-Za-z.]*)"
_CODE_AND_NAME = (
    re.compile(rf"{_CODE}(?: *[-:|_\u2013] *| +)[^\W\d].*"),
    re.compile(rf"[^\W\d].*[(\[]{_CODE}[)\]]"),
)


def as_ids(values: Iterable[Any]) -> np.ndarray:
    """Give ids as int64 where that loses nothing, and otherwise as text."""
    texts = _texts(values)
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return np.array(list(map(int, texts)), dtype=np.int64)
    if all(_PLAIN_INTEGER.fullmatch(_ZERO_DECIMALS.sub("", text)) for text in texts):
        bare = [_ZERO_DECIMALS.sub("", text) for text in texts]
        if len(set(bare)) == len(set(texts)):
            return np.array(list(map(int, bare)), dtype=np.int64)
    return np.array(texts, dtype=str)


def require_unique(ids: Iterable[Any], source: str) -> None:
    """Refuse ids that occur twice."""
    texts = _texts(ids)
    if len(set(texts)) < len(texts):
        repeated = [label for label, count in Counter(texts).items() if count > 1]
        raise PmcheckError(
            f"Duplicate ids in {source}: {name_some(repeated)}. Give each area one id of its "
            "own and list it once."
        )


def locate(labels: Iterable[Any], ids: Iterable[Any], source: str) -> np.ndarray:
    """Find the position of each label among the ids, or -1 where it is not there.

    Labels match loosely, so that 01001, 1001 and 1001.0 are one area. Where the ids themselves
    differ only in that way, every label must be spelt exactly as its id is. If nothing matches
    and one side has a code and a name in each cell, as in "01001 Autauga", the codes are matched.
    """
    texts, spelt = _texts(labels), _texts(ids)
    found = _locate(texts, spelt, source)
    if (found < 0).all():
        text_codes, id_codes = bare_codes(texts), bare_codes(spelt)
        if (text_codes is None) != (id_codes is None):
            return _locate(text_codes or texts, id_codes or spelt, source)
    return found


def bare_codes(texts: list[str]) -> list[str] | None:
    """Take the code from each cell, if every cell has a name and a code of its own."""
    distinct = dict.fromkeys(texts)
    for pattern in _CODE_AND_NAME:
        if all(map(pattern.fullmatch, distinct)):
            codes = {text: pattern.sub(r"\g<code>", text) for text in distinct}
            if len(set(codes.values())) == len(codes):
                return [codes[text] for text in texts]
    return None


def _texts(values: Iterable[Any]) -> list[str]:
    """Spell each value. An array of text or integers is far quicker to go through as a list."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "Ui":
        values = values.tolist()
    return [as_text(value) for value in values]


def _locate(texts: list[str], ids: list[str], source: str) -> np.ndarray:
    found = {text: position for position, text in enumerate(ids)}
    inexact = [text for text in dict.fromkeys(texts) if text not in found]
    alike: dict[str, list[str]] = {}
    if inexact:
        for text in found:
            alike.setdefault(loose(text), []).append(text)
    for text in inexact:
        candidates = alike.get(loose(text), [])
        if len(candidates) > 1:
            raise PmcheckError(
                f"The id {text} in {source} could be any of {name_some(candidates)}. "
                "Spell the ids in the same way everywhere."
            )
        found[text] = found[candidates[0]] if candidates else -1
    return np.array([found[text] for text in texts], dtype=np.int64)
