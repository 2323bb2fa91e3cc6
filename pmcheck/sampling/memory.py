"""Refuses a run whose draws would not fit in memory."""

import numpy as np
import psutil
import pymc as pm

from pmcheck.errors import PmcheckError
from pmcheck.numerics.limits import memory_limit

# nutpie holds every draw, on both scales, and copies it on the way to xarray.
_COPIES = 2.5


def free_memory() -> int:
    """Give the bytes that this process may still take: the machine's, or a cap's if lower."""
    process = psutil.Process()
    room = [psutil.virtual_memory().available]
    used = process.memory_info()
    if hasattr(process, "rlimit"):
        for limit, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    if (cap := memory_limit()) is not None:
        room.append(cap - used.rss)
    return int(min(room))


def require_memory(model: pm.Model, iterations: int, held_once: bool = False) -> None:
    """Refuse, before compiling, a run that would keep too many iterations.

    ``held_once`` says that draws go straight to the result, and not by way of nutpie's store.
    """
    size = 0
    for variable in model.free_RVs + model.deterministics:
        dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        lengths = [
            length or len(model.coords.get(dim) or [0])
            for length, dim in zip(variable.type.shape, dims, strict=True)
        ]
        size += int(np.prod(lengths))
        if model.rvs_to_transforms.get(variable) is not None and not held_once:
            size += int(np.prod(lengths))
    need, free = np.dtype(float).itemsize * size * float(iterations), free_memory()
    if not held_once:
        need *= _COPIES
    if need > free:
        raise PmcheckError(
            f"Sampling would need about {need / 1e9:.1f} GB of memory ({iterations:,} iterations "
            f"of {size:,} numbers), and {free / 1e9:.1f} GB is free. Ask for fewer draws, tune or "
            "chains, or use a larger machine."
        )
