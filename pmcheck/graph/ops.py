"""NumPy versions of PyTensor's common operations, for values with a leading batch axis.

That axis has length one for a value shared by the whole batch. A rule returns None to hand a
case back to PyTensor, which runs once a row. `agreement` holds every rule to PyTensor's result.
"""

from collections.abc import Callable, Sequence
from functools import reduce, singledispatch
from threading import RLock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
import scipy.special
from numpy.typing import NDArray
from pytensor.graph import Apply
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor import basic, blockwise, elemwise, extra_ops, math, subtensor
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import linalg

from pmcheck.compat import for_pytensor
from pmcheck.numerics.scatter import add_up

Outputs = list[Any] | None

_SHORT_AXIS = 16  # along such an axis, as of categories, NumPy's own loop is mostly overhead
_PERFORMING = RLock()  # some `perform` methods keep state
_FUNCTIONS: WeakKeyDictionary[Apply, Any] = WeakKeyDictionary()
_HELPER_NODES: WeakKeyDictionary[Apply, Apply] = WeakKeyDictionary()


def perform(node: Apply, inputs: list[Any]) -> list[Any]:
    """Run a node on plain values, as PyTensor's Python backend does."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with _PERFORMING:
        if isinstance(node.op, blockwise.Blockwise):
            return _perform_blockwise(node, inputs)
        try:
            node.op.perform(node, inputs, storage)
        except (NotImplementedError, MethodNotDefined):  # a lazy op, or one written only in C
            return _compiled(node)(*inputs)
    return [slot[0] for slot in storage]


def _compiled(node: Apply) -> Callable[..., list[Any]]:
    if node not in _FUNCTIONS:
        inputs = [variable.type() for variable in node.inputs]
        outputs = node.op.make_node(*inputs).outputs
        mode = pytensor.compile.Mode("vm", None)
        _FUNCTIONS[node] = pytensor.function(inputs, outputs, mode, on_unused_input="ignore")
    return _FUNCTIONS[node]


def _perform_blockwise(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Loop over the core operation. PyTensor would compile it; its `perform` needs no compiler."""
    if node not in _HELPER_NODES:
        _HELPER_NODES[node] = for_pytensor.core_node(node)
    types = [np.dtype(out.dtype) for out in node.outputs]

    def one(*values: NDArray) -> Any:
        results = perform(_HELPER_NODES[node], list(map(np.asarray, values)))
        return tuple(results) if len(results) > 1 else results[0]

    results = np.vectorize(one, types, signature=node.op.signature)(*inputs)
    return list(results) if len(types) > 1 else [results]


def _rows(values: list[Any]) -> int:
    return max(map(len, values))


def _varies(value: NDArray) -> bool:
    return bool((value != value[0]).any())


def _with_equal_rows(values: list[NDArray]) -> list[NDArray]:
    return [np.broadcast_to(value, (_rows(values), *value.shape[1:])) for value in values]


def pad_axes(value: NDArray, ndim: int) -> NDArray:
    """Insert axes of length one after the batch axis, until each draw has ``ndim`` axes."""
    return value.reshape(len(value), *[1] * (ndim + 1 - value.ndim), *value.shape[1:])


@singledispatch
def batched(op: Any, node: Apply, *inputs: Any) -> Outputs:
    """Run a node on a batch."""
    return None


def _logistic(x: NDArray) -> NDArray:
    """Give SciPy's ``expit`` by NumPy's exponential, which takes several values at once."""
    result = np.negative(x)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


_SCALARS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Identity": lambda x: x,
    "Log1mexp": lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Second": lambda like, x: np.broadcast_to(x, (len(x), *np.broadcast(like[0], x[0]).shape)),
    "Sigmoid": _logistic,
    "Softplus": lambda x: np.logaddexp(0, x),
}


def _is_broadcast_one(x: NDArray) -> bool:
    return len(x) == 1 and not any(x.strides[1:]) and x.size > 0 and x.item(0) == 1


