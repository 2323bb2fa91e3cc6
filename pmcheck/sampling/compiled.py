"""A log density and its gradient as a C function for nutpie, and the function that keeps draws.

Neither holds any data or lengths. Each is passed a *table*: an array of integers, among them the
addresses of NumPy arrays. So the same code serves any data, and several threads at once.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from pytensor.graph import rewrite_graph
from threadpoolctl import threadpool_limits

from pmcheck.compat import for_numba, for_pytensor
from pmcheck.sampling.cache import compile_once, source_digest
from pmcheck.sampling.template import Symbolic, Template

_DOUBLES, _TABLE = types.CPointer(types.float64), types.CPointer(types.int64)
_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE)
_RECORDER = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, _TABLE)

# To nutpie, a positive result is a point to step back from. It is all one function, because Numba
# optimises the whole of the code again for each caller.
_SOURCE = """
def density(size, position_at, gradient_at, logp_at, table):
    position, gradient = carray(position_at, size), carray(gradient_at, size)
{arrays}
    arguments = ({arguments},)
    try:
        results = graph(*arguments)
    except Exception:
        return 1
    logp_at[0] = results[0].item()
    finite = isfinite(logp_at[0])
{copies}
    return 0 if finite else 3
"""


@contextlib.contextmanager
def quiet_backends() -> Iterator[None]:
    """Keep BLAS from fighting the chains for cores, and hide a notice that does not apply.

    Fast math is off: with it, code rounds differently when freshly compiled and when read from
    PyTensor's cache, so a seed would give other draws on the second run.
    """
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with warnings.catch_warnings(), threadpool_limits(1, "blas"), exact:
        # It concerns PyTensor's C backend, and sampling runs on Numba.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    """Turn an address into a pointer, inside compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def _copy_finite(values: NDArray, into: NDArray, start: int) -> bool:
    """Copy a vector into part of another, and say whether all of it is finite."""
    finite = True
    for k in range(len(values)):
        into[start + k] = values[k]
        finite &= np.isfinite(values[k])
    return finite


def density_table(shapes: Sequence[tuple[int, ...]], arguments: Sequence[NDArray]) -> NDArray:
    """List each point's start, end and shape, and then each argument's address and shape.

    The caller keeps ``arguments`` alive for as long as the table is in use.
    """
    table, start = [], 0
    for shape in shapes:
        end = start + int(np.prod(shape))
        table += [start, end, *shape]
        start = end
    for array in arguments:
        table += [array.ctypes.data, *array.shape]
    return np.array(table, dtype=np.int64)


def _write_density(symbolic: Symbolic) -> Callable[..., int]:
    """Differentiate a graph, and write the function that calls it with a `density_table`."""
    total = rewrite_graph(symbolic.total, include=["canonicalize", "stabilize"])
    gradients = pt.grad(total, symbolic.points, disconnected_inputs="ignore")
    # A model of its own keeps the checks on parameters, whatever the model in context says.
    with pm.Model(model=None):
        function = pm.compile(
            [*symbolic.points, *symbolic.arguments],
            [total, *(gradient.ravel() for gradient in gradients)],
            mode="NUMBA",
            on_unused_input="ignore",
        )

    def shape(first: int, ndim: int) -> str:
        return "(" + "".join(f"table[{first + axis}], " for axis in range(ndim)) + ")"

    arguments, copies, cell = [], [], 0
    for number, point in enumerate(symbolic.points, start=1):
        part = f"position[table[{cell}] : table[{cell + 1}]]"
        arguments.append(
            f"carray(pointer({part}.ctypes.data), {shape(cell + 2, point.ndim)}, np.float64)"
        )
        copies.append(f"    finite &= copy_finite(results[{number}], gradient, table[{cell}])")
        cell += 2 + point.ndim
    for argument in symbolic.arguments:
        lengths, dtype = shape(cell + 1, argument.ndim), argument.dtype.replace("bool", "bool_")
        arguments.append(f"carray(pointer(table[{cell}]), {lengths}, np.{dtype})")
        cell += 1 + argument.ndim
    names = {
        "__name__": __name__,
        "carray": numba.carray,
        "copy_finite": numba.njit(_copy_finite),
        "graph": for_pytensor.jitted(function),
        "isfinite": np.isfinite,
        "np": np,
        "pointer": _pointer,
    }
    source = _SOURCE.format(
        arrays="\n".join(f"    x{number} = {array}" for number, array in enumerate(arguments)),
        arguments=", ".join(f"x{number}" for number in range(len(arguments))),
        copies="\n".join(copies),
    )
    exec(source, names)
    return names["density"]


def compile_density(template: Template) -> for_numba.Callback:
    """Give the C function of a log density, from the cache if it is there."""
    key = template.key and template.key + source_digest(__name__)
    with quiet_backends():
        return compile_once(key, lambda: _write_density(template.symbolic()), _DENSITY)


def recorder_table(tune: int, draws: int, destinations: Sequence[NDArray]) -> NDArray:
    """Make the table for one chain, whose variables go to contiguous (draws, ...) arrays.

    Its first element counts the iterations that the chain has finished.
    """
    table = [0, tune, draws, len(destinations)]
    for array in destinations:
        table += [array.ctypes.data, array.size // draws]
    return np.array(table, dtype=np.int64)


def _record(size: int, _: int, position: Any, unused: Any, table: Any) -> int:
    """Copy a draw to its place in the result, unless it is of the warm-up."""
    row, draws, start = table[0] - table[1], table[2], 0
    table[0] += 1
    unused[0] = 0.0
    if 0 <= row < draws:
        for variable in range(table[3]):
            address, width = table[4 + 2 * variable], table[5 + 2 * variable]
            destination = numba.carray(_pointer(address), (draws, width), np.float64)
            for k in range(width):
                destination[row, k] = position[start + k]
            start += width
    return 0


def compile_recorder() -> for_numba.Callback:
    """Give the C function that keeps draws.

    nutpie's own store holds the warm-up too, and is then copied. On a large map, that would take
    several times the memory of the result.
    """
    return compile_once("recorder" + source_digest(__name__), lambda: _record, _RECORDER)
