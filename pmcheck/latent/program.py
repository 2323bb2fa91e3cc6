"""Evaluates PyTensor graphs for many draws at once, with nothing to compile.

Reading a model takes a dozen small graphs, and compiling them would cost many times what the
p-values do. So they are interpreted, one NumPy call a node, over a batch of draws.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from threading import RLock
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import DenseTensorType

from pmcheck.latent.ops import batched, perform
from pmcheck.numerics.jit import slices

# Values by variable, each with a leading axis of draws. An axis of length one serves all draws.
Draws = dict[Variable, Any]

_ELEMENTS = 2**17  # of the widest intermediate result in one pass, so that it stays in cache
_PERFORMING = RLock()  # some `perform` methods keep state


def _find_role(kind: type) -> type | None:
    """Give the class of op, or of value, that needs special care. `isinstance` is slow on these."""
    special = (CheckAndRaise, Shape, Shape_i, RandomVariable, OpFromGraph, Scan, Second)
    return next(
        (base for base in (*special, RandomType, SparseTensorType) if issubclass(kind, base)), None
    )


_role: Callable[[type], type | None] = cache(_find_role)


def _needed(node: Apply) -> Sequence[Variable]:
    return node.inputs[:1] if _role(type(node.op)) is CheckAndRaise else node.inputs


def _read(node: Apply) -> Sequence[Variable]:
    """Give the inputs whose values matter, as opposed to their shapes or validity checks."""
    role = _role(type(getattr(node.op, "scalar_op", node.op)))
    return [] if role in (Shape, Shape_i) else node.inputs[1:] if role is Second else _needed(node)


def upstream(
    outputs: Iterable[Variable],
    stops: Iterable[Variable] = (),
    follow: Callable[[Apply], Sequence[Variable]] = _read,
) -> list[Variable]:
    """List the variables whose values reach the outputs, inputs first, ending at ``stops``."""
    stops, order, seen = set(stops), [], set()
    stack = [(variable, False) for variable in outputs]
    while stack:
        variable, finished = stack.pop()
        if finished:
            order.append(variable)
        elif variable not in seen:
            seen.add(variable)
            stack.append((variable, True))
            if variable.owner and variable not in stops:
                stack.extend((parent, False) for parent in follow(variable.owner))
    return order


def downstream(order: Sequence[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Give the sources, and the variables of an `upstream` list that their values reach."""
    reached = set(sources)
    for variable in order:
        if variable.owner and not reached.isdisjoint(_read(variable.owner)):
            reached.add(variable)
    return reached


def rows_of(draws: Mapping[Any, Any], rows: Any) -> Draws:
    """Select some draws, by slice or by index."""

    def select(value: Any) -> Any:
        if len(value) == 1:
            return value
        return (
            [value[i] for i in np.arange(len(value))[rows]] if type(value) is list else value[rows]
        )

    return {variable: select(value) for variable, value in draws.items()}


def count(draws: Mapping[Any, Any]) -> int:
    """Count the draws."""
    return max(map(len, draws.values()), default=1)


def _pack(variable: Variable, rows: list[Any]) -> Any:
    if not isinstance(variable.type, DenseTensorType):
        return rows
    return np.asarray(rows[0])[None] if len(rows) == 1 else np.stack(rows)


def _root(variable: Variable) -> Any:
    if isinstance(variable.type, RandomType):
        return [None]  # the model's own generators are never touched
    value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    return _pack(variable, [value])


def _draw(node: Apply, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any]:
    _, (size,), *parameters = inputs
    cores = node.op.ndims_params
    batches = [p.shape[1 : p.ndim - core] for p, core in zip(parameters, cores, strict=True)]
    size = np.broadcast_shapes(*batches) if size is None else tuple(size)
    parameters = [
        p.reshape(len(p), *[1] * (len(size) - len(batch)), *p.shape[1:])
        for p, batch in zip(parameters, batches, strict=True)
    ]
    return [[None], np.asarray(node.op.rng_fn(rng, *parameters, (rows, *size)))]


