"""Each unit's density and tails at each draw, with its latent effect as drawn or integrated out.

The work has two passes, because the conditionals need all units of a draw and the estimates need
all draws of a unit. ``prepare`` gives arrays of (draws, units) for a chunk of draws. ``tails`` and
``replicates`` take those arrays back as (units, draws), for a block of units.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck.graph.draws import Draws
from pmcheck.likelihood.family import ALL
from pmcheck.numerics.weights import Tails

Arrays = dict[str, NDArray]


class Integral(ABC):
    """One way of finding the tails."""

    relative_error = 0.0  # of a tail, where that is more than rounding

    @abstractmethod
    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Do the part that needs whole draws."""

    @abstractmethod
    def tails(self, arrays: Arrays, units: Any) -> tuple[Tails, NDArray]:
        """Give the tails, and the log density of all that is left out with each unit."""

    @abstractmethod
    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Give a new value of each unit at each of its (units, picks) draws."""


class Eager(Integral):
    """An integral that does all its work in the first pass, and gives the arrays in `NAMES`."""

    NAMES = ("less", "density", "greater", "joint", "replicate")  # "joint" only if it differs

    def tails(self, arrays: Arrays, units: Any) -> tuple[Tails, NDArray]:
        """Give back what `prepare` found."""
        tails = Tails(arrays["less"], arrays["density"], arrays["greater"])
        return tails, arrays.get("joint", tails.density)

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Give the replicates that `prepare` drew."""
        return np.take_along_axis(arrays["replicate"], picks, 1)
