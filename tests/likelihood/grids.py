"""Independent effects under many likelihoods and priors, against sums on a fine grid."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats
from scipy.special import expit

from tests.draws import as_idata

N = 10
LEVELS = np.linspace(-0.6, 0.6, 301)  # the values of the shared parameter
LINE = np.linspace(-7, 7, 1401)


class ZeroInflated:
    def __init__(self, psi, inner):
        self.psi, self.inner = psi, inner

    def pmf(self, y):
        return self.psi * self.inner.pmf(y) + (1 - self.psi) * (y == 0)

    def sf(self, y):
        return self.psi * self.inner.sf(y)

    def rvs(self, random_state):
        y = self.inner.rvs(random_state=random_state)
        return y * (random_state.random(y.shape) < self.psi)


class Hurdle:
    def __init__(self, t):
        self.inner = stats.poisson(2 * np.exp(t))

    def pmf(self, y):
        return np.where(y == 0, 0.3, 0.7 * self.inner.pmf(y) / self.inner.sf(0))

    def sf(self, y):
        return 0.7 * self.inner.sf(y) / self.inner.sf(0)

    def rvs(self, random_state):
        return self.inner.rvs(random_state=random_state)


class Censored:
    """A normal variable that is recorded as zero when negative."""

    def __init__(self, mean):
        self.inner = stats.norm(mean, 0.7)

    def pdf(self, y):
        return np.where(y == 0, self.inner.cdf(0), self.inner.pdf(y))

    def sf(self, y):
        return self.inner.sf(y) + 0.5 * (y == 0) * self.inner.cdf(0)

    def rvs(self, random_state):
        return np.maximum(self.inner.rvs(random_state=random_state), 0)


def logistic(name, t, **options):
    return pm.CustomDist(
        name,
        t,
        logp=lambda y, t: t - y - 2 * pt.softplus(t - y),
        logcdf=lambda y, t: -pt.softplus(t - y),
        **options,
    )


# Each is a PyMC likelihood, its SciPy twin, and whether it should take the compiled path.
FAMILIES = {
    "Poisson": (
        lambda t, **y: pm.Poisson("y", 8 * pt.exp(t), **y),
        lambda t: stats.poisson(8 * np.exp(t)),
        True,
    ),
    "large Poisson": (
        lambda t, **y: pm.Poisson("y", 900 * pt.exp(t), **y),
        lambda t: stats.poisson(900 * np.exp(t)),
        True,
    ),
    "softplus Poisson": (
        lambda t, **y: pm.Poisson("y", 200 * pt.softplus(t), **y),
        lambda t: stats.poisson(200 * np.logaddexp(0, t)),
        False,
    ),
    "negative binomial": (
        lambda t, **y: pm.NegativeBinomial("y", mu=8 * pt.exp(t), alpha=3.0, **y),
        lambda t: stats.nbinom(3, 3 / (3 + 8 * np.exp(t))),
        True,
    ),
    "binomial": (
        lambda t, **y: pm.Binomial("y", 20, logit_p=t, **y),
        lambda t: stats.binom(20, expit(t)),
        True,
    ),
    "probit binomial": (
        lambda t, **y: pm.Binomial("y", 20, pm.math.invprobit(t), **y),
        lambda t: stats.binom(20, special.ndtr(t)),
        False,
    ),
    "Bernoulli": (
        lambda t, **y: pm.Bernoulli("y", pm.math.invlogit(t), **y),
        lambda t: stats.bernoulli(expit(t)),
        True,
    ),
    "zero-inflated Poisson": (
        lambda t, **y: pm.ZeroInflatedPoisson("y", 0.7, 5 * pt.exp(t), **y),
        lambda t: ZeroInflated(0.7, stats.poisson(5 * np.exp(t))),
        True,
    ),
    "zero-inflated negative binomial": (
        lambda t, **y: pm.ZeroInflatedNegativeBinomial("y", 0.7, mu=5 * pt.exp(t), alpha=2.0, **y),
        lambda t: ZeroInflated(0.7, stats.nbinom(2, 2 / (2 + 5 * np.exp(t)))),
        True,
    ),
    "inflation driven too": (
        lambda t, **y: pm.ZeroInflatedPoisson("y", pt.sigmoid(1 + t), 5 * pt.exp(t), **y),
        lambda t: ZeroInflated(expit(1 + t), stats.poisson(5 * np.exp(t))),
        False,
    ),
    "normal": (
        lambda t, **y: pm.Normal("y", 3 * t, 0.5, **y),
        lambda t: stats.norm(3 * t, 0.5),
        True,
    ),
    "normal scale": (
        lambda t, **y: pm.Normal("y", 0, pt.exp(t), **y),
        lambda t: stats.norm(0, np.exp(t)),
        False,
    ),
    "Student-t": (
        lambda t, **y: pm.StudentT("y", 4, mu=t, sigma=0.3, **y),
        lambda t: stats.t(4, t, 0.3),
        False,
    ),
    "Student-t scale": (
        lambda t, **y: pm.StudentT("y", 5, lam=pt.exp(-2 * t), **y),
        lambda t: stats.t(5, 0, np.exp(t)),
        False,
    ),
    "gamma": (
        lambda t, **y: pm.Gamma("y", 4, 4 * pt.exp(-t), **y),
        lambda t: stats.gamma(4, scale=np.exp(t) / 4),
        False,
    ),
    "Weibull": (
        lambda t, **y: pm.Weibull("y", 2, pt.exp(t), **y),
        lambda t: stats.weibull_min(2, scale=np.exp(t)),
        False,
    ),
    "geometric": (
        lambda t, **y: pm.Geometric("y", pt.sigmoid(t - 1), **y),
        lambda t: stats.geom(expit(t - 1)),
        False,
    ),
    "beta-binomial": (
        lambda t, **y: pm.BetaBinomial("y", n=8, alpha=3 * pt.exp(t), beta=4, **y),
        lambda t: stats.betabinom(8, 3 * np.exp(t), 4),
        False,
    ),
    "hurdle": (lambda t, **y: pm.HurdlePoisson("y", 0.7, 2 * pt.exp(t), **y), Hurdle, False),
    "censored": (
        lambda t, **y: pm.Censored("y", pm.Normal.dist(t, 0.7), 0, None, **y),
        Censored,
        False,
    ),
    "custom": (lambda t, **y: logistic("y", t, **y), stats.logistic, False),
}

# Each is a PyMC prior for the effects given the level, the effects' values and log masses on a
# grid, and the predictor.
NORMAL = (
    lambda level: pm.Normal("u", level, 0.6, shape=N),
    LINE,
    lambda level: stats.norm.logpdf(LINE, level, 0.6),
    lambda u: u,
)
WIDE = np.sinh(np.linspace(-6, 6, 2401))
EFFECTS = {
    "Student-t": (
        lambda level: pm.StudentT("u", 3, mu=level, sigma=0.4, shape=N),
        WIDE,
        lambda level: stats.t.logpdf(WIDE, 3, level, 0.4) + np.log(np.gradient(WIDE)),
        lambda u: u,
    ),
    "gamma": (
        lambda level: pt.log(pm.Gamma("u", 3, 3 * pt.exp(-level), shape=N)),
        np.exp(LINE),
        lambda level: stats.gamma.logpdf(np.exp(LINE), 3, scale=np.exp(level) / 3) + LINE,
        np.log,
    ),
    "Bernoulli indicator": (
        lambda level: pt.switch(pm.Bernoulli("u", logit_p=3 * level, shape=N), 1.0, -0.5),
        np.arange(2),
        lambda level: np.log(expit(np.array([-3, 3]) * level)),
        lambda u: 1.5 * u - 0.5,
    ),
    "categorical indicator": (
        lambda level: pt.as_tensor([-1.0, 0.2, 1.0])[
            pm.Categorical("u", logit_p=level * np.arange(3), shape=N)
        ],
        np.arange(3),
        lambda level: level * np.arange(3),
        lambda u: np.array([-1.0, 0.2, 1.0])[u],
    ),
    "latent count": (
        lambda level: pt.log(0.25 * (1 + pm.Poisson("u", 3 * pt.exp(level), shape=N))),
        np.arange(60),
        lambda level: stats.poisson.logpmf(np.arange(60), 3 * np.exp(level)),
        lambda u: np.log(0.25 * (1 + u)),
    ),
}


class Grid:
    """Exact posterior draws and leave-one-out p-values, for (units, repeats) observations."""

    def __init__(self, family, effects=NORMAL, repeats=1, missing=(), draws=1000):
        _, values, log_mass, predictor = effects
        rng = np.random.default_rng(3)
        self.prior = special.softmax([log_mass(level) for level in LEVELS], axis=1)
        truth = predictor(rng.choice(values, N, p=self.prior[150]))
        self.y = (
            family(np.repeat(truth, repeats).reshape(N, repeats))
            .rvs(random_state=rng)
            .astype(float)
        )
        self.t = np.clip(predictor(values), -30, 30)
        self.mass, self.tail = self.terms(family(self.t), self.y[..., None])
        for index in missing:
            self.y[index], self.mass[index], self.tail[index] = np.nan, 1, np.nan
        self.joint = self.prior[:, None] * self.mass.prod(axis=1)  # level, unit, value
        self.evidence = self.joint.sum(axis=2)
        level = rng.choice(len(LEVELS), draws, p=special.softmax(np.log(self.evidence).sum(axis=1)))
        cumulative = self.joint.cumsum(axis=2) / self.evidence[..., None]
        picks = [[np.searchsorted(row, rng.random()) for row in cumulative[k]] for k in level]
        self.idata = as_idata({"level": LEVELS[level], "u": values[picks]})

    @staticmethod
    def terms(frozen, y):
        if hasattr(frozen, "pmf") and not hasattr(getattr(frozen, "dist", None), "pdf"):
            return frozen.pmf(y), frozen.sf(y) + 0.5 * frozen.pmf(y)
        return frozen.pdf(y), frozen.sf(y)

    def average(self, unit, values, kept):
        others = special.softmax(np.log(np.delete(self.evidence, unit, axis=1)).sum(axis=1))
        weights = others @ self.prior * self.mass[unit, kept].prod(axis=0)
        return weights @ values / weights.sum()

    def pvalues(self):
        repeats = np.arange(self.y.shape[1])
        return np.array(
            [[self.average(i, self.tail[i, j], repeats != j) for j in repeats] for i in range(N)]
        )


def declare(likelihood, y, effects=NORMAL, **options):
    with pm.Model(**options) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        t = effects[0](pm.Uniform("level", LEVELS[0], LEVELS[-1]))
        dims = {"dims": tuple(options["coords"])} if options else {}
        likelihood(t if y.ndim == 1 else t[:, None], observed=y, **dims)
    return model