def _truncated(node: Apply, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any]:
    """Draw by rejection. Where next to no mass lies within the bounds, give the nearer bound."""
    _, (size,), *arrays = inputs
    padded = [x.reshape(len(x), *[1] * (len(size) + 1 - x.ndim), *x.shape[1:]) for x in arrays]
    *parameters, lower, upper = (np.broadcast_to(x, (rows, *size)).ravel() for x in padded)
    result, todo = np.empty(len(lower)), np.arange(len(lower))
    for _ in range(1000):
        result[todo] = node.op.base_rv_op.rng_fn(rng, *(x[todo] for x in parameters), todo.shape)
        if not len(todo := todo[(result[todo] < lower[todo]) | (result[todo] > upper[todo])]):
            break
    return [np.clip(result, lower, upper).reshape(rows, *size), *[[None]] * (len(node.outputs) - 1)]


def _scan(op: Scan, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any] | None:
    """Run a plain recurrence for the whole batch. Gradients of scans go row by row."""
    states = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    if op.info.as_while or len(states) + op.info.n_nit_sot != len(op.inner_outputs):
        return None
    pasts = [
        list(state.swapaxes(0, 1)[: -min(lags)]) for state, lags in zip(states, taps, strict=True)
    ]
    pasts += [[] for _ in range(op.info.n_nit_sot)]
    for step in range(int(inputs[0][0])):
        values = [sequence[:, step] for sequence in op.outer_seqs(inputs)]
        values += [past[lag] for past, lags in zip(pasts, taps, strict=False) for lag in lags]
        results = _inner(op, [*values, *op.outer_non_seqs(inputs)], rng, rows)
        for past, result in zip(pasts, results, strict=True):
            past.append(result)
    return [np.stack(np.broadcast_arrays(*past), axis=1) for past in pasts]


def _rejects(op: Any) -> bool:
    """Say whether an op is a truncated distribution that PyMC draws from in a loop."""
    looped = any(isinstance(node.op, Scan) for node in op.fgraph.apply_nodes)
    return looped and isinstance(getattr(op, "base_rv_op", None), RandomVariable)


def _inner(op: Any, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any]:
    values = dict(zip(op.inner_inputs, inputs, strict=True))
    _fill(upstream(op.inner_outputs, values, _needed), values, rng, rows)
    return [values[variable] for variable in op.inner_outputs]


def _run(node: Apply, values: Draws, rng: np.random.Generator, rows: int) -> None:
    op, inputs = node.op, [values[variable] for variable in _needed(node)]
    role, kinds = _role(type(op)), [_role(type(variable.type)) for variable in node.inputs]
    random = RandomType in kinds
    results: list[Any] | None
    if role is CheckAndRaise:
        results = inputs
    elif role in (Shape, Shape_i):
        results = [np.asarray(perform(node, [inputs[0][0]])[0])[None]]
    elif role is RandomVariable:
        results = _draw(node, inputs, rng, rows)
    elif role is OpFromGraph and _rejects(op):
        results = _truncated(node, inputs, rng, rows)
    elif role is OpFromGraph:
        results = _inner(op, inputs, rng, rows)
    elif role is Scan:
        results = None if random else _scan(op, inputs, rng, rows)
    elif SparseTensorType in kinds:
        results = None
    else:
        results = batched(op, node, *inputs)
    if results is None:
        each = []
        with _PERFORMING:
            for row in range(rows if random else max(map(len, inputs), default=1)):
                plain = [
                    rng.spawn(1)[0] if isinstance(variable.type, RandomType) else x[row % len(x)]
                    for variable, x in zip(node.inputs, inputs, strict=True)
                ]
                plain = [
                    np.asarray(x, variable.dtype)
                    if isinstance(variable.type, DenseTensorType)
                    else x
                    for variable, x in zip(node.inputs, plain, strict=True)
                ]
                each.append(perform(node, plain))
        results = [_pack(out, [row[k] for row in each]) for k, out in enumerate(node.outputs)]
    for variable, result in zip(node.outputs, results, strict=True):
        values.setdefault(variable, result)


def _fill(order: Iterable[Variable], values: Draws, rng: np.random.Generator, rows: int) -> None:
    for variable in order:
        if variable in values:
            continue
        if variable.owner:
            _run(variable.owner, values, rng, rows)
        else:
            values[variable] = _root(variable)


