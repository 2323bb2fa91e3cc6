"""Data, timing and table printing for the benchmarks."""

import logging
import os
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pmcheck
from pmcheck import groups

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", category=pmcheck.PmcheckWarning)  # the tables report these
warnings.filterwarnings("ignore", "PyTensor could not link|Estimated shape parameter")
QUIET = {"progressbar": False}

TABLES = {
    "North Carolina": ("nc_sids", {"population": "births", "covariates": ["nonwhite"]}),
    "Pennsylvania": ("penn_lung", {"covariates": ["smoking"]}),
    "Glasgow": ("glasgow_respiratory", {"covariates": ["pm10", "jsa", "price"]}),
    "Germany": ("germany_larynx", {"covariates": ["smoking"]}),
    "New York": (
        "nyc_child_pedestrians",
        {"population": "population", "covariates": ["fragment_index"]},
    ),
    "US counties": (
        "us_county_mortality",
        {"observed": "deaths_male", "population": "at_risk_male"},
    ),
}


def data(*parts):
    if "PMCHECK_DATA" not in os.environ:
        sys.exit("Set PMCHECK_DATA to the folder of public data sets.")
    return Path(os.environ["PMCHECK_DATA"]).joinpath(*parts)


def load(name):
    if name == "Scotland":
        return pmcheck.load_dataset("scotland_lip")
    folder, options = TABLES[name]
    table = pd.read_csv(data(folder, "data.csv"))
    if "population" in options:
        # A county without a population stays in the map, with no information.
        table = table.drop(columns="expected", errors="ignore").fillna({options["population"]: 0})
    if name == "North Carolina":
        table["nonwhite"] = table["nonwhite_births"] / table["births"]
    return pmcheck.read_areas(table, data(folder, "edges.csv"), id="id", **options)


def scottish(name):
    return pd.read_csv(Path(pmcheck.__file__).parent / "data" / "scotland_lip" / f"{name}.csv")


def relative_error(p, exact):
    p, exact = np.asarray(p), np.asarray(exact)
    return 100 * np.mean(np.abs(p - exact) / np.minimum(exact, 1 - exact))


def timed(function, repeats=1):
    """Give the least wall time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def health(idata, model):
    """Give the worst R-hat, the worst bulk ESS and the divergences of a fit."""
    posterior = groups.get(idata, "posterior")[
        [rv.name for rv in model.free_RVs if rv.dtype == "float64"]
    ]
    return {
        "R-hat": round(max(float(x.max()) for x in az.rhat(posterior).values()), 3),
        "ESS": round(min(float(x.min()) for x in az.ess(posterior).values())),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }


def unreliable(idata, method="iis"):
    group = idata[f"pvalues_{method}"]
    has_data = group["observed"].notnull() | group["pvalue"].notnull()  # as any release has them
    return int((has_data & ~group["reliable"]).sum())


def stock_bym2(areas):
    """BYM2 as the PyMC examples write it, with pm.ICAR and a dense matrix."""
    w = areas.adjacency.toarray()
    # The default cutoff can keep the zero eigenvalue, which rounding leaves near 1e-15.
    covariance = np.linalg.pinv(np.diag(w.sum(axis=1)) - w, rcond=1e-9)
    scaling = np.exp(np.log(np.diag(covariance)).mean())
    x = areas.covariates.to_numpy()
    with pm.Model(coords={"area": areas.ids}) as model:
        intercept, slopes = pm.Normal("intercept"), pm.Normal("slopes", shape=x.shape[1])
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        theta, phi = pm.Normal("theta", dims="area"), pm.ICAR("phi", W=w, dims="area")
        mixture = pm.math.sqrt(1 - rho) * theta + pm.math.sqrt(rho / scaling) * phi
        log_risk = (
            intercept + (slopes * (x - x.mean(axis=0)) / x.std(axis=0)).sum(-1) + sigma * mixture
        )
        pm.Poisson(
            "y", areas.expected * pm.math.exp(log_risk), observed=areas.observed, dims="area"
        )
    return model


def run(*parts):
    """Call the parts of a benchmark that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown part {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


class Table:
    """Prints Markdown a row at a time, so that a long run shows what it has."""

    def __init__(self, title):
        self.started = False
        print(f"\n## {title} (PyMC {pm.__version__})\n", flush=True)

    def row(self, cells):
        if not self.started:
            print(f"| {' | '.join(cells)} |\n|{'---|' * len(cells)}")
            self.started = True
        texts = [f"{x:.4g}" if isinstance(x, float) else str(x) for x in cells.values()]
        print(f"| {' | '.join(texts)} |", flush=True)
