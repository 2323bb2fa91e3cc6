"""What sampling needs of PyMC, PyTensor, Numba and nutpie beyond their documented interfaces."""

import contextlib
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.distribution import support_point  # noqa: F401


class Callback(NamedTuple):
    """A compiled C function. ``owner`` must outlive every use of ``address``."""

    address: int
    owner: Any


def jitted(function: Any) -> Any:
    """Give the Numba function inside a PyTensor function that was compiled in mode NUMBA."""
    return function.vm.jit_fn


def processor() -> tuple[str, ...]:
    """Name the platform, processor and instruction sets that Numba compiles for."""
    from numba.core.registry import cpu_target

    return tuple(cpu_target.target_context.codegen().magic_tuple())


@contextlib.contextmanager
def unique_symbols() -> Iterator[None]:
    """Give the functions that Numba meets here names that no other process will use.

    Numba numbers functions from one. Stored code from two processes could so hold different
    functions of one name, and a process that loaded both would run the first for the second.
    """
    from numba.core.bytecode import FunctionIdentity

    usual = FunctionIdentity._unique_ids
    FunctionIdentity._unique_ids = itertools.count(uuid.uuid4().int)
    try:
        yield
    finally:
        FunctionIdentity._unique_ids = usual


def _callback(result: Any) -> Callback:
    name = result.fndesc.llvm_cfunc_wrapper_name
    return Callback(result.library.get_pointer_to_function(name), result)


def compile_callback(function: Callable[..., int], signature: Any) -> tuple[Callback, bytes | None]:
    """Compile as `numba.cfunc` does. Also give the code, unless it holds this process's addresses."""
    from numba.core import serialize
    from numba.core.ccallback import CFunc
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        compiler = CFunc(function, (signature.args, signature.return_type), {}, {})
        result = compiler._compile_uncached()
        callback = _callback(result)
        if result.lifted or result.library.has_dynamic_globals:
            return callback, None
        return callback, serialize.dumps(result._reduce())


def load_callback(code: bytes) -> Callback:
    """Load the code that `compile_callback` gave, as Numba's own cache would."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

    with global_compiler_lock:
        cpu_target.target_context.refresh()
        return _callback(CompileResult._rebuild(cpu_target.target_context, *pickle.loads(code)))


def exact_normal_option() -> dict[str, bool]:
    """Give nutpie's setting for steps that are exact on a standard normal, if it has one."""
    import nutpie

    name = "exact_normal_trajectory"
    try:
        setattr(nutpie._lib.PyNutsSettings.Diag(0), name, True)
    except AttributeError:
        return {}
    return {name: True}


def start_chain(
    size: int,
    density: tuple[Callback, NDArray],
    recorder: tuple[Callback, NDArray],
    start: Callable[[int], NDArray],
    **settings: Any,
) -> Any:
    """Start one nutpie chain in the background, on C functions that each come with a table.

    nutpie calls ``recorder`` once for each draw, warm-up included, and stores one number from it.
    Pass what the result's ``wait`` gives to `chain_statistics`.
    """
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel

    class Model(CompiledPyMCModel):
        def __init__(self) -> None:
            pass

        def _make_model(self, _: Any) -> Any:
            lib, alive = nutpie._lib, (density, recorder)
            return lib.PyMcModel(
                lib.LogpFunc(density[0].address, density[1].ctypes.data, alive),
                lib.ExpandFunc(size, 1, recorder[0].address, recorder[1].ctypes.data, alive),
                lib.PyVariable.new_variables(["unused"], ["float64"], [()], {}, {}),
                size,
                {},
                {},
                start,
                None,
            )

    return nutpie.sample(
        Model(),
        chains=1,
        cores=1,
        init_mean=np.zeros(size),
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
        **settings,
    )


def chain_statistics(trace: Any) -> dict[str, NDArray]:
    """Give the scalar statistics of a finished chain, one value a draw, warm-up included."""
    import pyarrow

    table = pyarrow.record_batch(trace.get_arrow_trace()[1][0])
    statistics = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in ("chain", "draw") or pyarrow.types.is_nested(column.type):
            continue
        if pyarrow.types.is_integer(column.type):
            column = column.fill_null(0)
        statistics[name] = column.to_numpy(zero_copy_only=False)
    return statistics


def model_data(model: Any) -> dict[str, dict[str, NDArray]]:
    """Give the arrays that `pm.sample` puts in ``constant_data`` and ``observed_data``."""
    from pymc.backends.arviz import find_constants, find_observations

    return {"constant_data": find_constants(model), "observed_data": find_observations(model)}
