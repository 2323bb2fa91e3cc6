"""Accuracy and speed of inverse cross-validation."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import pmcheck
from benchmarks.common import QUIET, Table, data, health, run, timed
from pmcheck import groups
from pmcheck.graph.posterior import Posterior
from pmcheck.inverse import centre, irmcmc, refit
from pmcheck.inverse.problem import Problem
from pmcheck.numerics.jit import cores
from pmcheck.refit.settings import CHAINS, TUNE

CASES, REPLICATES = 10, 40
DRAWS, FULL_TUNE = 250, 300  # of each chain
# Table 1 of Bhattacharya & Haslett: d1, d2, KL-1 and random, by θ
PUBLISHED = {
    0.5: (0.882, 0.894, 0.974, 0.908),
    1: (0.970, 0.932, 0.978, 0.938),
    3: (0.984, 0.968, 0.948, 0.944),
    5: (0.966, 0.974, 0.912, 0.946),
    7: (0.976, 0.960, 0.934, 0.934),
    9: (0.986, 0.980, 0.934, 0.936),
    11: (0.984, 0.984, 0.900, 0.964),
    13: (0.994, 0.982, 0.892, 0.970),
    15: (0.986, 0.962, 0.910, 0.948),
}


def poisson_model():
    with pm.Model() as model:
        x, y = pm.Data("x", np.ones(CASES)), pm.Data("counts", np.ones(CASES, int))
        pm.Poisson("y", pm.HalfFlat("theta") * x, observed=y)
    return model


def poisson_data(model, theta, rng):
    """Simulate into the model. Give x, y and the exact distribution of each held-out x."""
    x, y = rng.uniform(1, 2, CASES), np.zeros(CASES)
    while y.sum() == y.max():  # with no count elsewhere, a case's posterior is improper
        y = rng.poisson(theta * x)
    pm.set_data({"x": x, "counts": y}, model=model)
    return x, y, stats.betaprime(y + 1, y.sum() - y, scale=x.sum() - x)


def poisson():
    model, rng = poisson_model(), np.random.default_rng(1)
    x, y, exact = poisson_data(model, 3, rng)
    theta = rng.gamma(y.sum() + 1, 1 / x.sum(), (4, 1000))
    idata = groups.build({"posterior": xr.Dataset({"theta": (("chain", "draw"), theta)})})
    options = {"model": model, "predictor": "x", "prior": pm.HalfFlat.dist(), **QUIET}
    table = Table("Tail probabilities of ten Poisson cases against the closed form")
    for method, more in [("integrated", {}), ("irmcmc", {}), ("refit", {"cases": "all"})]:
        pmcheck.inverse_crossval(idata, method=method, random_seed=1, **options, **more)
        group = groups.get(idata, f"inverse_{method}")
        error, mcse = np.abs(group["pvalue"].values - exact.sf(x)), group["mcse"].values
        table.row(
            {
                "method": method,
                "largest error": round(error.max(), 4),
                "largest error / mcse": round((error / mcse).max(), 1),
                "reliable cases": int(group["reliable"].sum()),
            }
        )


def centres():
    """Table 1. One draw of x for each resampled θ keeps the KS test's draws independent."""
    model, prior, rng = poisson_model(), pm.HalfFlat.dist(), np.random.default_rng(1)
    size = 100
    distances = np.empty((len(PUBLISHED), REPLICATES, len(centre.RULES) + 1, CASES))
    for row, truth in enumerate(PUBLISHED):
        for replicate in range(REPLICATES):
            x, y, exact = poisson_data(model, truth, rng)
            problem = Problem(model, "x", prior, None)
            (value,) = problem.graph.values.values()
            full = {value: np.array([(y.sum() + 1) / x.sum()])}
            stars, samples = [centre.choose(problem, r, full, rng) for r in centre.RULES], {}
            for star in dict.fromkeys(stars):
                theta = rng.gamma(y.sum() - y[star], 1 / (x.sum() - x[star]), irmcmc.DRAWS)
                left_out = rng.gamma(y[star] + 1, 1 / theta)[:, None]
                seed = rng.integers(2**31)
                found = irmcmc.estimate(
                    problem, {value: theta}, left_out, 1, star, size, 1, 0.95, seed
                )
                samples[star] = np.transpose([found[i]["samples"][0] for i in range(CASES)])
            sets = [*(samples[star] for star in stars), exact.rvs((size, CASES), rng)]
            gaps = np.sort(exact.cdf(sets), axis=1) - np.arange(size)[:, None] / size
            distances[row, replicate] = np.maximum(gaps, 1 / size - gaps).max(axis=1)
    passed = (distances < stats.kstwo.isf(0.05, size)).all(axis=3).mean(axis=1)
    published = np.array(list(PUBLISHED.values()))
    table = Table(f"Share of {REPLICATES} replicates in which all ten KS tests pass (published)")
    columns = ["θ", *centre.RULES, "exact draws"]
    for theta, ours, theirs in zip(
        [*PUBLISHED, "all"], [*passed, passed.mean(0)], [*published, published.mean(0)], strict=True
    ):
        cells = [f"{a:.2f} ({b:.2f})" for a, b in zip(ours[:-1], theirs, strict=True)]
        table.row(dict(zip(columns, [theta, *cells, f"{ours[-1]:.2f}"], strict=True)))
    each = distances.mean(axis=3).reshape(-1, distances.shape[2])
    cells = [f"{a:.4f} ± {b:.4f}" for a, b in zip(each.mean(0), stats.sem(each), strict=True)]
    table.row(dict(zip(columns, ["mean KS distance", *cells], strict=True)))


