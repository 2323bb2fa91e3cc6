"""Every method's numbers beside those of another checkout, on the same stored draws.

Set PMCHECK_BASELINE to the folder of the other checkout. It samples the fits, so that both read
the same draws. They are kept in PMCHECK_FITS, if that names a folder, and reused from there.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np

import pmcheck
from benchmarks import users
from benchmarks.common import QUIET, Table, load
from pmcheck import groups

MODELS = {
    "Scotland": lambda: pmcheck.disease_model(load("Scotland")),
    "Germany, BYM2": lambda: pmcheck.disease_model(load("Germany"), spatial="bym2"),
    "surgical": users.surgical,
    "seeds": users.seeds,
    "volatility": users.volatility,
    "panel": users.panel,
}
METHODS = ["posterior", "ghosting", "nis", "iis"]
ESTIMATES = ["pvalue", "p_less", "p_equal", "p_greater", "residual", "elpd", "mcse"]
QUANTILES = ["predicted", "predicted_lower", "predicted_upper"]


def store(folder):
    for name, build in MODELS.items():
        if not (folder / f"{name}.nc").exists():
            model = build()
            idata = pmcheck.fit(model, random_seed=1, **QUIET)
            groups.save(pmcheck.compute_pvalues(idata, model=model, **QUIET), folder / f"{name}.nc")


def largest_difference(ours, theirs, variables):
    return max(
        float(np.abs(ours[f"pvalues_{method}"][name] - theirs[f"pvalues_{method}"][name]).max())
        for method in METHODS
        for name in variables
    )


def main():
    if "PMCHECK_BASELINE" not in os.environ:
        sys.exit("Set PMCHECK_BASELINE to the folder of the checkout to compare with.")
    baseline = Path(os.environ["PMCHECK_BASELINE"]).resolve()
    table = Table("Largest difference from the baseline, over all four methods")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("PMCHECK_FITS", scratch))
        environment = os.environ | {"PYTHONPATH": str(baseline)}
        subprocess.run([sys.executable, "-P", __file__, folder], env=environment, check=True)
        for name, build in MODELS.items():
            theirs = az.from_netcdf(folder / f"{name}.nc")
            ours = pmcheck.compute_pvalues(
                theirs, model=build(), extend_inferencedata=False, **QUIET
            )
            table.row(
                {
                    "model": name,
                    "p-value": largest_difference(ours, theirs, ["pvalue"]),
                    "any estimate": largest_difference(ours, theirs, ESTIMATES),
                    "simulated quantiles": largest_difference(ours, theirs, QUANTILES),
                }
            )


if __name__ == "__main__":
    store(Path(sys.argv[1])) if sys.argv[1:] else main()
