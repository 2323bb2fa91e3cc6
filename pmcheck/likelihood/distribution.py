"""An observed variable's distribution, cut loose from the rest of the model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Variable, graph_replace
from pytensor.tensor.random.type import RandomType

from pmcheck.compat import for_pymc
from pmcheck.graph.draws import Draws, take_draws
from pmcheck.graph.model import Observed
from pmcheck.graph.ops import pad_axes
from pmcheck.graph.program import Program, constant_value
from pmcheck.graph.traverse import downstream, is_real, upstream

Inputs = list[NDArray]  # the values of `Distribution.inputs`, each as (draws or 1, ...)


class Distribution:
    """An observed variable's data, and PyMC's graphs of its distribution.

    ``inputs`` are the graphs through which the free values reach the distribution. The methods
    take their values, so that a caller can first move a latent value upstream of them, and give
    arrays of (draws, observations).

    Attributes
    ----------
    y : array of shape (size,)
        The data, flattened. A built-in model's are NaN where a count is hidden.
    dist, value : Variable
        The distribution in terms of stand-ins for the inputs, and a stand-in for its value.
    """

    def __init__(self, observed: Observed, reference: Draws) -> None:
        self.observed, self.name, self.reference = observed, observed.name, reference
        self.inputs = _inputs_of(observed.dist, reference)
        self.inputs_at = Program(self.inputs, reference)
        self._stand_ins = [graph.type() for graph in self.inputs]
        self.dist = graph_replace(
            observed.dist, dict(zip(self.inputs, self._stand_ins, strict=True))
        )
        first = take_draws(reference, slice(1))
        self._example = first | dict(zip(self._stand_ins, self.inputs_at(first), strict=True))

        data = constant_value(observed.data)
        self.y, self.size, self.shape = data.ravel().astype(float), data.size, data.shape
        self._present: Any = slice(None)
        if observed.positions is not None and observed.dist.owner.op != observed.rv.owner.op:
            # PyMC kept the distribution whole, and observes some of its elements.
            self.shape = observed.positions.shape
            self._present = np.flatnonzero(observed.positions >= 0)
        # Double precision, even for a model in single, so that a value can lie just below another.
        dtype = "float64" if is_real(observed.rv) else "int64"
        self.value = pt.tensor(dtype=dtype, shape=self.shape)
        self._example[self.value] = self._as_value(self.y)
        self._density = self.program([pm.logp(self.dist, self.value, warn_rvs=False)])
        self.elementwise = self._density(self._example)[0].shape[1:] == self.shape

    @property
    def factors(self) -> list[Variable]:
        """List the factors of the joint density that this stands for."""
        return [self.observed.rv]

    @property
    def stand_ins(self) -> set[Variable]:
        """Give the variables in `dist` that change with the draws."""
        return set(self._stand_ins)

    @property
    def label(self) -> str:
        """Name the distribution."""
        return for_pymc.distribution_name(self.dist)

    def _as_value(self, y: NDArray) -> NDArray:
        whole = np.full(int(np.prod(self.shape)), y[0])
        whole[self._present] = y
        return whole.reshape(1, *self.shape).astype(self.value.dtype)

    def program(self, outputs: list[Variable]) -> Program:
        """Make a function for `run`, of graphs that are built on `dist` and `value`."""
        return Program(outputs, self._example, [*self._stand_ins, self.value])

    def run(
        self, program: Program, inputs: Inputs, y: Any = None, vectors: bool = False, **options: Any
    ) -> list[NDArray]:
        """Give each output as (draws or 1, observations), at the data or else at ``y``.

        With ``vectors``, each observation has a vector, which stays as a last axis.
        """
        given = dict(zip(self._stand_ins, inputs, strict=True))
        given[self.value] = self._example[self.value] if y is None else self._as_value(y)
        flat = []
        for result in program(given, **options):
            rows, last = len(result), result.shape[-1:] if vectors else ()
            shape = *self.shape, *last
            # A parameter may have fewer axes than the data, or axes of length one.
            whole = np.broadcast_to(pad_axes(result, len(shape)), (rows, *shape))
            flat.append(whole.reshape(rows, -1, *last)[:, self._present])
        return flat

    def log_density(self, inputs: Inputs, y: NDArray | None = None) -> NDArray:
        """Give PyMC's own log density, at the data or at other values."""
        return self.run(self._density, inputs, y)[0]


def _inputs_of(dist: Variable, reference: Draws) -> list[Variable]:
    """List the last graphs before ``dist`` that vary with the draws and are not random."""
    order = upstream([dist])
    sources = [v for v in order if isinstance(v.type, RandomType) or for_pymc.is_distribution(v)]
    random = downstream(order, sources)
    varying = downstream(order, reference) - random
    feeds = (parent for v in order if v in random and v.owner for parent in v.owner.inputs)
    return list(dict.fromkeys(parent for parent in feeds if parent in varying))
