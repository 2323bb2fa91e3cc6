"""Writes the posterior moments to which the tests hold the sampler, by a long run of a baseline.

python -m benchmarks.released_posterior > tests/sampling/released_posterior.csv
"""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

import pmcheck


def moments(idata):
    """Give the mean of each element and of its square, with their Monte Carlo errors."""
    posterior, rows = idata["posterior"], []
    for name in posterior.data_vars:
        draws = posterior[name].values
        draws = draws.reshape(*draws.shape[:2], -1)
        for power in (1, 2):
            values = xr.Dataset({"x": (("chain", "draw", "element"), draws**power)})
            found = {
                "mean": values["x"].mean(("chain", "draw")).values,
                "error": az.mcse(values, method="mean")["x"].values,
            }
            labels = [f"{name}[{k}]^{power}" for k in np.arange(draws.shape[2])]
            rows.append(pd.DataFrame(found, labels))
    return pd.concat(rows)


def long_run():
    tables = {}
    for spatial in ("bym2", "leroux"):
        model = pmcheck.disease_model(pmcheck.load_dataset("scotland_lip"), spatial=spatial)
        idata = pmcheck.fit(model, draws=10_000, random_seed=7, progressbar=False)
        tables[spatial] = moments(idata)
    return pd.concat(tables, names=["spatial", "moment"]).to_csv(float_format="%.5g")


if __name__ == "__main__":
    from benchmarks.beside import BASELINE, alone

    print(alone(BASELINE, long_run), end="")
