"""A small normal model with a closed form, in a module that worker processes can import."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pmcheck
from tests.draws import as_idata

Y = np.array([0.3, -1.2, 2.5, 0.1, 0.9, -0.4])
COVARIANCE = 4 + 1.25 * np.eye(6)
PRECISION = np.linalg.inv(COVARIANCE)
EXACT = stats.norm.sf(PRECISION @ Y / np.sqrt(np.diag(PRECISION)))
OPTIONS = {"units": "all", "draws": 400, "random_seed": 5, "progressbar": False}


def model(y=Y, scale=2.0):
    with pm.Model(coords={"site": list("abcdef")}) as result:
        u = pm.Normal("u", pm.Normal("level", 0, scale), 1, dims="site")
        pm.Normal("y", u, pm.Data("noise", 0.5), observed=y, dims="site")
    return result


def posterior(draws=2000):
    prior = 4 + np.diag([0, 1, 1, 1, 1, 1, 1.0])
    gain = prior[:, 1:] @ PRECISION
    x = np.random.default_rng(0).multivariate_normal(
        gain @ Y, prior - gain @ prior[1:], draws, method="cholesky"
    )
    return as_idata({"level": x[:, 0], "u": x[:, 1:]})


def die():
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":  # refit until two units are saved, and then be killed
    from pmcheck.refit.checkpoint import Checkpoint

    folder, save = Path(sys.argv[1]), Checkpoint.save

    def save_then_die(self, unit, result):
        save(self, unit, result)
        if len(list(folder.glob("unit-*"))) == 2:
            die()

    Checkpoint.save = save_then_die
    pmcheck.refit_pvalues(posterior(), model=model(), checkpoint=folder, **OPTIONS)
