"""Covariates from the columns of a table, with indicators for text."""

from collections import Counter

import numpy as np
import pandas as pd

from pmcheck.data.columns import NumberReader, is_text
from pmcheck.data.formats.cells import as_text, fold, is_missing
from pmcheck.errors import PmcheckError, name_some


def read_covariates(
    numbers: NumberReader, names: list[str]
) -> dict[str, np.ndarray | pd.Categorical]:
    """Read each named column, with a value for each row."""
    twice = [name for name, count in Counter(map(fold, names)).items() if count > 1]
    if twice:
        raise PmcheckError(f"covariates lists {name_some(twice)} twice. Give each once.")
    return {name: _read_covariate(numbers, name) for name in names}


def _read_covariate(numbers: NumberReader, name: str) -> np.ndarray | pd.Categorical:
    """Read a column as numbers or as categories, with NaN where it is missing."""
    column = numbers.table.column(name, "covariates")
    if column.dtype.kind in "mM" or column.dtype.name == "geometry":
        raise PmcheckError(f"The covariate {name!r} is of type {column.dtype}. Make it a number.")
    if column.dtype.kind in "iuf" or not is_text(column):
        return numbers.read(name, "covariates")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    # "None" is a usual level, as in none, some and much.
    texts = [as_text(cell) for cell in column]
    levels = sorted(text for text in set(texts) if fold(text) == "none" or not is_missing(text))
    spelling = {fold(level): level for level in reversed(levels)}
    categories = [spelling[key] for key in sorted(spelling)]
    return pd.Categorical([spelling.get(fold(text)) for text in texts], categories)


def design_matrix(covariates: dict[str, np.ndarray | pd.Categorical], size: int) -> pd.DataFrame:
    """Replace categories by an indicator for each level but the first."""
    columns = {}
    for name, values in covariates.items():
        if isinstance(values, np.ndarray):
            columns[name] = values
            continue
        levels = values.remove_unused_categories().categories
        if len(levels) == 1:
            raise PmcheckError(f"The covariate {name!r} is constant ({levels[0]}). Leave it out.")
        if len(levels) == size or len(levels) > 200:
            raise PmcheckError(
                f"The covariate {name!r} is text with {len(levels)} values in {size} areas "
                f"({name_some(levels, 3)}), too many to give each an effect. Write it as plain "
                "numbers, or group the values."
            )
        columns |= {f"{name}={level}": (values == level).astype(float) for level in levels[1:]}
    return pd.DataFrame(columns, index=pd.RangeIndex(size))
