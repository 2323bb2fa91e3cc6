"""One cell as text or as a number, however it was written."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

RAISED_DIGITS = "\u00b9\u00b2\u00b3\u2070\u2074-\u2079"
YEARS = range(1900, 2101)  # Whole numbers that, as labels or headings, are taken for years.
_DIGITS = re.compile(r"0*([0-9]{1,40})(?:[.,](?!000$)0+)?")
# R writes 100000 as 1e+05. Longer numbers in this form have usually lost digits.
_EXPONENT = re.compile(r"[0-9](\.[0-9]+)?e\+0?[0-9]")
_MISSING = re.compile(
    r"|n[./]?a\.?|#n/a|<na>|nan|null|none|missing|unknown|not (available|applicable)|"
    r"[-\u2013\u2014.:?]+"
)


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


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Thousands come in threes, or in twos before the last three as in India."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


# A raised digit points to a footnote. Normalised, it would pass for a digit of the number.
_RAISED = re.compile(f"[{RAISED_DIGITS}]")
_PLAIN = re.compile(r"-?[0-9]+(?:\.([0-9]+))?")
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def to_number(cell: Any, decimal: str = ".") -> float | None:
    """Read a cell with the given decimal mark, or give None if it is not a number that way."""
    if isinstance(cell, str) and (plain := _PLAIN.fullmatch(cell)):
        # Most cells end here. Only three digits after a point could be thousands.
        if decimal == "." or plain[1] is None:
            return float(cell)
        if len(plain[1]) != 3:
            return None
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    if _RAISED.search(as_text(cell)):
        return None
    text = unicodedata.normalize("NFKC", as_text(cell))
    text = text.replace("\u2212", "-").replace("\u2019", "'")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(f"(?![{decimal}])[.,' ]", "", text).replace(",", "."))


def is_missing(cell: Any) -> bool:
    """Tell whether a cell is blank or says that it has no value."""
    return bool(_MISSING.fullmatch(fold(as_text(cell))))


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def counted(number: float, noun: str) -> str:
    """Write a number with its noun, as in "1 area" and "2,095 areas"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
