"""The quick integrals against direct quadrature, and the choice among them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pmcheck.crossval.fit import read_fit
from pmcheck.crossval.heldout import GroupTotals, HeldOut
from pmcheck.crossval.integrals import pointwise
from pmcheck.crossval.integrals.choose import integrated
from pmcheck.crossval.integrals.compiled import CompiledTotal
from pmcheck.crossval.integrals.pointwise import Quadrature
from pmcheck.crossval.integrals.tabulated import Tabulated
from tests.draws import as_idata, assert_within_error, iis

RNG = np.random.default_rng(0)
EFFECT = np.repeat(np.arange(6), [1, 2, 3, 4, 6, 8])
X, COUNTS = RNG.normal(size=24), RNG.poisson(4, 24)
DRAWS = {
    "z": RNG.normal(0, 0.4, (3000, 6)),
    "b": RNG.normal(0, 0.1, 3000),
    **{name: RNG.lognormal(0, 0.25, 3000) for name in ("sigma", "p", "q")},
}
# Each takes the predictor, and two functions that declare further parameters.
LIKELIHOODS = {
    "Poisson": lambda t, p, q: pm.Poisson("y", 4 * pt.exp(t), observed=COUNTS),
    "large counts": lambda t, p, q: pm.Poisson("y", 900 * pt.exp(t / 8), observed=900 + 9 * COUNTS),
    "cloglog": lambda t, p, q: pm.Bernoulli("y", 1 - pt.exp(-pt.exp(t)), observed=COUNTS > 3),
    "shape": lambda t, p, q: pm.NegativeBinomial(
        "y", mu=4 * pt.exp(t), alpha=3 * p(), observed=COUNTS
    ),
    "two unknowns": lambda t, p, q: pm.StudentT("y", 4 * p(), mu=t, sigma=q(), observed=2 * X),
    "censored": lambda t, p, q: pm.Censored(
        "y", pm.Normal.dist(t, p()), 0, None, observed=np.maximum(X, 0)
    ),
}


def integrals(likelihood, held_out, slope=1.0):
    """Give the chosen integral, and its logs and direct quadrature's at some draws."""
    with pm.Model() as model:
        t = (pm.HalfNormal("sigma") * pm.Normal("z", shape=6))[EFFECT] * slope + pm.Normal("b") * X
        likelihood(t, lambda: pm.HalfNormal("p"), lambda: pm.HalfNormal("q"))
    fit = read_fit(as_idata(DRAWS), model, None)
    target, conditional = fit.joint.target, fit.search(None, held_out.unit_of).conditional
    chosen = integrated(target, conditional, held_out, fit.posterior)
    draws, logs = fit.posterior.take(np.arange(5, 3000, 97)), []
    for integral in (chosen, Quadrature(target, conditional, held_out)):
        arrays = {name: x.T for name, x in integral.prepare(draws, RNG).items()}
        tails, joint = integral.tails(arrays, np.arange(held_out.count))
        logs.append(np.maximum([*tails, joint], -30))
    return chosen, logs


@pytest.mark.usefixtures("any_draws")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_tables_agree_with_direct_quadrature_at_other_draws(name):
    chosen, logs = integrals(LIKELIHOODS[name], HeldOut(np.arange(24)))
    assert isinstance(chosen, Tabulated)
    np.testing.assert_allclose(*logs, rtol=0, atol=2 * Tabulated.relative_error)


@pytest.mark.usefixtures("any_draws")
@pytest.mark.parametrize(("slope", "sufficient"), [(1.0, True), (1 + X**2, False)])
def test_a_total_is_compiled_only_where_it_is_sufficient(slope, sufficient):
    chosen, logs = integrals(LIKELIHOODS["Poisson"], GroupTotals(EFFECT), slope)
    assert isinstance(chosen, CompiledTotal) == sufficient
    np.testing.assert_allclose(*logs, rtol=0, atol=1e-4)


def rates(y, level):
    """Give a model with a gamma rate for each level, exact draws, and the exact p-values."""
    total, size = np.bincount(level, y), np.bincount(level)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 0.1, shape=len(size))[level], observed=y)
    idata = as_idata({"rate": RNG.gamma(1 + total, 1 / (0.1 + size), (1000, len(size)))})
    law = stats.nbinom(1 + total[level] - y, (size[level] - 0.9) / (size[level] + 0.1))
    return model, idata, law.sf(y) + law.pmf(y) / 2


def test_coefficients_are_integrated_only_where_plain_weights_fail():
    level = np.repeat(np.arange(3), 30)
    y = RNG.poisson(5, 90)
    model, idata, exact = rates(y, level)
    group = iis(idata, model)
    assert group.attrs["integrated"] == "nothing"
    assert_within_error(group, exact, least=1)

    model, idata, exact = rates(np.append(y, 30), np.append(level, 3))
    group = iis(idata, model)
    assert "for the 1 units whose plain weights failed" in group.attrs["integrated"]
    assert_within_error(group, exact, least=1)


def test_a_quadrature_that_fails_gives_way_to_plain_weights(monkeypatch):
    monkeypatch.setattr(pointwise, "_FAILURE", -1)
    model, idata, exact = rates(RNG.poisson(5, 45), np.repeat(np.arange(3), 15))
    group = iis(idata, model)
    assert (group["mcse"] > 1e-4).any()
    assert_within_error(group, exact)
