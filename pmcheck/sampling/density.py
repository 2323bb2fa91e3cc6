"""A model's log density on the sampler's scale, for the fit and for refits alike.

*Values* are variables on the scale on which they were declared. *Points* are the same variables
after their transforms, where NUTS moves.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws, take_draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.graph.unconstrained import rescale
from pmcheck.models.record import source_of
from pmcheck.sampling.nuts import Nuts
from pmcheck.sampling.paths import path_options
from pmcheck.sampling.template import Template


class Masked(NamedTuple):
    """A model's log densities and transforms, given only the observations where ``kept`` is one."""

    kept: SharedVariable
    terms: list[Variable]
    transforms: dict[Variable, Any]


def mask(model: pm.Model, observed: Variable, term: Variable, size: int) -> Masked:
    """Put a switch on each element of ``term``, the (size,) log density of ``observed``.

    The fit of a built-in model does this too, with every switch on, so that its refits find their
    code already compiled.
    """
    kept = pytensor.shared(np.ones(size), shape=(size,))
    terms = graph_of(model).log_densities | {observed: pt.switch(kept, term, 0.0)}
    # A transform that leans on the data says how to do without some of it.
    transforms = {
        rv: transform.keeping(kept)
        for rv, transform in model.rvs_to_transforms.items()
        if hasattr(transform, "keeping")
    }
    return Masked(kept, list(terms.values()), transforms)


class Density:
    """The sum of ``terms`` and of the transforms' log Jacobians, as a function of the points.

    ``terms`` are those of the model's `ModelGraph`, with any changes. ``switches`` are shared
    variables in them, which each run sets, and ``transforms`` replaces some of the model's.
    ``extra`` are further unknowns in the terms, which need no transform. ``example`` holds a draw
    of every value.

    Attributes
    ----------
    total : Variable
    points, shapes : dict
        Each unknown's point and the point's shape, by free variable.
    values : list
        In the same order.
    forward, backward : Program
        From draws of the values and switches to a list of points, and back.
    """

    def __init__(
        self,
        model: pm.Model,
        terms: Iterable[Variable],
        switches: Sequence[SharedVariable],
        example: Draws,
        transforms: Mapping[Variable, Any] | None = None,
        extra: Sequence[Variable] = (),
    ) -> None:
        graph = graph_of(model)
        chosen = dict(model.rvs_to_transforms) | dict(transforms or {})
        chosen |= dict.fromkeys(graph.zero_sum)
        values = graph.values | {value: value for value in extra}
        self.total, self.points, forward, backward = rescale(graph, terms, values, chosen)
        self.values = list(backward)

        self.switches = {switch: np.asarray(switch.get_value())[None] for switch in switches}
        example = take_draws(example, slice(1)) | self.switches
        self.forward = Program(forward, example)
        first = self.forward(example)
        self.shapes = {rv: array.shape[1:] for rv, array in zip(self.points, first, strict=True)}
        example |= dict(zip(self.points.values(), first, strict=True))
        self.backward = Program(list(backward.values()), example)
        self._source = source_of(model)

    def template(self) -> Template:
        """Split the density into structure and data. A built-in model's serves any map."""
        any_size = self._source is not None
        return Template(self.total, list(self.points.values()), self.switches, any_size)

    def compile(self) -> Nuts:
        """Give the sampler. Every unknown must be real."""
        options = partial(path_options, self._source)
        return Nuts(self.template(), list(self.shapes.values()), options)
