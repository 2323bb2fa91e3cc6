"""Samples a built-in model through the cache, and lays the result out as `pymc.sample` does."""

import time
from datetime import UTC, datetime
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from pmcheck import groups, progress
from pmcheck.compat import for_pymc
from pmcheck.graph.draws import Draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.models.record import source_of
from pmcheck.numerics.jit import slices
from pmcheck.sampling.compiled import quiet_backends
from pmcheck.sampling.density import Density, mask
from pmcheck.sampling.nuts import Settings

_JITTER = 1.0  # chains start within this of the centre, on the sampler's scale, as PyMC's do
_BLOCK = 2**19  # numbers taken back to the declared scale at a time


def is_plain(model: pm.Model) -> bool:
    """Say whether a model is built in, and has gained nothing that only `pymc.sample` handles."""
    if source_of(model) is None or model.discrete_value_vars:
        return False
    if any(start is not None for start in model.rvs_to_initial_values.values()):
        return False
    if not all(isinstance(variable.type, TensorType) for variable in model.named_vars.values()):
        return False
    return all(x.name in graph_of(model).named for x in model.free_RVs + model.deterministics)


def centre(model: pm.Model) -> Draws:
    """Give one draw of the values: each at the point of its prior from which PyMC would start."""
    graph = graph_of(model)
    values: Draws = {}
    for rv, value in graph.values.items():
        middle = support_point(graph.dists[rv])
        if rv in graph.zero_sum:
            middle = model.rvs_to_transforms[rv].forward(middle)
        values[value] = Program([middle], values)(values)[0].astype(float)
    return values


def whole_density(model: pm.Model, example: Draws) -> Density:
    """Give the density that the model's refits use, with nothing left out."""
    graph = graph_of(model)
    observed = graph.observed[0].rv
    term = graph.log_densities[observed].ravel()
    masked = mask(model, observed, term, Program([term], example)(example)[0].size)
    return Density(model, masked.terms, [masked.kept], example, masked.transforms)


def sample(model: pm.Model, settings: Settings, seed: Any, progressbar: bool) -> groups.Idata:
    """Sample a model that `is_plain`."""
    example = centre(model)
    density = whole_density(model, example)
    middles = []
    for rv, point in zip(density.points, density.forward(example | density.switches), strict=True):
        # A field that its transform has standardised is near zero, wherever the data put it.
        standardised = hasattr(model.rvs_to_transforms[rv], "keeping")
        middles.append(np.zeros(point.size) if standardised else point.ravel())
    middle = np.concatenate(middles)

    def start(seed: int) -> NDArray:
        return middle + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(middle))

    source = source_of(model)
    assert source is not None
    with progress.waiting(f"Compiling {source.spatial}, for this run and later ones", progressbar):
        nuts = density.compile()
    iterations = settings.chains * (settings.tune + settings.draws)
    began = time.perf_counter()
    bar = progress.bar(f"Sampling {source.spatial}", iterations, progressbar)
    with quiet_backends(), bar as advance:
        chains = nuts.run(density.switches, start, seed, settings, advance=advance)
    timing = {"sampling_time": time.perf_counter() - began, "tuning_steps": settings.tune}

    posterior = _declared(model, density, example, chains.points)
    new = {
        "posterior": _dataset(model, posterior, nutpie, settings).assign_attrs(timing),
        "sample_stats": _dataset(model, chains.statistics, nutpie, settings, {}),
    }
    for name, arrays in for_pymc.model_data(model).items():
        new[name] = _dataset(model, arrays, pm)
    return groups.build(new)


def _declared(
    model: pm.Model, density: Density, example: Draws, points: list[NDArray]
) -> dict[str, NDArray]:
    """Turn (chain, draw, ...) arrays of points into the named variables, in the same memory."""
    named = graph_of(model).named
    program = Program(list(named.values()), example)
    chains, draws = points[0].shape[:2]
    rows = {
        point: array.reshape(chains * draws, *array.shape[2:])
        for point, array in zip(density.points.values(), points, strict=True)
    }
    spare: dict[str, Variable] = {rv.name: point for rv, point in density.points.items()}
    results = {}
    for name, first in zip(named, program(example), strict=True):
        shape = (chains * draws, *first.shape[1:])
        if name in spare and rows[spare[name]].shape == shape:
            results[name] = rows[spare[name]]
        else:
            results[name] = np.empty(shape)
    for block in slices(chains * draws, _BLOCK // sum(array[0].size for array in rows.values())):
        given = {point: array[block].copy() for point, array in rows.items()}
        values = dict(zip(density.values, density.backward(given | density.switches), strict=True))
        for name, array in zip(named, program(values), strict=True):
            results[name][block] = array
    return {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in results.items()}


def _dataset(
    model: pm.Model,
    arrays: dict[str, NDArray],
    library: Any,
    settings: Settings | None = None,
    dims_by_name: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Label arrays with the model's dims. With ``settings``, they start with (chain, draw)."""
    if dims_by_name is None:
        dims_by_name = model.named_vars_to_dims
    leading = [] if settings is None else ["chain", "draw"]
    variables = {}
    for name, array in arrays.items():
        dims = dims_by_name.get(name) or [None] * (np.ndim(array) - len(leading))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
        variables[name] = [*leading, *dims], array if leading else np.array(array)
    dataset = xr.Dataset(variables)
    for dim, length in dataset.sizes.items():
        labels = model.coords.get(dim)
        dataset.coords[dim] = np.arange(length) if labels is None else pd.Index(labels).to_numpy()
    return dataset.assign_attrs(
        created_at=datetime.now(UTC).isoformat(),
        inference_library=library.__name__,
        inference_library_version=library.__version__,
        **({"sample_dims": leading} if leading else {}),
    )
