"""Importance weights, and weighted means with their Monte Carlo error.

Rows are units and columns are draws. ArviZ does the same sums one unit at a time, at several
times the cost of everything else in a run; the tests hold these to its results.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

LOG_HALF = np.log(0.5)
MIN_ESS = 100


def log_sum(values: NDArray, axis: int = -1) -> NDArray:
    """Give ``scipy.special.logsumexp`` without its extra passes over the array."""
    peak = values.max(axis=axis, keepdims=True)
    peak[np.isinf(peak)] = 0
    shifted = values - peak
    with np.errstate(divide="ignore"):
        return np.log(np.exp(shifted, out=shifted).sum(axis=axis)) + peak.squeeze(axis)


def _fit_pareto(excess: NDArray) -> tuple[NDArray, NDArray]:
    """Fit a generalised Pareto to sorted rows (Zhang & Stephens 2009, with the PSIS prior)."""
    n = excess.shape[1]
    points = 30 + int(n**0.5)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = grid / (3 * excess[:, [int(n / 4 + 0.5) - 1]]) + 1 / excess[:, -1:]
    k = np.log1p(-theta[:, :, None] * excess[:, None, :]).mean(axis=2)
    best = (theta * special.softmax(n * (np.log(-theta / k) - k - 1), axis=1)).sum(axis=1)
    k = np.log1p(-best[:, None] * excess).mean(axis=1)
    return (n * k + 5) / (n + 10), -k / best


def normalise(log_weights: NDArray, smooth: bool = True) -> tuple[NDArray, NDArray]:
    """Give log weights that sum to one in each row, Pareto smoothed or not, and Pareto k.

    Weights whose largest values are tied are bounded, and get k = 0. Where the tail cannot be
    fitted for another reason (about 20 draws or fewer, or a few draws hold all the weight), k is
    infinite. Neither kind of row is smoothed.
    """
    draws = log_weights.shape[1]
    length = int(np.ceil(min(draws / 5, 3 * draws**0.5)))
    k = np.full(len(log_weights), np.inf)
    with np.errstate(all="ignore"):
        result = log_weights - log_weights.max(axis=1, keepdims=True)
        if length > 4:
            top = np.argpartition(result, -length - 1, axis=1)[:, -length - 1 :]
            top = np.take_along_axis(top, np.take_along_axis(result, top, 1).argsort(axis=1), 1)
            tail = np.exp(np.take_along_axis(result, top, 1))
            cutoff, tail = tail[:, :1], tail[:, 1:]
            k, scale = _fit_pareto(tail - cutoff)
            tied = tail[:, -length // 4] > 1 - 1e-6
            fitted = np.isfinite(k) & (scale > 0) & ~tied
            if smooth:
                survival = np.log1p(-(np.arange(length) + 0.5) / length)
                quantiles = -survival * special.exprel(-k[:, None] * survival) * scale[:, None]
                rows = np.flatnonzero(fitted)[:, None]
                result[rows, top[fitted, 1:]] = np.log(np.minimum(quantiles + cutoff, 1))[fitted]
            k = np.where(fitted, k, np.where(tied, 0.0, np.inf))
        return result - log_sum(result)[:, None], k


def good_k(draws: int) -> float:
    """Give the largest Pareto k at which this many draws are enough (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(max(draws, 2)), 0.7))


def efficiency(values: NDArray, chains: int) -> NDArray:
    """Give each row's effective sample size for its mean, as a share of its draws.

    Chains lie end to end in a row. They are split in half, so drift and disagreement count.
    """
    by_chain = values.reshape(len(values), chains, -1)
    n = by_chain.shape[2] // 2
    if n < 4:
        return np.ones(len(values))
    halves = np.concatenate([by_chain[:, :, :n], by_chain[:, :, -n:]], axis=1)
    means = halves.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : n - n % 2] / n
    with np.errstate(all="ignore"):
        variance = covariance[:, :1] + means.var(axis=1, ddof=1)
        rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    # Geyer's initial monotone sequence
    pairs = np.maximum(np.minimum.accumulate(rho[:, ::2] + rho[:, 1::2], axis=1), 0)
    ends = np.minimum(2 * (pairs > 0).sum(axis=1, keepdims=True), rho.shape[1] - 1)
    tau = 2 * pairs.sum(axis=1) - 1 + np.maximum(np.take_along_axis(rho, ends, 1)[:, 0], 0)
    return np.where(variance[:, 0] > 0, 1 / np.maximum(tau, 1 / np.log10(values.shape[1])), 1.0)