class Program:
    """A graph as a function of ``inputs``, which may be roots or intermediate variables.

    Whatever the inputs do not reach, shapes included, is computed once, from ``example``: one
    draw of the roots. By default the inputs are those roots. Parameter checks are skipped, so an
    invalid parameter gives NaN.
    """

    def __init__(
        self, outputs: Sequence[Variable], example: Draws, inputs: Iterable[Variable] | None = None
    ) -> None:
        values = rows_of(example, slice(1))
        with np.errstate(all="ignore"):
            _fill(upstream(outputs, example, _needed), values, np.random.default_rng(0), 1)
        inputs = set(example if inputs is None else inputs)
        order = upstream(outputs, [*inputs, *example])
        self._generators = [v for v in order if isinstance(v.type, RandomType) and not v.owner]
        live = downstream(order, [*inputs, *self._generators])
        self.outputs, self.inputs = list(outputs), [v for v in order if v in inputs]
        self._steps = [v for v in order if v in live and v.owner and v not in inputs]
        self._sizes = {
            v: np.size(values[v]) for v in live & set(order) if type(values[v]) is not list
        }
        self._widths: dict[tuple[bool, ...], int] = {}
        needed = [v for step in self._steps for v in _needed(step.owner)] + self.outputs
        computed = {*self._steps, *self.inputs}
        self._fixed = {v: values[v] for v in needed if v not in computed}
        last = {v: k for k, step in enumerate(self._steps) for v in _needed(step.owner)}
        self._spent: list[list[Variable]] = [[] for _ in self._steps]
        for variable, k in last.items():
            if variable not in self.outputs:
                self._spent[k].append(variable)

    def __call__(
        self, draws: Draws, rng: np.random.Generator | None = None, rows: int | None = None
    ) -> list[Any]:
        """Evaluate the outputs. An output that is the same for all draws may have one row."""
        draws = {variable: draws[variable] for variable in self.inputs}
        rows = rows or count(draws)
        pattern = tuple(len(value) > 1 for value in draws.values())
        if pattern not in self._widths:
            varying = [variable for variable, value in draws.items() if len(value) > 1]
            reached = downstream(self._steps, varying + self._generators)
            self._widths[pattern] = max([1, *(self._sizes.get(v, 1) for v in reached)])
        parts = slices(rows, max(_ELEMENTS // self._widths[pattern], 2))
        passes = [self._pass(rows_of(draws, part), rng, part.stop - part.start) for part in parts]
        return [
            first if len(first) == 1 or not rest else _join([first, *rest])
            for first, *rest in zip(*passes, strict=True)
        ]

    def _pass(self, draws: Draws, rng: Any, rows: int) -> list[Any]:
        values = self._fixed | draws
        with np.errstate(all="ignore"):
            for variable, spent in zip(self._steps, self._spent, strict=True):
                if variable not in values:
                    _run(variable.owner, values, rng, rows)
                for old in spent:
                    del values[old]
        return [values[variable] for variable in self.outputs]


def _join(parts: list[Any]) -> Any:
    return (
        [row for part in parts for row in part] if type(parts[0]) is list else np.concatenate(parts)
    )


class Override:
    """Evaluates outputs with one intermediate variable replaced, many times for each draw."""

    def __init__(self, outputs: Sequence[Variable], node: Variable, example: Draws) -> None:
        order = upstream(outputs, [node])
        after = downstream(order, [node])
        varying = downstream(upstream(outputs), example) - after
        feeds = [
            v for step in order if step in after and step is not node for v in _read(step.owner)
        ]
        self._node = node
        self._held = list(dict.fromkeys(v for v in [*feeds, *outputs] if v in varying))
        self._before = Program(self._held, example)
        self._after = Program(outputs, example, [node, *self._held])

    def at(self, draws: Draws) -> Callable[[NDArray], list[Any]]:
        """Give a function of the variable's values: one row, or the draws repeated end to end."""
        held = dict(zip(self._held, self._before(draws), strict=True))

        def evaluate(value: NDArray) -> list[Any]:
            repeated = held
            if len(value) > count(draws):
                repeated = rows_of(held, np.arange(len(value)) % count(draws))
            return self._after(repeated | {self._node: value})

        return evaluate
