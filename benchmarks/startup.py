"""What a user waits for from start to finish, compilation included."""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

import pmcheck
from benchmarks.beside import alone, checkouts
from benchmarks.common import QUIET, Table, health, load, run, timed


def _processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _time_demo(checkout, cache):
    env = os.environ | {
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "PYTHONPATH": str(checkout),
    }
    command = [sys.executable, "-m", "pmcheck", "demo"]
    options = {"env": env, "cwd": checkout, "check": True, "capture_output": True}
    before = _processor_seconds()
    return timed(lambda: subprocess.run(command, **options))[0], _processor_seconds() - before


def demo():
    table = Table("pmcheck demo, whole process")
    for name, checkout in checkouts().items():
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (_time_demo(checkout, cache) for _ in range(4))
        table.row(
            {
                "code": name,
                "empty caches, s": first[0],
                "second run, s": later[0][0],
                "best of three later runs, s": min(later)[0],
                "its processor time, s": min(later)[1],
            }
        )


def fit_leroux(seed):
    model = pmcheck.disease_model(load("Germany"), spatial="leroux")
    fit = pmcheck.fit  # imports the sampler
    began = time.process_time()
    seconds, idata = timed(lambda: fit(model, random_seed=seed, **QUIET))
    processor = time.process_time() - began
    return health(idata, model)["ESS"], seconds, processor


def leroux():
    table = Table("Leroux on Germany: the first fit of a process, median of three seeds")
    for name, checkout in checkouts().items():
        alone(checkout, fit_leroux, 0)  # fills the caches
        runs = [alone(checkout, fit_leroux, seed) for seed in (1, 2, 3)]
        ess, seconds, processor = np.array(runs).T
        table.row(
            {
                "code": name,
                "least ESS": round(np.median(ess)),
                "fit, s": np.median(seconds),
                "least ESS a second": np.median(ess / seconds),
                "a second of processor time": np.median(ess / processor),
            }
        )


if __name__ == "__main__":
    run(demo, leroux)
