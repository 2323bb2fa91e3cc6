"""Runs the nodes of a PyTensor graph on a batch of draws. Values have shape (draws, ...)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import DenseTensorType

from pmcheck.compat import for_pymc, for_pytensor
from pmcheck.graph.agreement import run_if_agreed
from pmcheck.graph.draws import Draws
from pmcheck.graph.ops import pad_axes, perform
from pmcheck.graph.traverse import needed_inputs, special_base, upstream

_MOST_REJECTIONS = 1000  # enough wherever the bounds hold 1% of the mass


class ShapeVariesError(ValueError):
    """A variable has other shapes at other draws, so they cannot be evaluated together."""


def fill(order: Iterable[Variable], values: Draws, rng: np.random.Generator, rows: int) -> None:
    """Add to ``values`` those variables of an `upstream` list that it lacks."""
    for variable in order:
        if variable in values:
            continue
        if variable.owner:
            run_node(variable.owner, values, rng, rows)
        else:
            values[variable] = _root_value(variable)


def run_node(node: Apply, values: Draws, rng: np.random.Generator, rows: int) -> None:
    """Add a node's outputs to ``values``. A random node makes ``rows`` draws."""
    op, inputs = node.op, [values[variable] for variable in needed_inputs(node)]
    base = special_base(type(op))
    input_types = [special_base(type(variable.type)) for variable in node.inputs]
    is_random = RandomType in input_types
    results: list[Any] | None = None
    if base is CheckAndRaise:
        results = inputs
    elif base in (Shape, Shape_i):
        results = [np.asarray(perform(node, [inputs[0][0]])[0])[None]]
    elif base is RandomVariable:
        results = _draw(node, inputs, rng, rows)
    elif base is OpFromGraph and _draws_by_rejection(op):
        results = _draw_truncated(node, inputs, rng, rows)
    elif base is OpFromGraph:
        results = _run_inner_graph(op, inputs, rng, rows)
    elif base is Scan and not is_random:
        results = _run_scan(op, inputs, rng, rows)
    elif base is not Scan and SparseTensorType not in input_types:
        results = run_if_agreed(node, inputs)
    if results is None:
        needed_rows = rows if is_random else max(map(len, inputs), default=1)
        each = [_perform_row(node, inputs, row, rng) for row in range(needed_rows)]
        results = [stack_rows(out, [row[k] for row in each]) for k, out in enumerate(node.outputs)]
    for variable, result in zip(node.outputs, results, strict=True):
        values.setdefault(variable, result)


def stack_rows(variable: Variable, rows: list[Any]) -> Any:
    """Make a batch from a variable's value at each draw."""
    if not isinstance(variable.type, DenseTensorType):
        return rows
    if len(rows) == 1:
        return np.asarray(rows[0])[None]
    if any(np.shape(row) != np.shape(rows[0]) for row in rows):
        raise ShapeVariesError(f"the shape of {variable} differs between draws")
    return np.stack(rows)


def _root_value(variable: Variable) -> Any:
    if isinstance(variable.type, RandomType):
        return [None]  # the model's own generators are never touched
    if isinstance(variable, Constant):
        return stack_rows(variable, [variable.data])
    return stack_rows(variable, [variable.get_value(borrow=True)])


def _perform_row(node: Apply, inputs: list[Any], row: int, rng: np.random.Generator) -> list[Any]:
    """Have PyTensor run a node at one draw."""
    plain = []
    for variable, batch in zip(node.inputs, inputs, strict=True):
        value = batch[row % len(batch)]
        if isinstance(variable.type, RandomType):
            value = rng.spawn(1)[0]
        elif isinstance(variable.type, DenseTensorType):
            value = np.asarray(value, variable.dtype)
        plain.append(value)
    return perform(node, plain)


def _draw(node: Apply, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any]:
    """Draw from a distribution for the whole batch. The outputs are a generator and the draws."""
    _, (size,), *parameters = inputs
    cores = node.op.ndims_params
    if size is None:
        pairs = zip(parameters, cores, strict=True)
        size = np.broadcast_shapes(*(x.shape[1 : x.ndim - core] for x, core in pairs))
    padded = [pad_axes(x, len(size) + core) for x, core in zip(parameters, cores, strict=True)]
    if type(node.op) is CategoricalRV:  # PyTensor's own loops over the elements in Python
        below = padded[0].cumsum(axis=-1)[..., :-1] < rng.random((rows, *size, 1))
        return [[None], below.sum(axis=-1)]
    return [[None], np.asarray(node.op.rng_fn(rng, *padded, (rows, *size)))]


def _draws_by_rejection(op: Any) -> bool:
    """Say whether an op is a truncated distribution that PyMC draws from in a loop."""
    if not isinstance(for_pymc.truncated_base(op), RandomVariable):
        return False
    return any(isinstance(node.op, Scan) for node in op.fgraph.apply_nodes)


def _draw_truncated(
    node: Apply, inputs: list[Any], rng: np.random.Generator, rows: int
) -> list[Any]:
    """Draw by rejection. Where next to no mass lies within the bounds, give the nearer bound."""
    _, (size,), *arrays = inputs
    flat = [np.broadcast_to(pad_axes(x, len(size)), (rows, *size)).ravel() for x in arrays]
    *parameters, lower, upper = flat
    base: Any = for_pymc.truncated_base(node.op)
    result, rejected = np.empty(len(lower)), np.arange(len(lower))
    for _ in range(_MOST_REJECTIONS):
        new = base.rng_fn(rng, *(x[rejected] for x in parameters), rejected.shape)
        result[rejected] = new
        rejected = rejected[(new < lower[rejected]) | (new > upper[rejected])]
        if not len(rejected):
            break
    generators = [[None]] * (len(node.outputs) - 1)
    return [np.clip(result, lower, upper).reshape(rows, *size), *generators]


def _run_inner_graph(op: Any, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any]:
    values = dict(zip(op.inner_inputs, inputs, strict=True))
    fill(upstream(op.inner_outputs, values, needed_inputs), values, rng, rows)
    return [values[variable] for variable in op.inner_outputs]


def _run_scan(op: Scan, inputs: list[Any], rng: np.random.Generator, rows: int) -> list[Any] | None:
    """Run a plain recurrence for the whole batch, and give None for any other Scan."""
    layout = for_pytensor.scan_taps(op)
    if layout is None:
        return None
    taps, stateless = layout
    states = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
    histories = [
        list(state.swapaxes(0, 1)[: -min(lags)]) for state, lags in zip(states, taps, strict=True)
    ]
    histories += [[] for _ in range(stateless)]
    for step in range(int(inputs[0][0])):
        values = [sequence[:, step] for sequence in op.outer_seqs(inputs)]
        for history, lags in zip(histories, taps, strict=False):
            values += [history[lag] for lag in lags]
        results = _run_inner_graph(op, [*values, *op.outer_non_seqs(inputs)], rng, rows)
        for history, result in zip(histories, results, strict=True):
            history.append(result)
    return [np.stack(np.broadcast_arrays(*history), axis=1) for history in histories]
