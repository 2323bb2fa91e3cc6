"""A model written with `pymc.dims`, as an ordinary model with the same names and density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError
from pmcheck.graph.program import constant_value


def uses_dims(model: pm.Model) -> bool:
    """Say whether any variable of a model has named axes in its type."""
    return any(not isinstance(v.type, TensorType) for v in model.named_vars.values())


def plain_model(model: pm.Model) -> pm.Model:
    """Make the ordinary model. It holds copies of the data as they are now."""
    originals = model.basic_RVs + model.potentials + model.deterministics
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    with pm.Model(model=None) as plain:
        for dim, labels in model.coords.items():
            plain.add_coord(dim, labels, length=int(constant_value(model.dim_lengths[dim])))
        copies = {}
        for variable in model.data_vars:
            if isinstance(variable, SharedVariable):
                dims = model.named_vars_to_dims.get(variable.name)
                copy = pm.Data(variable.name, variable.get_value(), dims=dims)
                copies[variable] = for_pymc.with_axes_of(variable, copy)
        lowered = for_pymc.without_named_axes(graph_replace(originals + data, copies, strict=False))
        for k, rv in enumerate(model.basic_RVs):
            lowered = _untransposed(lowered, k, rv.name)
        new = dict(zip(originals, lowered, strict=False))
        observed = dict(zip(model.observed_RVs, lowered[len(originals) :], strict=True))

        for variable in originals:
            name, graph = variable.name, new[variable]
            dims = model.named_vars_to_dims.get(name)
            if variable in observed:
                plain.register_rv(graph, name, observed=observed[variable], dims=dims)
            elif variable in model.free_RVs:
                transform = _plain_transform(model.rvs_to_transforms[variable], variable, graph)
                plain.register_rv(graph, name, dims=dims, default_transform=transform)
            elif variable in model.potentials:
                pm.Potential(name, graph.copy(), dims=dims)
            else:
                pm.Deterministic(name, graph, dims=dims)
    return plain


def _untransposed(graphs: list[Variable], k: int, name: str) -> list[Variable]:
    """Make ``graphs[k]`` a distribution itself, where it is the transpose of one."""
    if not isinstance(graphs[k].owner.op, DimShuffle):
        return graphs
    order, base = graphs[k].owner.op.new_order, graphs[k].owner.inputs[0]
    op = base.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp or any(op.ndims_params):
        raise PmcheckError(
            f"{name} is a pymc.dims variable whose dims are in another order than those of its "
            "parameters. Transpose the parameters, or write it as an ordinary distribution."
        )
    generator, size, *parameters = base.owner.inputs
    if isinstance(size.type, TensorType):
        size = pt.stack([size[axis] for axis in order])
    turned = op.make_node(generator, size, *(x.dimshuffle(order) for x in parameters)).outputs[1]
    turned_back = base.type.filter_variable(turned.dimshuffle(np.argsort(order).tolist()))
    others = graph_replace(graphs[:k] + graphs[k + 1 :], {base: turned_back}, strict=False)
    return [*others[:k], turned, *others[k:]]


def _plain_transform(transform: Any, variable: Variable, dist: Variable) -> Any:
    if transform is None or isinstance(variable.type, TensorType):
        return transform
    stock = pm.distributions.transforms
    for candidate in (for_pymc.default_transform(dist), stock.log, stock.logodds):
        if candidate is not None and candidate.name == transform.name:
            return candidate
    raise PmcheckError(
        f"{variable.name} is a pymc.dims variable with the transform {transform.name!r}, which "
        "pmcheck cannot read. Write that variable as an ordinary distribution with dims=."
    )
