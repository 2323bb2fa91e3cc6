"""The chance that a count lies in a range, and its gradient, for the sampler.

A difference of two distribution functions underflows far from the range, and its gradient in a
negative binomial's shape is slow. So the masses are added up. Each is the last one times a simple
ratio, so a range of ten counts costs little more than one mass does.

The families and their ``size`` and ``location`` are those of `pmcheck.numerics.counts`.
"""

from math import exp, expm1, inf, isnan, lgamma, log, log1p, nan

import numpy as np
from numpy.typing import NDArray

from pmcheck.numerics.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pmcheck.numerics.jit import kernel

_NEGLIGIBLE = 1e-17  # a mass, as a share of the sum so far
_MOST_TERMS = 1_000_000  # on each side of the mode; a longer sum is given up, as NaN
_LEAST_COMPLEMENT = 1e-4  # one minus a sum keeps twelve digits down to here
_LARGEST_LOCATION = 600.0  # its exponential is still finite
_POISSON_SHAPE = 1e9  # beyond this shape, differences of lgamma lose more than the Poisson is off
_SUMMED_RECIPROCALS = 40  # from here on, the series for the digamma function is right to 1e-12


@kernel
def _softplus(t: float) -> float:
    return max(t, 0.0) + log1p(exp(-abs(t)))


@kernel
def _digamma_gain(size: float, count: float) -> float:
    """Give digamma(size + count) - digamma(size): the sum of 1 / (size + j) for j below count."""
    summed = int(min(count, _SUMMED_RECIPROCALS))
    total = 0.0
    for j in range(summed):
        total += 1 / (size + j)
    if count > summed:
        a, b = 1 / (size + summed), 1 / (size + count)
        total += log1p((count - summed) * a)
        total += (a - b) / 2 + (a**2 - b**2) / 12 - (a**4 - b**4) / 120
    return total


@kernel
def _summed(kind: int, t: float, size: float, low: float, high: float) -> tuple[float, ...]:
    """Add the masses outwards from the largest. Give the log sum, and its slopes in t and size.

    The mass at k + 1 is that at k times (a + b k) / (k + 1). The slope of the log sum is the mean,
    within the range, of the slope of the log mass.
    """
    odds = exp(t)
    share = odds / (1 + odds)
    if kind == POISSON:
        a, b, mode = odds, 0.0, odds
    elif kind == BINOMIAL:
        a, b, mode = size * odds, -odds, (size + 1) * share
    else:
        a, b, mode = size * share, share, (size - 1) * odds
    start = np.floor(min(max(mode, low), high))
    has_shape = kind == NEGATIVE_BINOMIAL

    # Sums of the masses, over that at the start; and of those times k, and times the digamma's gain
    total, counts, gains = 1.0, start, 0.0
    for step in (1, -1):
        k, term, gain = start, 1.0, 0.0
        while low <= k + step <= high and term > _NEGLIGIBLE * total:
            if abs(k - start) >= _MOST_TERMS:
                return nan, nan, nan
            lower = min(k, k + step)
            if step > 0:
                term *= (a + b * lower) / (lower + 1)
            else:
                term *= (lower + 1) / (a + b * lower)
            if has_shape:
                gain += step / (size + lower)
            k += step
            total, counts, gains = total + term, counts + term * k, gains + term * gain

    mean, log_sum = counts / total, log(total) - lgamma(start + 1)
    if kind == POISSON:
        return log_sum + start * t - odds, mean - odds, 0.0
    log_share, log_rest = -_softplus(-t), -_softplus(t)
    if kind == BINOMIAL:
        log_sum += lgamma(size + 1) - lgamma(size - start + 1)
        return log_sum + start * log_share + (size - start) * log_rest, mean - size * share, 0.0
    log_sum += lgamma(size + start) - lgamma(size) + start * log_share + size * log_rest
    size_slope = _digamma_gain(size, start) + gains / total + log_rest
    return log_sum, mean / (1 + odds) - size * share, size_slope


@kernel
def _log_chance(kind: int, t: float, size: float, low: float, high: float) -> tuple[float, ...]:
    """Give log P(low <= Y <= high), and its slopes in t and size."""
    top = size if kind == BINOMIAL else inf
    if low > top:
        return -inf, 0.0, 0.0
    if high >= top:
        if low == 0:
            return 0.0, 0.0, 0.0
        # With no upper end, the counts below the range make the shorter sum.
        log_below, slope, size_slope = _summed(kind, t, size, 0.0, low - 1)
        rest = -expm1(log_below)
        if rest > _LEAST_COMPLEMENT:
            odds_against = exp(log_below) / rest
            return log(rest), -odds_against * slope, -odds_against * size_slope
    return _summed(kind, t, size, low, min(high, top))


@kernel
def log_range_chance(
    location: NDArray, size: NDArray, low: NDArray, high: NDArray, family: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Give log P(low <= Y <= high), and its slopes in the location and in the size.

    ``family`` has one element, the kind of count. All other arrays have shape (counts,). Where
    ``low`` is NaN the results are zero. The trials of a binomial have no slope.
    """
    values, slopes, size_slopes = np.zeros(len(low)), np.zeros(len(low)), np.zeros(len(low))
    kind = int(family[0])
    for i in range(len(low)):
        if isnan(low[i]):
            continue
        if isnan(location[i]) or not size[i] >= 0:
            values[i] = slopes[i] = size_slopes[i] = nan
            continue
        t = min(max(location[i], -_LARGEST_LOCATION), _LARGEST_LOCATION)
        if kind == NEGATIVE_BINOMIAL and size[i] > _POISSON_SHAPE:
            log_mean = min(t + log(size[i]), _LARGEST_LOCATION)
            values[i], slopes[i], _ = _log_chance(POISSON, log_mean, 1.0, low[i], high[i])
            size_slopes[i] = slopes[i] / size[i]
        else:
            values[i], slopes[i], size_slopes[i] = _log_chance(kind, t, size[i], low[i], high[i])
    return values, slopes, size_slopes
