"""Turns the ways in which a sampler cannot start into errors that name the cause."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import SamplingError

from pmcheck.errors import PmcheckError, name_some

# What nutpie and PyMC say when no chain finds a point to start from
_NO_START = ("initialization points failed", "Initial evaluation of model", "Bad initial energy")
_NO_COMPILER = "FAST_COMPILE"


def require_storable_labels(model: pm.Model, by_nutpie: bool) -> None:
    """Refuse coords on which the sampler would fail, after compiling or even after sampling.

    No sampler stores tuples. nutpie stores only text, int64, floats, booleans and times.
    """
    for dim, labels in model.coords.items():
        if labels is None or not len(labels):
            continue
        index = pd.Index(labels)
        text = [isinstance(label, str) for label in labels]
        plain = all(text) or index.dtype == np.int64 or index.dtype.kind in "fbMm"
        if isinstance(index, pd.MultiIndex) or (by_nutpie and not plain):
            odd = labels[text.index(False)]
            raise PmcheckError(
                f"The sampler cannot store the labels of the dimension {dim!r}, such as {odd!r} "
                f"({type(odd).__name__}). Use text labels: "
                f"coords={{{dim!r}: [str(label) for label in labels]}}."
            )


@contextlib.contextmanager
def explaining_bad_starts(model: pm.Model, initvals: Any) -> Iterator[None]:
    """Say which variables are at fault, if the sampler inside finds nowhere to start."""
    try:
        yield
    except (RuntimeError, SamplingError) as error:
        if not any(words in str(error) for words in _NO_START):
            raise
        raise PmcheckError(
            f"Sampling cannot start: {_cause(model, initvals)}. Check the parameters of its "
            "distribution, and that any observed values are possible under it. Or give a start "
            "with initvals=; model.debug() shows more."
        ) from None


def _cause(model: pm.Model, initvals: Any) -> str:
    """Find the factors, or else the gradients, that are not finite at the starting point."""
    overrides = initvals if isinstance(initvals, Mapping) else None
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides)(0)

    def evaluate(graphs: list[Any]) -> list[Any]:
        options = {"mode": _NO_COMPILER, "on_unused_input": "ignore"}
        with np.errstate(all="ignore"):
            return model.compile_fn(graphs, inputs=model.value_vars, **options)(point)

    factors = model.basic_RVs + model.potentials
    densities = evaluate([density.sum() for density in model.logp(factors, sum=False)])
    bad = [f"{f.name} ({x})" for f, x in zip(factors, densities, strict=True) if not np.isfinite(x)]
    if bad:
        return f"the log density at the starting point is not finite for {name_some(bad)}"
    real = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
    gradients = dict(zip(real, evaluate([model.dlogp([rv]) for rv in real]), strict=True))
    if bad := [rv.name for rv in real if not np.isfinite(gradients[rv]).all()]:
        return f"the gradient at the starting point is not finite for {name_some(bad)}"
    flat = [rv.name for rv in real if (gradients[rv] == 0).any()]
    return (
        "around the starting point, the log density is not finite or has no slope in "
        f"{name_some(flat or [rv.name for rv in real])}"
    )
