"""Finds the linear predictor that a Gaussian latent variable feeds, and how it divides into cells.

Nothing here goes by names or by the type of a distribution. A variable is Gaussian if the
gradient of the log prior is linear in it, and a predictor is whatever is linear in it too.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from pmcheck.latent.conditional import Block
from pmcheck.latent.program import Draws, downstream, rows_of, upstream
from pmcheck.latent.reading import Reading

_STEPS = np.array([0.0, 1.0, -1.0, 3.7])


def noise(*shape: int, seed: int = 0) -> NDArray:
    """Give fixed, irregular numbers to probe with, none of them near zero."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


def _is_linear(values: NDArray) -> bool:
    """Say whether values at `_STEPS` along a line are linear in the step."""
    if len(values) == 1:
        return bool(np.isfinite(values).all())
    with np.errstate(all="ignore"):
        change = (values - values[0]).reshape(len(values), -1)
        error = np.abs(change - np.outer(_STEPS, change[1])).max(initial=0)
        return bool(
            error
            <= 1e-8 * np.abs(change[1]).max(initial=0) + 1e-12 * np.abs(values[0]).max(initial=0)
        )


class Field:
    """Some blocks of free values taken as one vector, and the predictor ``node`` that they feed."""

    def __init__(self, reading: Reading, blocks: Sequence[Block], node: Variable) -> None:
        self.reading, self.blocks, self.node = reading, list(blocks), node
        ends = np.cumsum([len(block.index) for block in blocks])
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.size = int(ends[-1])
        self.scale = np.concatenate(
            [np.full(len(b.index), reading.spread(b.value)) for b in blocks]
        )
        self._node = reading.program([node])
        gradients = [reading.graph.gradient(reading.prior, block.value) for block in blocks]
        self._gradient = None if None in gradients else reading.program(gradients)

    def shift(self, draws: Draws, by: NDArray) -> Draws:
        """Add (rows, size) to the vector. There is one row, one draw, or one row a draw."""
        pairs = zip(self.blocks, self.parts, strict=True)
        return draws | {block.value: block.shift(draws, by[:, part]) for block, part in pairs}

    def predictor(self, draws: Draws) -> NDArray:
        """Give the node, as (draws, elements)."""
        (value,) = self._node(draws)
        return value.reshape(len(value), -1)

    def response(self, draws: Draws, by: NDArray) -> NDArray:
        """Give the change in the predictor for a shift. A long step keeps the digits."""
        return (self.predictor(self.shift(draws, 1024 * by)) - self.predictor(draws)) / 1024

    def gradient(self, draws: Draws) -> NDArray:
        """Give the gradient of the log prior, as (draws, size)."""
        assert self._gradient is not None
        flat = [g.reshape(len(g), -1) for g in self._gradient(draws)]
        flat = [
            g if g.shape[1] == len(b.index) else g[:, b.index]
            for g, b in zip(flat, self.blocks, strict=True)
        ]
        rows = max(map(len, flat))
        return np.concatenate([np.broadcast_to(g, (rows, g.shape[1])) for g in flat], axis=1)

    def curvature(self, draws: Draws, by: NDArray, gradient: NDArray | None = None) -> NDArray:
        """Multiply shifts by the prior's precision matrix."""
        gradient = self.gradient(draws) if gradient is None else gradient
        product = gradient - self.gradient(self.shift(draws, by))
        return np.broadcast_to(product, (max(len(product), len(by)), self.size))

    def is_gaussian(self) -> bool:
        """Say whether the prior is jointly Gaussian (or flat), and the predictor linear."""
        if self._gradient is None:
            return False
        for row in (0, -1):
            along = np.outer(_STEPS, 3 * self.scale * noise(self.size, seed=-row))
            draws = self.shift(rows_of(self.reading.reference, [row]), along)
            if not all(map(_is_linear, [self.predictor(draws), *self._gradient(draws)])):
                return False
        # A step in the density, as from a Potential that forbids a region, has no gradient.
        graph, values = self.reading.graph, {block.value for block in self.blocks}
        terms = [
            graph.terms[f] for f in self.reading.prior if values & set(upstream([graph.terms[f]]))
        ]
        density = self.reading.program([term.sum() for term in terms])
        for way in (noise(self.size), np.ones(self.size)):
            along = np.outer(np.linspace(-30, 30, 7), self.scale * way)
            total = sum(density(self.shift(self.reading.first, along)), np.zeros(7))
            with np.errstate(invalid="ignore"):
                if not np.abs(np.diff(total, 3)).max() <= 1e-6 * (1 + np.ptp(total)) < np.inf:
                    return False
        return True

    def partition(self) -> NDArray:
        """Give the cell of each element of the predictor, or -1 where it does not respond.

        Elements share a cell if they can move only in proportion to each other.
        """
        rows = self.response(self.reading.first, self.scale * noise(4, self.size)).T
        length = np.linalg.norm(rows, axis=1)
        live = np.flatnonzero(length > 1e-11 * length.max())
        cell = np.full(len(rows), -1)
        if len(live):
            unit = rows[live] / (length[live] * np.sign(rows[live, 0]))[:, None]
            order = np.argsort(unit @ np.abs(noise(4)))
            fresh = np.abs(np.diff(unit[order], axis=0)).max(axis=1, initial=0) > 1e-8
            labels = np.empty(len(live), int)
            labels[order] = np.concatenate([[0], np.cumsum(fresh)])
            # Number the cells in order of first appearance.
            cell[live] = np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]
        return cell


def passes_through(reading: Reading, value: Variable, node: Variable) -> bool:
    """Say whether a free value reaches the likelihoods by way of ``node`` alone, if at all."""
    return value is node or value not in upstream(reading.leaves, [node])


def last_linear_node(reading: Reading, block: Block) -> Variable:
    """Find the last variable that is linear in a block and carries all of its effect."""
    order = upstream(reading.leaves)
    reached = downstream(order, [block.value])
    nodes = [
        variable
        for variable in order
        if variable in reached
        and isinstance(variable.type, TensorType)
        and variable.dtype.startswith("float")
        and passes_through(reading, block.value, variable)
    ]
    along = np.outer(_STEPS, 3 * reading.spread(block.value) * noise(len(block.index)))
    values = reading.program(nodes)(
        reading.first | {block.value: block.shift(reading.first, along)}
    )
    last = block.value
    for node, value in zip(nodes, values, strict=True):
        if not _is_linear(value):
            break
        last = node
    return last
