"""A PyMC model as plain graphs: log densities and distributions in terms of the free values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.tensor.random.type import RandomType

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import is_real, upstream


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable. With NaN in its data, PyMC has split off the part that is there."""

    name: str
    rv: Variable
    dist: Variable  # its distribution given the free values
    data: Variable
    positions: NDArray | None  # for split data, in the whole's shape: where in `data`, or -1


class ModelGraph:
    """The parts of a model that depend on neither the draws nor the current data.

    Attributes
    ----------
    free : list
        The free random variables.
    values : dict
        For each of those, the variable that stands for its value in all the graphs here. Values
        are on the declared scale, except for zero-sum vectors. Those have no density off their
        plane, so they keep PyMC's coordinates within it.
    zero_sum : dict
        For each zero-sum vector, a variable for the whole vector and the graph of its coordinates.
    constraints : dict
        The transform, or None, that maps out each variable's support. The densities omit it.
    log_densities : dict
        For each *factor* of the joint density (a random variable or a Potential), its graph.
    dists, named : dict
        Each random variable's distribution; and the free variables and Deterministics, by name.
    observed : list of Observed
    """

    def __init__(self, model: pm.Model, keep_imputed: bool = False) -> None:
        factors = model.basic_RVs + model.potentials
        for rv in model.observed_RVs:
            if any(isinstance(v.type, RandomType) for v in upstream([model.rvs_to_values[rv]])):
                raise PmcheckError(
                    f"The data of {rv.name} are random, as a pm.Minibatch is. Pass a model that "
                    "observes all the data, with draws from its posterior."
                )
        self._parents = set(upstream(x for factor in factors for x in factor.owner.inputs))
        split = {rv: _split_from(model, rv) for rv in model.observed_RVs}
        positions = {rv: _positions(model, name) for rv, name in split.items() if name}

        # An imputed value that nothing depends on integrates out exactly, so a constant serves.
        # But PyMC gives the observed part of a multivariate variable the density of the whole.
        imputed = {}
        for rv, where in positions.items():
            unseen = model[f"{split[rv]}_unobserved"]
            multivariate = getattr(for_pymc.whole_distribution(rv).owner.op, "ndim_supp", 0)
            if not (keep_imputed or multivariate or unseen in self._parents):
                first_datum = model.rvs_to_values[rv].data[0]
                imputed[unseen] = pt.constant(np.full((where < 0).sum(), first_datum))
        self.free = [rv for rv in model.free_RVs if rv not in imputed]
        kept_transforms = self._declare_values(model)
        values = self.values | imputed | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}

        # One substitution for everything, so that what the model shares stays shared.
        named = self.free + [
            variable
            for variable in model.deterministics
            if imputed.keys().isdisjoint(upstream([variable], model.basic_RVs))
        ]
        wholes = {rv: for_pymc.whole_distribution(rv) for rv in self.free + model.observed_RVs}
        wanted = named + model.potentials + [x for rv in wholes.values() for x in rv.owner.inputs]
        replaced = for_pymc.in_terms_of_values(wanted, values, kept_transforms)
        new = dict(zip(wanted, replaced, strict=True))
        self.named = {variable.name: new[variable] for variable in named}
        self.dists = {}
        for rv, whole in wholes.items():
            node = whole.owner.op.make_node(*(new[parent] for parent in whole.owner.inputs))
            self.dists[rv] = node.outputs[whole.index]

        densities = for_pymc.log_densities(model.basic_RVs, values, kept_transforms)
        pairs = zip(model.basic_RVs, densities, strict=True)
        self.log_densities = {rv: density for rv, density in pairs if rv not in imputed}
        self.log_densities |= {potential: new[potential] for potential in model.potentials}
        self.observed = [
            Observed(name or rv.name, rv, self.dists[rv], values[rv], positions.get(rv))
            for rv, name in split.items()
        ]
        self._gradients: dict[tuple[Any, ...], Variable | None] = {}

    def _declare_values(self, model: pm.Model) -> dict[Variable, Any]:
        """Set `values`, `zero_sum` and `constraints`, and give the transforms that stay."""
        kept = dict.fromkeys(model.rvs_to_transforms)
        self.values: dict[Variable, Variable] = {}
        self.zero_sum: dict[Variable, tuple[Variable, Variable]] = {}
        self.constraints: dict[Variable, Any] = {}
        for rv in self.free:
            transform = model.rvs_to_transforms[rv]
            if for_pymc.is_zero_sum(transform):
                kept[rv], whole = transform, rv.type()
                self.zero_sum[rv] = whole, transform.forward(whole)
                self.values[rv] = model.rvs_to_values[rv].type(rv.name)
                continue
            self.values[rv] = rv.type(rv.name)
            if not getattr(transform, "onto", False):  # one onto the whole space bounds nothing
                self.constraints[rv] = transform or for_pymc.default_transform(rv)
        return kept

    def convert(self, arrays: Mapping[Variable, NDArray]) -> Draws:
        """Turn (draws, ...) arrays, by free variable, into the values that the graphs take."""
        draws = {}
        for rv, value in self.values.items():
            if not np.isfinite(arrays[rv]).all():
                raise PmcheckError(
                    f"The posterior of {rv.name} holds NaN or infinity. If sampling was "
                    "interrupted, select the draws that all chains finished."
                )
            array = arrays[rv].astype(float if is_real(value) else np.int64, copy=False)
            if rv in self.zero_sum:
                whole, coordinates = self.zero_sum[rv]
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
                if observed.rv in self._parents:
                    raise PmcheckError(
                        f"Other parts of the model take {observed.name} as an input, so one of "
                        "its values cannot be left out. Write the dependence as a latent effect."
                    )
                return observed
        raise PmcheckError(
            f"var_name={var_name!r} is not an observed variable. The model has {name_some(names)}."
        )

    def factors_of(self, value: Variable, among: tuple[Variable, ...]) -> list[Variable]:
        """List those of some factors whose log density depends on a free value."""
        return [factor for factor in among if value in upstream([self.log_densities[factor]])]

    def gradient(self, factors: tuple[Variable, ...], value: Variable) -> Variable | None:
        """Differentiate the log density of some factors, or give None where PyTensor cannot."""
        key = (factors, value)
        if key not in self._gradients:
            sums = [self.log_densities[f].sum() for f in self.factors_of(value, factors)]
            try:
                gradient = pt.grad(pt.add(*sums), value) if sums else pt.zeros_like(value)
            except (NotImplementedError, TypeError, ValueError):
                gradient = None
            self._gradients[key] = gradient
        return self._gradients[key]


