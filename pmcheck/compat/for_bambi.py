"""The insides of a built Bambi model."""

from collections.abc import Iterator
from typing import Any

import pymc as pm
from numpy.typing import NDArray


def bambi_backend(model: Any) -> pm.Model:
    """Give the PyMC model inside a built Bambi model."""
    return model.backend.model


def bambi_centring(model: Any) -> Iterator[tuple[str, list[str], NDArray]]:
    """Give, for each formula with centred predictors, its intercept, slopes and their means."""
    for built in model.backend.distributional_components.values():
        part, design = built.component, built.design_matrix_without_intercept
        if design is not None:
            slopes = [term.alias or term.name for term in part.common_terms.values()]
            intercept = part.intercept_term
            yield intercept.alias or intercept.name, slopes, design.mean(axis=0)
