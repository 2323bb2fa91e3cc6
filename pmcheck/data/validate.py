"""Checks each argument of `Areas`, and gives a copy of it in the form that is kept."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmcheck.data.formats.cells import as_text, counted
from pmcheck.data.formats.files import MAX_AREAS
from pmcheck.data.ids import as_ids, require_unique
from pmcheck.data.periods import as_periods, require_succession
from pmcheck.data.places import refuse_areas
from pmcheck.errors import PmcheckError, name_some

MAX_COUNT = 2**53  # Above this, a float does not hold every whole number.


def _one_each(what: str, values: Any, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array: np.ndarray = np.array(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise PmcheckError(f"{what} must hold one number for each area ({error}).") from error
    if array.shape != shape and len(shape) == 1:
        raise PmcheckError(
            f"{what} has shape {array.shape}, but there are {shape[0]} ids. Give one value an area"
            f"{', or label the columns with periods=' if array.ndim == 2 else ''}."
        )
    if array.shape != shape:
        raise PmcheckError(
            f"{what} has shape {array.shape}, but there are {shape[0]} ids and {shape[1]} periods. "
            "Give a row for each area and a column for each period."
        )
    return array


def checked_ids(values: Any) -> np.ndarray:
    """Give the ids, which are unique and not blank."""
    if np.ndim(values) != 1 or not 0 < len(values) <= MAX_AREAS:
        raise PmcheckError(
            f"ids has shape {np.shape(values)}. Give a list of 1 to {MAX_AREAS:,} labels."
        )
    ids = as_ids(values)
    blank = np.flatnonzero(ids.astype(str) == "")
    if blank.size:
        raise PmcheckError(f"ids is blank at position {name_some(blank)}. Give every area an id.")
    require_unique(ids, "ids")
    return ids


def checked_periods(values: Any) -> np.ndarray:
    """Give the labels of two or more periods that follow one another."""
    if np.ndim(values) != 1 or len(values) < 2:
        raise PmcheckError(
            f"periods has shape {np.shape(values)}. Give a list of two or more labels, or leave it "
            "out for counts of one period."
        )
    periods = as_periods(values)
    if "" in periods.tolist() or len(np.unique(periods)) < len(periods):
        raise PmcheckError(
            f"periods has a blank or a repeated label: {name_some(map(repr, periods.tolist()))}. "
            "Give each period one of its own."
        )
    require_succession(periods, "periods", "Keep periods that follow one another.")
    return periods


def checked_names(values: Any, ids: np.ndarray) -> np.ndarray:
    """Give each name as text, or the id where it is blank."""
    names = ids if values is None else _one_each("names", values, ids.shape, object)
    pairs = zip(names.tolist(), ids.tolist(), strict=True)
    return np.array([as_text(name) or str(i) for name, i in pairs])


def checked_amounts(
    what: str, values: Any, places: np.ndarray, missing: bool = False
) -> np.ndarray:
    """Give finite numbers that are not negative. With ``missing``, NaN is allowed too."""
    amounts = _one_each(what, values, places.shape, float)
    unusable = np.isinf(amounts) if missing else ~np.isfinite(amounts)
    refuse_areas(unusable, places, f"{what} is missing or infinite", "Give a finite number.")
    remedy = "Correct it, or leave it blank if it is a code for a missing value."
    refuse_areas(amounts < 0, places, f"{what} is negative", remedy)
    return amounts


def check_counts(observed: np.ndarray, expected: np.ndarray, places: np.ndarray) -> None:
    """Refuse counts that are not whole, or that no relative risk could explain."""
    refuse_areas(observed > MAX_COUNT, places, "observed is too large for a count", "Correct it.")
    fractional = observed % 1 > 0
    if fractional.any():
        refuse_areas(
            fractional,
            places,
            f"observed is fractional (the first is {observed[fractional][0]})",
            "The models are for whole numbers of cases: give counts, not rates or shares of cases.",
        )
    refuse_areas(
        (expected == 0) & (observed > 0),
        places,
        "There are cases but zero expected cases",
        "No relative risk can explain that: correct the expected count or the population, or "
        "leave the count blank.",
    )


def checked_ranges(
    values: Any, observed: np.ndarray, expected: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Give the ranges of the hidden counts as floats, with a last axis of 2; NaN for others."""
    shape = (*places.shape, 2)
    if values is None:
        return np.full(shape, np.nan)
    form = "Give a row (low, high) for each area, with NaN in both where the count is not hidden."
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        ranges = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise PmcheckError(f"suppressed must hold numbers ({error}). {form}") from error
    if ranges.shape != shape:
        raise PmcheckError(f"suppressed has shape {ranges.shape}, not {shape}. {form}")
    low, high = ranges[..., 0], ranges[..., 1]
    hidden = ~np.isnan(low)
    refuse_areas(hidden == np.isnan(high), places, "suppressed has only one end", form)
    usable = (ranges == np.floor(ranges)).all(axis=-1) & (low >= 0) & (low <= high)
    refuse_areas(
        hidden & ~(usable & (low <= MAX_COUNT)),
        places,
        "suppressed is not a range of counts",
        "Give whole numbers with 0 <= low <= high. Only high may be infinite.",
    )
    refuse_areas(
        hidden & ~np.isnan(observed),
        places,
        "There is both a count and a suppressed range",
        "Set observed to NaN where the count is hidden, or suppressed to NaN where it is known.",
    )
    refuse_areas(
        (expected == 0) & (low > 0),
        places,
        "There are hidden cases but zero expected cases",
        "No relative risk can explain that: correct the expected count, the population or the "
        "range.",
    )
    return ranges