@batched.register(elemwise.Elemwise)
def _elemwise(op: Any, node: Apply, *inputs: Any) -> Outputs:
    scalar, dtype = op.scalar_op, np.dtype(node.outputs[0].dtype)
    function, arity = _SCALARS.get(type(scalar).__name__), len(inputs)
    if function is None and getattr(scalar, "nfunc_spec", None):
        name, arity, _ = scalar.nfunc_spec
        function = getattr(scipy.special if "scipy" in name else np, name.split(".")[-1], None)
    if function is None or len(node.outputs) > 1:
        results = np.frompyfunc(scalar.impl, len(inputs), len(node.outputs))(*inputs)
        results = results if len(node.outputs) > 1 else [results]
        return [x.astype(out.dtype) for x, out in zip(results, node.outputs, strict=True)]
    dtype = np.dtype(float) if dtype.kind == "f" else dtype
    # Widen first: NumPy would give log(int8) as a float16, and True + True as True.
    values = [x.astype(np.promote_types(x.dtype, dtype), copy=False) for x in inputs]
    if function is np.multiply:  # gradients multiply by broadcast ones a great deal
        kept = [x for x in values if not _is_broadcast_one(x)]
        if 0 < len(kept) < len(values):
            return [np.broadcast_to(reduce(function, kept), np.broadcast(*values).shape)]
    result = function(*values) if arity == len(values) else reduce(function, values)
    return [result.astype(dtype, copy=False)]


@batched.register(elemwise.DimShuffle)
def _dimshuffle(op: Any, node: Apply, x: NDArray) -> Outputs:
    lengths = [1 if axis == "x" else x.shape[axis + 1] for axis in op.new_order]
    order = [axis + 1 for axis in (*op.shuffle, *op.drop)]
    return [x.transpose(0, *order).reshape(len(x), *lengths)]


_REDUCTIONS = {
    "Sum": np.sum,
    "Prod": np.prod,
    "Max": np.max,
    "Min": np.min,
    "All": np.all,
    "Any": np.any,
}


@batched.register(elemwise.CAReduce)
def _reduce(op: Any, node: Apply, x: NDArray) -> Outputs:
    function: Any = _REDUCTIONS.get(type(op).__name__)
    if function is None:
        return None
    axes = range(x.ndim - 1) if op.axis is None or x.ndim == 1 else op.axis
    return [function(x, axis=tuple(axis % (x.ndim - 1) + 1 for axis in axes))]


@batched.register(extra_ops.CumOp)
def _cumulate(op: Any, node: Apply, x: NDArray) -> Outputs:
    if op.axis is None:
        return None
    axis, function = op.axis + (op.axis >= 0), np.add if op.mode == "add" else np.multiply
    if x.dtype.kind != "f" or x.shape[axis] > _SHORT_AXIS:
        return [function.accumulate(x, axis)]
    result = x.copy()
    slabs = np.moveaxis(result, axis, 0)
    for k in range(1, len(slabs)):
        slabs[k] = function(slabs[k - 1], slabs[k])
    return [result]


@batched.register(SpecifyShape)
@batched.register(basic.TensorFromScalar)
def _unchanged(op: Any, node: Apply, x: Any, *_: Any) -> Outputs:
    return [np.asarray(x)]


@batched.register(Reshape)
def _reshape(op: Any, node: Apply, x: NDArray, lengths: NDArray) -> Outputs:
    if _varies(lengths):
        return None
    return [x.reshape(len(x), *x[0].reshape(lengths[0]).shape)]


@batched.register(basic.Alloc)
def _alloc(op: Any, node: Apply, x: NDArray, *lengths: NDArray) -> Outputs:
    if any(map(_varies, lengths)):
        return None
    return [np.broadcast_to(pad_axes(x, len(lengths)), (len(x), *(int(n[0]) for n in lengths)))]


@batched.register(basic.MakeVector)
def _make_vector(op: Any, node: Apply, *inputs: NDArray) -> Outputs:
    return [np.stack(_with_equal_rows(list(inputs)), axis=1)] if inputs else None


