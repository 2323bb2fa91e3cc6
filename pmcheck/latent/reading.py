"""A model read together with some of its draws: the starting point of every analysis."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.latent.graph import ModelGraph
from pmcheck.latent.likelihood import Leaves, Likelihood
from pmcheck.latent.program import Draws, Override, Program, count, rows_of


def spread_of(values: NDArray) -> NDArray:
    """Give each element's standard deviation over draws, or 1 where the draws are tied."""
    flat = values.reshape(len(values), -1)
    return np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0), 1.0)


class Reading:
    """The likelihood under check (``target``), and everything else in the joint density.

    ``likelihoods`` holds the target and then every other elementwise observed variable, whose
    observations may share latent values with the target's. All remaining factors are the
    ``prior``. Structure is found on the few ``reference`` draws.
    """

    def __init__(self, graph: ModelGraph, reference: Draws, var_name: str | None) -> None:
        self.graph, self.reference = graph, reference
        self.first = rows_of(reference, slice(1))
        self.target = Likelihood(graph.target(var_name), reference)
        self.target.require_elementwise()
        self.declined: dict[Variable, str] = {}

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
        return tuple(factor for factor in self.graph.terms if factor not in taken)

    @property
    def leaves(self) -> list[Variable]:
        """List the graphs through which free values reach `likelihoods`."""
        return [leaf for likelihood in self.likelihoods for leaf in likelihood.leaves]

    def program(self, outputs: Sequence[Variable]) -> Program:
        """Make a function of the free values."""
        return Program(outputs, self.reference)

    def named(self, draws: Draws) -> dict[str, NDArray]:
        """Give the free variables and Deterministics at some draws, by name."""
        pairs = zip(self.graph.named, self._named(draws), strict=True)
        return {name: np.broadcast_to(x, (count(draws), *x.shape[1:])) for name, x in pairs}

    @cached_property
    def _named(self) -> Program:
        return self.program(list(self.graph.named.values()))

    def spread(self, value: Variable) -> float:
        """Give a typical size for changes in a free value."""
        return float(spread_of(self.reference[value]).mean())

    def leaves_with(
        self, node: Variable, likelihoods: Sequence[Likelihood]
    ) -> Callable[[Draws], Callable[[NDArray], list[Leaves]]]:
        """Make ``f(draws)(value)``: each likelihood's leaves when ``node`` takes that value."""
        override = Override(
            [leaf for each in likelihoods for leaf in each.leaves], node, self.reference
        )
        ends = np.cumsum([len(each.leaves) for each in likelihoods])

        def at(draws: Draws) -> Callable[[NDArray], list[Leaves]]:
            evaluate = override.at(draws)

            def leaves(value: NDArray) -> list[Leaves]:
                flat = evaluate(value)
                return [flat[a:b] for a, b in zip([0, *ends], ends, strict=False)]

            return leaves

        return at

    def cells_of(
        self, node: Variable, cell: NDArray, pairs: Sequence[tuple[Any, ...]]
    ) -> list[NDArray] | None:
        """Find the one cell of ``node`` that each observation depends on, or -1 for none.

        ``cell`` gives the cell of each element. Each of ``pairs`` is a draw and two values of the
        node. For each bit of the cells' numbers, the cells that have it change together, and then
        those that lack it. An observation that responds to both depends on several cells, and
        the result is None.
        """
        bits = np.arange(int(cell.max()).bit_length())[:, None]
        has = (cell >> bits & 1).astype(bool)
        changing = np.concatenate([np.zeros((1, len(cell)), bool), has, ~has]) & (cell >= 0)
        leaves_at = self.leaves_with(node, self.likelihoods)
        responds = [np.zeros((2 * len(bits), each.size), bool) for each in self.likelihoods]
        for draw, before, after in pairs:
            assert count(draw) == 1
            values = np.where(changing.reshape(-1, *before.shape[1:]), after, before)
            for each, leaves, seen in zip(
                self.likelihoods, leaves_at(draw)(values), responds, strict=True
            ):
                density = np.broadcast_to(each.log_density(leaves), (len(values), each.size))
                seen |= ~np.isclose(density[1:], density[0], rtol=1e-13, atol=1e-13)
        found = []
        for seen in responds:
            ones, zeros = seen[: len(bits)], seen[len(bits) :]
            if (ones & zeros).any():
                return None
            found.append(np.where(seen.any(axis=0), (ones << bits).sum(axis=0), -1))
        return found
