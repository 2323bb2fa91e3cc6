"""Accuracy and speed of inverse cross-validation.

python -m benchmarks.inverse [poisson] [centres] [simulated] [pollen]

Prints Markdown tables. The pollen data are read from the folder that PMCHECK_DATA names.
"""

import logging
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import pmcheck
from pmcheck import groups
from pmcheck.crossval.refit import CHAINS, TUNE
from pmcheck.inverse import centre, irmcmc, refit
from pmcheck.inverse.problem import Problem
from pmcheck.latent.posterior import Posterior
from pmcheck.numerics.jit import cores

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


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def timed(function, *args, **kwargs):
    """Give a call's result, and its wall and CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function(*args, **kwargs)
    return result, np.array([time.perf_counter(), time.process_time()]) - start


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
    model, rng, rows = poisson_model(), np.random.default_rng(1), []
    x, y, exact = poisson_data(model, 3, rng)
    theta = rng.gamma(y.sum() + 1, 1 / x.sum(), (4, 1000))
    idata = groups.build({"posterior": xr.Dataset({"theta": (("chain", "draw"), theta)})})
    options = {"model": model, "predictor": "x", "prior": pm.HalfFlat.dist(), "progressbar": False}
    for method, more in [("integrated", {}), ("irmcmc", {}), ("refit", {"cases": "all"})]:
        pmcheck.inverse_crossval(idata, method=method, random_seed=1, **options, **more)
        group = groups.get(idata, f"inverse_{method}")
        error, mcse = np.abs(group["pvalue"].values - exact.sf(x)), group["mcse"].values
        trusted = int(group["reliable"].sum())
        rows.append([method, f"{error.max():.4f}", f"{(error / mcse).max():.1f}", trusted])
    header = ["method", "largest error", "largest error / mcse", "reliable cases"]
    table("Tail probabilities of ten Poisson cases against the closed form", header, rows)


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
    rows = [
        [
            theta,
            *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, theirs, strict=False)),
            f"{ours[-1]:.2f}",
        ]
        for theta, ours, theirs in zip(
            [*PUBLISHED, "all"],
            [*passed, passed.mean(0)],
            [*published, published.mean(0)],
            strict=True,
        )
    ]
    each = distances.mean(axis=3).reshape(-1, distances.shape[2])
    errors = stats.sem(each)
    rows.append(
        [
            "mean KS distance",
            *(f"{a:.4f} ± {b:.4f}" for a, b in zip(each.mean(0), errors, strict=True)),
        ]
    )
    title = f"Share of {REPLICATES} replicates in which all ten KS tests pass (published)"
    table(title, ["θ", *centre.RULES, "exact draws"], rows)


def compare(title, counts, x):
    """Time the shortcuts, and refit the sites at the 10th, 50th and 90th percentile of x."""
    model, prior = pmcheck.taxa_model(counts, x), pm.Normal.dist(x.mean(), 2 * x.std())
    options = {"model": model, "predictor": "x", "prior": prior}
    quiet = {"random_seed": 1, "progressbar": False}
    idata, fit = timed(pmcheck.fit, model, draws=DRAWS, tune=FULL_TUNE, **quiet)
    costs = {"integrated": fit + timed(pmcheck.inverse_crossval, idata, **options, **quiet)[1]}
    sizes = {"n_draws": CHAINS * DRAWS, "tune": FULL_TUNE}
    alone, costs["irmcmc"] = timed(
        pmcheck.inverse_crossval, None, method="irmcmc", **options, **sizes, **quiet
    )
    found = {"integrated": idata["inverse_integrated"], "irmcmc": alone["inverse_irmcmc"]}

    # The engine is timed apart from its compilation, which all sites would share.
    starts = {value.name: draws for value, draws in Posterior(idata, model).reference.items()}
    engine, compiling = timed(refit.Job(model, "x", prior, starts, DRAWS, TUNE, 0.95))
    sites = np.argsort(x.to_numpy())[(np.array([0.1, 0.5, 0.9]) * len(x)).astype(int)]
    refits = [timed(engine, int(site), 1, cores()) for site in sites]
    each = np.mean([cost for _, cost in refits], axis=0)
    everything = compiling + len(x) * each

    rows = [["refit, extrapolated", *(f"{t:.0f}" for t in everything), *[""] * 6]]
    for method, cost in costs.items():
        group = found[method]
        doubtful = int((~group["reliable"]).sum())
        repaired = cost + doubtful * each + bool(doubtful) * compiling
        rows.append(
            [
                method,
                *(f"{t:.0f}" for t in cost),
                *(f"{ratio:.1f}" for ratio in everything / cost),
                doubtful,
                f"{everything[1] / repaired[1]:.1f}",
                f"{float(group['coverage']):.2f}",
                f"{float(group['rmse']):.2f}",
            ]
        )
    header = ["method", "wall s", "CPU s", "speed-up, wall", "speed-up, CPU", "unreliable"]
    header += ["speed-up with their refits, CPU", "coverage", "RMSE"]
    shape = f"{title}: {counts.shape[0]} sites, {counts.shape[1]} taxa"
    table(f"{shape}; the full fit took {fit[0]:.0f} s ({fit[1]:.0f} s of CPU)", header, rows)

    def cell(result):
        p, mcse, low, high = (np.ravel(result[k])[0] for k in ("pvalue", "mcse", "lower", "upper"))
        note = "" if result["reliable"] else ", unreliable"
        return f"{p:.3f} ± {mcse:.3f} ({low:.2f} to {high:.2f}){note}"

    rows = [
        [
            x.index[site],
            f"{x.iloc[site]:.2f}",
            cell(result),
            *(cell(group.isel(site=site)) for group in found.values()),
        ]
        for site, (result, _) in zip(sites, refits, strict=True)
    ]
    table("Tail probability ± mcse (95% interval)", ["site", "x", "refit", *found], rows)


def simulated():
    lakes = pmcheck.simulate_taxa(62, 52, random_seed=1)
    compare("Simulated", lakes.counts, lakes.x)


def pollen():
    path = Path(os.environ.get("PMCHECK_DATA", ""), "pollen_july", "data.csv")
    if not path.exists():
        print("\nPollen: skipped, because PMCHECK_DATA does not hold pollen_july/data.csv.")
        return
    data = pd.read_csv(path, index_col="id")
    compare("Pollen", data.loc[:, "acerx":].round(), data["july_temp"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (poisson, centres, simulated, pollen)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    logging.getLogger("pymc").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", "The results in inverse_")  # the tables count them
    for name in sys.argv[1:] or parts:
        print(f"\n({name} took {timed(parts[name])[1][0]:.0f} s)")
