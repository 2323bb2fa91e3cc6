"""P-values beside their peers, and `fit` beside the centred model."""

from contextlib import contextmanager
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pmcheck
from benchmarks.common import QUIET, Table, health, load, run, timed


def by_the_paper(draws, areas, repeats=50):
    """Equations 3 and 38-40, in vectorised NumPy."""
    rng, y, e = np.random.default_rng(0), areas.observed, areas.expected
    alpha, beta, phi, tau2, s = (
        draws[k].values.reshape(4000, -1) for k in ("alpha", "beta", "phi", "tau2", "s")
    )
    mu = alpha + beta @ areas.covariates.to_numpy().T
    mean, sd = mu + phi * (((s - mu) * e**0.5) @ areas.adjacency) / e**0.5, np.sqrt(tau2 / e)

    def regenerate():
        log_rate = np.log(e) + mean + sd * rng.standard_normal(mean.shape)
        rate = np.exp(log_rate)
        return rate, np.exp(y * log_rate - rate - special.gammaln(y + 1))

    tail = density = 0
    for _ in range(repeats):
        rate, mass = regenerate()
        tail, density = tail + special.pdtrc(y, rate) + mass / 2, density + regenerate()[1]
    return np.average(tail / repeats, axis=0, weights=1 / density)


def centred(areas):
    x = areas.covariates.to_numpy()
    with pm.Model() as model:
        mean = pm.Normal("alpha", 0, 1000) + (
            (x - x.mean(axis=0)) * pm.Normal("beta", 0, 1000, shape=1)
        ).sum(-1)
        tau2, phi = (
            pm.InverseGamma("tau2", 0.5, 0.0005),
            pm.Uniform("phi", *pmcheck.CAR.bounds(areas.adjacency)),
        )
        s = pmcheck.CAR("s", mean, tau2, phi, areas.adjacency, areas.expected)
        pm.Poisson("y", areas.expected * pm.math.exp(s), observed=areas.observed)
    return model


@contextmanager
def without_checks():
    """Switch off the checks of the draws, of reused data and of our own evaluation."""
    with (
        patch("pmcheck.graph.posterior.Posterior.require_own_draws"),
        patch("pmcheck.crossval.fit.Fit.doubt", None),
        patch("pmcheck.graph.agreement._agrees", lambda *_: True),
        patch("pmcheck.likelihood.registry._agrees_with_pymc", lambda _: True),
        patch("pmcheck.likelihood.joint.JointDensity._require_unscaled"),
    ):
        yield


def fits_and_pvalues():
    areas, table = load("Germany"), Table("Sampling Germany")
    for name, model in [
        ("centred", centred(areas)),
        ("disease_model", pmcheck.disease_model(areas)),
    ]:
        idata = pmcheck.fit(model, random_seed=1, **QUIET)
        found, seconds = health(idata, model), idata["posterior"].attrs["sampling_time"]
        table.row(
            {
                "model": name,
                **found,
                "sampling, s": seconds,
                "worst ESS a second": found["ESS"] / seconds,
            }
        )

    def peer():
        with_densities = pm.compute_log_likelihood(idata.copy(), model=model, **QUIET)
        return az.loo(with_densities, pointwise=True)

    ours, _ = timed(
        lambda: pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET), 8
    )
    with without_checks():
        unchecked, _ = timed(
            lambda: pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET), 8
        )
    paper, p = timed(lambda: by_the_paper(idata["posterior"], areas))
    assert np.abs(p - idata["pvalues_iis"]["pvalue"].values).max() < 0.01
    table = Table("P-values for Germany, 4,000 draws, warm")
    for name, seconds in [
        ('compute_pvalues(methods=["iis"])', ours),
        (
            "compute_pvalues, all four methods",
            timed(lambda: pmcheck.compute_pvalues(idata, model=model, **QUIET), 3)[0],
        ),
        ("the first, without its checks", unchecked),
        ("pm.compute_log_likelihood and az.loo", timed(peer, 4)[0]),
        ("2 x 50 draws in NumPy", paper),
    ]:
        table.row({"call": name, "seconds": seconds, "times the first": seconds / ours})


if __name__ == "__main__":
    run(fits_and_pvalues)