def compare(title, counts, x):
    """Time the shortcuts, and refit the sites at the 10th, 50th and 90th percentile of x."""
    model, prior = pmcheck.taxa_model(counts, x), pm.Normal.dist(x.mean(), 2 * x.std())
    quiet = {"random_seed": 1, **QUIET}
    crossval = partial(pmcheck.inverse_crossval, model=model, predictor="x", prior=prior, **quiet)
    fit, idata = timed(lambda: pmcheck.fit(model, draws=DRAWS, tune=FULL_TUNE, **quiet))
    costs = {"integrated": fit + timed(lambda: crossval(idata))[0]}
    costs["irmcmc"], alone = timed(
        lambda: crossval(None, method="irmcmc", n_draws=CHAINS * DRAWS, tune=FULL_TUNE)
    )
    found = {"integrated": idata["inverse_integrated"], "irmcmc": alone["inverse_irmcmc"]}

    # The engine is timed apart from its compilation, which all sites would share.
    starts = {value.name: draws for value, draws in Posterior(idata, model).reference.items()}
    compiling, engine = timed(refit.Job(model, "x", prior, starts, DRAWS, TUNE, 0.95))
    sites = np.argsort(x.to_numpy())[(np.array([0.1, 0.5, 0.9]) * len(x)).astype(int)]
    refits = [timed(partial(engine, int(site), 1, cores())) for site in sites]
    each = np.mean([cost for cost, _ in refits])
    everything = compiling + len(x) * each

    table = Table(
        f"{title}, {counts.shape[0]} sites and {counts.shape[1]} taxa: the fit takes {fit:.0f} s, "
        f"with R-hat {health(idata, model)['R-hat']}, and all refits {everything:.0f} s"
    )
    for method, cost in costs.items():
        group = found[method]
        doubtful = int((~group["reliable"]).sum())
        repaired = cost + doubtful * each + bool(doubtful) * compiling
        table.row(
            {
                "method": method,
                "seconds": round(cost),
                "speed-up": round(everything / cost, 1),
                "unreliable": doubtful,
                "speed-up with their refits": round(everything / repaired, 1),
                "coverage": round(float(group["coverage"]), 2),
                "RMSE": round(float(group["rmse"]), 2),
            }
        )

    def cell(result):
        p, mcse, low, high = (np.ravel(result[k])[0] for k in ("pvalue", "mcse", "lower", "upper"))
        note = "" if result["reliable"] else ", unreliable"
        return f"{p:.3f} ± {mcse:.3f} ({low:.2f} to {high:.2f}){note}"

    table = Table("Tail probability ± mcse (95% interval)")
    for site, (_, result) in zip(sites, refits, strict=True):
        table.row(
            {"site": x.index[site], "x": f"{x.iloc[site]:.2f}", "refit": cell(result)}
            | {method: cell(group.isel(site=site)) for method, group in found.items()}
        )


def simulated():
    lakes = pmcheck.simulate_taxa(62, 52, random_seed=1)
    compare("Simulated", lakes.counts, lakes.x)


def pollen():
    sites = pd.read_csv(data("pollen_july", "data.csv"), index_col="id")
    compare("Pollen", sites.loc[:, "acerx":].round(), sites["july_temp"])


if __name__ == "__main__":
    run(poisson, centres, simulated, pollen)
