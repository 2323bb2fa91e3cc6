"""What hiding the small counts changes, when they are taken as censored and when dropped."""

import time
from dataclasses import replace

import numpy as np

import pmcheck
from benchmarks.common import QUIET, TABLES, Table, data, health, load, run, unreliable

LOW, HIGH = 0, 9


def analyse(areas, seed=1, chains=4):
    """Fit, and give the summary by iIS with some cells on the cost and health of the run."""
    model = pmcheck.disease_model(areas, spatial="bym2")
    start = time.process_time()  # of the processor, so that other work on the machine counts less
    idata = pmcheck.fit(model, chains=chains, random_seed=seed, **QUIET)
    fitted = time.process_time()
    pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET)
    cells = {"fit, s": round(fitted - start, 1), "iIS, s": round(time.process_time() - fitted, 1)}
    cells["steps a draw"] = round(float(idata["sample_stats"]["n_steps"].mean()))
    return pmcheck.summary(idata), cells | health(idata, model) | {"unreliable": unreliable(idata)}


def changes(table, base, hidden):
    """Give the cells that compare one summary with another. ``hidden`` marks the (areas,)."""
    risk, flags = table["relative_risk"][hidden].mean(), table["flag"]
    shifts = (table["pvalue"] - base["pvalue"])[~hidden].abs()
    return {
        "hidden areas' mean risk": risk,
        "change, %": round(100 * (risk / base["relative_risk"][hidden].mean() - 1), 1),
        "others' mean shift in p": round(shifts.mean(), 4),
        "largest": round(shifts.max(), 3),
        "others high/low": "/".join(str((flags[~hidden] == x).sum()) for x in ("high", "low")),
        "hidden high/low": "/".join(str((flags[hidden] == x).sum()) for x in ("high", "low")),
    }


def germany():
    full = load("Germany")
    hidden = full.observed <= HIGH
    dropped = replace(full, observed=np.where(hidden, np.nan, full.observed))
    censored = replace(dropped, suppressed=np.where(hidden[:, None], [LOW, HIGH], np.nan))
    table = Table(f"Germany under BYM2, with {hidden.sum()} of {len(full)} counts hidden")
    base, cells = analyse(full)
    table.row({"counts": "all shown"} | changes(base, base, hidden) | cells)
    cases = [("all shown, another seed", full), ("censored", censored), ("dropped", dropped)]
    for name, areas in cases:
        result, cells = analyse(areas, seed=2)
        table.row({"counts": name} | changes(result, base, hidden) | cells)


def counties():
    folder, options = TABLES["US counties"]
    files = data(folder, "data.csv"), data(folder, "edges.csv")
    dropped = load("US counties")
    censored = pmcheck.read_areas(*files, id="id", suppressed=(LOW, HIGH), **options)
    hidden = ~np.isnan(censored.suppressed[:, 0]) & (censored.expected > 0)
    table = Table(f"US counties under BYM2, with {hidden.sum()} of {len(dropped)} counts hidden")
    base, cells = analyse(dropped, chains=2)
    table.row({"counts": "dropped"} | changes(base, base, hidden) | cells)
    result, cells = analyse(censored, chains=2)
    table.row({"counts": "censored"} | changes(result, base, hidden) | cells)
    print(f"\n{(result['flag'] != base['flag'])[~hidden].sum()} other counties change their flag.")


if __name__ == "__main__":
    run(germany, counties)
