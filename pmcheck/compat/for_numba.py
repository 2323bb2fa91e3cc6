"""C functions from Numba, and their code in a form that another process can load."""

import contextlib
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Callback(NamedTuple):
    """A compiled C function. ``owner`` must outlive every use of ``address``."""

    address: int
    owner: Any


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
    """Compile as `numba.cfunc` does. Also give the code, if another process can use it."""
    from numba.core import serialize
    from numba.core.ccallback import CFunc
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        compiler: Any = CFunc(function, (signature.args, signature.return_type), {}, {})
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
