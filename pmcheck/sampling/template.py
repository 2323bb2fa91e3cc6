"""Splits a log density into its structure and its data, so that one compilation serves any data.

Whatever does not depend on the sampled point is *data*: it is computed beforehand by NumPy, and
reaches the compiled code as an argument. What is left is a list of operations, and that list is
the key under which the code is kept.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Op, Type, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp, ScalarType
from pytensor.tensor.type import DenseTensorType

from pmcheck.compat import for_pytensor
from pmcheck.graph.draws import Draws
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import upstream
from pmcheck.sampling.cache import source_digest

# These stay in the code, since PyTensor's rewrites look for them: x**2, log(1 - x) and the like.
_PLAIN_NUMBERS = (0, 1, -1, 2, -2, 0.5, -0.5, np.inf, -np.inf)
# The cache's key holds the versions of the others, and `_describe` adds the source of ours.
_KNOWN_PACKAGES = ("pytensor", "pymc", "pmcheck")


class _Indescribable(Exception):
    """Part of a graph cannot be put into words that settle what it does."""


class Symbolic(NamedTuple):
    """A log density whose only roots are ``points`` and ``arguments``."""

    points: list[Variable]
    arguments: list[Variable]
    total: Variable


class Template:
    """The structure of the scalar ``total``, as a function of ``points``.

    ``switches`` are shared variables that may change between runs. Other shared variables keep
    their present values. With ``any_size``, the lengths of axes count as data, unless they are one.

    Attributes
    ----------
    key : str or None
        Equal for two templates only if they compile to the same function of their arguments.
        None if the graph holds an operation that pmcheck cannot vouch for.
    """

    def __init__(
        self, total: Variable, points: Sequence[Variable], switches: Draws, any_size: bool
    ) -> None:
        self._total, self._points = total, list(points)
        order = upstream([total], points, lambda node: node.inputs)
        live = _live(order, points)
        data = {variable for variable in order if variable not in live}
        self._order = upstream([total], [*points, *data], lambda node: node.inputs)
        sources = [variable for variable in self._order if variable in data]
        program = Program(sources, switches)
        self._values = {
            source: _as_argument(source, value)
            for source, value in zip(sources, program(switches), strict=True)
        }

        # Equal data become one argument, so that PyTensor can merge the work that is done on them.
        self._same = _first_of_equals(order, data, switches)
        self._switched = set(switches)
        for variable in order:
            if variable.owner and not self._switched.isdisjoint(variable.owner.inputs):
                self._switched.add(variable)
        firsts: dict[Variable, Variable] = {}
        for source in sources:
            if not self._is_plain(source):
                firsts.setdefault(self._same[source], source)
        self._sources = list(firsts.values())
        self._places = {first: place for place, first in enumerate(firsts)}
        self._changing = [source for source in self._sources if source in self._switched]
        self._program = Program(self._changing, switches)

        self._any_size = any_size
        try:
            self.key: str | None = self._key()
        except _Indescribable:  # inner graphs, as of a scan, hold on to their lengths
            self.key, self._any_size = None, False

    def arguments(self, switches: Draws) -> list[NDArray]:
        """Give the data for some values of the switches, each of which has one row."""
        values = dict(self._values)
        for source, value in zip(self._changing, self._program(switches), strict=True):
            values[source] = _as_argument(source, value)
        return [values[source] for source in self._sources]

    def symbolic(self) -> Symbolic:
        """Build the graph to compile."""
        points = [pt.tensor(dtype="float64", shape=self._shape(point)) for point in self._points]
        arguments = [pt.tensor(dtype=x.dtype, shape=self._shape(x)) for x in self._sources]
        new = {old: x.astype(old.dtype) for old, x in zip(self._points, points, strict=True)}
        for variable in self._order:
            if variable in new:
                continue
            if variable in self._values and self._is_plain(variable):
                new[variable] = pt.constant(self._values[variable], dtype=variable.dtype)
            elif variable in self._values:
                new[variable] = arguments[self._places[self._same[variable]]]
            elif isinstance(variable, SharedVariable):
                new[variable] = variable.type.constant_type(variable.type, variable.get_value())
            elif variable.owner is None:
                new[variable] = variable
            else:
                node = variable.owner
                parents = [new[parent] for parent in node.inputs]
                if for_pytensor.builds_own_graph(node.op):
                    outputs = node.op(*parents, return_list=True)
                else:
                    outputs = node.op.make_node(*parents).outputs
                for old, output in zip(node.outputs, outputs, strict=True):
                    new[old] = self._as_before(old, output)
        return Symbolic(points, arguments, new[self._total])

    def _as_before(self, old: Variable, new: Variable) -> Variable:
        """Restore the lengths that a rebuilt variable forgot when they became arguments."""
        if not isinstance(old.type, DenseTensorType):
            return new
        lengths = self._shape(old)
        if all(want in (None, have) for want, have in zip(lengths, new.type.shape, strict=True)):
            return new
        return pt.specify_shape(new, lengths)

    def _is_plain(self, source: Variable) -> bool:
        value = self._values[source]
        if source in self._switched or not all(source.type.broadcastable):
            return False
        return value.item() in _PLAIN_NUMBERS

    def _shape(self, variable: Variable) -> tuple[int | None, ...]:
        if not self._any_size:
            return variable.type.shape
        return tuple(1 if length == 1 else None for length in variable.type.shape)

    def _type(self, variable: Variable) -> Any:
        if isinstance(variable.type, DenseTensorType):
            return variable.dtype, self._shape(variable)
        return _describe(variable.type)

    def _key(self) -> str:
        """Write a line for each variable, which refers to its parents by their line numbers."""
        numbers = {point: number for number, point in enumerate(self._points)}
        lines: list[Any] = [("point", self._type(point)) for point in self._points]
        for variable in self._order:
            if variable in numbers:
                continue
            what: Any
            if variable in self._values and self._is_plain(variable):
                what = "number", repr(self._values[variable].item())
            elif variable in self._values:
                what = "argument", self._places[self._same[variable]]
            elif isinstance(variable, Constant):
                what = "constant", _describe(variable.data)
            elif variable.owner is None:
                raise _Indescribable
            else:
                parents = [numbers[parent] for parent in variable.owner.inputs]
                what = _describe(variable.owner.op), parents, variable.index
            numbers[variable] = len(lines)
            lines.append((what, self._type(variable)))
        return hashlib.sha256(repr((lines, source_digest(__name__))).encode()).hexdigest()


def _live(order: list[Variable], points: Sequence[Variable]) -> set[Variable]:
    """Find the variables that the compiled code must work out or hold itself."""
    live = set(points)
    for variable in order:
        # The interpreter skips checks, and a failed one must make the density zero.
        if variable.owner and (
            isinstance(variable.owner.op, CheckAndRaise)
            or not live.isdisjoint(variable.owner.inputs)
        ):
            live.add(variable)
    # Only dense arrays can be arguments. Slices, say, are made from them in the code.
    return live | {x for x in order if not isinstance(x.type, DenseTensorType)}


def _first_of_equals(
    order: list[Variable], data: set[Variable], switches: Draws
) -> dict[Variable, Variable]:
    """Map each variable to the first that is the same function of the same constants."""
    first: dict[Any, Variable] = {}
    same: dict[Variable, Variable] = {}
    for variable in order:
        identity: Any = variable
        if variable in data and isinstance(variable, Constant):
            identity = variable.type, variable.data.shape, variable.data.tobytes()
        elif isinstance(variable, Constant) and isinstance(variable.type, ScalarType):
            identity = variable.type, repr(variable.data)
        elif variable.owner and variable not in switches:
            parents = tuple(same.get(parent, parent) for parent in variable.owner.inputs)
            identity = variable.owner.op, parents, variable.index, variable.type
        same[variable] = first.setdefault(identity, variable)
    return same


def _as_argument(source: Variable, rows: NDArray) -> NDArray:
    return np.asarray(rows[0], dtype=source.dtype, order="C")


def _settled_by_properties(thing: Any) -> bool:
    """Say whether something is an operation whose class and ``__props__`` say all that it does."""
    if hasattr(thing, "fgraph"):
        return for_pytensor.builds_own_graph(thing)
    return isinstance(thing, ScalarOp) or (isinstance(thing, Op) and hasattr(thing, "__props__"))


def _describe(thing: Any) -> Any:
    """Put an operation, or one of its properties, into words that are the same in any process."""
    if thing is None or isinstance(thing, str | int | float | np.generic | np.dtype):
        return repr(thing)
    if isinstance(thing, slice):
        return "slice", _describe((thing.start, thing.stop, thing.step))
    if isinstance(thing, tuple | list):
        return [_describe(part) for part in thing]
    if isinstance(thing, Mapping):
        return "mapping", _describe(sorted(thing.items()))
    if isinstance(thing, type):
        return thing.__module__, thing.__qualname__
    kind = type(thing)
    package = kind.__module__.split(".")[0]
    if package not in _KNOWN_PACKAGES:
        raise _Indescribable
    if isinstance(thing, Type):
        return _describe(kind), str(thing)
    if not _settled_by_properties(thing):
        raise _Indescribable
    words = [_describe(getattr(thing, name)) for name in getattr(thing, "__props__", ())]
    words.append(getattr(thing, "can_be_replaced_by_ninf", None))  # of PyMC's parameter checks
    if package == "pmcheck":
        words += map(source_digest, [kind.__module__, *getattr(thing, "kernel_modules", ())])
    return _describe(kind), words
