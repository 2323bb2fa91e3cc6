"""The errors and the warning that pmcheck raises, and how they name units."""

import os
import warnings
from collections.abc import Iterable
from numbers import Integral
from sys import _getframe


class PmcheckError(ValueError):
    """Input that pmcheck cannot use. The message gives the cause, the place and the remedy."""


class PmcheckWarning(UserWarning):
    """Something that bears on how far a result can be trusted."""


def warn(message: str) -> None:
    """Issue a `PmcheckWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PmcheckWarning, stacklevel=level)


def name_some(labels: Iterable[object], most: int = 10) -> str:
    """List the first few labels, and count the rest."""
    names = [str(label) for label in labels]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise PmcheckError(f"{argument}={value!r} is not known. Choose from {listed}.")


def require_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise PmcheckError(f"{argument}={value!r} must be a whole number, at least {least}.")
