"""The gamma family, against mpmath, SciPy and sums on a fine grid."""

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pmcheck.crossval.fit import read_fit
from pmcheck.likelihood.families.gamma import Gamma
from tests.draws import as_idata, assert_within_error, iis
from tests.likelihood.grids import Grid, declare

DIGITS = 50
# Rounding y / mean by 1e-16 moves a log tail by 1e-16 * |x - shape| or so, and that gap reaches
# 4e5 here while the tail is still within the range of a double.
RELATIVE_ERROR = 1e-10
SMALLEST = np.finfo(float).tiny  # a log nearer to zero than this has no relative accuracy
FALSE_ALARM = 1e-4  # the chance that a right simulation fails its test
SHAPES = [1e-6, 0.01, 0.5, 1, 4, 30.5, 99, 100, 1e4, 1e6, 1e8]
Y = np.array([0.2, 1.0, 3.5])
LOG_MEANS = np.linspace(-1, 1, 40)

# Each is a PyMC likelihood with mean exp(t), and its SciPy twin.
FORMS = {
    "alpha and beta": (
        lambda t, **y: pm.Gamma("y", alpha=3, beta=3 * pt.exp(-t), **y),
        lambda t: stats.gamma(3, scale=np.exp(t) / 3),
    ),
    "mu and a proportional sigma": (
        lambda t, **y: pm.Gamma("y", mu=pt.exp(t), sigma=0.5 * pt.exp(t), **y),
        lambda t: stats.gamma(4, scale=np.exp(t) / 4),
    ),
    "mu and a fixed sigma": (
        lambda t, **y: pm.Gamma("y", mu=pt.exp(t), sigma=0.5, **y),
        lambda t: stats.gamma(4 * np.exp(2 * t), scale=np.exp(-t) / 4),
    ),
}


def target_of(likelihood):
    with pm.Model() as model:
        likelihood(pm.Normal("t"), observed=Y)
    return read_fit(as_idata({"t": LOG_MEANS}), model, None).joint.target


def tails(y, shape, location):
    given = {"shape": np.array([[shape]], float), "location": np.array([[location]], float)}
    return np.ravel(Gamma(None, {}).averaged_tails(np.array([y], float), given))


def exact_tails(y, shape, location):
    """Find the tail on the far side from the mean, by a series or by quadrature."""
    with mpmath.workdps(DIGITS):
        a = mpmath.mpf(shape)
        x = a * y * mpmath.exp(-location)
        log_front = a * mpmath.log(x) - x - mpmath.loggamma(a)
        below = x < a + 1
        if below:
            factor = mpmath.hyp1f1(1, a + 1, x, maxterms=10**6) / a
        else:
            width = x / (x - a + mpmath.sqrt(x))

            def integrand(u):
                return mpmath.exp((a - 1) * mpmath.log1p(width * u / x) - width * u)

            factor = mpmath.quad(integrand, [0, 10, mpmath.inf]) * width / x
        tail = log_front + mpmath.log(factor)
        rest = mpmath.log1p(-mpmath.exp(tail)) if tail > 2 * np.log(SMALLEST) else 0
        less, greater = (tail, rest) if below else (rest, tail)
        density = (a - 1) * mpmath.log(x) - mpmath.loggamma(a) + (mpmath.log(a) - location) - x
        return [float(less), float(density), float(greater)]


def assert_exact(y, shape, location):
    np.testing.assert_allclose(
        tails(y, shape, location),
        exact_tails(y, shape, location),
        rtol=RELATIVE_ERROR,
        atol=SMALLEST,
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_tails_on_both_sides_of_each_change_of_method(shape):
    for tail in [0.4, 1e-2, 1.1e-5, 0.9e-5, 1e-7, 1e-30, 1e-250]:
        for x in special.gammaincinv(shape, tail), special.gammainccinv(shape, tail):
            if x > SMALLEST:
                assert_exact(x / shape, shape, 0.0)
    for excess in 3.9, 4.1:
        assert_exact(1 + excess / shape, shape, 0.0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("location", [-600, -30, 735, 2000])
def test_tails_where_scipy_underflows(shape, location):
    if location != 735:  # there x is subnormal instead
        x = shape * 2.5 * np.exp(-location)
        assert min(special.gammainc(shape, x), special.gammaincc(shape, x)) == 0
    assert_exact(2.5, shape, location)


@pytest.mark.parametrize("shape", [0.5, 1, 4])
def test_tails_at_zero(shape):
    density = stats.gamma.logpdf(0, shape, scale=np.exp(0.7) / shape)
    np.testing.assert_allclose(tails(0, shape, 0.7), [-np.inf, density, 0], rtol=RELATIVE_ERROR)


def test_tails_when_x_overflows():
    np.testing.assert_array_equal(tails(1, 4, -800), [0, -np.inf, -np.inf])


@pytest.mark.parametrize("form", FORMS)
def test_pymc_is_matched_and_its_parameters_are_read(form):
    likelihood, twin = FORMS[form]
    target = target_of(likelihood)
    family, inputs = target.family, target.inputs_at(target.reference)
    assert type(family) is Gamma
    (t,) = target.reference.values()
    law = twin(t[:, None])

    def assert_close(got, expected):
        np.testing.assert_allclose(*np.broadcast_arrays(got, expected), rtol=RELATIVE_ERROR)

    assert_close(family.parameters(inputs)["location"], t[:, None])
    assert_close(family.tails_at(inputs), [law.logcdf(Y), law.logpdf(Y), law.logsf(Y)])
    assert_close(family.tails_at(inputs).density, target.log_density(inputs))
    values = np.array([-1.0, 0.5, 2.0])
    assert_close(family.density_at(inputs, 0, values), law.logpdf(values).T)
    mean, variance = family.moments_at(inputs, np.random.default_rng(0), len(t))
    assert_close(mean, law.mean())
    assert_close(variance, law.var())

    rng = np.random.default_rng(1)
    shares = np.array([law.cdf(family.simulate_at(inputs, rng, len(t))) for _ in range(200)])
    assert np.unique(shares).size == 200 * len(t) * len(Y)
    assert stats.kstest(shares.ravel(), "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda t, **y: pm.InverseGamma("y", 3, pt.exp(t), **y),
        lambda t, **y: pm.Truncated("y", pm.Gamma.dist(3, pt.exp(t)), upper=9, **y),
    ],
)
def test_relatives_are_not_matched(likelihood):
    assert not isinstance(target_of(likelihood).family, Gamma)


@pytest.mark.parametrize("form", FORMS)
def test_pvalues(form):
    likelihood, twin = FORMS[form]
    grid = Grid(twin)
    assert_within_error(iis(grid.idata, declare(likelihood, grid.y[:, 0])), grid.pvalues())
