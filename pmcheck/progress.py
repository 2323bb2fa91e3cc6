"""Progress bars that appear only once the work has proved slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Timer

from rich import progress
from rich.console import Console

_PATIENCE = 1.5  # seconds


@contextmanager
def bar(description: str, total: float, show: bool) -> Iterator[Callable[[float], None]]:
    """Give a function that reports work done. The bar shows the time left.

    Work beyond the total is a further pass, for which the bar starts again.
    """
    display = progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        speed_estimate_period=3600,
        redirect_stdout=False,
    )
    task = display.add_task("", total=total)

    def advance(amount: float) -> None:
        if display.tasks[0].completed + amount / 2 > total:
            display.reset(task)
        display.advance(task, amount)

    with _shown_if_slow(display, show):
        yield advance


@contextmanager
def waiting(description: str, show: bool) -> Iterator[None]:
    """Show the time spent on work whose length is unknown, such as a compilation."""
    display = progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    task = display.add_task("", total=None)
    with _shown_if_slow(display, show):
        yield
        display.update(task, total=1, completed=1)


@contextmanager
def _shown_if_slow(display: progress.Progress, show: bool) -> Iterator[None]:
    # A timer starts it, since the slow part may come before any work is reported.
    timer = Timer(_PATIENCE, display.start)
    if show:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if show:
            timer.join()
        if display.live.is_started:
            display.stop()
