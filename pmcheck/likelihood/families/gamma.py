"""The gamma family. Its location is the log of the mean."""

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor.random.basic import GammaRV
from scipy import special

from pmcheck.likelihood.family import Parameters, Parametric
from pmcheck.numerics.weights import LOG_HALF, Tails

# Smaller tails come from continued fractions. SciPy's underflow in the end, and for a large shape
# its lower tail loses digits from 4.5 standard deviations out, which is a tail of 3e-6.
_FAR_TAIL = 1e-5
_LEAST_EXCESS = 4  # of x over the shape; with less, the upper fraction converges slowly
_DEPTH = 40  # levels of either fraction: enough for double precision within those two limits
_SMALLEST_X = np.finfo(float).tiny  # below it x loses digits, and only its log can be trusted
_STIRLING_SHAPE = 100  # from here on, two terms of Stirling's series are right to 1e-13


class Gamma(Parametric):
    """`pm.Gamma`. It has no `total`, since a sum is gamma only if its terms share a scale."""

    op = GammaRV
    names = ("shape", "scale")
    discrete = False

    def canonical(self, raw: Parameters) -> Parameters:
        """Take the log of the mean."""
        return {"shape": raw["shape"], "location": np.log(raw["shape"]) + np.log(raw["scale"])}

    def tails(self, y: NDArray, given: Parameters) -> Tails:
        """Give the logs of P(Y < y), the density at y, and P(Y > y).

        With shape a and x = y / scale, the density is front / y, where the front is
        x^a exp(-x) / Gamma(a). A far tail is the front over a continued fraction.
        """
        shape, log_ratio = np.broadcast_arrays(given["shape"], np.log(y) - given["location"])
        x = shape * np.exp(log_ratio)
        log_front = _log_front(shape, log_ratio)
        density = _log_density(y, shape, given["location"], log_front)

        less, greater = special.gammainc(shape, x), special.gammaincc(shape, x)
        low = (less < _FAR_TAIL) | (x < _SMALLEST_X)
        high = (greater < _FAR_TAIL) & (x > shape + _LEAST_EXCESS) & np.isfinite(x)
        log_less = np.where(less < greater, np.log(less), np.log1p(-greater))
        log_greater = np.where(less < greater, np.log1p(-less), np.log(greater))
        log_less[low] = log_front[low] - np.log(_lower_fraction(shape[low], x[low]))
        log_greater[low] = _log_complement(log_less[low])
        log_greater[high] = log_front[high] - np.log(_upper_fraction(shape[high], x[high]))
        log_less[high] = _log_complement(log_greater[high])
        return Tails(log_less, density, log_greater)

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw observations."""
        mean = np.exp(np.nan_to_num(given["location"]))
        return rng.gamma(given["shape"], mean / given["shape"])

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Give the mean and the variance."""
        mean = np.exp(given["location"])
        return mean, mean**2 / given["shape"]

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest value."""
        return 0, np.inf


def _log_front(a: NDArray, log_ratio: NDArray) -> NDArray:
    """Give a log(x) - x - log Gamma(a) from log(x / a). Its terms nearly cancel if a is large."""
    direct = a * np.log(a) - a - special.gammaln(a)
    stirling = 0.5 * np.log(a / (2 * np.pi)) - 1 / (12 * a) + 1 / (360 * a**3)
    at_mean = np.where(a < _STIRLING_SHAPE, direct, stirling)
    return at_mean + a * (log_ratio - np.expm1(log_ratio))


def _log_density(y: NDArray, a: NDArray, location: NDArray, log_front: NDArray) -> NDArray:
    """Give the log density: from the front if a is large, else by the formula that suits y = 0."""
    log_rate = np.log(a) - location
    x = np.exp(np.log(y) + log_rate)
    direct = special.xlogy(a - 1, y) + a * log_rate - special.gammaln(a) - x
    return np.where((a < _STIRLING_SHAPE) | (y == 0), direct, log_front - np.log(y))


def _lower_fraction(a: NDArray, x: NDArray) -> NDArray:
    """Give the front over the lower tail: a - x + x / (a - x + 1 + 2 x / (a - x + 2 + ...))."""
    gap = a - x
    value = gap + _DEPTH
    for k in range(_DEPTH, 0, -1):
        value = gap + (k - 1) + k * (x / value)
    return value


def _upper_fraction(a: NDArray, x: NDArray) -> NDArray:
    """Give the front over the upper tail: x - a + 1 + (a - 1) / (x - a + 3 + 2 (a - 2) / ...)."""
    gap = x - a
    value = gap + (2 * _DEPTH + 1)
    for k in range(_DEPTH, 0, -1):
        value = gap + (2 * k - 1) + k * ((a - k) / value)
    return value


def _log_complement(log_p: NDArray) -> NDArray:
    """Give log(1 - p), keeping its digits whether p is near zero or near one."""
    return np.where(log_p < LOG_HALF, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))
