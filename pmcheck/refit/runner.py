"""Runs one refit a unit, on local threads or on any executor, compiling once a process."""

import uuid
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from threading import Event, Lock
from typing import Any, Protocol

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from pmcheck import progress
from pmcheck.errors import PmcheckError, name_some, warn
from pmcheck.numerics.jit import cores
from pmcheck.refit.checkpoint import Checkpoint

Result = dict[str, Any]  # numbers and lists of numbers, as JSON holds them


class Engine(Protocol):
    """A compiled job. It may be called from several threads at once."""

    def __call__(self, unit: int, seed: int, cores: int = 1, stop: Event | None = None) -> Result:
        """Refit without one unit."""


Job = Callable[[], Engine]  # can be pickled; calling it compiles

_ENGINES: dict[str, Engine] = {}
_COMPILING = Lock()


def _remote(token: str, job: bytes, unit: int, seed: int) -> Result:
    """Run in a worker, which keeps the engines of its last few jobs."""
    with _COMPILING:
        if token not in _ENGINES:
            _ENGINES[token] = cloudpickle.loads(zlib.decompress(job))()
            for old in list(_ENGINES)[:-3]:
                del _ENGINES[old]
        engine = _ENGINES[token]
    return engine(unit, seed)


def unit_seed(root: int, unit: int) -> int:
    """Give a unit its own seed, so that neither order nor workers matter."""
    return int(np.random.default_rng([root, unit]).integers(2**31))


def as_executor(executor: Any) -> Executor | None:
    """Accept None, a standard executor or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise PmcheckError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures.Executor or a "
            "dask.distributed.Client, or None for this machine's cores."
        )
    return executor


def run_units(
    job: Job,
    units: Sequence[int],
    names: Sequence[str],
    seed: int,
    executor: Executor | None,
    checkpoint: Checkpoint | None,
    progressbar: bool,
) -> dict[int, Result]:
    """Give the result of each unit that could be refitted, and warn about the others."""
    finished = checkpoint.load(list(units)) if checkpoint else {}
    todo = [unit for unit in units if unit not in finished]
    failed: dict[int, BaseException] = {}
    pending: dict[Future[Result], int] = {}
    stop = Event()
    calls: list[tuple[Any, ...]]

    def collect(future: Future[Result]) -> None:
        unit = pending[future]
        error = RuntimeError("it was cancelled") if future.cancelled() else future.exception()
        if error is not None:
            failed[unit] = error
        else:
            finished[unit] = future.result()
            if checkpoint:
                checkpoint.save(unit, finished[unit])
        del pending[future]

    if not todo:
        return finished
    with ExitStack() as stack:
        if executor is None:  # NUTS runs outside the GIL, so threads share one compilation
            stack.enter_context(threadpool_limits(1, "blas"))
            with progress.waiting("Preparing the refits", progressbar):
                engine = job()
            executor = stack.enter_context(ThreadPoolExecutor(cores()))
            calls = [
                (engine, unit, unit_seed(seed, unit), max(cores() // len(todo), 1), stop)
                for unit in todo
            ]
        else:
            packed = uuid.uuid4().hex, zlib.compress(cloudpickle.dumps(job), 1)
            calls = [(_remote, *packed, unit, unit_seed(seed, unit)) for unit in todo]
        advance = stack.enter_context(progress.bar("Refits", len(todo), progressbar))
        try:
            for unit, call in zip(todo, calls, strict=True):
                pending[executor.submit(*call)] = unit
            while pending:
                done = wait(list(pending), timeout=0.5, return_when="FIRST_COMPLETED").done
                for future in done:
                    collect(future)
                advance(len(done))
        finally:  # on Ctrl-C, keep what has finished and drop the rest
            stop.set()
            for future in [
                future for future in list(pending) if not future.cancel() and future.done()
            ]:
                collect(future)
    if failed:
        unit, error = next(iter(failed.items()))
        message = (
            f"The refit failed for {name_some(names[unit] for unit in sorted(failed))}. For "
            f"{names[unit]}: {type(error).__name__}: {error}. Call again to retry"
            + (": the finished refits are in the checkpoint." if checkpoint else " these units.")
        )
        if not finished:
            raise PmcheckError(message) from error
        warn(message)
    return finished
