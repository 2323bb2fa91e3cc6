"""The errors and the warning that pmcheck raises, and how they name units."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Integral
from sys import _getframe
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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


def reads_a_model(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Turn a failure inside a user's model into a `PmcheckError`, with the original as its cause.

    A model may hold any operation, and pmcheck evaluates it far from its draws.
    """

    @wraps(function)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except (PmcheckError, MemoryError, OSError, Warning):
            raise
        except Exception as error:
            if not _raised_in_a_graph(error):
                raise
            first_line = str(error).strip().split("\n")[0]
            raise PmcheckError(
                f"pmcheck cannot evaluate this model: {type(error).__name__}: {first_line}. The "
                "traceback above shows the operation. Write that part with ordinary PyMC "
                "distributions and PyTensor operations."
            ) from error

    return guarded


def _raised_in_a_graph(error: Exception) -> bool:
    """Tell a model's failure from that of a call's arguments, or of a user's own function."""
    packages = ("pymc", "pytensor", "nutpie", "pmcheck.graph", "pmcheck.likelihood")
    trace = error.__traceback__
    while trace is not None:
        if trace.tb_frame.f_globals.get("__name__", "").startswith(packages):
            return True
        trace = trace.tb_next
    return False
