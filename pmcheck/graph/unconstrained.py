"""A model's joint log density on a scale on which no variable is bounded."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Variable, graph_replace

from pmcheck.graph.draws import Draws, count_draws, take_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import is_real


def log_jacobian(graph: ModelGraph, transforms: Mapping[Variable, Any]) -> Variable:
    """Give the log Jacobian that a sampler adds under some transforms, in terms of the values."""
    total = pt.constant(0.0, dtype="float64")
    for rv, value in graph.values.items():
        if transforms.get(rv) and rv not in graph.zero_sum:
            parameters = graph.dists[rv].owner.inputs
            point = transforms[rv].forward(value, *parameters)
            total += transforms[rv].log_jac_det(point, *parameters).sum()
    return total


class Rescaled(NamedTuple):
    """A log density as a function of *points*, which are values after their transforms."""

    total: Variable  # with the log Jacobians
    points: dict[Variable, Variable]  # by free variable
    forward: list[Variable]  # each point, in terms of the values
    backward: dict[Variable, Variable]  # each value, in terms of the points


def rescale(
    graph: ModelGraph,
    terms: Iterable[Variable],
    values: Mapping[Variable, Variable],
    transforms: Mapping[Variable, Any],
) -> Rescaled:
    """Write the sum of some log densities on the scale of some transforms.

    ``values`` and ``transforms`` go by free variable, parents first. A value may lack a transform.
    """
    forward, jacobians, points = [], [], {}
    backward: dict[Variable, Variable] = {}
    for rv, value in values.items():
        transform = transforms.get(rv)
        if not transform:
            forward.append(value)
            restored = points[rv] = value.type()
        else:
            parameters = graph.dists[rv].owner.inputs
            forward.append(transform.forward(value, *parameters))
            points[rv] = forward[-1].type()
            parameters = graph_replace(parameters, backward, strict=False)
            jacobians.append(transform.log_jac_det(points[rv], *parameters))
            restored = transform.backward(points[rv], *parameters)
        backward[value] = value.type.filter_variable(restored)
    terms = graph_replace(list(terms), backward, strict=False)
    total = pt.add(*(term.sum() for term in [*terms, *jacobians]))
    return Rescaled(total, points, forward, backward)


class Unconstrained:
    """The continuous variables as one flat vector x, with the discrete ones held as drawn.

    ``parts`` says where each variable lies in the vector, and ``transformed`` marks the elements
    that are a log, a logit or the like.
    """

    def __init__(self, graph: ModelGraph, reference: Draws) -> None:
        values = {
            rv: value
            for rv, value in graph.values.items()
            # An angle has no place on a line, so it too is held.
            if is_real(rv) and getattr(graph.constraints.get(rv), "name", "") != "circular"
        }
        terms = graph.log_densities.values()
        self._total, points, forward, _ = rescale(graph, terms, values, graph.constraints)
        self._points, self._forward = list(points.values()), Program(forward, reference)

        self._example = take_draws(reference, slice(1))
        self._example |= dict(zip(self._points, self._forward(self._example), strict=True))
        sizes = [self._example[point].size for point in self._points]
        ends = np.cumsum([0, *sizes])
        self.parts = {rv: slice(a, b) for rv, a, b in zip(points, ends, ends[1:], strict=False)}
        self.transformed = np.repeat([bool(graph.constraints.get(rv)) for rv in points], sizes)
        self._log_density = Program([self._total], self._example)

    def flatten(self, draws: Draws) -> NDArray:
        """Give x, as (draws, elements)."""
        return _side_by_side(self._forward(draws), count_draws(draws))

    def _at(self, x: NDArray, draws: Draws) -> Draws:
        pairs = zip(self._points, self.parts.values(), strict=True)
        return draws | {p: x[:, part].reshape(-1, *self._example[p].shape[1:]) for p, part in pairs}

    def log_density(self, x: NDArray, draws: Draws) -> NDArray:
        """Give the (draws,) log density at x. Where the model has none, it is minus infinity."""
        density = np.broadcast_to(self._log_density(self._at(x, draws))[0], len(x))
        return np.where(np.isnan(density), -np.inf, density)

    def gradient(self, x: NDArray, draws: Draws) -> NDArray | None:
        """Give the (draws, elements) gradient, or None where PyTensor cannot."""
        try:
            graphs = pt.grad(self._total, self._points, disconnected_inputs="ignore")
            return _side_by_side(Program(graphs, self._example)(self._at(x, draws)), len(x))
        except (NotImplementedError, TypeError, ValueError):
            return None


def _side_by_side(arrays: list[NDArray], rows: int) -> NDArray:
    flat = [np.broadcast_to(x.reshape(len(x), -1), (rows, x[0].size)) for x in arrays]
    return np.concatenate([np.zeros((rows, 0)), *flat], axis=1)
