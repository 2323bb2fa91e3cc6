"""Reads posterior draws a chunk at a time, having checked that they belong to the model."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups
from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws, evenly_spaced, in_chunks, take_draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program, constant_value
from pmcheck.numerics.jit import slices

_REFERENCE_DRAWS = 24  # a model's structure is found on this many, spread over all chains
_READ_ELEMENTS = 2**22  # read from a lazily opened file at a time: 32 MB
_DATA_TOLERANCE = 1e-6  # data may have been stored in single precision
_DETERMINISTIC_TOLERANCE = 1e-3  # and computed in it too


def _foreign(cause: str) -> NoReturn:
    raise PmcheckError(
        f"idata does not belong to this model: {cause}. Pass the model that was sampled, with "
        "the data it had then, or sample this one."
    )


def _same(a: NDArray, b: NDArray, tolerance: float = _DATA_TOLERANCE) -> bool:
    if a.size != b.size:
        return False
    scale = np.abs(a[np.isfinite(a)], dtype=float).max(initial=0)
    return np.allclose(a.ravel(), b.ravel(), tolerance, tolerance * scale * 1e-3, equal_nan=True)


class Posterior:
    """The draws of a model's free variables. Chains lie end to end."""

    def __init__(self, idata: groups.Idata, model: pm.Model) -> None:
        self.graph, self._model = graph_of(model), model
        self.group = groups.require(idata, "posterior", "Sample the model first.")
        if not (self.group.sizes.get("chain") and self.group.sizes.get("draw")):
            raise PmcheckError(
                "The posterior needs draws along the dimensions chain and draw. To keep one "
                "chain, select it with a list: idata.sel(chain=[0])."
            )
        self.chains, self.draws = self.group.sizes["chain"], self.group.sizes["draw"]
        self.total = self.chains * self.draws
        if missing := [rv.name for rv in self.graph.free if rv.name not in self.group]:
            _foreign(f"its posterior lacks {name_some(missing)}")
        self._arrays = {rv: self._aligned(rv.name) for rv in self.graph.free}
        self._compare_data(idata)
        picks = evenly_spaced(self.total, _REFERENCE_DRAWS)
        self.reference = self.take(picks)
        self._compare_deterministics(picks[:2])

    def _aligned(self, name: str) -> xr.Variable:
        """Give a variable with its dimensions in the model's order, and check its labels."""
        array, variable = self.group[name], self._model[name]
        dims = self._model.named_vars_to_dims.get(name) or ()
        own = [dim for dim in array.dims if dim not in ("chain", "draw")]
        if len(own) != variable.ndim or array.ndim != len(own) + 2:
            _foreign(f"{name} has dimensions {array.dims}, and the model gives it {variable.ndim}")
        order = dims if set(dims) == set(own) else own
        for dim, length in zip(order, variable.type.shape, strict=True):
            labels = self._model.coords.get(dim)
            length = length if labels is None else len(labels)
            if length not in (None, array.sizes[dim]):
                _foreign(f"{name} has {array.sizes[dim]} values along {dim}, not {length}")
            if labels is not None and dim in array.coords:
                ours, theirs = pd.Index(labels), array.indexes[dim]
                if not ours.equals(theirs) and list(map(str, ours)) != list(map(str, theirs)):
                    _foreign(f"the labels of {dim!r} differ, or come in another order")
        return array.variable.transpose("chain", "draw", *order)

    def _compare_data(self, idata: groups.Idata) -> None:
        current = {observed.rv.name: observed.data for observed in self.graph.observed}
        current |= {variable.name: variable for variable in self._model.data_vars}
        for group in ("observed_data", "constant_data"):
            for name, stored in (groups.get(idata, group) or {}).items():
                if name not in current and name not in self._model.named_vars:
                    _foreign(f"it has {name} in its {group}, and the model does not")
                if name in current:
                    ours = constant_value(current[name])
                    if ours.shape == stored.shape[::-1] and stored.dims[::-1] == tuple(
                        self._model.named_vars_to_dims.get(name, ())
                    ):
                        stored = stored.T
                    if not _same(ours, stored.values):
                        _foreign(f"{name} in its {group} has other values, or another order")

    def _compare_deterministics(self, picks: NDArray) -> None:
        """Catch other data that the model holds as plain arrays, where a Deterministic shows it."""
        for variable in self._model.deterministics:
            graph = self.graph.named.get(variable.name)
            if variable.name in self.group and graph is not None:
                stored = self._points(self._aligned(variable.name), picks)
                draws = take_draws(self.reference, slice(len(picks)))
                ours = Program([graph], draws)(draws)[0]
                if not _same(
                    np.broadcast_to(ours, (len(stored), *ours.shape[1:])),
                    stored,
                    _DETERMINISTIC_TOLERANCE,
                ):
                    _foreign(f"the model computes another {variable.name} from the same draws")

    def _points(self, array: xr.Variable, picks: NDArray) -> NDArray:
        return np.stack([array[divmod(int(pick), self.draws)].values for pick in picks])

    def take(self, picks: NDArray) -> Draws:
        """Read a few draws."""
        return self.graph.convert(
            {rv: self._points(array, picks) for rv, array in self._arrays.items()}
        )

    def chunks(self, width: int = 1) -> Iterator[tuple[slice, Draws]]:
        """Read all draws in order, in chunks sized for ``width`` numbers a draw."""
        size = sum(value[0].size for value in self.reference.values())
        for chain in range(self.chains):
            # A lazily opened file is read in larger slabs than are worked on.
            for slab in slices(self.draws, _READ_ELEMENTS // max(size, 1)):
                read = self.graph.convert(
                    {rv: x[chain, slab].values for rv, x in self._arrays.items()}
                )
                start = chain * self.draws + slab.start
                for rows, draws in in_chunks(read, max(width, size), slab.stop - slab.start):
                    yield slice(start + rows.start, start + rows.stop), draws
