"""Potentials that look like more likelihood, such as the chances of censored observations.

No test can tell a likelihood from a prior, since both are just factors. So this goes by what
the Potential takes: a likelihood takes the parameters of the observed variable together, and
censoring takes a tail probability of them.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import downstream, op_name, upstream
from pmcheck.likelihood.distribution import Inputs

_TAIL_OPS = {"Exp", "Erf", "Erfc", "Erfcx", "GammaInc", "GammaIncC", "BetaInc", "Log1mexp"}
_TAIL_OPS |= {"Softplus", "Sigmoid", "LogNdtr"}
_WRAPPERS = {"Identity", "ViewOp"}


def data_like_potentials(graph: ModelGraph, inputs: list[Variable], draws: Draws) -> list[Variable]:
    """List the Potentials that seem to hold data on the parameters behind some ``inputs``."""
    reaching = set(upstream(inputs))
    parameters = {value: rv for rv, value in graph.values.items() if value in reaching}
    found = []
    for factor, density in graph.log_densities.items():
        if factor in graph.dists:
            continue
        order = upstream([density])
        taken = parameters.keys() & set(order)
        if not taken or not np.ptp(Program([density.sum()], draws)(draws)[0]) > 0:
            continue  # a constraint is the same at every draw
        if any(op_name(variable) in _TAIL_OPS for variable in downstream(order, taken)):
            is_data = 2 * len(taken) >= len(parameters)
        else:
            # A Potential on one vector is a field's prior, and one on a Flat variable is its prior.
            is_field = len(taken) == 1 and draws[next(iter(taken))][0].size > 1
            is_flat = any("Flat" in op_name(parameters[value]) for value in taken)
            is_data = len(taken) == len(parameters) and not is_field and not is_flat
        if is_data:
            found.append(factor)
    return found


def _terms_of(densities: list[Variable]) -> list[Variable]:
    """Undo the sums in some log densities, so that each element can belong to one observation.

    The elements of the results have the same total. Only a sum over all axes is undone: one over
    some of them more likely makes a single observation's term.
    """
    pending, terms = list(densities), []
    while pending:
        term = pending.pop()
        name = op_name(term)
        # A sum of an array and a sum of several scalars both go by the name Add.
        if name in _WRAPPERS or (name == "Add" and term.ndim == 0):
            pending += term.owner.inputs
        else:
            terms.append(term)
    return terms


class PotentialTerms:
    """The elements of some Potentials, taken as observations that are never left out."""

    def __init__(self, graph: ModelGraph, potentials: list[Variable], draws: Draws) -> None:
        self.factors = potentials
        pieces = _terms_of([graph.log_densities[potential] for potential in potentials])
        self.inputs = [pt.concatenate([piece.ravel() for piece in pieces])]
        self.size = Program(self.inputs, draws)(draws)[0].shape[1]

    def log_density(self, inputs: Inputs) -> NDArray:
        """Give the terms, as (draws, terms)."""
        return inputs[0]
