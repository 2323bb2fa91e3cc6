"""How often each method flags an ordinary area, and how often it finds a doubled risk."""

import numpy as np
import nutpie
import pymc as pm

import pmcheck
from benchmarks.common import QUIET, Table, load
from pmcheck.report.calibration import pit_values

METHODS = ("posterior", "ghosting", "nis", "iis")


def main(maps=200):
    areas, rng = load("Scotland"), np.random.default_rng(1)
    x = areas.covariates["aff"].to_numpy() - areas.covariates["aff"].mean()
    # Maps are drawn from the priors that they are fitted with, so exact p-values are uniform.
    with pm.Model() as model:
        mean = pm.Normal("alpha", 0, 0.2) + pm.Normal("beta", 0.05, 0.02) * x
        phi = pm.Uniform("phi", 0, 0.17)
        s = pmcheck.CAR("s", mean, pm.Gamma("tau2", 8, 4), phi, areas.adjacency, areas.expected)
        counts = pm.Data("counts", areas.observed.astype(int))
        pm.Poisson("y", areas.expected * pm.math.exp(s), observed=counts, shape=len(areas))
    compiled = nutpie.compile_pymc_model(model)

    def upper_tails(y, seed):
        """Give each method's mid p-values, and the randomised ones of iIS."""
        pm.set_data({"counts": y}, model=model)
        idata = nutpie.sample(
            compiled.with_data(counts=y),
            draws=500,
            tune=200,
            chains=2,
            seed=seed,
            progress_bar=False,
        )
        pmcheck.compute_pvalues(idata, model=model, **QUIET)
        tails = [idata[f"pvalues_{method}"]["pvalue"].values for method in METHODS]
        return np.array([*tails, 1 - pit_values(idata, "iis", rng)["pit"].values])

    null, planted, large = [], [], []
    for seed, field in enumerate(pm.draw(s, maps, random_seed=1)):
        means, area = areas.expected * np.exp(field), rng.integers(len(areas))
        y = rng.poisson(means)
        null.append(upper_tails(y, seed))
        y[area] += rng.poisson(means[area])
        planted.append(upper_tails(y, seed)[:, area] < 0.05)
        large.append(areas.expected[area] >= 10)
    null, planted = np.array(null), np.array(planted)

    def percent(shares):
        return f"{100 * shares.mean():.1f} ± {100 * shares.std() / np.sqrt(len(shares)):.1f}"

    table = Table(
        f"{maps} simulated maps, {sum(large)} planted where 10 or more cases are expected"
    )
    for k, method in enumerate([*METHODS, "iis, randomised"]):
        table.row(
            {
                "method": method,
                "flagged high, %": percent((null[:, k] < 0.05).mean(axis=1)),
                "flagged low, %": percent((null[:, k] > 0.95).mean(axis=1)),
                "power, %": percent(planted[:, k]),
                "power, 10 or more expected, %": percent(planted[large, k]),
            }
        )


if __name__ == "__main__":
    main()
