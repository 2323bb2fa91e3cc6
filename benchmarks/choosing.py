"""Does choosing the model keep false alarms near their level, and still find an outlier?

python -m benchmarks.choosing [MAPS], with MAPS for each truth, with and without an outlier.
Counts are simulated on Scotland's districts. Each error is a standard error over maps.
"""

import dataclasses
import sys
import time
from collections import Counter

import numpy as np

import pmcheck
from benchmarks.common import QUIET, Table, load

SD = 0.3  # of the log relative risks
# The model that is true, and the factor on the expected counts, which are 10 on average.
TRUTHS = {
    "smooth": ("icar", 1.0),
    "independent": ("iid", 1.0),
    "constant": ("none", 1.0),
    "smooth, sparse": ("icar", 0.1),
    "small areas vary most": ("car", 1.0),
}
TAU2 = 2.0  # under the CAR, a log risk has this variance over its expected count
RAISED = 4  # the factor on the outlier's risk
THRESHOLD = 0.05
OPTIONS = {"chains": 2, "max_refit_seconds": 0, **QUIET}


def log_risks(spatial, adjacency, expected, rng):
    noise = rng.normal(size=adjacency.shape[0])
    if spatial == "car":
        return noise * np.sqrt(TAU2 / expected)
    if spatial != "icar":
        return SD * noise * (spatial == "iid")
    w = adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(w.sum(axis=1)) - w)
    root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    scale = np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    return SD * root @ noise[: root.shape[1]] / scale


def one_map(scotland, truth, planted, seed):
    """Give the chosen model, and what it and three fixed models flag."""
    spatial, factor = TRUTHS[truth]
    rng = np.random.default_rng([list(TRUTHS).index(truth), planted, seed])
    expected = factor * scotland.expected
    risk = np.exp(log_risks(spatial, scotland.adjacency, expected, rng))
    outlier = rng.choice(np.flatnonzero(expected >= np.median(expected)))
    risk[outlier] *= RAISED if planted else 1
    counts = rng.poisson(expected * risk).astype(float)
    areas = dataclasses.replace(scotland, observed=counts, expected=expected, covariates=None)
    idata = pmcheck.check(areas, spatial="auto", random_seed=seed, **OPTIONS)

    comparison, table = idata["model_comparison"], pmcheck.summary(idata, threshold=THRESHOLD)
    chosen, found = comparison.attrs["chosen"], {}
    for label, name in {"chosen": chosen, "true": spatial, "car": "car", "none": "none"}.items():
        p = comparison["pvalue"].sel(model=name).values
        flagged = np.minimum(p, 1 - p) < THRESHOLD
        found[label] = p[outlier] < THRESHOLD if planted else flagged.mean()
    found["robust"] = table["robust"][outlier] if planted else table["robust"].mean()
    if not planted:
        found["stated chance"] = table.attrs["chance_flags"] / len(table)
    return chosen, found


def row(label, runs):
    cells = {"truth": label, "maps": len(runs)}
    for key in runs[0][1]:
        values = 100 * np.array([found[key] for _, found in runs], float)
        cells[key] = f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"
    counts = Counter(chosen for chosen, _ in runs).most_common()
    return cells | {"choices": ", ".join(f"{name} {count}" for name, count in counts)}


def main(maps=9):
    scotland = load("Scotland")
    for planted, title in enumerate(["Areas flagged with no outlier, %", "Outliers found, %"]):
        table, everything = Table(title), []
        for truth in TRUTHS:
            runs = [one_map(scotland, truth, planted, seed) for seed in range(maps)]
            table.row(row(truth, runs))
            everything += runs
        table.row(row("all", everything))
    print(f"\n{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
