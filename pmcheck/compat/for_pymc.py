"""The insides of PyMC's distributions and models."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations
from pymc.distributions import transforms
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV, _support_point
from pymc.distributions.mixture import MixtureRV
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import MeasurableOp, _logcdf, _logprob
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Op, Variable, rewrite_graph

# Distributions

register_logp = _logprob.register
register_support_point = _support_point.register


def default_transform(dist: Variable) -> Any:
    """Give the transform that PyMC would put on a distribution, or None if it is unbounded."""
    return transforms._default_transform(dist.owner.op, dist)


def is_zero_sum(transform: Any) -> bool:
    """Say whether a transform is that of `pm.ZeroSumNormal`."""
    return isinstance(transform, transforms.ZeroSumTransform)


def is_distribution(variable: Variable) -> bool:
    """Say whether a variable is the output of a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def distribution_name(dist: Variable) -> str:
    """Give the name under which PyMC prints a distribution."""
    op = dist.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def whole_distribution(rv: Variable) -> Variable:
    """Give the distribution of all elements, where PyMC wrapped it to observe only some."""
    if isinstance(rv.owner.op, PartialObservedRV):
        return rv.owner.inputs[0]
    return rv


def point_mass_mixture(dist: Variable) -> tuple[Variable, Variable, Variable] | None:
    """Give the weights, the point and the other component of a mixture with a point mass."""
    if type(dist.owner.op) is not MixtureRV or len(dist.owner.inputs) != 4:
        return None
    _, weights, first, other = dist.owner.inputs
    if not isinstance(first.owner.op, DiracDeltaRV):
        return None
    return weights, first.owner.inputs[-1], other


def censored_parts(dist: Variable) -> tuple[Variable, Variable, Variable] | None:
    """Give the distribution inside a `pm.Censored`, and its lower and upper bounds."""
    if type(dist.owner.op) is not CensoredRV:
        return None
    inner, lower, upper = dist.owner.inputs
    return inner, lower, upper


def truncated_base(op: Op) -> Op | None:
    """Give the distribution that a `pm.Truncated` cuts, and None for any other op."""
    return getattr(op, "base_rv_op", None)


def log_cdf(dist: Variable, value: Variable) -> Variable:
    """Give log P(Y <= value)."""
    node = dist.owner
    if isinstance(node.op, CustomDistRV):  # PyMC 5 would pass its logcdf a name=
        return _logcdf(node.op, value, *node.inputs)
    return pm.logcdf(dist, value, warn_rvs=False)


def log_survival(dist: Variable, value: Variable) -> Variable:
    """Give log P(Y > value)."""
    if isinstance(dist.owner.op, CustomDistRV):
        return pt.log1mexp(log_cdf(dist, value))
    return pm.logccdf(dist, value, warn_rvs=False)


# Models


def in_terms_of_values(
    graphs: list[Variable], values: dict[Variable, Variable], transforms: dict[Variable, Any]
) -> list[Variable]:
    """Replace the random variables in some graphs by their values."""
    return replace_rvs_by_values(graphs, rvs_to_values=values, rvs_to_transforms=transforms)


def log_densities(
    rvs: list[Variable], values: dict[Variable, Variable], transforms: dict[Variable, Any]
) -> list[Variable]:
    """Give each random variable's log density given its parents, in terms of the values."""
    return transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms=transforms)


def jittered_start(model: pm.Model) -> list[Variable]:
    """Give graphs that draw a starting point for each free variable, as `pm.sample` does."""
    return make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        jitter_rvs={rv for rv in model.free_RVs if rv.dtype.startswith("float")},
    )


def model_data(model: pm.Model) -> dict[str, dict[str, NDArray]]:
    """Give the arrays that `pm.sample` puts in ``constant_data`` and ``observed_data``."""
    return {"constant_data": find_constants(model), "observed_data": find_observations(model)}


def model_without(model: pm.Model, dropped: set[Variable]) -> pm.Model:
    """Give a view of a model that lacks some variables, and shares all the others with it."""
    view = object.__new__(type(model))
    view.__dict__.update(model.__dict__)
    view.named_vars = {name: v for name, v in model.named_vars.items() if v not in dropped}
    view.free_RVs = [rv for rv in model.free_RVs if rv not in dropped]
    view.deterministics = [v for v in model.deterministics if v not in dropped]
    return view


def with_axes_of(like: Variable, tensor: Variable) -> Variable:
    """Name a tensor's axes as those of a `pymc.dims` variable are named, if ``like`` is one."""
    if not hasattr(like.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor  # on PyTensor 2 its import warns

    return like.type.filter_variable(as_xtensor(tensor, dims=like.type.dims))


def without_named_axes(graphs: list[Variable]) -> list[Variable]:
    """Rewrite graphs of `pymc.dims` variables as graphs of ordinary tensors."""
    tensors = [x.values if hasattr(x.type, "dims") else x for x in graphs]
    return rewrite_graph(tensors, include=("lower_xtensor",), clone=True)
