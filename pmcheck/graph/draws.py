"""Draws: the values of some graph variables, each with a leading axis of draws."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.numerics.jit import slices

# Each value has shape (draws, ...). A leading axis of length one serves all draws. What is no
# dense array (a sparse matrix, a slice) is a list with an item for each draw.
Draws = dict[Variable, Any]

CHUNK_ELEMENTS = 2**17  # arrays of this many numbers stay in the processor's cache
_MOST_DRAWS_IN_CHUNK = 250  # so that even a small model has work for several threads


def take_draws(draws: Mapping[Any, Any], rows: Any) -> Draws:
    """Select some draws, by slice or by index."""
    taken = {}
    for variable, value in draws.items():
        if len(value) == 1:
            taken[variable] = value
        elif type(value) is list:
            taken[variable] = [value[row] for row in np.arange(len(value))[rows]]
        else:
            taken[variable] = value[rows]
    return taken


def count_draws(draws: Mapping[Any, Any]) -> int:
    """Count the draws."""
    return max(map(len, draws.values()), default=1)


def evenly_spaced(total: int, count: int) -> NDArray:
    """Give up to ``count`` different positions among ``total``, from the first to the last."""
    return np.unique(np.linspace(0, total - 1, count).astype(int))


def in_chunks(draws: Draws, width: int, total: int | None = None) -> Iterator[tuple[slice, Draws]]:
    """Cut draws into chunks of a comfortable size, for ``width`` numbers a draw."""
    length = np.clip(CHUNK_ELEMENTS // width, 2, _MOST_DRAWS_IN_CHUNK)
    for rows in slices(total or count_draws(draws), length):
        yield rows, take_draws(draws, rows)


def spread_of(values: NDArray) -> NDArray:
    """Give the (elements,) standard deviations of (draws, ...) values, or 1 where they are tied."""
    flat = values.reshape(len(values), -1)
    return np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), 1.0)
