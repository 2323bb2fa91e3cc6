"""The validated table of areas that every model starts from."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmcheck.data import validate
from pmcheck.data.formats.cells import counted
from pmcheck.data.places import describe_components, describe_range, label_areas, label_cells
from pmcheck.errors import name_some


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Areas:
    """Counts, expected counts and neighbours of a set of areas, all in one order.

    It is validated when built and holds copies of its inputs, which it takes by position.
    `read_areas` builds one from files, joining by id; `dataclasses.replace` gives a changed copy.

    Parameters
    ----------
    ids : array_like
        Unique labels. Kept as int64 if all are integers without leading zeros, else as text.
    observed : array_like
        Whole numbers of cases, NaN where the count is missing or hidden.
    expected : array_like
        Expected cases. Zero marks an area with no information, which can have no cases.
    adjacency : array_like or sparse array
        Symmetric and binary, with an empty diagonal. Kept as a `scipy.sparse.csr_array`.
    names : array_like, optional
        What to call the areas in tables and messages. By default, the ids.
    covariates : pandas.DataFrame or mapping, optional
        Numeric columns, none of them constant or a linear function of the others.
    geometry : geopandas.GeoSeries, optional
        Outlines, for maps.
    population : array_like, optional
        People at risk, which the binomial model takes as its numbers of trials.
    suppressed : array_like of shape (areas, 2), optional
        The lowest and the highest value, both included, that each hidden count can have, and NaN
        in both columns for every other area. The highest may be infinite. The attribute always
        has this shape.
    periods : array_like, optional
        Labels of two or more periods, earliest first. `observed`, `expected` and `population`
        then have shape (areas, periods), and `suppressed` (areas, periods, 2). `covariates` has a
        row for each period of the first area, then of the second, and so on; rows that are given
        for areas alone are repeated. Years, months and dates are spaced as in the calendar, and
        other labels equally.

    Examples
    --------
    >>> Areas(ids=["a", "b"], observed=[3, 0], expected=[1.2, 1.8], adjacency=[[0, 1], [1, 0]])
    <Areas: 2 areas, 3 cases, 1 edge>
    """

    ids: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    adjacency: sparse.csr_array
    names: np.ndarray
    covariates: pd.DataFrame
    geometry: Any
    population: np.ndarray | None
    suppressed: np.ndarray
    periods: np.ndarray | None

    def __init__(
        self,
        ids: Any,
        observed: Any,
        expected: Any,
        adjacency: Any,
        names: Any = None,
        covariates: Any = None,
        geometry: Any = None,
        population: Any = None,
        suppressed: Any = None,
        periods: Any = None,
    ) -> None:
        ids = validate.checked_ids(ids)
        names = validate.checked_names(names, ids)
        periods = None if periods is None else validate.checked_periods(periods)
        area_labels = label_areas(ids, names)
        places = label_cells(area_labels, periods)
        observed = validate.checked_amounts("observed", observed, places, missing=True)
        expected = validate.checked_amounts("expected", expected, places)
        validate.check_counts(observed, expected, places)
        if population is not None:
            population = validate.checked_amounts("population", population, places)
        vars(self).update(
            ids=ids,
            observed=observed,
            expected=expected,
            adjacency=validate.checked_adjacency(adjacency, area_labels),
            names=names,
            covariates=validate.checked_covariates(covariates, places),
            geometry=None if geometry is None else validate.checked_geometry(geometry, len(ids)),
            population=population,
            suppressed=validate.checked_ranges(suppressed, observed, expected, places),
            periods=periods,
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        sizes = [(len(self), "area"), (np.nansum(self.observed), "case"), (self._edges, "edge")]
        if self.periods is not None:
            sizes.insert(1, (len(self.periods), "period"))
        return f"<Areas: {', '.join(counted(*size) for size in sizes)}>"

    def describe(self) -> str:
        """Say what was read: totals, edges, components, islands, and missing and hidden counts."""
        return "\n".join(f"{label:<16}{value}" for label, value in self._facts().items())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{label}</th><td style="text-align:left">{escape(value)}</td></tr>'
            for label, value in self._facts().items()
        )
        counts = {key: getattr(self, key) for key in ("ids", "names", "observed", "expected")}
        if self.periods is not None:
            counts = {
                "ids": self.ids.repeat(len(self.periods)),
                "names": self.names.repeat(len(self.periods)),
                "periods": np.tile(self.periods, len(self)),
                "observed": self.observed.ravel(),
                "expected": self.expected.ravel(),
            }
        table = pd.concat([pd.DataFrame(counts), self.covariates], axis=1)
        return f"<table>{rows}</table>{table.to_html(index=False, max_rows=6, escape=True)}"

    @property
    def _edges(self) -> int:
        return int(self.adjacency.nnz // 2)

    def _facts(self) -> dict[str, str]:
        places = label_areas(self.ids, self.names)

        def listed(mask: np.ndarray) -> str:
            labels = places if mask.ndim == 1 else label_cells(places, self.periods)
            return f"{mask.sum():,}: {name_some(labels[mask])}" if mask.any() else "0"

        degree = np.diff(self.adjacency.indptr)
        hidden = ~np.isnan(self.suppressed[..., 0])
        facts = {
            "Areas": f"{len(self):,}",
            **({} if self.periods is None else {"Periods": _describe_periods(self.periods)}),
            "Observed": f"{np.nansum(self.observed):,.0f}",
            "Expected": f"{self.expected[~np.isnan(self.observed)].sum():,.1f}",
            "Missing counts": listed(np.isnan(self.observed) & ~hidden),
            "Hidden counts": listed(hidden),
            "Hidden cases": describe_range(*self.suppressed[hidden].sum(axis=0)),
            "Zero expected": listed(self.expected == 0),
            "Covariates": ", ".join(self.covariates.columns) or "none",
            "Edges": f"{self._edges:,} ({degree.min()} to {degree.max()} neighbours an area)",
            "Islands": listed(degree == 0),
            "Components": describe_components(self.adjacency, places),
            "Outlines": "no" if self.geometry is None else "yes",
        }
        if np.isnan(self.observed).any():
            where = "in the areas with" if self.periods is None else "where there is"
            facts["Expected"] += f" {where} a count"
        if not hidden.any():
            del facts["Hidden counts"], facts["Hidden cases"]
        return facts


def _describe_periods(periods: np.ndarray) -> str:
    return f"{len(periods):,}: {periods[0]} to {periods[-1]}"
