"""What is left out in turn, and where each such unit sits in a labelled result."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups as idata_groups
from pmcheck import results
from pmcheck.errors import PmcheckError, name_some
from pmcheck.latent.likelihood import Likelihood
from pmcheck.models.record import source_of


class Units:
    """The observations of a likelihood, or groups of them.

    A result keeps a place for every element of the observed variable, missing ones included.
    ``places`` gives each unit's flat position there, and ``group`` each observation's unit when
    whole groups are left out.
    """

    def __init__(self, model: pm.Model, target: Likelihood, groups: Any = None) -> None:
        self.name, self.discrete, self._source = target.name, target.discrete, source_of(model)
        shape, self.places = target.shape, np.arange(target.size)
        dims = model.named_vars_to_dims.get(target.name)
        if target.observed.places is not None:
            shape = target.observed.places.shape
            self.places = np.flatnonzero(target.observed.places >= 0)
        if self._source is not None and target.name == "y":
            shape, dims, self.places = (len(self._source.areas),), ("area",), self._source.counted
        if target.size < 2:
            raise PmcheckError(
                f"{target.name} has one value, so there is nothing to predict it from."
            )
        dims = [
            dim or f"{target.name}_dim_{k}" for k, dim in enumerate(dims or [None] * len(shape))
        ]
        self.coords = {
            dim: _labels(model.coords.get(dim) or range(n))
            for dim, n in zip(dims, shape, strict=True)
        }
        self.observed = target.y
        self.group: NDArray | None = None
        if groups is not None:
            self._gather(groups, shape)

    def _gather(self, groups: Any, shape: tuple[int, ...]) -> None:
        dims = list(self.coords)
        if isinstance(groups, str):
            if groups not in dims:
                raise PmcheckError(
                    f"groups={groups!r} is not a dimension of {self.name}, which has "
                    f"{name_some(dims)}. Name one, or give a label for each observation."
                )
            dim, labels = groups, self.coords[groups]
            codes = np.indices(shape)[dims.index(groups)].ravel()
        else:
            if np.shape(groups) != shape or pd.isna(np.asarray(groups)).any():
                raise PmcheckError(
                    f"groups must hold a label for each value of {self.name} (shape {shape}), with "
                    f"none missing. It has shape {np.shape(groups)}."
                )
            dim, (codes, labels) = "group", pd.factorize(np.ravel(groups))
        self.coords = {dim: _labels(labels)}
        self.places, self.group = np.unique(codes[self.places], return_inverse=True)
        self.observed = np.bincount(self.group, self.observed)

    def __len__(self) -> int:
        return len(self.places)

    def rescaling(self, restandardise: Any, target: Likelihood) -> NDArray | None:
        """Give the factor on all expected counts when each unit is left out (S&C, equation 11)."""
        if restandardise is False or restandardise is None:
            return None
        family = target.family
        if (
            self.group is not None
            or not family
            or family.kind != "poisson"
            or "psi" in family.graphs
        ):
            raise PmcheckError("restandardise applies to single counts with a Poisson likelihood.")
        if restandardise is True:
            if self._source is None:
                raise PmcheckError(
                    "pmcheck cannot tell which part of this model is the expected counts. Pass "
                    "them as restandardise=expected."
                )
            restandardise = self._source.areas.expected
        expected = np.asarray(restandardise, dtype=float)
        if (
            expected.shape != tuple(map(len, self.coords.values()))
            or not (expected.ravel()[self.places] > 0).all()
        ):
            raise PmcheckError(
                f"restandardise needs a positive expected count for each value of {self.name}."
            )
        expected = expected.ravel()[self.places]
        factor = (self.observed.sum() - self.observed) / (expected.sum() - expected)
        if not factor.all():
            raise PmcheckError(
                "One area has all the cases, so restandardising without it is impossible."
            )
        return factor

    def spread(self, values: NDArray) -> NDArray:
        """Put one value a unit in its place. Places without a unit get NaN, or False."""
        shape = tuple(map(len, self.coords.values()))
        whole = np.zeros(shape, bool) if values.dtype == bool else np.full(shape, np.nan)
        whole.flat[self.places] = values
        return whole

    def dataset(self, values: dict[str, NDArray], **attrs: Any) -> xr.Dataset:
        """Make a result group from arrays of one value a unit."""
        values = {"observed": self.observed, **values}
        variables = {name: (list(self.coords), self.spread(x)) for name, x in values.items()}
        attrs |= {
            "var_name": self.name,
            "held_out": "observation" if self.group is None else "group",
            "discrete": int(self.discrete),
            "format_version": idata_groups.FORMAT_VERSION,
        }
        return xr.Dataset(variables, self.coords, attrs)

    def _areas(self) -> xr.Dataset | None:
        if self._source is None or list(self.coords) != ["area"]:
            return None
        return xr.Dataset({"name": ("area", self._source.areas.names)})

    def names(self) -> list[str]:
        """Give what to call each unit."""
        everything = results.names(self.dataset({}), self._areas())
        return [everything[place] for place in self.places]

    def find(self, label: Any) -> int:
        """Give the unit that has an id or a name."""
        found = np.flatnonzero(
            self.places == results.locate(self.dataset({}), self._areas(), label)
        )
        if not len(found):
            raise PmcheckError(f"{label!r} has no observation, so there is none to leave out.")
        return int(found[0])


def _labels(values: Any) -> NDArray:
    """Give coordinates that NetCDF and Zarr both store: text as objects, not fixed-width."""
    return pd.Index(list(values), tupleize_cols=False).to_numpy()
