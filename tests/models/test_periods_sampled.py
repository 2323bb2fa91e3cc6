"""A space-time fit from end to end, against weighted draws from a prior written in NumPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from pmcheck import groups
from tests.draws import assert_within_error, iis

pytestmark = pytest.mark.slow

COUNTS = np.array([[1, 2, 4], [0, 1, 1], [3, 2, 5], [2, 0, 2]])
EXPECTED = 1.6  # so small that weights on the prior's draws stay even
DRAWS = 1_000_000


def prior_means():
    """Give each count's mean, as (draws, areas, periods)."""
    rng, (areas, periods) = np.random.default_rng(0), COUNTS.shape

    def scale(prior_sd):
        return np.abs(rng.normal(0, prior_sd, (DRAWS, 1, 1)))

    level = rng.normal(0, 0.3, (DRAWS, 1, 1)) + scale(1) * rng.normal(size=(DRAWS, areas, 1))
    steps = scale(0.5) * rng.normal(size=(DRAWS, 1, periods))
    steps[..., 0] = 0
    trend = steps.cumsum(axis=2)
    trend -= trend.mean(axis=2, keepdims=True)
    rho, own = rng.random((DRAWS, 1)), rng.normal(size=(DRAWS, areas, periods))
    for t in range(1, periods):
        own[..., t] = rho * own[..., t - 1] + np.sqrt(1 - rho**2) * own[..., t]
    return EXPECTED * np.exp(level + trend + scale(0.5) * own)


def weighted_mean(values, log_weights):
    """Give the mean over the first axis, and its standard error."""
    weights = special.softmax(log_weights, axis=0)
    mean = (weights * values).sum(axis=0)
    return mean, np.sqrt(((weights * (values - mean)) ** 2).sum(axis=0))


@pytest.mark.filterwarnings("ignore:The past has counts in only")
@pytest.mark.filterwarnings(r"ignore:.* trustworthy. \d of 4000 draws diverged [^;]*$")
def test_single_counts_and_the_latest_period():
    means = prior_means()
    densities = stats.poisson.logpmf(COUNTS, means)
    tails = special.pdtrc(COUNTS, means) + np.exp(densities) / 2

    expected, links = np.full(COUNTS.shape, EXPECTED), np.zeros((4, 4))
    areas = pmcheck.Areas(list("abcd"), COUNTS, expected, links, periods=[2001, 2002, 2003])
    priors = {"alpha": pm.Normal.dist(0, 0.3)}
    model = pmcheck.disease_model(areas, spatial="iid", interaction="ar1", priors=priors)
    idata = pmcheck.fit(model, random_seed=1, progressbar=False)

    others = densities.sum(axis=(1, 2), keepdims=True) - densities
    exact, error = weighted_mean(tails, others)
    assert_within_error(iis(idata, model), exact, error.ravel(), least=1)

    latest = pmcheck.check_latest(idata, model=model, random_seed=1, progressbar=False)
    exact, error = weighted_mean(tails[..., -1], densities[..., :-1].sum(axis=(1, 2))[:, None])
    assert_within_error(groups.get(latest, "pvalues_loocv"), exact, error, least=1)
