"""A PyMC model as plain graphs: log densities and likelihoods in terms of the free values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import ZeroSumTransform, _default_transform
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from pmcheck.errors import PmcheckError, name_some
from pmcheck.latent.program import Draws, Program, upstream


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable. With NaN in its data, PyMC has split off the part that is there."""

    name: str
    rv: Variable
    dist: Variable  # its distribution given the free values
    data: Variable
    places: NDArray | None  # for split data: the shape of the whole, holding positions or -1


class ModelGraph:
    """The parts of a model that depend on neither the draws nor the current data."""

    def __init__(self, model: pm.Model) -> None:
        if any(not isinstance(rv.type, TensorType) for rv in model.basic_RVs):
            raise PmcheckError(
                "The model uses pymc.dims variables, which pmcheck cannot read. Write it with "
                "ordinary PyMC distributions and dims=."
            )
        factors = model.basic_RVs + model.potentials
        self._used = set(upstream(parent for factor in factors for parent in factor.owner.inputs))
        # An imputed value that nothing depends on integrates out exactly.
        split = {rv: _split_from(model, rv) for rv in model.observed_RVs}
        places = {rv: _places(model, name) for rv, name in split.items() if name}
        imputed = {
            unseen: pt.constant(np.full((places[rv] < 0).sum(), model.rvs_to_values[rv].data[0]))
            for rv in places
            if (unseen := model[f"{split[rv]}_unobserved"]) not in self._used
        }
        self.free = [rv for rv in model.free_RVs if rv not in imputed]

        # Values are on the declared scale. Zero-sum vectors have no density off their plane,
        # so they keep PyMC's coordinates within it.
        transforms: dict[Variable, Any] = {
            rv: transform if isinstance(transform, ZeroSumTransform) else None
            for rv, transform in model.rvs_to_transforms.items()
        }
        # A transform that is not onto the whole space is a constraint, which the densities omit.
        self.constraints = {
            rv: transform or _default_transform(rv.owner.op, rv)
            for rv in self.free
            if not (
                transforms[rv] or getattr(transform := model.rvs_to_transforms[rv], "onto", False)
            )
        }
        wholes = {rv: rv.type() for rv in self.free if transforms[rv]}
        self.planes = {rv: (whole, transforms[rv].forward(whole)) for rv, whole in wholes.items()}
        self.values = {
            rv: (model.rvs_to_values[rv] if transforms[rv] else rv).type(rv.name)
            for rv in self.free
        }
        self.fixed = imputed | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        values = self.values | self.fixed
        options = {"rvs_to_values": values, "rvs_to_transforms": transforms}

        # One substitution for everything, so that what the model shares stays shared.
        named = self.free + [
            v
            for v in model.deterministics
            if imputed.keys().isdisjoint(upstream([v], model.basic_RVs))
        ]
        nodes = [_whole(rv).owner for rv in self.free + model.observed_RVs]
        wanted = named + model.potentials + [parent for node in nodes for parent in node.inputs]
        new = dict(zip(wanted, replace_rvs_by_values(wanted, **options), strict=True))
        self.named = {variable.name: new[variable] for variable in named}
        self.dists = {
            rv: node.op.make_node(*(new[parent] for parent in node.inputs)).outputs[
                _whole(rv).index
            ]
            for rv, node in zip(self.free + model.observed_RVs, nodes, strict=True)
        }
        terms = transformed_conditional_logp(model.basic_RVs, **options)
        self.terms = {
            rv: t for rv, t in zip(model.basic_RVs, terms, strict=True) if rv not in imputed
        }
        self.terms |= {potential: new[potential] for potential in model.potentials}
        self.observed = [
            Observed(name or rv.name, rv, self.dists[rv], values[rv], places.get(rv))
            for rv, name in split.items()
        ]
        self._gradients: dict[tuple[Any, ...], Variable | None] = {}

    def convert(self, arrays: Mapping[Variable, NDArray]) -> Draws:
        """Turn arrays of draws, by free variable, into the values that the graphs take."""
        draws = {}
        for rv, value in self.values.items():
            if not np.isfinite(arrays[rv]).all():
                raise PmcheckError(
                    f"The posterior of {rv.name} holds NaN or infinity. If sampling was "
                    "interrupted, select the draws that all chains finished."
                )
            array = arrays[rv].astype(
                float if value.dtype.startswith("float") else np.int64, copy=False
            )
            if rv in self.planes:
                whole, coordinates = self.planes[rv]
                (array,) = Program([coordinates], {whole: array})({whole: array})
            draws[value] = array
        return draws

    def target(self, var_name: str | None) -> Observed:
        """Find the observed variable to check."""
        names = [observed.name for observed in self.observed]
        if not names:
            raise PmcheckError(
                "The model has no observed variable. Declare the likelihood as a distribution "
                "with observed=; one written as a Potential has no tails to compute."
            )
        if var_name is None and len(names) > 1:
            raise PmcheckError(
                f"The model has several observed variables: {name_some(names)}. Choose one "
                "with var_name=."
            )
        for observed in self.observed:
            if var_name in (None, observed.name, observed.rv.name):
                if observed.rv in self._used:
                    raise PmcheckError(
                        f"Other parts of the model take {observed.name} as an input, so one of "
                        "its values cannot be left out. Give those parts the data as pm.Data."
                    )
                return observed
        raise PmcheckError(
            f"var_name={var_name!r} is not an observed variable. The model has {name_some(names)}."
        )

    def gradient(self, factors: tuple[Variable, ...], value: Variable) -> Variable | None:
        """Differentiate the log density of some factors, or give None where PyTensor cannot."""
        key = (factors, value)
        if key not in self._gradients:
            terms = [self.terms[f].sum() for f in factors if value in upstream([self.terms[f]])]
            try:
                gradient = pt.grad(pt.add(*terms), value) if terms else pt.zeros_like(value)
            except (NotImplementedError, TypeError, ValueError):
                gradient = None
            self._gradients[key] = gradient
        return self._gradients[key]


def _split_from(model: pm.Model, rv: Variable) -> str | None:
    """Give the name of the variable that PyMC split to impute NaN, if this is its observed part."""
    name = rv.name.removesuffix("_observed")
    return (
        name if name != rv.name and {name, f"{name}_unobserved"} <= set(model.named_vars) else None
    )


def _whole(rv: Variable) -> Variable:
    """Give the distribution of all elements, where PyMC wrapped it to observe some."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def _places(model: pm.Model, name: str) -> NDArray:
    # The whole variable is made by writing the observed part through a boolean mask.
    seen = model[f"{name}_observed"]
    written = [v.owner for v in upstream([model[name]], [seen]) if v.owner]
    present = next(node.inputs[2].data for node in written if seen in node.inputs[1:2])
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


_GRAPHS: WeakKeyDictionary[pm.Model, tuple[list[Variable], ModelGraph]] = WeakKeyDictionary()


def graph_of(model: pm.Model) -> ModelGraph:
    """Read a model, once for as long as it keeps the same variables."""
    variables = list(model.named_vars.values())
    if model not in _GRAPHS or _GRAPHS[model][0] != variables:
        _GRAPHS[model] = variables, ModelGraph(model)
    return _GRAPHS[model][1]
