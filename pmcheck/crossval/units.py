"""Where each unit sits in a labelled result, and what it is called."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups as idata_groups
from pmcheck import results
from pmcheck.crossval.fit import Fit
from pmcheck.crossval.heldout import GroupTotals, HeldOut, Restandardised
from pmcheck.crossval.neighbours import buffers, refuse_whole_map, require_buffer
from pmcheck.errors import PmcheckError, name_some
from pmcheck.labels import in_order
from pmcheck.likelihood.families.poisson import Poisson
from pmcheck.likelihood.observed import Likelihood
from pmcheck.models.record import source_of
from pmcheck.numerics.quantiles import LEVELS


class Units:
    """The observations of a likelihood, or groups of them.

    A result has room for every element of the observed variable, missing ones included.
    ``positions`` gives each unit's flat position there. ``held_out`` says what leaving it out
    means, as the arguments ``groups`` and ``restandardise`` of `compute_pvalues` ask.
    """

    def __init__(
        self, model: pm.Model, target: Likelihood, groups: Any = None, restandardise: Any = False
    ) -> None:
        if target.size < 2:
            raise PmcheckError(
                f"{target.name} has one value, so there is nothing to predict it from."
            )
        self.name, self._source = target.name, source_of(model)
        self.discrete = target.family.discrete
        shape, self.positions = target.shape, np.arange(target.size)
        dims = model.named_vars_to_dims.get(target.name)
        if target.observed.positions is not None:
            shape = target.observed.positions.shape
            self.positions = np.flatnonzero(target.observed.positions >= 0)
        if self._source is not None and target.name == "y":
            shape = self._source.areas.observed.shape
            dims = ("area", "period")[: len(shape)]
            self.positions = self._source.counted
        self.coords = {}
        self._axes: dict[str, list[Any]] = {}  # the labels that the user gave, if any
        for axis, (dim, length) in enumerate(zip(dims or [None] * len(shape), shape, strict=True)):
            given, dim = model.coords.get(dim), dim or f"{target.name}_dim_{axis}"
            self.coords[dim] = _labels(given or range(length))
            self._axes[dim] = [given] if given else []
        if (areas := self._areas()) is not None:
            self._axes["area"].append(areas["name"].values)

        self.held_out = HeldOut(np.arange(target.size))
        self.ranges = target.family.ranges
        self.observed = np.where(self.hidden, np.nan, target.y)
        if groups is not None:
            if np.isnan(target.y).any():
                self._refuse_hidden("groups= predicts each group's total", "groups=")
            self.held_out = self._grouped(groups)
            self.observed = self.held_out.by_unit(target.y)
            self.ranges = np.full((len(self), 2), np.nan)
        if restandardise is not False and restandardise is not None:
            if self.hidden.any():
                self._refuse_hidden("restandardise= needs the total of all counts", "it")
            self.held_out = self._restandardised(restandardise, target)

    @property
    def hidden(self) -> NDArray:
        """Mark the (units,) that are known only to lie in their (units, 2) ``ranges``."""
        return ~np.isnan(self.ranges[:, 0])

    def _refuse_hidden(self, need: str, option: str) -> NoReturn:
        names = np.array(self.names())[self.hidden]
        raise PmcheckError(
            f"{need}, which is unknown where counts are hidden, as in {name_some(names, 3)}. "
            f"Leave {option} out, or fit data in which no count is hidden."
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Give the shape of a result."""
        return tuple(map(len, self.coords.values()))

    def in_order(self, values: Any, argument: str) -> NDArray:
        """Give an argument that has a value for each observation, in the result's shape."""
        return in_order(values, self._axes, self.shape, argument)

    def pairs_in_order(self, values: Any, argument: str) -> Any:
        """Give a matrix that has a row and a column for each observation."""
        size, labels = int(np.prod(self.shape)), next(iter(self._axes.values()))
        if len(self._axes) > 1:
            labels = [results.ids(self.dataset({}))] if all(self._axes.values()) else []
        return in_order(values, {"row": labels, "column": labels}, (size, size), argument)

    def _grouped(self, groups: Any) -> GroupTotals:
        """Make the groups the units."""
        dims, shape = list(self.coords), self.shape
        if isinstance(groups, str):
            if groups not in dims:
                raise PmcheckError(
                    f"groups={groups!r} is not a dimension of {self.name}, which has "
                    f"{name_some(dims)}. Name one, or give a label for each observation."
                )
            dim, labels = groups, self.coords[groups]
            codes = np.indices(shape)[dims.index(groups)].ravel()
        else:
            groups = self.in_order(groups, "groups").ravel()
            if any(isinstance(label, list | set | np.ndarray) for label in groups):
                raise PmcheckError("groups holds lists. Each observation takes one label.")
            if pd.isna(groups).any():
                raise PmcheckError(f"groups lacks a label for some values of {self.name}.")
            dim, (codes, labels) = "group", pd.factorize(groups)
        self.coords = {dim: _labels(labels)}
        self.positions, unit_of = np.unique(codes[self.positions], return_inverse=True)
        return GroupTotals(unit_of)

    def _restandardised(self, expected: Any, target: Likelihood) -> Restandardised:
        """Check the expected counts. True stands for those of a built-in model."""
        if isinstance(self.held_out, GroupTotals) or not isinstance(target.family, Poisson):
            raise PmcheckError("restandardise applies to single counts with a Poisson likelihood.")
        if expected is True:
            if self._source is None:
                raise PmcheckError(
                    "pmcheck cannot tell which part of this model is the expected counts. Pass "
                    "them as restandardise=expected."
                )
            expected = self._source.areas.expected
        expected = self.in_order(expected, "restandardise").astype(float)
        if not (expected.ravel()[self.positions] > 0).all():
            raise PmcheckError(
                f"restandardise needs a positive expected count for each value of {self.name}."
            )
        return Restandardised(target, expected.ravel()[self.positions])

    def add_buffer(self, fit: Fit, order: int) -> None:
        """Leave out each unit's neighbours too, as the argument ``buffer`` asks."""
        require_buffer(order)
        if not order:
            return
        if self.held_out.restandardised:
            raise PmcheckError("restandardise= cannot be used with buffer=. Leave one of them out.")
        self.held_out = self.held_out.with_buffer(int(order), buffers(fit, order))
        left_out = self.held_out.over_left_out(np.ones(fit.joint.target.size))
        refuse_whole_map(order, np.array(self.names())[left_out == fit.joint.target.size])

    def __len__(self) -> int:
        return len(self.positions)

    def laid_out(self, values: NDArray) -> NDArray:
        """Put each unit's value, or row, in its place. Other places get NaN, False or ""."""
        blank = {"b": False, "O": ""}.get(values.dtype.kind, np.nan)
        dtype = values.dtype if values.dtype.kind in "bOf" else float
        whole = np.full((int(np.prod(self.shape)), *values.shape[1:]), blank, dtype)
        whole[self.positions] = values
        return whole.reshape(self.shape + values.shape[1:])

    def dataset(self, values: dict[str, NDArray], **attrs: Any) -> xr.Dataset:
        """Make a result group from arrays of (units,), or (units, levels) for the quantiles."""
        values = {"observed": self.observed, **values}
        if self.hidden.any():
            values |= dict(zip(results.RANGE_ENDS, self.ranges.T, strict=True))
        variables, coords = {}, dict(self.coords)
        for name, array in values.items():
            dims = list(self.coords)
            if array.ndim == 2:
                dims.append(results.LEVEL)
                coords[results.LEVEL] = LEVELS
            variables[name] = dims, self.laid_out(array)
        attrs |= {
            "var_name": self.name,
            "held_out": self.held_out.kind,
            "buffer": self.held_out.buffer,
            "discrete": int(self.discrete),
            "format_version": idata_groups.FORMAT_VERSION,
        }
        return xr.Dataset(variables, coords, attrs)

    def _areas(self) -> xr.Dataset | None:
        if self._source is None or list(self.coords) not in (["area"], ["area", "period"]):
            return None
        return xr.Dataset({"name": ("area", self._source.areas.names)})

    @property
    def periods(self) -> int:
        """Count the periods of a built-in model's units. Any others have one."""
        return len(self.coords["period"]) if self._areas() and "period" in self.coords else 1

    def area_names(self) -> NDArray:
        """Give the names of a built-in model's areas."""
        assert self._source is not None
        return self._source.areas.names

    def all_names(self) -> list[str]:
        """Give what to call each place of a result, in flat order."""
        return results.names(self.dataset({}), self._areas())

    def names(self) -> list[str]:
        """Give what to call each unit."""
        everything = self.all_names()
        return [everything[position] for position in self.positions]

    def find(self, label: Any) -> int:
        """Give the unit that has an id or a name."""
        found = np.flatnonzero(
            self.positions == results.locate(self.dataset({}), self._areas(), label)
        )
        if not len(found):
            raise PmcheckError(f"{label!r} has no observation, so there is none to leave out.")
        return int(found[0])


def _labels(values: Any) -> NDArray:
    """Give coordinates that NetCDF and Zarr both store: text as objects, not fixed-width."""
    return pd.Index(list(values), tupleize_cols=False).to_numpy()
