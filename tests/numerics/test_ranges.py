"""The chance of a range of counts, against sums of masses in mpmath."""

import mpmath as mp
import numpy as np
import pytest

from pmcheck.numerics.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pmcheck.numerics.ranges import log_range_chance

RANGES = [(0, 9), (1, 4), (7, 7), (45, 120), (10, np.inf)]
FAMILIES = [
    (POISSON, 1),
    (BINOMIAL, 60),
    (BINOMIAL, 100_000),
    (NEGATIVE_BINOMIAL, 0.2),
    (NEGATIVE_BINOMIAL, 30),
]


def mass(kind, t, size, k):
    odds = mp.exp(t)
    if kind == POISSON:
        return mp.exp(k * t - odds) / mp.factorial(k)
    if kind == BINOMIAL:
        return mp.binomial(size, k) * odds**k / (1 + odds) ** size
    return mp.rf(size, k) / mp.factorial(k) * odds**k / (1 + odds) ** (size + k)


def chance(kind, t, size, low, high):
    if high == np.inf:
        return 1 - chance(kind, t, size, 0, low - 1)
    return mp.fsum(mass(kind, mp.mpf(t), mp.mpf(size), k) for k in range(low, high + 1))


def ours(kind, t, size, low, high):
    arrays = [np.array([x], dtype=float) for x in (t, size, low, high)]
    return np.ravel(log_range_chance(*arrays, np.array([kind])))


@pytest.mark.parametrize(("kind", "size"), FAMILIES)
@pytest.mark.parametrize(("low", "high"), RANGES)
def test_the_chance_and_its_slopes_hold_far_from_the_range(kind, size, low, high):
    for log_mean in (-9, 0, 2, 4, 9):
        t = log_mean - np.log(size)
        with mp.workdps(120):
            step, here = mp.mpf(10) ** -25, mp.log(chance(kind, t, size, low, high))
            slope = (mp.log(chance(kind, t + step, size, low, high)) - here) / step
            size_slope = 0
            if kind == NEGATIVE_BINOMIAL:
                size_slope = (mp.log(chance(kind, t, size + step, low, high)) - here) / step
        # The log gamma of 100,000 trials is 1e6, and so is rounded by about 1e-10.
        exact = [float(x) for x in (here, slope, size_slope)]
        np.testing.assert_allclose(ours(kind, t, size, low, high), exact, 1e-8, 1e-8)


def test_a_huge_shape_is_the_poisson():
    found = ours(NEGATIVE_BINOMIAL, np.log(12 / 1e14), 1e14, 1, 9)
    np.testing.assert_allclose(found[:2], ours(POISSON, np.log(12), 1, 1, 9)[:2], 1e-12)


@pytest.mark.parametrize(("kind", "size"), FAMILIES)
def test_wild_points_of_a_warm_up_give_no_more_than_certainty(kind, size):
    for t in (-np.inf, -800, 40, 800, np.inf):
        for low, high in RANGES:
            assert ours(kind, t, size, low, high)[0] < 1e-9
    assert np.isnan(ours(kind, np.nan, size, 0, 9)).all()
    assert not ours(kind, 1.0, size, np.nan, np.nan).any()
