"""Importance weights, and weighted means with their Monte Carlo error.

Rows are units and columns are draws. ArviZ does the same sums one unit at a time, at several
times the cost of everything else in a run; the tests hold these to its results.
"""

from math import log, log1p
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pmcheck.numerics.jit import kernel, summing_kernel

LOG_HALF = np.log(0.5)
MIN_ESS = 100
_FEWEST_CARRYING = 20  # effective draws behind a tail; its relative error is then under a quarter
_FEWEST_VARYING = 10  # effective draws behind a variance; with fewer it may be far too small
_ROUNDING_VARIANCE = 1e-14  # relative; a value that varies less is constant
_NEARLY_ONE, _LARGEST_LOG = 1e-2, 600.0  # between these, the log of a product is right to 1e-11
_TIED = 1e-6  # weights closer than this differ by the error of the quadrature


def log_sum(values: NDArray, axis: int = -1) -> NDArray:
    """Give ``scipy.special.logsumexp`` without its extra passes over the array."""
    peak = values.max(axis=axis, keepdims=True)
    peak[np.isinf(peak)] = 0
    shifted = values - peak
    with np.errstate(divide="ignore"):
        return np.log(np.exp(shifted, out=shifted).sum(axis=axis)) + peak.squeeze(axis)


@summing_kernel
def _mean_logs(theta: NDArray, excess: NDArray) -> NDArray:
    """Give the mean of log(1 - theta x) over each row's ``excess`` x, for each of its ``theta``.

    One logarithm of a product serves, unless that product leaves the range in which it has digits.
    """
    means, n = np.empty(theta.shape), excess.shape[1]
    for row in range(len(theta)):
        for point in range(theta.shape[1]):
            slope, product = theta[row, point], 1.0
            for j in range(n):
                product *= 1 - slope * excess[row, j]
            total = log(product)
            if not (_NEARLY_ONE < abs(total) < _LARGEST_LOG):
                total = 0.0
                for j in range(n):
                    total += log1p(-slope * excess[row, j])
            means[row, point] = total / n
    return means


@kernel
def _places_of_top(values: NDArray, cutoffs: NDArray, count: int) -> NDArray:
    """Give the places of each row's ``count`` largest values, of which the least is its cutoff."""
    places = np.zeros((len(values), count), np.int64)
    for row in range(len(values)):
        above, tied = 0, count
        for place in range(values.shape[1]):
            if values[row, place] > cutoffs[row]:
                places[row, above] = place  # over a tie, if need be
                above += 1
            elif values[row, place] == cutoffs[row] and tied > above:
                tied -= 1
                places[row, tied] = place
    return places


def _fit_pareto(excess: NDArray) -> tuple[NDArray, NDArray]:
    """Fit a generalised Pareto to sorted rows (Zhang & Stephens 2009, with the PSIS prior)."""
    n = excess.shape[1]
    points = 30 + int(n**0.5)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = grid / (3 * excess[:, [int(n / 4 + 0.5) - 1]]) + 1 / excess[:, -1:]
    k = _mean_logs(np.ascontiguousarray(theta), np.ascontiguousarray(excess))
    best = (theta * special.softmax(n * (np.log(-theta / k) - k - 1), axis=1)).sum(axis=1)
    k = np.log1p(-best[:, None] * excess).mean(axis=1)
    return (n * k + 5) / (n + 10), -k / best


def _k_with_ties(excess: NDArray, top_share: float) -> float:
    """Judge a tail that is largely tied with its cutoff, as repeated or discrete draws make it."""
    above = excess[None, excess > _TIED]
    if above.size > 4:
        return float(np.nan_to_num(_fit_pareto(above)[0][0], nan=np.inf, posinf=np.inf))
    return 0.0 if not above.size or top_share < 1 / MIN_ESS else np.inf


