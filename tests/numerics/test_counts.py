import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from pmcheck.numerics.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, count_tails


def log_integral(log_f, low, high, features):
    """Integrate a log-concave function: find its peak and reach by bisection, then mpmath."""
    a, b = mp.mpf(low), mp.mpf(high)
    for _ in range(70):
        left, right = a + (b - a) * 0.45, a + (b - a) * 0.55
        a, b = (left, b) if log_f(left) < log_f(right) else (a, right)
    peak, cuts = log_f(a), [a]
    for side in (-1, 1):
        reach = mp.mpf(1e-5)
        while log_f(a + side * reach) > peak - 30:
            reach *= 2
        cuts += [a + side * reach * share for share in (1 / 16, 1 / 4, 1 / 2, 1)]
    cuts += [cut for cut in features if min(cuts) < cut < max(cuts)]
    area = mp.quad(
        lambda t: mp.exp(log_f(t) - peak), sorted(cuts), method="gauss-legendre", maxdegree=4
    )
    return float(peak + mp.log(area))


def poisson_by_mpmath(y, mean, sd):
    """P(Y > y) is the chance that a Gamma(y + 1) variable lies below the Poisson mean."""
    features = [
        c + k * w
        for c, w in [(mean, sd), (np.log(y + 1), (y + 1) ** -0.5)]
        for k in (-8, -3, 0, 3, 8)
    ]
    low, high = min(mean, 0) - 30, max(mean, np.log(y + 1)) + 3

    def integral(a, norm, log_factor):
        constant = mp.loggamma(norm)
        return log_integral(
            lambda t: a * t - mp.exp(t) - constant + log_factor(t), low, high, features
        )

    return [
        integral(y, y, lambda t: mp.log(mp.ncdf((t - mean) / sd))) if y else -np.inf,
        integral(y, y + 1, lambda t: mp.log(mp.npdf(t, mean, sd))),
        integral(y + 1, y + 1, lambda t: mp.log(mp.ncdf((mean - t) / sd))),
    ]


@pytest.mark.parametrize("y", [0, 1, 7, 500, 10**6])
@pytest.mark.parametrize("sd", [1e-4, 0.03, 0.6, 10])
def test_poisson_against_mpmath(y, sd):
    width = np.hypot(sd, (y + 1) ** -0.5)
    # From the centre out to tails below 1e-100 on either side
    far_low = np.log(y + 0.5) - 22 * width - 240 / (y + 1)
    far_high = np.log(y + 0.5 + 22 * np.sqrt(y) + 240) + 22 * sd
    means = np.array([far_low, np.log(y + 0.5) + 0.7 * width, far_high])
    got = count_tails(POISSON, [y], 0, means[None], sd)[:, 0].T
    with mp.workdps(22):
        expected = [poisson_by_mpmath(y, float(mean), sd) for mean in means]
    assert expected[0][2] < np.log(1e-100) and expected[2][1] < np.log(1e-100)
    np.testing.assert_allclose(got, expected, atol=1e-6, rtol=0)  # in logs: relative 1e-6


def frozen(kind, size, t):
    if kind == POISSON:
        return stats.poisson(np.exp(t))
    if kind == BINOMIAL:
        return stats.binom(int(size), special.expit(t))
    return stats.nbinom(size, special.expit(-t))


@pytest.mark.parametrize("kind", [POISSON, BINOMIAL, NEGATIVE_BINOMIAL])
def test_against_scipy_on_a_fine_grid(kind):
    rng = np.random.default_rng(kind)
    z = np.linspace(-12, 12, 8001)
    for _ in range(40):
        size = (
            float(rng.choice([1, 3, 40, 2000])) if kind == BINOMIAL else 10 ** rng.uniform(-1.5, 4)
        )
        centre = rng.normal(0, 2) - (kind == NEGATIVE_BINOMIAL) * np.log(size)
        y = frozen(kind, size, centre).rvs(random_state=rng)
        sd = rng.choice([0, 10 ** rng.uniform(-3, 0.3)], p=[0.2, 0.8])
        mean = centre + rng.normal() * sd
        family = frozen(kind, size, mean + sd * z)
        weights = stats.norm.pdf(z) * (z[1] - z[0])
        expected = [family.cdf(y - 1) @ weights, family.pmf(y) @ weights, family.sf(y) @ weights]
        got = np.exp(count_tails(kind, [y], size, np.array([[mean]]), sd)).ravel()
        np.testing.assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [POISSON, BINOMIAL])
def test_the_table_gives_what_each_draw_gives_alone(kind):
    rng = np.random.default_rng(5)
    for _ in range(150):
        y = int(10 ** rng.uniform(-0.5, 4.5))
        size = y + int(10 ** rng.uniform(-0.5, 5))
        sd = 10 ** rng.uniform(-3, 0.7) * np.exp(rng.normal(0, rng.choice([0.1, 1]), 200))
        centre = np.log(y + 0.5) - (kind == BINOMIAL) * np.log(size - y + 0.5)
        mean = centre + rng.normal(0, 2, 200) * np.hypot(sd, (y + 1) ** -0.5)
        together = count_tails(kind, [y], size, mean[None], sd[None])[:, 0]
        alone = count_tails(kind, np.full(200, y), size, mean[:, None], sd[:, None])[:, :, 0]
        np.testing.assert_allclose(together, alone, atol=1e-6, rtol=0)
        np.testing.assert_allclose(np.exp(alone).sum(axis=0), 1, atol=1e-6)


def test_edge_cases():
    mean = np.array([[-np.inf, np.inf, np.nan]])
    less, equal, greater = count_tails(POISSON, [3], 0, mean)[:, 0]
    assert less[0] == 0 and greater[1] == 0 and np.isnan(equal[2])
    no_trials = count_tails(BINOMIAL, [0], 0, np.zeros((1, 1)), 1.0).ravel()
    np.testing.assert_array_equal(no_trials, [-np.inf, 0, -np.inf])
    too_many = count_tails(BINOMIAL, [3], [[0, 2]], np.zeros((1, 2)))[:, 0].T
    np.testing.assert_array_equal(too_many, [[0, -np.inf, -np.inf]] * 2)
    nearly_poisson = count_tails(NEGATIVE_BINOMIAL, [4], 1e14, np.log([[3e-14]])).ravel()
    assert nearly_poisson[1] == pytest.approx(stats.poisson.logpmf(4, 3))
