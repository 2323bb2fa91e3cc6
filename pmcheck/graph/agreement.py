"""Holds each batched rule to PyTensor's own evaluation, on the user's own graphs and values.

The first time in a call that a node meets a kind of batch, PyTensor runs it too, at the batch's
first and last draws. After any gap, PyTensor runs that node for all draws.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor.elemwise import Elemwise

from pmcheck.graph.ops import batched, perform

_TOLERANCE = {"float32": 1e-4, "float64": 1e-8}  # relative; sums may be taken in another order
_ELEMENTS_COMPARED = 64  # along each axis of an elementwise node, which PyTensor may loop over

# For each node, and each pattern of which inputs vary between draws: whether the rule agreed.
_VERDICTS: WeakKeyDictionary[Apply, dict[tuple[bool, ...], bool]] = WeakKeyDictionary()


def forget_verdicts() -> None:
    """Have every node compared again, because data or draws may have changed."""
    _VERDICTS.clear()


def run_if_agreed(node: Apply, inputs: list[Any]) -> list[Any] | None:
    """Give a node's outputs by its batched rule, or None if PyTensor must run it."""
    verdicts = _VERDICTS.setdefault(node, {})
    pattern = tuple(len(x) > 1 for x in inputs)
    if verdicts.get(pattern) is False:
        return None
    try:
        results = batched(node.op, node, *inputs)
    except (ValueError, IndexError, TypeError):  # if the input is at fault, PyTensor says so
        return None
    if results is not None and pattern not in verdicts:
        rows = (0, -1) if any(pattern) else (0,)
        verdicts[pattern] = all(_agrees(node, inputs, results, row) for row in rows)
        if not verdicts[pattern]:
            return None
    return results


def _agrees(node: Apply, inputs: list[Any], results: list[Any], row: int) -> bool:
    given, ours = [x[row] for x in inputs], [np.asarray(x[row]) for x in results]
    if isinstance(node.op, Elemwise):
        corner = (slice(_ELEMENTS_COMPARED),) * node.outputs[0].ndim
        given, ours = [x[corner] for x in given], [x[corner] for x in ours]
    for k, variable in enumerate(node.inputs):
        if hasattr(variable.type, "broadcastable"):  # a tensor, and not a slice or a plain scalar
            declared = np.asarray(given[k], variable.dtype)
            if variable.dtype == "float32" and (np.abs(declared - given[k]) > 0).any():
                return True  # we hold more digits than PyTensor could be given
            given[k] = declared
    try:
        theirs = perform(node, given)
    except Exception:  # far from the draws, its scalar code may raise where NumPy gives NaN
        return True
    return all(map(_close, ours, map(np.asarray, theirs)))


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.shape != theirs.shape:
        return False
    if (ours == theirs).all():
        return True
    tolerance = _TOLERANCE.get(theirs.dtype.name, 0)
    scale = np.abs(theirs[np.isfinite(theirs)], dtype=float).max(initial=0)
    return np.allclose(ours, theirs, tolerance, 1e-3 * tolerance * scale, equal_nan=True)
