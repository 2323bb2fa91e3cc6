"""Which variables of a PyTensor graph depend on which."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second
from pytensor.scan.op import Scan
from pytensor.sparse import SparseTensorType
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

_SPECIAL_OPS = (CheckAndRaise, Shape, Shape_i, RandomVariable, OpFromGraph, Scan, Second)
_SPECIAL_TYPES = (RandomType, SparseTensorType)


def _special_base(kind: type) -> type | None:
    for base in (*_SPECIAL_OPS, *_SPECIAL_TYPES):
        if issubclass(kind, base):
            return base
    return None


# Gives the base class, if any, for which an op or a type of value needs special care. It is cached
# because `isinstance` is slow on PyTensor's abstract classes.
special_base: Callable[[type], type | None] = cache(_special_base)


def needed_inputs(node: Apply) -> Sequence[Variable]:
    """Give the inputs that evaluating a node needs: all but the conditions of a parameter check."""
    if special_base(type(node.op)) is CheckAndRaise:
        return node.inputs[:1]
    return node.inputs


def value_inputs(node: Apply) -> Sequence[Variable]:
    """Give the inputs whose values matter, as opposed to their shapes."""
    base = special_base(type(getattr(node.op, "scalar_op", node.op)))
    if base in (Shape, Shape_i):
        return []
    if base is Second:  # its first input gives only a shape
        return node.inputs[1:]
    return needed_inputs(node)


def upstream(
    outputs: Iterable[Variable],
    stops: Iterable[Variable] = (),
    follow: Callable[[Apply], Sequence[Variable]] = value_inputs,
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
        if variable.owner and not reached.isdisjoint(value_inputs(variable.owner)):
            reached.add(variable)
    return reached


def is_real(variable: Variable) -> bool:
    """Say whether a variable holds floating-point numbers."""
    return bool(getattr(variable.type, "dtype", "").startswith("float"))


def op_name(variable: Variable) -> str:
    """Name the operation that makes a variable; for an elementwise one, its scalar operation."""
    if variable.owner is None:
        return ""
    return type(getattr(variable.owner.op, "scalar_op", variable.owner.op)).__name__
