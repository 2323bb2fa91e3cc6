"""A progress bar that appears only once the work has proved slow."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

_PATIENCE = 1.5  # seconds


@contextmanager
def bar(description: str, total: float, show: bool) -> Iterator[Callable[[float], None]]:
    """Give a function that reports work done. The bar shows the time left."""
    display = progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        speed_estimate_period=3600,
        redirect_stdout=False,
    )
    task, start = display.add_task("", total=total), time.monotonic()

    def advance(amount: float) -> None:
        display.advance(task, amount)
        if show and time.monotonic() - start > _PATIENCE:
            display.start()

    try:
        yield advance
    finally:
        if display.live.is_started:
            display.stop()
