"""The list of families."""

from importlib import import_module
from typing import Any

import numpy as np

from pmcheck.graph.draws import take_draws
from pmcheck.likelihood.distribution import Distribution
from pmcheck.likelihood.families.general import General
from pmcheck.likelihood.family import Family

# Each is a file in families/, and a class in that file. The first that matches is taken.
FAMILIES = [
    "poisson.Poisson",
    "binomial.Binomial",
    "binomial.Bernoulli",
    "negative_binomial.NegativeBinomial",
    "zero_inflated.ZeroInflated",
    "hidden.Hidden",
    "hidden.Censored",
    "normal.Normal",
    "student.StudentT",
    "gamma.Gamma",
    "categorical.Categorical",
]
_TOLERANCE = 1e-4  # PyMC takes differences of large log factorials
_LOG_UNDERFLOW = -25  # below it, PyMC may have rounded a probability to 0 or 1


def _load(entry: str) -> Any:
    file, name = entry.split(".")
    return getattr(import_module(f"pmcheck.likelihood.families.{file}"), name)


def family_of(distribution: Distribution) -> Family:
    """Give the first family that matches a distribution, or else the general one."""
    for entry in FAMILIES:
        family = _load(entry).match(distribution, distribution.dist)
        if family is not None and _agrees_with_pymc(family):
            return family
    return General(distribution)


def _agrees_with_pymc(family: Family) -> bool:
    """Compare a family's log density with PyMC's, at the data and the first reference draw."""
    distribution = family.distribution
    inputs = distribution.inputs_at(take_draws(distribution.reference, slice(1)))
    ours, theirs = family.tails_at(inputs).density, distribution.log_density(inputs)
    far = (ours < _LOG_UNDERFLOW) & ~(theirs > _LOG_UNDERFLOW)
    return bool((np.isclose(ours, theirs, _TOLERANCE, _TOLERANCE) | far).all())
