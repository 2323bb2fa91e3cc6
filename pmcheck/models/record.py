"""The ``areas`` group: what a result needs of the map, so that it stands alone on disk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pmcheck import groups
from pmcheck.data.areas import Areas
from pmcheck.errors import name_some
from pmcheck.models.car import edge_list, symmetric
from pmcheck.numerics.jit import slices
from pmcheck.results import RANGE_ENDS, ranges_of

# A sampler's stored log density holds the Jacobian of the transforms. Raise this number whenever
# those of the built-in models change, so that older fits are not held to the new ones.
TRANSFORMS = 2


@dataclass(frozen=True, eq=False)
class Source:
    """What a built-in model was made from."""

    areas: Areas
    spatial: str
    likelihood: str
    priors: str  # "default", "stern_cressie" or "custom"
    counted: NDArray  # each observation's flat position in the areas' counts
    interaction: str | None = None  # only with periods

    def relative_risk(self, s: NDArray) -> NDArray:
        """Give each area's risk over its expected risk. The last axes are those of the counts."""
        if self.likelihood != "binomial" or self.areas.population is None:
            return np.exp(s)
        with np.errstate(all="ignore"):
            base = self.areas.expected / self.areas.population
        # An area with no trials, or none expected to be cases, has no rate. It takes the map's.
        overall = np.average(
            base.flat[self.counted], weights=self.areas.population.flat[self.counted]
        )
        base = np.where((base > 0) & (base < 1), base, overall)
        return special.expit(s + special.logit(base)) / base


def attach(model: Any, source: Source) -> None:
    """Let a model remember its source."""
    model._pmcheck_source = source
    model._pmcheck_factors = {factor.name for factor in model.basic_RVs + model.potentials}


def source_of(model: Any) -> Source | None:
    """Give the source of a built-in model, and None for any other."""
    return getattr(model, "_pmcheck_source", None)


def describe(
    model: Any, posterior: xr.Dataset, same_transforms: bool = True
) -> dict[str, xr.Dataset]:
    """Make the ``areas`` group of a built-in model's fit. Other models have none."""
    source = source_of(model)
    if source is None:
        return {}
    areas = source.areas
    dims = ("area", "period")[: areas.observed.ndim]
    group = xr.Dataset(
        {
            "name": ("area", areas.names.astype(object)),
            "observed": (dims, areas.observed.copy()),
            "expected": (dims, areas.expected.copy()),
            "edges": (("edge", "end"), np.column_stack(edge_list(areas.adjacency))),
        },
        {"area": _storable(areas.ids)},
        {
            "spatial": source.spatial,
            "likelihood": source.likelihood,
            "priors": source.priors,
            "format_version": groups.FORMAT_VERSION,
        },
    )
    if areas.periods is not None:
        group.coords["period"] = _storable(areas.periods)
        group.attrs["interaction"] = source.interaction
    if same_transforms:
        group.attrs["transforms"] = TRANSFORMS
    factors = [factor.name for factor in model.basic_RVs + model.potentials]
    if added := [name for name in factors if name not in model._pmcheck_factors]:
        group.attrs["extended"] = name_some(added)
    if "s" in posterior:
        group["relative_risk"] = dims, _mean_risk(source, posterior["s"])
    if len(areas.covariates.columns):
        design = areas.covariates.to_numpy(float, copy=True)
        group["covariates"] = (*dims, "covariate"), design.reshape(*areas.observed.shape, -1)
        group.coords["covariate"] = np.array(areas.covariates.columns, dtype=object)
    if areas.population is not None:
        group["population"] = dims, areas.population.copy()
    if not np.isnan(areas.suppressed).all():
        for end, name in enumerate(RANGE_ENDS):
            group[name] = dims, areas.suppressed[..., end].copy()
    if areas.geometry is not None:
        add_outlines(group, areas.geometry)
    return {"areas": group}


def _storable(labels: NDArray) -> NDArray:
    """Give labels that NetCDF and Zarr both store: text as objects, not fixed-width."""
    return np.array(labels, dtype=None if labels.dtype.kind == "i" else object)


def _mean_risk(source: Source, s: xr.DataArray) -> NDArray:
    """Give the posterior mean of each area's relative risk."""
    total = np.zeros(source.areas.observed.shape)
    for rows in slices(s.sizes["draw"], 2**19 // (total.size * s.sizes["chain"])):
        values = s.isel(draw=rows).transpose("chain", "draw", ...).to_numpy()
        total += source.relative_risk(values).sum(axis=(0, 1))
    return total / (s.sizes["chain"] * s.sizes["draw"])


def add_outlines(group: xr.Dataset, geometry: Any) -> None:
    """Store polygons as plain rings, holes wound the other way, so that plots need no extra."""
    import shapely

    parts, area_of_part = shapely.get_parts(
        shapely.normalize(np.array(geometry)), return_index=True
    )
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    if len(rings):
        group["outline"] = ("vertex", "axis"), shapely.get_coordinates(rings)
        group["ring_length"] = "ring", shapely.get_num_coordinates(rings)
        group["ring_area"] = "ring", area_of_part[part_of_ring]
        group.attrs["geographic"] = int(geometry.crs is not None and geometry.crs.is_geographic)


def can_be_rebuilt(record: xr.Dataset | None) -> bool:
    """Say whether a group ``areas`` holds all that is needed to declare its model again."""
    if record is None:
        return False
    return record.attrs["priors"] != "custom" and not record.attrs.get("extended")


def areas_from(group: xr.Dataset) -> Areas:
    """Read the areas back, without their outlines."""
    first, second = group["edges"].to_numpy().T
    covariates = None
    if "covariates" in group:
        design = group["covariates"].values.reshape(group["observed"].size, -1)
        covariates = pd.DataFrame(design, columns=group["covariate"].values)
    return Areas(
        ids=group["area"].values,
        names=group["name"].values,
        observed=group["observed"].values,
        expected=group["expected"].values,
        adjacency=symmetric(first, second, 1.0, group.sizes["area"]),
        covariates=covariates,
        population=group["population"].values if "population" in group else None,
        suppressed=ranges_of(group).reshape(*group["observed"].shape, 2),
        periods=group["period"].values if "period" in group.dims else None,
    )
