"""Inverse cross-validation from the full fit, with the integral of equation 6 by quadrature."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck import progress, reasons
from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws, count_draws
from pmcheck.inverse import quadrature
from pmcheck.inverse.problem import Problem
from pmcheck.inverse.quadrature import Axes, Table
from pmcheck.inverse.results import SAMPLES, levels
from pmcheck.numerics import weights
from pmcheck.numerics.jit import threaded

TOLERANCE = 0.003  # of the change in a probability when half of the nodes are dropped


def estimate(
    problem: Problem, draws: Draws, chains: int, prob: float, seed: int, progressbar: bool
) -> dict[int, dict[str, Any]]:
    """Give each case's result. ``draws`` come from the full fit, with chains end to end."""
    if problem.width > quadrature.MAX_WIDTH:
        raise PmcheckError(
            f"The predictor {problem.data.name} has {problem.width} components, and quadrature "
            f'serves up to {quadrature.MAX_WIDTH}. Use method="irmcmc" or method="refit".'
        )
    held = problem.likelihood.hold(draws)
    own = np.broadcast_to(
        problem.likelihood.of_all(held, problem.x), (count_draws(draws), problem.n)
    )
    if (impossible := np.flatnonzero(np.isinf(own).any(axis=0))).size:
        raise PmcheckError(
            f"Some draws give case {name_some(problem.names[i] for i in impossible)} a likelihood "
            "of zero, so idata is not a fit of this model. Sample the model again."
        )

    def one(case: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, case])
        return _case(problem, held, own[:, case], case, chains, prob, rng)

    found = {}
    with progress.bar("Cases", problem.n, progressbar) as advance:
        for case, result in enumerate(threaded(one, range(problem.n))):
            found[case] = result
            advance(1)
    return found


def _case(
    problem: Problem,
    held: Draws,
    own: NDArray,
    case: int,
    chains: int,
    prob: float,
    rng: np.random.Generator,
) -> dict[str, Any]:
    axes, density = quadrature.search(problem, held, len(own), case)
    discrete = problem.prior.discrete
    rule = quadrature.summation if discrete else quadrature.trapezoid
    for size in quadrature.SIZES[problem.width]:
        axes = quadrature.refine(problem, axes, density, size)
        if discrete:
            axes, edges = quadrature.whole_numbers(problem, axes)
        values = quadrature.evaluate(problem, held, np.arange(len(own)), case, axes)
        totals = quadrature.integrals(values, axes, rule)
        (log_weights,), (k,) = weights.normalise((totals - own)[None])
        density = quadrature.mixture(values, log_weights, totals)
        if discrete:
            table, error = quadrature.enumerated(axes, density, edges)
        else:
            table, error = quadrature.tabulate(axes, density)
        if error <= TOLERANCE:
            break
    truth, w = problem.prior.observed[case], np.exp(log_weights)[None]
    tails = _tails(values, totals, axes, truth, rule)
    mcse, ess = weights.error_of_mean(w * (tails - tails @ w.T), w, chains)
    failures = [
        (reasons.PARETO_K, not k <= weights.good_k(len(own))),
        (reasons.FEW_DRAWS, not ess.min() >= weights.MIN_ESS),
        (reasons.QUADRATURE, not error <= TOLERANCE),
    ]
    return _describe(problem, table, truth, prob, rng) | {
        "mcse": mcse,
        "ess": ess.min(),
        "pareto_k": k,
        "quadrature_error": error,
        "reason": reasons.first_that_applies(failures, 1)[0],
    }


def _tails(values: NDArray, totals: NDArray, axes: Axes, truth: NDArray, rule: Any) -> NDArray:
    """Give each draw's P(x > observed x), well enough to measure how it varies."""
    shift = np.where(np.isfinite(totals), totals, 0)[:, None]
    rules = [
        [rule(nodes, truth[k] if j == k else -np.inf) for j, nodes in enumerate(axes)]
        for k in range(len(axes))
    ]
    above = np.array([reduce(np.multiply.outer, parts).ravel() for parts in rules])
    return np.einsum("kg,sg->ks", above, np.exp(values.reshape(len(values), -1) - shift))


def _describe(
    problem: Problem, table: Table, truth: NDArray, prob: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Read the summaries from the table, and sample it evenly."""
    quantiles, pvalue, mean = [], [], []
    middles = problem.prior(np.column_stack([(e[1:] + e[:-1]) / 2 for e in table.edges]))[0]
    for k, edges in enumerate(table.edges):
        quantiles.append(np.interp(levels(prob), table.cdf(k), edges))
        upper = np.append(np.cumsum(table.margin(k)[::-1])[::-1], 0)
        pvalue.append(min(np.interp(truth[k], edges, upper), 1))
        mean.append(table.margin(k) @ middles[:, k])
    lower, median, upper = problem.prior(np.transpose(quantiles))[0]
    targets = (rng.permutation(SAMPLES) + rng.random(SAMPLES)) / SAMPLES
    picks = np.minimum(np.searchsorted(np.cumsum(table.mass), targets), table.mass.size - 1)
    cells = zip(table.edges, np.unravel_index(picks, table.mass.shape), strict=True)
    t = np.column_stack([rng.uniform(edges[i], edges[i + 1]) for edges, i in cells])
    summaries = {"pvalue": pvalue, "mean": mean, "lower": lower, "median": median, "upper": upper}
    return summaries | {"samples": problem.prior(t)[0].T}
