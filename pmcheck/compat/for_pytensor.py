"""The insides of PyTensor's operations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.compile import builders
from pytensor.graph import Apply, Op
from pytensor.tensor import subtensor


def core_node(node: Apply) -> Apply:
    """Give a node that does for one element of the batch what a Blockwise node does for all."""
    return node.op._create_dummy_core_node(node.inputs)


def reading_node(node: Apply) -> Apply:
    """Give a node that reads the elements which a ``set`` or ``inc`` node writes."""
    basic = isinstance(node.op, subtensor.IncSubtensor)
    kind = subtensor.Subtensor if basic else subtensor.AdvancedSubtensor
    reader = kind(node.op.idx_list) if hasattr(node.op, "idx_list") else kind()
    return reader.make_node(node.inputs[0], *node.inputs[2:])


def join_parts(op: Op, inputs: tuple[NDArray, ...]) -> tuple[NDArray, tuple[NDArray, ...]]:
    """Give the axis and the parts of a Join. Before PyTensor 3 the axis was an input."""
    if hasattr(op, "axis"):
        return np.array([op.axis]), inputs
    return inputs[0], inputs[1:]


def scan_taps(op: Op) -> tuple[list[tuple[int, ...]], int] | None:
    """Give the lags of each state of a plain Scan, and its number of outputs that are no state.

    Gives None for a while loop, and for the Scan of a gradient.
    """
    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    if op.info.as_while or len(taps) + op.info.n_nit_sot != len(op.inner_outputs):
        return None
    return taps, op.info.n_nit_sot


def builds_own_graph(op: Any) -> bool:
    """Say whether an op's inner graph follows from its properties and inputs, as `logsumexp`'s.

    Calling such an op on inputs of other lengths builds that graph anew.
    """
    return isinstance(op, getattr(builders, "SymbolicOp", ()))


def jitted(function: Any) -> Any:
    """Give the Numba function inside a PyTensor function that was compiled in mode NUMBA.

    PyTensor wraps it for its own cache. Numba optimises the whole of the code again for each
    wrapper, so that one is taken off. What is left can be called only from compiled code.
    """
    wrapper = function.vm.jit_fn
    return wrapper.py_func.__globals__.get("jitable_func", wrapper)
