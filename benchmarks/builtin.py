"""Whether `fit` samples each built-in model cleanly, and how many areas iIS then leaves."""

from itertools import groupby

import pmcheck
from benchmarks.beside import alone, checkouts
from benchmarks.common import QUIET, Table, health, load, run, unreliable

MAPS = ["Scotland", "North Carolina", "Pennsylvania", "Glasgow", "Germany"]
CASES = [
    (name, spatial, "poisson")
    for spatial in ["car", "bym2", "icar", "leroux", "iid", "none"]
    for name in MAPS
]
CASES += [
    (name, "bym2", likelihood)
    for likelihood in ["negative_binomial", "zero_inflated_poisson"]
    for name in MAPS
]
CASES += [("North Carolina", spatial, "binomial") for spatial in ["car", "bym2"]]


def fit_all(cases):
    rows = []
    for name, spatial, likelihood in cases:
        model = pmcheck.disease_model(load(name), spatial=spatial, likelihood=likelihood)
        idata = pmcheck.fit(model, random_seed=1, **QUIET)
        pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET)
        found = health(idata, model)
        rows.append(
            {"map": name, "spatial": spatial, "likelihood": likelihood}
            | found
            | {
                "gradients an effective draw": float(idata["sample_stats"]["n_steps"].sum())
                / found["ESS"],
                "sampling, s": round(idata["posterior"].attrs["sampling_time"], 1),
                "unreliable": unreliable(idata),
            }
        )
    return rows


def _report(title, cases):
    for code, checkout in checkouts().items():
        table = Table(f"{title}, {code} code")
        for _, alike in groupby(cases, lambda case: case[1:]):
            for row in alone(checkout, fit_all, list(alike)):
                table.row(row)


def small():
    _report("Built-in models", CASES)


def counties():
    _report("BYM2 on the US counties", [("US counties", "bym2", "poisson")])


if __name__ == "__main__":
    run(small, counties)
