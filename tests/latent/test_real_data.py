"""Binomial random effects on real data, against sums over a grid of the two hyperparameters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

from tests.draws import as_idata, assert_within_error, iis


@pytest.mark.parametrize("name", ["surgical", "seeds"])
def test_iis_equals_brute_force(data_dir, name):
    table = pd.read_csv(data_dir / name / "data.csv")
    if name == "surgical":
        y, n, offset = table["deaths"].values, table["operations"].values, np.full(12, -2.5)
    else:  # the treatment effects are held at their usual estimates
        y, n = table["germinated"].values, table["seeds"].values
        offset = table.eval(
            "-0.55 + 0.08 * seed_type + 1.35 * root_extract - 0.82 * seed_type * root_extract"
        ).values
    with pm.Model() as model:
        effects = pm.Uniform("sigma", 0, 1.2) * pm.Normal("z", shape=len(y))
        pm.Binomial("y", n, logit_p=offset + pm.Uniform("level", -1, 1) + effects, observed=y)

    rng, t = np.random.default_rng(0), np.linspace(-6, 6, 1201)
    level, sigma = rng.uniform(-1, 1, 3000), rng.uniform(0.02, 1.2, 3000)  # the prior, as atoms
    prior = special.softmax(stats.norm.logpdf(t, level[:, None], sigma[:, None]), axis=1)
    family = stats.binom(n, special.expit(offset + t[:, None]))
    mass = family.pmf(y)
    evidence, tails = prior @ mass, prior @ (family.sf(y) + mass / 2)
    weights = evidence.prod(axis=1) / evidence.prod(axis=1).sum()
    exact = np.average(tails, axis=0, weights=weights[:, None] / evidence)

    picks = rng.choice(3000, 2000, p=weights)
    sums = ((prior[k, :, None] * mass).cumsum(axis=0) / evidence[k] for k in picks)
    values = t[[(cumulative < rng.random(len(y))).sum(axis=0) for cumulative in sums]]
    draws = {
        "level": level[picks],
        "sigma": sigma[picks],
        "z": (values - level[picks, None]) / sigma[picks, None],
    }
    assert_within_error(iis(as_idata(draws), model), exact)
