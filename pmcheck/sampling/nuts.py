"""Runs chains of nutpie's NUTS on a compiled log density, on as many cores as are given."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmcheck.compat import for_nutpie
from pmcheck.graph.draws import Draws
from pmcheck.sampling.compiled import (
    compile_density,
    compile_recorder,
    density_table,
    recorder_table,
)
from pmcheck.sampling.template import Template

TARGET_ACCEPT = 0.9
_POLL_SECONDS = 0.2  # between looks at the progress, and at whether to stop


@dataclass(frozen=True)
class Settings:
    """How long to sample. ``draws`` and ``tune`` are those of each chain."""

    draws: int
    tune: int
    chains: int
    cores: int = 1
    target_accept: float = TARGET_ACCEPT


class Chains(NamedTuple):
    """What NUTS gives. Every array starts with the axes (chain, draw)."""

    points: list[NDArray]
    statistics: dict[str, NDArray]


class Nuts:
    """NUTS for a template whose points have some ``shapes``. Threads may share it.

    ``options`` gives further settings of nutpie, from the number of unknowns and the target
    acceptance rate.
    """

    def __init__(
        self,
        template: Template,
        shapes: Sequence[tuple[int, ...]],
        options: Callable[[int, float], dict[str, Any]],
    ) -> None:
        self._template, self._shapes, self._options = template, list(shapes), options
        self._size = sum(math.prod(shape) for shape in shapes)
        self._density, self._recorder = compile_density(template), compile_recorder()

    def run(
        self,
        switches: Draws,
        start: Callable[[int], NDArray],
        seed: Any,
        settings: Settings,
        stop: Event | None = None,
        advance: Callable[[float], None] | None = None,
    ) -> Chains:
        """Sample. Each chain has a seed of its own, so the number of cores changes nothing.

        ``start`` turns a seed into a starting position: the points, flattened and end to end.
        ``advance`` is told of finished iterations. Setting ``stop`` has the effect of Ctrl-C.
        """
        arguments = self._template.arguments(switches)
        table = density_table(self._shapes, arguments)
        points = [np.empty((settings.chains, settings.draws, *shape)) for shape in self._shapes]
        records = [
            recorder_table(settings.tune, settings.draws, [array[chain] for array in points])
            for chain in range(settings.chains)
        ]
        seeds = np.random.default_rng(seed).integers(2**62, size=settings.chains)
        options = self._options(self._size, settings.target_accept)
        ended = Event()

        def run_chain(chain: int) -> dict[str, NDArray]:
            if ended.is_set():
                return {}
            running = for_nutpie.start_chain(
                self._size,
                (self._density, table),
                (self._recorder, records[chain]),
                start,
                arrays=(arguments, points),
                seed=int(seeds[chain]),
                draws=settings.draws,
                tune=settings.tune,
                target_accept=settings.target_accept,
                **options,
            )
            while not ended.is_set():
                try:
                    return for_nutpie.chain_statistics(running.wait(timeout=_POLL_SECONDS))
                except TimeoutError:
                    continue
            running.cancel()
            return {}

        with ThreadPoolExecutor(min(settings.cores, settings.chains)) as pool:
            try:
                futures = [pool.submit(run_chain, chain) for chain in range(settings.chains)]
                pending, reported = set(futures), 0
                while pending:
                    done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    if stop is not None and stop.is_set():
                        raise KeyboardInterrupt
                    if advance is not None:
                        finished = sum(int(record[0]) for record in records)
                        advance(finished - reported)
                        reported = finished
            finally:
                ended.set()

        if any(record[0] != settings.tune + settings.draws for record in records):
            raise RuntimeError("nutpie did not hand over each draw once. Install an older nutpie.")
        chains = [future.result() for future in futures]
        statistics = {
            name: np.stack([chain[name][settings.tune :] for chain in chains]) for name in chains[0]
        }
        return Chains(points, statistics)
