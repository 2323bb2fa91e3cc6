"""CPU time to read a million rows. Set PMCHECK_BASELINE to another checkout to time that too."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Table

ROWS = 1_000_000
STRATA = 20
REPEATS = 2
# Each call runs in a process of its own, in the folder of the checkout that it is to import.
PROGRAM = """
import sys, time, warnings
import pmcheck
read_areas, expected_counts, path = pmcheck.read_areas, pmcheck.expected_counts, sys.argv[1]
warnings.simplefilter("ignore")
start = time.process_time()
try:
    result = {call}
except TypeError:
    sys.exit()  # This version lacks an option.
print(f"{{time.process_time() - start:.1f}} {{len(result)}}")
"""
WIDE = 'read_areas(path, population="population")'
CASES = {
    "one row an area": ("areas", WIDE),
    "the same, with regions and a total among them": ("nested", WIDE),
    "20 strata an area, expected_counts": (
        "strata",
        'expected_counts(path, id="id", cases="observed", population="population", by="age")',
    ),
    "20 strata an area, by=, counts under 10 hidden": (
        "hidden",
        'read_areas(path, population="population", by="age")',
    ),
}


def tables():
    rng = np.random.default_rng(1)
    people = rng.lognormal(8, 1, ROWS).astype(int) + 1
    numbers = pd.DataFrame({"observed": rng.poisson(people * 0.003), "population": people})
    row = np.arange(ROWS)
    areas = numbers.assign(id=[f"{k:07}" for k in row], name=[f"Area {k}" for k in row])
    yield "areas", areas

    districts = areas[: ROWS - 1000].assign(region=row[:-1000] // 1001)
    regions = districts.groupby("region", as_index=False)[["observed", "population"]].sum()
    regions["id"] = regions["name"] = "R" + regions["region"].astype(str)
    total = districts[["observed", "population"]].sum().to_frame().T.assign(id="X", name="X")
    nested = pd.concat([regions, districts, total]).sort_values("region", kind="stable")
    yield "nested", nested.drop(columns="region")

    strata = numbers.assign(id=row // STRATA, age=row % STRATA)
    yield "strata", strata
    yield "hidden", strata.assign(observed=np.where(strata.observed < 10, "<10", strata.observed))


def measure(checkout, call, path):
    command = [sys.executable, "-c", PROGRAM.format(call=call), str(path)]
    options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}, "text": True}
    results = [subprocess.check_output(command, **options).split() for _ in range(REPEATS)]
    if not results[0]:
        return "no such option"
    seconds, areas = min(results, key=lambda result: float(result[0]))
    return f"{seconds} s, {int(areas):,} areas"


def main():
    checkouts = {"this checkout": Path(__file__).parents[1]}
    if "PMCHECK_BASELINE" in os.environ:
        checkouts["beside it"] = Path(os.environ["PMCHECK_BASELINE"]).resolve()
    table = Table("Reading a million rows of CSV, in CPU time")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in tables():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        for title, (name, call) in CASES.items():
            path = Path(folder, f"{name}.csv")
            times = {label: measure(root, call, path) for label, root in checkouts.items()}
            table.row({"table": title} | times)


if __name__ == "__main__":
    main()
