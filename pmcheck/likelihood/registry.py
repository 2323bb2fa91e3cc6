"""The list of families."""

from importlib import import_module

from pmcheck.likelihood.distribution import Distribution
from pmcheck.likelihood.families.general import General
from pmcheck.likelihood.family import Family, Parametric

# Each is a file in families/, and a class in that file. The first that matches is taken.
FAMILIES = [
    "poisson.Poisson",
    "binomial.Binomial",
    "binomial.Bernoulli",
    "negative_binomial.NegativeBinomial",
    "zero_inflated.ZeroInflated",
    "normal.Normal",
    "student.StudentT",
]


def _load(entry: str) -> type[Parametric]:
    file, name = entry.split(".")
    return getattr(import_module(f"pmcheck.likelihood.families.{file}"), name)


def family_of(distribution: Distribution) -> Family:
    """Give the first family that matches a distribution, or else the general one."""
    for entry in FAMILIES:
        family = _load(entry).match(distribution, distribution.dist)
        if family is not None:
            return family
    return General(distribution)
