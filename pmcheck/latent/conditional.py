"""What the estimators need to know of a latent structure.

The latent values are divided into *cells*, so that each observation depends on at most one.
A cell can be moved along a line through latent space, by an amount t, without changing the
likelihood of any observation outside it. At a posterior draw, t is zero. The *conditional* is the
distribution of t given everything that the move leaves alone, the cell's observations excepted.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.latent.program import Draws


class Line(Protocol):
    """The conditionals of all cells at some draws. Every t has shape (points, draws, cells)."""

    def node_value(self, t: NDArray) -> NDArray:
        """Give the node with every cell moved, as (points * draws, ...)."""

    def log_prior(self, t: NDArray) -> NDArray:
        """Give the log conditional density, up to a constant for each draw and cell."""

    def grid(self, intervals: int) -> tuple[NDArray, NDArray]:
        """Give quadrature points and their log weights. An exact sum ignores ``intervals``."""

    def sample(self, points: int, rng: np.random.Generator) -> NDArray:
        """Draw t from the conditional."""

    def move(self, cell: int, t: NDArray) -> Draws:
        """Give the free values with one cell moved by t, which has one value a draw."""


class Conditional(Protocol):
    """A latent structure that can be integrated out."""

    node: Variable  # the graph variable through which moves reach the likelihoods
    cells: list[NDArray]  # for each likelihood, the cell of each observation, or -1
    description: str
    exact: bool  # whether `Line.grid` is a finite sum

    def at(self, draws: Draws) -> Line:
        """Find the conditionals at some draws."""

    def regenerated(self, line: Line, t: NDArray) -> tuple[str, NDArray]:
        """Name and give the latent quantity with every cell moved by its t, one point a draw."""


def stretched_grid(
    low: NDArray, high: NDArray, width: NDArray, intervals: int
) -> tuple[NDArray, NDArray]:
    """Give a trapezoid rule on [low, high] that is finest within ``width`` of zero.

    The drawn value (t = 0) lies where the cell's likelihood is, so this resolves a sharp
    likelihood, and still reaches across a wide or heavy-tailed conditional.
    """
    start, stop = np.arcsinh(low / width), np.arcsinh(high / width)
    u = start + (stop - start) * np.linspace(0, 1, intervals + 1)[:, None, None]
    return width * np.sinh(u), np.log(np.cosh(u))


@dataclass(frozen=True, eq=False)
class Block:
    """Some or all elements of a free value."""

    value: Variable
    index: NDArray  # flat positions

    def shift(self, draws: Draws, by: NDArray) -> NDArray:
        """Give the value with (rows, elements) added to these elements."""
        current = draws[self.value]
        if len(self.index) == current[0].size:
            return current + by.reshape(len(by), *current.shape[1:])
        step = np.zeros((len(by), current[0].size))
        step[:, self.index] = by
        return current + step.reshape(len(by), *current.shape[1:])