def _split_from(model: pm.Model, rv: Variable) -> str | None:
    """Give the name of the variable that PyMC split to impute NaN, if this is its observed part."""
    name = rv.name.removesuffix("_observed")
    if name != rv.name and {name, f"{name}_unobserved"} <= set(model.named_vars):
        return name
    return None


def _positions(model: pm.Model, name: str) -> NDArray:
    # The whole variable is made by writing the observed part through a boolean mask.
    seen = model[f"{name}_observed"]
    written = [v.owner for v in upstream([model[name]], [seen]) if v.owner]
    present = next(node.inputs[2].data for node in written if seen in node.inputs[1:2])
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


_GRAPHS: WeakKeyDictionary[pm.Model, tuple[list[Variable], dict[bool, ModelGraph]]]
_GRAPHS = WeakKeyDictionary()


def graph_of(model: pm.Model, keep_imputed: bool = False) -> ModelGraph:
    """Read a model, once for as long as it keeps the same variables."""
    variables = list(model.named_vars.values())
    if model not in _GRAPHS or _GRAPHS[model][0] != variables:
        _GRAPHS[model] = variables, {}
    graphs = _GRAPHS[model][1]
    if keep_imputed not in graphs:
        graphs[keep_imputed] = ModelGraph(model, keep_imputed)
    return graphs[keep_imputed]
