"""Ordered categories: `pm.Categorical`, `pm.OrderedLogistic` and `pm.OrderedProbit`."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.tensor.random.basic import CategoricalRV

from pmcheck.likelihood.distribution import Distribution, Inputs
from pmcheck.likelihood.families.general import General
from pmcheck.likelihood.family import ALL
from pmcheck.numerics.jit import kernel
from pmcheck.numerics.weights import Tails


@kernel
def _split(chances: NDArray, y: NDArray) -> NDArray:
    """Sum (draws, observations, categories) chances below, at and above each y, along axis 0."""
    draws, observations, categories = chances.shape
    sums = np.empty((3, draws, observations))
    for draw in range(draws):
        for i in range(observations):
            less = equal = greater = 0.0
            for k in range(categories):
                chance = chances[draw, i, k]
                less += chance if k < y[i] else 0.0
                equal += chance if k == y[i] else 0.0
                greater += chance if k > y[i] else 0.0
            # The chances are often differences, and rounding can take a tiny one below zero.
            sums[0, draw, i] = 0.0 if less < 0 else less
            sums[1, draw, i] = equal
            sums[2, draw, i] = 0.0 if greater < 0 else greater
    return sums


class Categorical(General):
    """The general family, with both tails and the mass from one evaluation of the chances."""

    def __init__(self, distribution: Distribution, chances: Variable) -> None:
        super().__init__(distribution)
        self._chances = distribution.program([chances])

    @classmethod
    def match(cls, distribution: Distribution, dist: Variable) -> Self | None:
        """Give the family of ``dist``, if it is this one."""
        op = dist.owner.op
        if type(op) is not CategoricalRV:
            return None
        return cls(distribution, op.dist_params(dist.owner)[0])

    def tails_at(self, inputs: Inputs, columns: Any = ALL) -> Tails:
        """Give the log mass and both log tails at some of the observations."""
        own = self.distribution
        chances = own.run(self._chances, inputs, vectors=True)[0][:, columns]
        sums = _split(np.require(chances, float, ["C", "W"]), own.y[columns].astype(np.int64))
        with np.errstate(all="ignore"):
            return Tails(*np.log(sums, out=sums))