def error_of_mean(deviations: NDArray, weights: NDArray, chains: int) -> tuple[NDArray, NDArray]:
    """Give the standard error and effective sample size of self-normalised weighted means.

    ``deviations`` is weight times (value - mean): by the delta method, the error of the ratio is
    the error of their sum, which is a plain Markov chain average.
    """
    share = efficiency(deviations, chains)
    variance = np.einsum("ij,ij->i", deviations, deviations)
    kish = 1 / np.einsum("ij,ij->i", weights, weights)
    # Where the value does not vary, rounding noise is all there is to correlate.
    share = np.where(variance * kish < 1e-14, 1.0, share)
    return np.sqrt(variance / share), kish * share


class Terms(NamedTuple):
    """Logs of P(Y < y), the mass or density at y, and P(Y > y), for each unit and draw."""

    less: NDArray
    density: NDArray
    greater: NDArray


def estimate(terms: Terms, log_weights: NDArray, chains: int, discrete: bool) -> dict[str, NDArray]:
    """Average the terms under normalised weights, into the numbers of a result group."""
    with np.errstate(all="ignore"):
        parts = np.stack(terms) + log_weights
        peaks = np.maximum(parts.max(axis=2, keepdims=True), -1e300)
        parts -= peaks
        np.exp(parts, out=parts)
        less, elpd, greater = np.log(parts.sum(axis=2)) + peaks[:, :, 0]
        equal = elpd if discrete else np.full_like(elpd, -np.inf)
        # The three sum to one already, except where a Monte Carlo integral used separate draws.
        total = np.logaddexp(np.logaddexp(less, greater), equal)
        upper = np.logaddexp(greater, equal + LOG_HALF) - total
        lower = np.logaddexp(less, equal + LOG_HALF) - total
        excess = upper < lower
        small = np.minimum(upper, lower)

        # The error is found for the smaller tail, relative to it, where the digits are.
        scales = np.exp(peaks - (small + total)[:, None])
        relative = np.where(excess[:, None], parts[2], parts[0])
        relative *= np.where(excess[:, None], scales[2], scales[0])
        if discrete:
            relative += parts[1] * (0.5 * scales[1])
        weights = np.exp(log_weights)
        error, ess = error_of_mean(relative - weights, weights, chains)
        pvalue = np.where(excess, np.exp(small), -np.expm1(small))
        return {
            "pvalue": np.clip(pvalue, np.finfo(float).tiny, 1 - np.finfo(float).epsneg),
            "p_less": np.exp(less - total),
            "p_equal": np.exp(equal - total),
            "p_greater": np.exp(greater - total),
            "residual": np.where(excess, -1, 1) * special.ndtri_exp(small),
            "elpd": elpd,
            "mcse": error * np.exp(small),
            "ess": ess,
        }


def resample_evenly(log_weights: NDArray, count: int) -> NDArray:
    """Pick draws with replacement at evenly spaced quantiles of each row's weights."""
    targets = (np.arange(count) + 0.5) / count
    picks = [np.searchsorted(row, targets) for row in np.cumsum(np.exp(log_weights), axis=1)]
    return np.minimum(picks, log_weights.shape[1] - 1)


def resample_distinct(log_weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Pick draws in proportion to their weights, without replacement (the Gumbel top-k trick)."""
    return np.argsort(-(log_weights + rng.gumbel(size=log_weights.shape)), axis=-1)[..., :count]


def split_rhat(draws: NDArray) -> NDArray:
    """Give the split R-hat of each variable of a (chains, draws, variables) array."""
    n = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :n], draws[:, -n:]])
    with np.errstate(all="ignore"):
        ratio = halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt((n - 1) / n + ratio)
