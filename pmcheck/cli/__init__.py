"""The command line. Heavy imports wait until a command needs them."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from pmcheck.cli.commands import COMMANDS
from pmcheck.cli.messages import tell
from pmcheck.cli.options import parse
from pmcheck.errors import PmcheckError, PmcheckWarning

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _collect_less() -> None:
    """Spare the garbage collector most of its passes over the libraries, which take a second."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status: 0, 1 for unusable input, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if argv is None:  # the process is ours
        _collect_less()
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", PmcheckWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (PmcheckError, OSError) as error:
        tell("error", error)
        return 1
    except MemoryError:
        tell("error", "Out of memory. Use fewer draws or chains, or a smaller table.")
        return 1
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return 130
    return 0
