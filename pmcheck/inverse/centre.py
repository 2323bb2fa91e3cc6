"""How central each case is, and the choice of i* (Bhattacharya & Haslett, section 4)."""

import numpy as np
from numpy.typing import NDArray

from pmcheck.errors import PmcheckError
from pmcheck.graph.draws import Draws
from pmcheck.inverse.problem import Problem

RULES = ("d1", "d2", "kl", "random")


def _scores(problem: Problem) -> NDArray:
    table = np.hstack([problem.x, problem.responses()])
    table = table[:, np.ptp(table, axis=0) > 0]
    return (table - table.mean(axis=0)) / table.std(axis=0, ddof=1)


def d1(problem: Problem) -> NDArray:
    """Give equation 17. Sorting each column spares the comparison of all pairs."""
    scores = _scores(problem)
    order = scores.argsort(axis=0)
    ranked = np.take_along_axis(scores, order, 0)
    ranks = np.arange(1, problem.n + 1)[:, None]
    np.put_along_axis(scores, order, (2 * ranks - problem.n) * ranked - 2 * ranked.cumsum(0), 0)
    return scores.sum(axis=1)


def d2(problem: Problem) -> NDArray:
    """Give equation 18."""
    squares = (_scores(problem) ** 2).sum(axis=1)
    return np.sqrt(problem.n * squares + squares.sum())


def kl(problem: Problem, draws: Draws) -> NDArray:
    """Give equation 13 at the posterior mean, made symmetric and summed over the other cases."""
    mean = {
        v: x.mean(0, keepdims=True) if x.dtype.kind == "f" else np.sort(x, 0)[[len(x) // 2]]
        for v, x in draws.items()
    }
    held = problem.likelihood.hold(mean)
    table = np.array(
        [problem.likelihood.of_all(held, np.tile(x, (problem.n, 1)))[0] for x in problem.x]
    )
    gaps = np.abs(table - np.diag(table))
    return gaps.sum(axis=0) + gaps.sum(axis=1)


def extreme(distance: NDArray) -> NDArray:
    """Flag distances beyond Tukey's outer fence that are also twice the median."""
    low, median, high = np.quantile(distance, [0.25, 0.5, 0.75])
    return distance > max(high + 3 * (high - low), 2 * median)


def choose(problem: Problem, rule: str, draws: Draws | None, rng: np.random.Generator) -> int:
    """Choose the case whose x the one fit leaves out. ``draws`` are those of a full fit."""
    if rule == "random":
        return int(rng.integers(problem.n))
    if rule != "kl":
        return int(np.argmin(d1(problem) if rule == "d1" else d2(problem)))
    if draws is None:
        raise PmcheckError(
            'centre="kl" needs the posterior mean of a full fit. Pass that fit as idata, or use '
            'centre="d1", which needs none.'
        )
    distance = kl(problem, draws)
    if not np.isfinite(distance).any():
        raise PmcheckError(
            'centre="kl" is undefined here: some responses are impossible at the predictors of '
            'other cases. Use centre="d1".'
        )
    return int(np.nanargmin(distance))