def normalise(log_weights: NDArray, smooth: bool = True) -> tuple[NDArray, NDArray]:
    """Give log weights that sum to one in each row, Pareto smoothed or not, and Pareto k.

    Constant weights get k = 0, and a tail with many ties is not smoothed. Where no tail can be
    fitted (20 draws or fewer, or a few draws hold most of the weight), k is infinite.
    """
    draws = log_weights.shape[1]
    length = int(np.ceil(min(draws / 5, 3 * draws**0.5)))
    k = np.full(len(log_weights), np.inf)
    with np.errstate(all="ignore"):
        result = np.subtract(log_weights, log_weights.max(axis=1, keepdims=True), order="C")
        if length > 4:
            cutoffs = np.partition(result, -length - 1, axis=1)[:, -length - 1].copy()
            top = _places_of_top(result, cutoffs, length + 1)
            top = np.take_along_axis(top, np.take_along_axis(result, top, 1).argsort(axis=1), 1)
            tail = np.exp(np.take_along_axis(result, top, 1))
            cutoff, excess = tail[:, :1], tail[:, 1:] - tail[:, :1]
            k, scale = _fit_pareto(excess)
            tied = excess[:, length // 4] <= _TIED * cutoff[:, 0]
            fitted = np.isfinite(k) & (scale > 0) & ~tied
            k[~fitted] = np.inf
            for row in np.flatnonzero(tied & (cutoff[:, 0] > 0)):
                k[row] = _k_with_ties(excess[row] / cutoff[row], 1 / np.exp(result[row]).sum())
            if smooth:
                survival = np.log1p(-(np.arange(length) + 0.5) / length)
                quantiles = -survival * special.exprel(-k[:, None] * survival) * scale[:, None]
                rows = np.flatnonzero(fitted)[:, None]
                result[rows, top[fitted, 1:]] = np.log(np.minimum(quantiles + cutoff, 1))[fitted]
        return result - log_sum(result)[:, None], k


def good_k(draws: int) -> float:
    """Give the largest Pareto k at which this many draws are enough (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(max(draws, 2)), 0.7))


@summing_kernel
def _lagged(halves: NDArray, lag: int) -> float:
    """Give the mean autocovariance of centred chains."""
    total, n = 0.0, halves.shape[1]
    for chain in range(len(halves)):
        early, late = halves[chain, : n - lag], halves[chain, lag:]
        for t in range(n - lag):
            total += early[t] * late[t]
    return total / halves.size


@kernel
def _correlation_times(halves: NDArray, between: NDArray, out: NDArray) -> None:
    """Sum each row's autocorrelations by Geyer's initial monotone sequence."""
    n = halves.shape[2]
    for row in range(len(out)):
        spread = _lagged(halves[row], 0)
        within, variance = spread * n / (n - 1), spread + between[row]
        time, last = -1.0, np.inf
        for lag in range(0, n - 1, 2):
            even = 1 - (within - _lagged(halves[row], lag)) / variance if lag else 1.0
            pair = even + 1 - (within - _lagged(halves[row], lag + 1)) / variance
            if not pair > 0:
                time += max(even, 0.0)
                break
            last = min(last, pair)
            time += 2 * last
        out[row] = time if variance > 0 else 1.0


def efficiency(values: NDArray, chains: int) -> NDArray:
    """Give each row's effective sample size for its mean, as a share of its draws.

    Chains lie end to end in a row. They are split in half, so drift and disagreement count.
    """
    by_chain = values.reshape(len(values), chains, -1)
    n, times = by_chain.shape[2] // 2, np.ones(len(values))
    if n < 4:
        return times
    halves = np.concatenate([by_chain[:, :, :n], by_chain[:, :, -n:]], axis=1, dtype=float)
    means = halves.mean(axis=2)
    halves -= means[:, :, None]
    _correlation_times(np.ascontiguousarray(halves), means.var(axis=1, ddof=1), times)
    return 1 / np.maximum(times, 1 / np.log10(values.shape[1]))


def error_of_mean(deviations: NDArray, weights: NDArray, chains: int) -> tuple[NDArray, NDArray]:
    """Give the standard error and effective sample size of self-normalised weighted means.

    ``deviations`` is weight times (value - mean): by the delta method, the error of the ratio is
    the error of their sum, which is a plain Markov chain average.
    """
    share = efficiency(deviations, chains)
    variance = np.einsum("ij,ij->i", deviations, deviations)
    kish = 1 / np.einsum("ij,ij->i", weights, weights)
    # Where the value does not vary, rounding noise is all there is to correlate.
    share = np.where(variance * kish < _ROUNDING_VARIANCE, 1.0, share)
    return np.sqrt(variance / share), kish * share


class Tails(NamedTuple):
    """Logs of P(Y < y), the mass or density at y, and P(Y > y), for each unit and draw."""

    less: NDArray
    density: NDArray
    greater: NDArray

    def transposed(self) -> "Tails":
        """Swap the axes of draws and units."""
        return Tails(*(x.T for x in self))


def _rests_on_few(shares: NDArray) -> NDArray:
    """Mark the rows of (units, draws) shares of a sum that a few draws dominate.

    Such a sum is usually far too small, and so is its estimated error. Where the effective number
    of draws is in doubt, Pareto k of the shares decides.
    """
    effective = 1 / np.einsum("ij,ij->i", shares, shares)
    thin = effective < _FEWEST_CARRYING
    doubtful = np.flatnonzero(~thin & (effective < MIN_ESS))
    if len(doubtful):
        k = normalise(np.log(shares[doubtful]), smooth=False)[1]
        thin[doubtful] = np.isfinite(k) & (k > good_k(shares.shape[1]))
    return thin


def _varies_at_few(deviations: NDArray, ess: NDArray) -> NDArray:
    """Mark the rows of (units, draws) deviations whose variance comes from a handful of draws.

    Such a value is nearly constant, but for a rare part of the posterior. The draws may have missed
    the worst of that part, which can move the mean by one share in the effective draws.
    """
    squares = deviations * deviations
    variance = squares.sum(axis=1)
    effective = variance**2 / np.einsum("ij,ij->i", squares, squares)
    return (effective < _FEWEST_VARYING) & (variance * ess >= _ROUNDING_VARIANCE)


def estimate(
    tails: Tails, log_weights: NDArray, chains: int, has_mass: NDArray | bool
) -> dict[str, NDArray]:
    """Average (units, draws) tails under normalised weights, into the numbers of a result group.

    ``has_mass`` marks the (units,) whose density is a probability. The result's ``thin_tail``
    marks those whose smaller tail rests on too few draws for its error to be estimated.
    """
    with np.errstate(all="ignore"):
        parts = np.empty((3, *log_weights.shape))
        for part, logs in zip(parts, tails, strict=True):
            np.add(logs, log_weights, out=part)
        peaks = np.maximum(parts.max(axis=2, keepdims=True), -1e300)
        parts -= peaks
        np.exp(parts, out=parts)
        less, elpd, greater = np.log(parts.sum(axis=2)) + peaks[:, :, 0]
        equal = np.where(has_mass, elpd, -np.inf)
        # The three sum to one already, except where a Monte Carlo integral used separate draws.
        total = np.logaddexp(np.logaddexp(less, greater), equal)
        upper = np.logaddexp(greater, equal + LOG_HALF) - total
        lower = np.logaddexp(less, equal + LOG_HALF) - total
        excess = upper < lower
        small = np.minimum(upper, lower)

        # The error is found for the smaller tail, relative to it, where the digits are.
        scales = np.exp(peaks - (small + total)[:, None])
        smaller = np.where(excess, 2, 0), np.arange(len(excess))
        relative = parts[smaller]
        relative *= scales[smaller]
        if np.any(has_mass):
            parts[1] *= np.where(np.reshape(has_mass, (-1, 1)), 0.5 * scales[1], 0)
            relative += parts[1]
        weights = np.exp(log_weights)
        deviations = relative - weights
        error, ess = error_of_mean(deviations, weights, chains)
        error = np.hypot(error, _varies_at_few(deviations, ess) / ess)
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
            "thin_tail": _rests_on_few(relative),
        }


@kernel
def _walk(weights: NDArray, picks: NDArray) -> None:
    count = picks.shape[1]
    for row in range(len(picks)):
        total, k = 0.0, 0
        for draw in range(weights.shape[1]):
            total += weights[row, draw] * count
            while k < count and k + 0.5 <= total:
                picks[row, k] = draw
                k += 1


def resample_evenly(log_weights: NDArray, count: int) -> NDArray:
    """Pick draws with replacement at evenly spaced quantiles of each row's weights."""
    picks = np.zeros((len(log_weights), count), np.int64)
    _walk(np.exp(log_weights, order="C"), picks)
    return picks


def resample_distinct(log_weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Pick draws in proportion to their weights, without replacement (the Gumbel top-k trick)."""
    return np.argsort(-(log_weights + rng.gumbel(size=log_weights.shape)), axis=-1)[..., :count]


def split_rhat(draws: NDArray) -> NDArray:
    """Give the split R-hat of each variable of a (chains, draws, variables) array."""
    n = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :n], draws[:, -n:]])
    with np.errstate(all="ignore"):
        return rhat_of_halves(halves.mean(axis=1), halves.var(axis=1, ddof=1), n)


def rhat_of_halves(means: NDArray, variances: NDArray, length: int) -> NDArray:
    """Give split R-hat from the (half chains, variables) moments of halves of some ``length``."""
    with np.errstate(all="ignore"):
        return np.sqrt((length - 1) / length + means.var(axis=0, ddof=1) / variances.mean(axis=0))