def checked_adjacency(values: Any, places: np.ndarray) -> sparse.csr_array:
    """Give a symmetric binary matrix with an empty diagonal."""
    size = len(places)
    try:
        matrix = sparse.csr_array(values, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise PmcheckError(
            f"adjacency must be a {size} x {size} matrix. read_areas takes other forms."
        ) from error
    if matrix.shape != (size, size):
        raise PmcheckError(f"adjacency has shape {matrix.shape}, but there are {size} ids.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for cause, faults, remedy in (
        ("holds values other than 0 and 1", matrix != (matrix != 0), "Make it binary."),
        ("links an area to itself", sparse.diags_array(matrix.diagonal()), "Empty the diagonal."),
        ("is not symmetric", matrix != matrix.T, "Give every link in both directions."),
    ):
        bad = np.isin(np.arange(size), faults.nonzero()[0])
        refuse_areas(bad, places, f"adjacency {cause}", remedy)
    return matrix


def checked_covariates(values: Any, places: np.ndarray) -> pd.DataFrame:
    """Give a row of finite covariates for each place, of which none is redundant."""
    try:
        given = pd.DataFrame(values)
    except (TypeError, ValueError) as error:
        raise PmcheckError(f"covariates must be a DataFrame or a dict ({error}).") from error
    if places.ndim == 2 and given.shape[1] and len(given) != places.size:
        if len(given) != len(places):
            raise PmcheckError(
                f"covariates has {counted(len(given), 'row')}. Give one for each of the "
                f"{len(places):,} areas, or {places.size:,}: one for each area and period."
            )
        given = given.iloc[np.arange(len(places)).repeat(places.shape[1])]
    columns = {
        str(name): _one_each(f"The covariate {name!r}", column, (places.size,), float)
        for name, column in given.items()
    }
    if len(columns) < given.shape[1]:
        raise PmcheckError(f"Covariates share a name: {name_some(given.columns)}. Give each once.")
    for name, column in columns.items():
        cause = f"The covariate {name!r} is missing or infinite"
        refuse_areas(~np.isfinite(column), places, cause, "Fill it in, or leave those areas out.")
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise PmcheckError(
                f"The covariate {name!r} is constant ({column[0]:g}), so its effect cannot be "
                "told from the intercept. Leave it out."
            )
    frame = pd.DataFrame(columns, index=pd.RangeIndex(places.size))
    _check_independent(frame)
    return frame


def _check_independent(frame: pd.DataFrame) -> None:
    """Refuse the first covariate that the intercept and the earlier covariates determine."""
    design = frame.to_numpy(dtype=float)
    design = design / np.abs(design).max(axis=0)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    for k in range(1, design.shape[1]):
        slopes = np.linalg.lstsq(design[:, :k], design[:, k])[0]
        if np.std(design[:, k] - design[:, :k] @ slopes) < 1e-6:
            others = name_some(map(repr, frame.columns[:k][np.abs(slopes) > 1e-6]))
            raise PmcheckError(
                f"The covariate {frame.columns[k]!r} is collinear with {others}, so their "
                "effects cannot be told apart. Leave one of them out."
            )


def checked_geometry(values: Any, size: int) -> Any:
    """Give a copy of the outlines, indexed by position."""
    if getattr(getattr(values, "dtype", None), "name", None) != "geometry" or len(values) != size:
        raise PmcheckError(
            f"geometry must be a GeoSeries of {size} outlines. read_areas takes other forms."
        )
    import geopandas

    return geopandas.GeoSeries(values).reset_index(drop=True).copy()
