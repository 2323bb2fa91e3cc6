"""The one estimator behind every method: a weighted mean of per-draw terms."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck.crossval.terms import Arrays, Compiled, Integral
from pmcheck.latent.likelihood import ALL
from pmcheck.latent.program import Draws
from pmcheck.latent.reading import Reading
from pmcheck.numerics import weights
from pmcheck.numerics.jit import slices, threaded
from pmcheck.numerics.tiles import Tiles

REPLICATES = 1000
QUANTILES = {"predicted_lower": 0.05, "predicted": 0.5, "predicted_upper": 0.95}
_BLOCK_ELEMENTS = 2**17


@dataclass(frozen=True, eq=False)
class Method:
    """Where a method's tails come from and, if it is weighted, the density that it divides by."""

    tails: Integral
    density: Integral | None = None
    unreachable: NDArray | None = None  # the units for which no weights can be right


class Rescaled:
    """A density whose reciprocal also moves the posterior to rescaled expected counts.

    Multiplying the other areas' Poisson means by c multiplies their likelihood by
    exp(-(c - 1) * their sum), up to a constant (Stern & Cressie, equation 12).
    """

    def __init__(self, reading: Reading, inner: Integral, factor: NDArray) -> None:
        self._drawn, self._inner, self._factor = (
            Compiled(reading, reading.target, None),
            inner,
            factor,
        )
        self.replicates = inner.replicates

    def stage(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Add the log of that multiplier, negated."""
        means = np.exp(self._drawn.stage(draws, rng)["location"])
        tilt = (self._factor - 1) * (means.sum(axis=1, keepdims=True) - means)
        return self._inner.stage(draws, rng, units) | {"tilt": tilt[:, units]}

    def terms(self, arrays: Arrays, units: Any) -> tuple[weights.Terms, NDArray]:
        """Give the inner terms, and the tilted density."""
        terms, joint = self._inner.terms(arrays, units)
        return terms, joint + arrays["tilt"]


def estimate(
    methods: dict[str, Method],
    chunks: Iterable[tuple[slice, Draws]],
    shape: tuple[int, int],
    units: NDArray | int,
    discrete: bool,
    seed: int = 0,
    smooth: bool = True,
    advance: Callable[[float], None] = lambda _: None,
) -> dict[str, dict[str, NDArray]]:
    """Give each method's numbers for some units, or for all if ``units`` is their count.

    ``chunks`` yields all the draws, whose ``shape`` is (chains, draws). Progress adds up to one.
    """
    chains, total = shape[0], shape[0] * shape[1]
    chosen, columns = (np.arange(units), ALL) if isinstance(units, int) else (units, units)
    integrals = list(dict.fromkeys(x for m in methods.values() for x in (m.tails, m.density) if x))
    blocks = slices(len(chosen), _BLOCK_ELEMENTS // max(total, REPLICATES))

    def stage(chunk: tuple[slice, Draws]) -> tuple[slice, dict[Any, NDArray]]:
        rows, draws = chunk
        rng = np.random.default_rng([seed, 0, rows.start])
        staged = {each: each.stage(draws, rng, columns) for each in integrals}
        return rows, {(each, name): x for each in integrals for name, x in staged[each].items()}

    def finish(index: int) -> dict[str, dict[str, NDArray]]:
        arrays: dict[Integral, Arrays] = {each: {} for each in integrals}
        for (each, name), array in tiles.read(index).items():
            arrays[each][name] = array
        terms = {each: each.terms(arrays[each], chosen[blocks[index]]) for each in integrals}
        found = {}
        for name, method in methods.items():
            tails, joint = terms[method.tails]
            log_weights, k = np.full(joint.shape, -np.log(total)), None
            if method.density:
                log_weights, k = weights.normalise(-terms[method.density][1], smooth)
            values = weights.estimate(tails, log_weights, chains, discrete)
            if joint is not tails.density:
                values["elpd"] = weights.log_sum(joint + log_weights)
            values["reliable"] = (values["ess"] >= weights.MIN_ESS) & np.isfinite(values["mcse"])
            if k is not None:
                values["reliable"] &= k <= weights.good_k(total)
                if method.unreachable is not None:
                    values["reliable"] &= ~method.unreachable[chosen[blocks[index]]]
                values |= {"pareto_k": k, "lpd": weights.log_sum(joint) - np.log(total)}
            picks = weights.resample_evenly(log_weights, REPLICATES)
            rng = np.random.default_rng([seed, 1, index])
            new = np.sort(method.tails.replicates(arrays[method.tails], picks, rng), axis=1)
            for key, share in QUANTILES.items():
                values[key] = np.where(
                    np.isnan(values["pvalue"]), np.nan, new[:, int(share * REPLICATES)]
                )
            found[name] = values
        return found

    with closing(Tiles(total, blocks)) as tiles:
        for rows, arrays in threaded(stage, chunks):
            tiles.write(rows, arrays)
            advance(0.7 * (rows.stop - rows.start) / total)
        parts = []
        for part in threaded(finish, range(len(blocks))):
            parts.append(part)
            advance(0.3 / len(blocks))
    return {
        name: {key: np.concatenate([p[name][key] for p in parts]) for key in parts[0][name]}
        for name in methods
    }
