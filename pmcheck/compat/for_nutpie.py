"""Runs nutpie on C functions of our own, which its public interface does not allow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pyarrow
from numpy.typing import NDArray
from nutpie.compile_pymc import CompiledPyMCModel

from pmcheck.compat.for_numba import Callback
from pmcheck.groups import legacy


def exact_normal_option() -> dict[str, bool]:
    """Give nutpie's setting for steps that are exact on a standard normal, if it has one."""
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
    arrays: Any = None,
    **settings: Any,
) -> Any:
    """Start one nutpie chain in the background, on C functions that each come with a table.

    nutpie calls ``recorder`` once for each draw, warm-up included, and stores one number from it.
    The chain keeps ``arrays``, to which the tables point, alive for as long as it runs.
    Pass what the result's ``wait`` gives to `chain_statistics`.
    """

    class Model(CompiledPyMCModel):
        def __init__(self) -> None:
            pass

        def _make_model(self, _: Any) -> Any:
            lib, alive = nutpie._lib, (density, recorder, arrays)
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
    table = pyarrow.record_batch(trace.get_arrow_trace()[1][0])
    statistics = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in ("chain", "draw") or pyarrow.types.is_nested(column.type):
            continue
        if pyarrow.types.is_integer(column.type):
            column = column.fill_null(0)
        statistics[name] = column.to_numpy(zero_copy_only=False)
    return statistics


def sampler_options(sampler: str, cores: int) -> dict[str, Any]:
    """Give what `pm.sample` needs to run a NUTS sampler on some cores, and keep no warm-up."""
    options: dict[str, Any] = {"nuts_sampler": sampler}
    if legacy() and sampler == "nutpie":
        options["nuts_sampler_kwargs"] = {"save_warmup": False, "cores": cores}
    return options
