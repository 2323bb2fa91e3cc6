"""Importance resampling MCMC (Bhattacharya & Haslett, section 3), from the fit without x_i*."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmcheck import progress, reasons
from pmcheck.graph.draws import Draws
from pmcheck.inverse.chains import Chains
from pmcheck.inverse.problem import Problem
from pmcheck.inverse.results import summarise
from pmcheck.numerics import weights
from pmcheck.numerics.jit import slices, threaded

DRAWS, RESAMPLED, STEPS = 5000, 50, 100  # N, K and M of section 6.1
_CHAINS_AT_ONCE = 2000


def log_weights(problem: Problem, held: Draws, x: NDArray, centre: int) -> NDArray:
    """Give equation 7, with a row for each case. ``x`` holds the draws of the centre's x."""
    moved = problem.likelihood.of_all(held, x[:, None].repeat(problem.n, axis=1))
    own = problem.likelihood.of_all(held, problem.x)
    with np.errstate(invalid="ignore"):
        result = moved - own + (own - moved)[:, [centre]]
    result[:, centre] = 0
    return result.T


def estimate(
    problem: Problem,
    draws: Draws,
    x: NDArray,
    chains: int,
    centre: int,
    resampled: int,
    steps: int,
    prob: float,
    seed: int,
    progressbar: bool = False,
) -> dict[int, dict[str, Any]]:
    """Give each case's result, from draws of θ and x given all but the centre's x.

    The centre is treated like the others, with equal weights.
    """
    held = problem.likelihood.hold(draws)
    raw = log_weights(problem, held, x, centre)
    possible = np.isfinite(raw).sum(axis=1) >= resampled
    logs, k = weights.normalise(np.where(possible[:, None], raw, 0), smooth=False)
    k[~possible] = np.inf
    w = np.exp(logs)
    # The chain's efficiency is judged by the draws' fit to each case, which is what weights see.
    fit = np.broadcast_to(problem.likelihood.of_all(held, problem.x), raw.T.shape).T
    share = np.minimum(weights.efficiency(np.where(np.isfinite(fit), fit, 0), chains), 1)
    ess = share / (w**2).sum(axis=1)
    failures = [
        (reasons.PARETO_K, ~(k <= weights.good_k(len(x)))),
        (reasons.FEW_DRAWS, ~(ess >= max(weights.MIN_ESS, 2 * resampled))),
    ]
    reason = reasons.first_that_applies(failures, problem.n)

    def sample(part: slice) -> NDArray:
        rng, cases = np.random.default_rng([seed, part.start]), np.arange(problem.n)[part]
        rows = rng.permuted(weights.resample_distinct(logs[part], resampled, rng), axis=1)
        density = problem.conditional(held, rows.ravel(), cases.repeat(resampled))
        start = np.arcsinh(problem.prior.starts[part])[:, None].repeat(resampled, axis=1)
        walkers = Chains(density, start, rng)
        walkers.warm_up()
        t = walkers.run(steps)
        return problem.prior(t.reshape(-1, problem.width))[0].reshape(t.shape)

    found: dict[int, dict[str, Any]] = {}
    with progress.bar("Cases", problem.n, progressbar) as advance:
        for block in threaded(sample, slices(problem.n, _CHAINS_AT_ONCE // resampled)):
            for case, states in enumerate(block, start=len(found)):
                # The K chains are independent given the fit, which has an error of its own.
                spread = (states > problem.x[case]).mean(axis=1).var(axis=0, ddof=1)
                found[case] = summarise(states.reshape(-1, problem.width), problem.x[case], prob)
                found[case] |= {
                    "mcse": np.sqrt(spread * (1 / resampled + 1 / ess[case])),
                    "ess": ess[case],
                    "pareto_k": k[case],
                    "reason": reason[case],
                }
            advance(len(block))
    return found
