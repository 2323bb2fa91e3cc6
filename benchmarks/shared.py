"""P-values where effects are shared, or the family is uncommon, beside ArviZ's time.

With PMCHECK_BASELINE, that checkout is timed on the same draws too. PMCHECK_FITS keeps the fits.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pmcheck
from benchmarks.common import QUIET, Table, data, timed
from pmcheck import groups


def hierarchical(observe, effects=80, size=500):
    """Give a model with a covariate, whose likelihood ``observe`` declares from a seed's data."""
    rng = np.random.default_rng(1)
    effect = rng.integers(effects, size=size) if effects < size else np.arange(size)
    x = rng.normal(size=size)
    truth = 0.3 * x + rng.normal(0, 0.5, effects)[effect]
    with pm.Model() as model:
        u = pm.HalfNormal("sigma") * pm.Normal("z", shape=effects)
        observe(pm.Normal("a", 0, 2) + pm.Normal("b") * x + u[effect], truth, rng)
    return model


def poisson(eta, truth, rng):
    pm.Poisson("y", 8 * pm.math.exp(eta), observed=rng.poisson(8 * np.exp(truth)))


def binomial(eta, truth, rng):
    pm.Binomial("y", 20, logit_p=eta, observed=rng.binomial(20, special.expit(truth)))


def negative_binomial(eta, truth, rng):
    y = rng.negative_binomial(5, 5 / (5 + 8 * np.exp(truth)))
    pm.NegativeBinomial("y", mu=8 * pm.math.exp(eta), alpha=pm.Gamma("shape", 3, 0.5), observed=y)


def probit(eta, truth, rng):
    pm.Binomial("y", 20, pm.math.invprobit(eta), observed=rng.binomial(20, special.ndtr(truth)))


def weibull(eta, truth, rng):
    y = np.exp(truth) * rng.weibull(2, len(truth))
    pm.Weibull("y", pm.Gamma("shape", 4, 2), pm.math.exp(eta), observed=y)


def student(eta, truth, rng):
    y = truth + 0.5 * rng.standard_t(5, len(truth))
    pm.StudentT("y", pm.Gamma("nu", 4, 0.5), mu=eta, sigma=pm.HalfNormal("scale"), observed=y)


def ordinal(eta, truth, rng):
    y = np.digitize(2 * truth + rng.logistic(size=len(truth)), [-1.5, 0, 1.5])
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1.5, 0, 1.5], 0.3, transform=ordered)
    pm.OrderedLogistic("y", 2 * eta, cuts, observed=y, compute_p=False)


def glasgow():
    table = pd.read_csv(data("glasgow_respiratory", "years.csv"))
    y, expected = (table.pivot(index="id", columns="year", values=x) for x in COLUMNS)
    with pm.Model(coords={"zone": y.index, "year": y.columns}) as model:
        zone = pm.Normal("effect", pm.Normal("a"), pm.HalfNormal("sigma"), dims="zone")
        trend = pm.ZeroSumNormal("trend", 0.3, dims="year")
        mean = expected.to_numpy() * pm.math.exp(zone[:, None] + trend)
        pm.Poisson("y", mean, observed=y.to_numpy(), dims=("zone", "year"))
    return model


def regression():
    rng = np.random.default_rng(0)
    level = rng.integers(4, size=1000)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(1 + 0.5 * level)))
    with pm.Model() as model:
        eta = pm.Normal("a") + np.eye(4)[level, 1:] @ pm.Normal("b", shape=3)
        pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.Gamma("shape", 3, 0.5), observed=y)
    return model


COLUMNS = ("observed", "expected")
# The fit's name, its model, and the options of the call.
CASES = {
    "500 Poisson counts on 80 effects": ("poisson", lambda: hierarchical(poisson), {}),
    "500 binomial counts on 80 effects": ("binomial", lambda: hierarchical(binomial), {}),
    "Glasgow, five years on one effect a zone": ("glasgow", glasgow, {}),
    "the same, with groups by zone": ("glasgow", glasgow, {"groups": "zone"}),
    "negative binomial, 80 effects": ("nbinom", lambda: hierarchical(negative_binomial), {}),
    "probit, an effect each": ("probit", lambda: hierarchical(probit, 500), {}),
    "Weibull with unknown shape, 80 effects": ("weibull", lambda: hierarchical(weibull), {}),
    "Student-t with two unknowns, 80 effects": ("student", lambda: hierarchical(student), {}),
    "ordinal with three cutpoints, 80 effects": ("ordinal", lambda: hierarchical(ordinal), {}),
    "regression on a factor": ("regression", regression, {}),
    "the same, by nis": ("regression", regression, {"methods": "nis"}),
}
BESIDE = [*list(CASES)[:4], "regression on a factor"]  # the baseline takes minutes on the others


def seconds_for(case, folder, repeats):
    name, build, options = CASES[case]
    model, path = build(), folder / f"shared-{name}.nc"
    if not path.exists():
        groups.save(pmcheck.fit(model, random_seed=1, **QUIET), path)
    idata = az.from_netcdf(path)
    idata = groups.build({group: groups.get(idata, group).load() for group in groups.names(idata)})
    options = {"model": model, "methods": "iis", "extend_inferencedata": False} | options | QUIET
    return timed(lambda: pmcheck.compute_pvalues(idata, **options), repeats)[0], idata, model


def by_arviz(idata, model):
    return az.loo(pm.compute_log_likelihood(idata.copy(), model=model, **QUIET), pointwise=True)


def by_baseline(case, folder):
    baseline = Path(os.environ["PMCHECK_BASELINE"]).resolve()
    command = [sys.executable, "-P", __file__, case, folder]
    environment = os.environ | {"PYTHONPATH": str(baseline)}
    return float(subprocess.check_output(command, env=environment, text=True))


def main():
    table = Table("iIS on 4,000 draws, warm")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("PMCHECK_FITS", scratch))
        for case in CASES:
            ours, idata, model = seconds_for(case, folder, 2)
            theirs = timed(lambda: by_arviz(idata, model), 2)[0]  # noqa: B023
            row = {"work": case, "seconds": ours, "ArviZ, s": theirs, "times ArviZ": ours / theirs}
            row["µs a draw and observation"] = 1e6 * ours / 4000 / idata["observed_data"]["y"].size
            if "PMCHECK_BASELINE" in os.environ:
                row["baseline, s"] = by_baseline(case, folder) if case in BESIDE else ""
            table.row(row)


if __name__ == "__main__":
    print(seconds_for(sys.argv[1], Path(sys.argv[2]), 1)[0]) if sys.argv[1:] else main()
