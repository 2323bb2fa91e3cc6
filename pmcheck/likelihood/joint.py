"""A model's joint density, divided into the likelihood under check and everything else."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws, count_draws, spread_of, take_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Override, Program
from pmcheck.likelihood.distribution import Inputs
from pmcheck.likelihood.observed import Likelihood

# Given the values of a node, the inputs of each of some likelihoods.
InputsByNode = Callable[[NDArray], list[Inputs]]


class JointDensity:
    """The starting point of every analysis: a model, a few of its draws, and a ``target``.

    ``likelihoods`` holds the target and then every other elementwise observed variable, whose
    observations may share latent values with the target's. All remaining factors are the
    ``prior``. Structure is found on the few ``reference`` draws, of which ``first`` is one.
    """

    def __init__(self, graph: ModelGraph, reference: Draws, var_name: str | None) -> None:
        self.graph, self.reference = graph, reference
        self.first = take_draws(reference, slice(1))
        self.target = Likelihood(graph.target(var_name), reference)
        self.target.require_elementwise()

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        """List the elementwise likelihoods, the target first."""
        others = [o for o in self.graph.observed if o.rv is not self.target.observed.rv]
        read = [Likelihood(observed, self.reference) for observed in others]
        return [self.target, *(likelihood for likelihood in read if likelihood.elementwise)]

    @property
    def prior(self) -> tuple[Variable, ...]:
        """List the factors of the joint density other than `likelihoods`."""
        taken = {likelihood.observed.rv for likelihood in self.likelihoods}
        return tuple(factor for factor in self.graph.log_densities if factor not in taken)

    @property
    def inputs(self) -> list[Variable]:
        """List the graphs through which free values reach `likelihoods`."""
        return [graph for likelihood in self.likelihoods for graph in likelihood.inputs]

    def program(self, outputs: Sequence[Variable]) -> Program:
        """Make a function of the free values."""
        return Program(outputs, self.reference)

    def named(self, draws: Draws) -> dict[str, NDArray]:
        """Give the free variables and Deterministics at some draws, by name, as (draws, ...)."""
        rows = count_draws(draws)
        pairs = zip(self.graph.named, self._named(draws), strict=True)
        return {name: np.broadcast_to(x, (rows, *x.shape[1:])) for name, x in pairs}

    @cached_property
    def _named(self) -> Program:
        return self.program(list(self.graph.named.values()))

    def spread(self, value: Variable) -> float:
        """Give a typical size for changes in a free value."""
        return float(spread_of(self.reference[value]).mean())

    def inputs_with(
        self, node: Variable, likelihoods: Sequence[Likelihood]
    ) -> Callable[[Draws], InputsByNode]:
        """Make ``f(draws)(value)``: each likelihood's inputs when ``node`` takes that value."""
        graphs = [graph for likelihood in likelihoods for graph in likelihood.inputs]
        override = Override(graphs, node, self.reference)

        def at(draws: Draws) -> InputsByNode:
            evaluate = override.at(draws)

            def inputs(value: NDArray) -> list[Inputs]:
                flat = iter(evaluate(value))
                return [[next(flat) for _ in likelihood.inputs] for likelihood in likelihoods]

            return inputs

        return at
