"""Inverse problems whose posteriors are known, so that no test needs NUTS for a full fit."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import pmcheck
from pmcheck import groups

FLAT = {"predictor": "x", "prior": pm.HalfFlat.dist(), "progressbar": False}


def fitted(**draws):
    """Arrange independent draws as four chains."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(x.ndim - 1))),
            x.reshape(4, -1, *x.shape[1:]),
        )
        for name, x in draws.items()
    }
    return groups.build({"posterior": xr.Dataset(variables)})


class Poisson:
    """y ~ Poisson(θ x) with flat priors. Case b can be made influential, as in section 4.4."""

    def __init__(self, influential=False, seed=1):
        rng = np.random.default_rng(seed)
        self.x = rng.uniform(1, 2, 10)
        self.y = rng.poisson(3 * self.x)
        if influential:
            self.x[1], self.y[1] = 60.0, 290
        with pm.Model(coords={"lake": list("abcdefghij")}) as self.model:
            x = pm.Data("x", self.x, dims="lake")
            pm.Poisson("y", pm.HalfFlat("theta") * x, observed=self.y, dims="lake")
        self.exact = stats.betaprime(self.y + 1, self.y.sum() - self.y, scale=self.x.sum() - self.x)
        self.pvalue = self.exact.sf(self.x)

    def fit(self, draws=4000, seed=0):
        theta = np.random.default_rng(seed).gamma(self.y.sum() + 1, 1 / self.x.sum(), draws)
        return fitted(theta=theta)

    def without(self, case, draws, rng):
        """Draw θ and x, given all but one case's x."""
        theta = rng.gamma(self.y.sum() - self.y[case], 1 / (self.x.sum() - self.x[case]), draws)
        return theta, rng.gamma(self.y[case] + 1, 1 / theta)[:, None]


class Bimodal:
    """One taxon with a bell-shaped response, so a middling count fits on either side of its peak.

    The unknown optimum and x are both put on a dense grid.
    """

    prior = pm.Normal.dist(0.6, 1.5)
    optima, grid = np.linspace(-0.5, 0.5, 1001), np.linspace(-7, 8, 6001)

    def __init__(self):
        self.x = np.linspace(-1.4, 1.4, 12)
        self.y = np.random.default_rng(2).poisson(self.mean(self.x, 0))
        with pm.Model() as self.model:
            mean = self.mean(pm.Data("x", self.x), pm.Normal("optimum", 0, 1))
            pm.Poisson("y", mean, observed=self.y)
        self.terms = stats.poisson.logpmf(self.y, self.mean(self.x, self.optima[:, None]))
        self.log_posterior = self.terms.sum(axis=1) + stats.norm.logpdf(self.optima)

    @staticmethod
    def mean(x, optimum):
        return 150 * np.exp(-((x - optimum) ** 2)) + 0.5

    def fit(self):
        p = np.exp(self.log_posterior - self.log_posterior.max())
        return fitted(optimum=np.random.default_rng(0).choice(self.optima, 4000, p=p / p.sum()))

    def joint(self, case):
        mean = self.mean(self.grid, self.optima[:, None])
        log = self.y[case] * np.log(mean) - mean + stats.norm.logpdf(self.grid, 0.6, 1.5)
        log += (self.log_posterior - self.terms[:, case])[:, None]
        mass = np.exp(log - log.max())
        return mass / mass.sum()

    def above(self, case, points):
        mass = self.joint(case).sum(axis=0)
        return 1 - np.interp(points, self.grid, np.cumsum(mass) - mass / 2)


class Linear:
    """A vector response, y ~ N(A x + offset, 1), with a flat prior on the offset."""

    def __init__(self, width=2, correlation=1):
        rng = np.random.default_rng(4)
        self.a = rng.normal(1, 1, (width + 1, width))
        self.x = rng.normal(size=(8, width))
        self.y = self.x @ self.a.T + rng.normal(size=(8, width + 1))
        self.covariance = 2 * np.eye(width) + correlation
        self.prior = pm.Normal.dist(0, 2**0.5)
        if correlation:
            self.prior = pm.MvNormal.dist(np.zeros(width), self.covariance)
        with pm.Model(coords={"climate": ["warmth", "rain", "wind"][:width]}) as self.model:
            x = pm.Data("x", self.x, dims=("site", "climate"))
            pm.Normal("y", x @ self.a.T + pm.Flat("offset"), observed=self.y)
        self.residuals = self.y - self.x @ self.a.T
        self.exact = stats.norm(*np.transpose([self._held_out(i) for i in range(8)], (1, 0, 2)))

    def _held_out(self, case):
        others = np.delete(self.residuals, case, axis=0)
        gain = self.a.T @ np.linalg.inv(np.eye(len(self.a)) + 1 / others.size)
        covariance = np.linalg.inv(gain @ self.a + np.linalg.inv(self.covariance))
        return covariance @ gain @ (self.y[case] - others.mean()), np.diag(covariance) ** 0.5

    def fit(self):
        spread = self.residuals.size**-0.5
        return fitted(offset=np.random.default_rng(0).normal(self.residuals.mean(), spread, 1000))


def run(idata, problem, method="integrated", **options):
    """Give the group that a call makes."""
    options = FLAT | {"prior": getattr(problem, "prior", FLAT["prior"]), "random_seed": 1} | options
    idata = pmcheck.inverse_crossval(idata, model=problem.model, method=method, **options)
    return groups.get(idata, f"inverse_{method}")


def assert_within_error(group, exact, slack=0.0):
    """Allow four standard errors. ``slack`` is for a grid, or a tail that no draw reached."""
    error = np.abs(group["pvalue"].values - exact)
    np.testing.assert_array_less(error, 4 * group["mcse"].values + slack)
