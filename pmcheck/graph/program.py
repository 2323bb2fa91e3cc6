"""Evaluates PyTensor graphs for many draws at once, with nothing to compile.

Reading a model takes a dozen small graphs, and compiling them would cost many times what the
p-values do. So they are interpreted, one NumPy call a node, over a batch of draws.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.tensor.random.type import RandomType

from pmcheck.graph.draws import CHUNK_ELEMENTS, Draws, count_draws, take_draws
from pmcheck.graph.evaluate import ShapeVariesError, fill, run_node, stack_rows
from pmcheck.graph.traverse import downstream, is_real, needed_inputs, upstream, value_inputs
from pmcheck.numerics.jit import slices


class Program:
    """A graph as a function of ``inputs``, which may be roots or intermediate variables.

    Whatever the inputs do not reach, shapes included, is computed once, from ``example``: one
    draw of the roots. By default the inputs are those roots. Parameter checks are skipped, so an
    invalid parameter gives NaN. Should a shape differ from the example's, as the two sides of a
    change point do, draws of each shape are evaluated apart, from scratch.
    """

    def __init__(
        self, outputs: Sequence[Variable], example: Draws, inputs: Iterable[Variable] | None = None
    ) -> None:
        self._example = take_draws(example, slice(1))
        values = dict(self._example)
        with np.errstate(all="ignore"):
            fill(upstream(outputs, example, needed_inputs), values, np.random.default_rng(0), 1)
        inputs = set(example if inputs is None else inputs)
        order = upstream(outputs, [*inputs, *example])
        self._generators = [v for v in order if isinstance(v.type, RandomType) and not v.owner]
        varying = downstream(order, [*inputs, *self._generators]) & set(order)
        self.outputs = list(outputs)
        self.inputs = [v for v in order if v in inputs]
        # A step may also give its shape to another, so they are ordered by all that they need.
        order = upstream(outputs, [*inputs, *example], needed_inputs)
        self._steps = [v for v in order if v in varying and v.owner and v not in inputs]
        self._sizes = {v: np.size(values[v]) for v in varying if type(values[v]) is not list}
        self._shapes = {v: values[v].shape[1:] for v in self._sizes}
        self._shapes_vary = False
        self._widths: dict[tuple[bool, ...], int] = {}

        last_use = {v: k for k, step in enumerate(self._steps) for v in needed_inputs(step.owner)}
        computed = {*self._steps, *self.inputs}
        self._fixed = {v: values[v] for v in [*last_use, *outputs] if v not in computed}
        self._freed_after: list[list[Variable]] = [[] for _ in self._steps]
        for variable, k in last_use.items():
            if variable not in self.outputs:
                self._freed_after[k].append(variable)

    def __call__(
        self, draws: Draws, rng: np.random.Generator | None = None, rows: int | None = None
    ) -> list[Any]:
        """Give each output as (draws, ...). One that is the same for all draws may have one row."""
        rows = rows or count_draws({variable: draws[variable] for variable in self.inputs})
        if not self._shapes_vary:
            try:
                return self._in_batches(draws, rng, rows)
            except ShapeVariesError:
                self._shapes_vary = True
        return self._by_equal_shapes(draws, rng, rows)

    def _in_batches(self, draws: Draws, rng: Any, rows: int) -> list[Any]:
        draws = {variable: draws[variable] for variable in self.inputs}
        parts = slices(rows, max(CHUNK_ELEMENTS // self._width(draws), 2))
        passes = [self._run(take_draws(draws, part), rng, part.stop - part.start) for part in parts]
        return [_join(pieces) for pieces in zip(*passes, strict=True)]

    def _by_equal_shapes(self, draws: Draws, rng: Any, rows: int) -> list[Any]:
        """Evaluate together the draws that have the same whole numbers, which set the shapes."""
        given = self._example | {variable: draws[variable] for variable in self.inputs}
        whole = [v for v in self.inputs if len(given[v]) > 1 and not is_real(v)]
        keys = np.hstack([np.zeros((rows, 1)), *(given[v].reshape(rows, -1) for v in whole)])
        kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        pending = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        order = upstream(self.outputs, given, needed_inputs)
        results: list[list[Any]] = [[None] * rows for _ in self.outputs]
        while pending:
            some = pending.pop()
            values = take_draws(given, some) | {v: given[v][some[:1]] for v in whole}
            try:
                with np.errstate(all="ignore"):
                    fill(order, values, rng, len(some))
            except ShapeVariesError:  # a real number sets a shape too
                pending += list(some[:, None])
                continue
            for result, variable in zip(results, self.outputs, strict=True):
                for k, row in enumerate(some):
                    result[row] = values[variable][k % len(values[variable])]
        return [stack_rows(v, result) for v, result in zip(self.outputs, results, strict=True)]

    def _width(self, draws: Draws) -> int:
        """Give the size, for one draw, of the largest result that differs between these draws."""
        pattern = tuple(len(value) > 1 for value in draws.values())
        if pattern not in self._widths:
            varying = [variable for variable, value in draws.items() if len(value) > 1]
            reached = downstream(self._steps, varying + self._generators)
            self._widths[pattern] = max([1, *(self._sizes.get(v, 1) for v in reached)])
        return self._widths[pattern]

    def _run(self, draws: Draws, rng: Any, rows: int) -> list[Any]:
        values = self._fixed | draws
        with np.errstate(all="ignore"):
            for variable, freed in zip(self._steps, self._freed_after, strict=True):
                if variable not in values:
                    run_node(variable.owner, values, rng, rows)
                shape = self._shapes.get(variable)
                if shape is not None and values[variable].shape[1:] != shape:
                    raise ShapeVariesError
                for old in freed:
                    del values[old]
        return [values[variable] for variable in self.outputs]


def _join(pieces: Sequence[Any]) -> Any:
    if len(pieces) == 1 or len(pieces[0]) == 1:  # one row serves all draws
        return pieces[0]
    if type(pieces[0]) is list:
        return [row for piece in pieces for row in piece]
    return np.concatenate(pieces)


def constant_value(graph: Variable) -> NDArray:
    """Evaluate a graph that depends on data alone."""
    return Program([graph], {})({})[0][0]


class Override:
    """Evaluates outputs with one intermediate ``node`` replaced, many times for each draw."""

    def __init__(self, outputs: Sequence[Variable], node: Variable, example: Draws) -> None:
        order = upstream(outputs, [node])
        after = downstream(order, [node])
        varying = downstream(upstream(outputs), example) - after
        steps = [step for step in order if step in after and step is not node]
        feeds = [parent for step in steps for parent in value_inputs(step.owner)]
        self._node = node
        self._held = list(dict.fromkeys(v for v in [*feeds, *outputs] if v in varying))
        self._before = Program(self._held, example)
        self._after = Program(outputs, example, [node, *self._held])

    def at(self, draws: Draws) -> Callable[[NDArray], list[Any]]:
        """Give a function of the node's values: one row, or the draws repeated end to end."""
        held = dict(zip(self._held, self._before(draws), strict=True))
        rows = count_draws(draws)

        def evaluate(value: NDArray) -> list[Any]:
            repeated = held
            if len(value) > rows:
                repeated = take_draws(held, np.arange(len(value)) % rows)
            return self._after(repeated | {self._node: value})

        return evaluate