@batched.register(basic.Join)
def _join(op: Any, node: Apply, *inputs: NDArray) -> Outputs:
    axes, parts = for_pytensor.join_parts(op, inputs)
    if _varies(axes):
        return None
    axis = int(axes[0])
    return [np.concatenate(_with_equal_rows(list(parts)), axis + (axis >= 0))]


def _picked_positions(node: Apply, x: NDArray, indices: tuple[Any, ...]) -> list[NDArray]:
    """Find which elements a node picks, by running it on their positions."""
    places = np.arange(x[0].size).reshape(x.shape[1:])
    return perform(node, [places, *(index[0] for index in indices)])


@batched.register(subtensor.Subtensor)
@batched.register(subtensor.AdvancedSubtensor)
@batched.register(basic.ExtractDiag)
@batched.register(basic.Split)
def _pick(op: Any, node: Apply, x: NDArray, *indices: Any) -> Outputs:
    if all(len(index) == 1 for index in indices):
        flat = x.reshape(len(x), -1)
        return [
            flat.take(places, axis=1, mode="wrap") for places in _picked_positions(node, x, indices)
        ]
    # A vector, indexed by whole numbers that differ between draws, as a mixture's means are.
    index, plain = indices[0], not any(isinstance(i, slice) for i in getattr(op, "idx_list", ()))
    indexing = isinstance(op, subtensor.Subtensor | subtensor.AdvancedSubtensor) and plain
    if indexing and x.ndim == 2 and len(indices) == 1:
        index = np.asarray(index)
        if index.dtype.kind == "i":
            return [x[pad_axes(np.arange(len(x)), index.ndim - 1), index]]
    return None


@batched.register(subtensor.IncSubtensor)
@batched.register(subtensor.AdvancedIncSubtensor)
def _place(op: Any, node: Apply, x: NDArray, y: NDArray, *indices: Any) -> Outputs:
    if any(len(index) > 1 for index in indices) or getattr(op, "ignore_duplicates", False):
        return None
    if node not in _HELPER_NODES:
        _HELPER_NODES[node] = for_pytensor.reading_node(node)
    (places,) = _picked_positions(_HELPER_NODES[node], x, indices)
    if y.shape[1:] != places.shape:
        y = np.broadcast_to(pad_axes(y, places.ndim), (len(y), *places.shape))
    y = y.reshape(len(y), places.size)
    if not op.set_instead_of_inc and places.size:
        added = add_up(y, places.ravel(), x[0].size).reshape(len(y), *x.shape[1:])
        empty = len(x) == 1 and not x.any()
        return [(added if empty else x + added).astype(x.dtype, copy=False)]
    result = np.array(np.broadcast_to(x, (_rows([x, y]), *x.shape[1:])), order="C")
    result.reshape(len(result), -1)[:, places.ravel()] = y
    return [result]


@batched.register(math.Dot)
def _dot(op: Any, node: Apply, a: NDArray, b: NDArray) -> Outputs:
    if a.ndim != 3 or b.ndim != 3:
        return None
    if len(b) == 1:  # one large product is far quicker than many small ones
        return [np.tensordot(a, b[0], 1)]
    if len(a) == 1:
        return [np.tensordot(b, a[0], (1, 1)).swapaxes(1, 2)]
    return [a @ b]


@batched.register(blockwise.Blockwise)
def _blockwise(op: Any, node: Apply, *inputs: NDArray) -> Outputs:
    core, name = op.core_op, type(op.core_op).__name__
    if name == "Dot":
        return [inputs[0] @ inputs[1]]
    if name == "SolveTriangular" and inputs[0].size == inputs[0].shape[-1] ** 2:
        matrix, right = inputs[0].reshape(inputs[0].shape[-2:]), inputs[1]
        columns = np.moveaxis(right, -core.b_ndim, 0)
        options = {"lower": core.lower, "unit_diagonal": core.unit_diagonal, "check_finite": False}
        solved = linalg.solve_triangular(matrix, columns.reshape(len(matrix), -1), **options)
        return [np.moveaxis(solved.reshape(columns.shape), 0, -core.b_ndim)]
    return _perform_blockwise(node, inputs)
