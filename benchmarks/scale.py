"""Time and memory on large maps. Each row runs in a process of its own. Linux only."""

import resource
import tempfile
import time
from unittest.mock import patch

import h5netcdf
import numpy as np
import psutil
import xarray as xr
from scipy import sparse

import pmcheck
from benchmarks.beside import HERE, alone, checkouts
from benchmarks.common import QUIET, Table, health, load, run, timed, unreliable
from pmcheck.numerics.sparse import correlate
from tests.maps import random_map


def simulate(n):
    rng, graph = np.random.default_rng(0), random_map(n)
    expected, x = rng.gamma(4, 4, n) + 1, rng.normal(size=n)
    s = 0.1 * x + correlate(sparse.eye_array(n) - 0.14 * graph, rng.normal(size=n)) / np.sqrt(
        expected
    )
    return pmcheck.Areas(
        np.arange(n), rng.poisson(expected * np.exp(s)), expected, graph, covariates={"x": x}
    )


def peak():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def analyse(name, spatial, **options):
    areas = simulate(name) if isinstance(name, int) else load(name)
    building, model = timed(lambda: pmcheck.disease_model(areas, spatial=spatial))
    began = time.process_time()
    fitting, idata = timed(lambda: pmcheck.fit(model, random_seed=1, **options, **QUIET))
    processor = time.process_time() - began
    checking, _ = timed(
        lambda: pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET)
    )
    times = {
        "model, s": building,
        "fit, s": fitting,
        "of which sampling, s": idata["posterior"].attrs["sampling_time"],
        "fit's processor time, s": processor,
        "iIS, s": checking,
    }
    row = (
        {"map": name, "spatial": spatial}
        | {key: round(value, 1) for key, value in times.items()}
        | {"NUTS steps a draw": round(float(idata["sample_stats"]["n_steps"].mean()))}
        | {"peak, MB": peak()}
    )
    return row if options else row | {"unreliable": unreliable(idata)} | health(idata, model)


def from_file(n=10_000, draws=8000, cap=450):
    """P-values from a file larger than the memory that the process may take."""
    areas, rng = simulate(n), np.random.default_rng(1)
    model, y = pmcheck.disease_model(areas), areas.observed + 0.5
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/fit.nc"
        means = {"alpha": 0.0, "tau2": 1.0, "phi": 0.13}
        small = xr.Dataset(
            {k: (("chain", "draw"), rng.normal(m, 0.002, (1, draws))) for k, m in means.items()}
        )
        small["beta"] = ("chain", "draw", "covariate"), rng.normal(0.1, 0.002, (1, draws, 1))
        small.assign_coords(area=areas.ids).to_netcdf(path, group="posterior", engine="h5netcdf")
        with h5netcdf.File(path, "a") as file:  # draws of about the right size, written in pieces
            s = file["posterior"].create_variable("s", ("chain", "draw", "area"), float)
            for start in range(0, draws, 100):
                s[0, start : start + 100] = rng.normal(
                    np.log(y / areas.expected) / 2, (2 * y) ** -0.5, (100, n)
                )
        accepted = patch("pmcheck.graph.posterior.Posterior.require_own_draws")  # they are made up
        with accepted, xr.open_datatree(path, engine="h5netcdf") as idata:
            options = {"model": model, "extend_inferencedata": False, **QUIET}
            before = psutil.Process().memory_info()
            resource.setrlimit(resource.RLIMIT_DATA, (before.data + cap * 2**20,) * 2)
            seconds = timed(lambda: pmcheck.compute_pvalues(idata, **options))[0]
    extra = peak() - before.rss // 2**20
    return {
        "areas": n,
        "posterior, MB": 8 * n * draws // 2**20,
        "cap, MB": cap,
        "extra memory, MB": extra,
        "four methods, s": seconds,
    }


def real():
    table = Table("Real maps, 4 chains of 1,000 draws")
    for code, checkout in checkouts().items():
        for name in ("New York", "US counties"):
            for spatial in ("car", "bym2"):
                table.row({"code": code} | alone(checkout, analyse, name, spatial))


def simulated():
    table = Table("Simulated maps, 2 chains of 200 draws after 200 of tuning")
    for code, checkout in checkouts().items():
        for spatial in ("car", "bym2"):
            first = None
            for n in (3000, 30_000):
                row = alone(checkout, analyse, n, spatial, draws=200, tune=200, chains=2)
                first = first or row["of which sampling, s"]
                ratio = row["of which sampling, s"] / first
                table.row({"code": code} | row | {"sampling, times that of 3,000": ratio})


def largest():
    row = alone(HERE, analyse, 100_000, "bym2", draws=50, tune=100, chains=2)
    Table("100,000 simulated areas, 2 chains of 50 draws after 100 of tuning").row(row)


def capped():
    Table("A lazily opened posterior under a memory cap").row(alone(HERE, from_file))


if __name__ == "__main__":
    run(real, simulated, largest, capped)
