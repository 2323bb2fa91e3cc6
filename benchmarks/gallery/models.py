"""The models, on invented data, each with its mid p-value given the parameters, from SciPy."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

MODELS = {}


@dataclass
class Case:
    model: pm.Model | bmb.Model
    tail: Callable  # of one observation and the draws of its parameters
    parameters: Sequence = ()  # by default those of the observed variable's distribution
    var_name: str | None = None
    twin: pm.Model | None = None  # the same posterior, where the model itself cannot be masked
    draws: int = 2000  # in each chain of a refit


def example(function):
    MODELS[function.__name__] = function
    return function


def build(name):
    return MODELS[name](np.random.default_rng(zlib.crc32(name.encode())))


def mid(law, y):
    return law.sf(y) + law.pmf(y) / 2


def normal(y, mu, sigma):
    return stats.norm.sf(y, mu, sigma)


def poisson(y, mu):
    return mid(stats.poisson(mu), y)


def binomial(y, n, p):
    return mid(stats.binom(n, p), y)


def categorical(y, p):
    return p[..., int(y) + 1 :].sum(-1) + p[..., int(y)] / 2


@example
def bambi_correlated_slopes(rng):
    subject, day = np.repeat(np.arange(10), 6), np.tile(np.arange(6), 10)
    time = rng.normal(250, 25, 10)[subject] + rng.normal(10, 6, 10)[subject] * day
    table = pd.DataFrame({"time": rng.normal(time, 20), "day": day, "subject": subject})
    return Case(bmb.Model("time ~ day + (day | subject)", table, categorical="subject"), normal)


@example
def lkj_slopes(rng):
    shop, late = np.repeat(np.arange(12), 5), rng.integers(0, 2, 60)
    true = rng.multivariate_normal([4, -1], [[1, -0.4], [-0.4, 0.4]], 12)
    wait = rng.normal(true[shop, 0] + true[shop, 1] * late, 0.5)
    with pm.Model(coords={"shop": range(12), "effect": ["level", "slope"]}) as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        mean = pm.Normal("mean", 0, 5, dims="effect")
        z = pm.Normal("z", dims=("effect", "shop"))
        ab = pm.Deterministic("ab", mean + pt.dot(chol, z).T, dims=("shop", "effect"))
        pm.Normal("wait", ab[shop, 0] + ab[shop, 1] * late, pm.HalfNormal("sigma"), observed=wait)
    return Case(model, normal)


@example
def censored_frailty(rng):
    ward, treated = np.repeat(np.arange(10), 5), rng.integers(0, 2, 50)
    life = np.exp(2 + 0.5 * treated + rng.normal(0, 0.4, 10)[ward]) * rng.weibull(1.5, 50)
    end = rng.uniform(8, 20, 50)
    with pm.Model() as model:
        frailty = pm.Normal("z", shape=10) * pm.HalfNormal("sd", 0.5)
        scale = pm.math.exp(pm.Normal("a", 2, 1) + pm.Normal("b") * treated + frailty[ward])
        shape = pm.Gamma("shape", 4, 2)
        lives = pm.Weibull.dist(shape, scale)
        pm.Censored("time", lives, lower=None, upper=end, observed=np.minimum(life, end))

    def tail(y, shape, scale, end):
        return stats.weibull_min.sf(y, shape, scale=scale) * np.where(y >= end, 0.5, 1)

    return Case(model, tail, [shape, scale, end])


@example
def bambi_offset_counts(rng):
    table = pd.DataFrame({"site": np.repeat(list("abcdefghij"), 5), "days": rng.uniform(2, 20, 50)})
    table["bait"] = rng.choice(["none", "fruit", "meat"], 50)
    rate = np.exp(0.6 * (table["bait"] == "meat") + np.repeat(rng.normal(0, 0.5, 10), 5))
    table["caught"] = rng.poisson(table["days"] * rate * rng.gamma(4, 1 / 4, 50))
    formula = "caught ~ bait + offset(log(days)) + (1 | site)"
    model = bmb.Model(formula, table, family="negativebinomial")
    return Case(model, lambda y, n, p: mid(stats.nbinom(n, p), y))


@example
def normal_mixture(rng):
    length = np.concatenate([rng.normal(-2, 0.7, 35), rng.normal(2.5, 1, 25)])
    with pm.Model(coords={"kind": ["short", "long"]}) as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", [-2, 2], 2, transform=ordered, dims="kind")
        sigma, w = pm.HalfNormal("sigma", dims="kind"), pm.Dirichlet("w", [2, 2], dims="kind")
        pm.NormalMixture("length", w=w, mu=mu, sigma=sigma, observed=length)

    def tail(y, w, mu, sigma):
        return (w * normal(y, mu, sigma)).sum(-1)

    return Case(model, tail, [w[None], mu[None], sigma[None]])


@example
def item_response(rng):
    answers = rng.binomial(1, expit(rng.normal(0, 1.3, (13, 1)) - np.linspace(-1.5, 1.5, 6)))
    with pm.Model(coords={"pupil": range(13), "item": list("ABCDEF")}) as model:
        ability = pm.Normal("ability", dims="pupil")
        hardness = pm.Normal("hardness", 0, 2, dims="item")
        slope = pm.LogNormal("slope", 0, 0.4, dims="item")
        odds = slope * (ability[:, None] - hardness)
        pm.Bernoulli("right", logit_p=odds, observed=answers, dims=("pupil", "item"))
    return Case(model, lambda y, p: binomial(y, 1, p))


@example
def dims_panel(rng):
    dose = np.linspace(-1, 1, 5)
    weight = 5 + rng.normal(0, 1, (9, 1)) + 0.8 * dose + 0.4 * rng.standard_t(4, (9, 5))
    with pm.Model(coords={"farm": list("abcdefghi"), "plot": range(5)}) as model:
        x = pmd.Data("dose", dose, dims="plot")
        farm = pmd.Normal("level", 5, 3) + pmd.HalfNormal("sd", 1) * pmd.Normal("z", dims="farm")
        mu, sigma = farm + pmd.Normal("b") * x, pmd.HalfNormal("sigma", 1)
        seen = pmd.Data("seen", weight, dims=("farm", "plot"))
        pmd.StudentT("weight", nu=4, mu=mu, sigma=sigma, observed=seen, dims=("farm", "plot"))
    with pm.Model() as twin:
        farm = pm.Normal("level", 5, 3) + pm.HalfNormal("sd") * pm.Normal("z", shape=(9, 1))
        mu, sigma = farm + pm.Normal("b") * dose, pm.HalfNormal("sigma")
        pm.StudentT("weight", nu=4, mu=mu, sigma=sigma, observed=weight)
    return Case(model, stats.t.sf, twin=twin)


@example
def bambi_ordinal(rng):
    table = pd.DataFrame({"price": rng.normal(size=64), "judge": np.repeat(list("abcdefgh"), 8)})
    liking = table["price"] + np.repeat(rng.normal(0, 0.8, 8), 8) + rng.logistic(size=64)
    grades = ["poor", "fair", "good", "fine"]
    table["grade"] = pd.cut(liking, [-np.inf, -1.2, 0, 1.4, np.inf], labels=grades)
    return Case(bmb.Model("grade ~ price + (1 | judge)", table, family="cumulative"), categorical)


@example
def hurdle_gamma(rng):
    town, income = np.repeat(np.arange(8), 7), rng.normal(size=56)
    mean = np.exp(1 + 0.4 * income + rng.normal(0, 0.4, 8)[town])
    spent = rng.binomial(1, 0.7, 56) * rng.gamma(3, mean / 3)
    with pm.Model() as model:
        effect = pm.HalfNormal("sd", 0.5) * pm.Normal("z", shape=8)
        mu = pm.math.exp(pm.Normal("a", 1, 1) + pm.Normal("b") * income + effect[town])
        psi, shape = pm.Beta("psi", 2, 2), pm.Gamma("shape", 3, 1)
        pm.HurdleGamma("spent", psi=psi, alpha=shape, beta=shape / mu, observed=spent)

    def tail(y, psi, shape, mu):
        return psi * stats.gamma.sf(y, shape, scale=mu / shape) + (y == 0) * (1 - psi) / 2

    return Case(model, tail, [psi, shape, mu])


@example
def discrete_outliers(rng):
    x = rng.normal(size=30)
    y = 1 + 2 * x + rng.normal(0, 0.5, 30) * np.where(np.arange(30) < 3, 5, 1)
    with pm.Model() as model:
        wild = pm.Bernoulli("wild", pm.Beta("share", 1, 9), shape=30)
        sigma = pm.HalfNormal("sigma") * pm.math.switch(wild, 5, 1)
        pm.Normal("y", pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x, sigma, observed=y)
    with pm.Model() as twin:
        share, sigma = pm.Beta("share", 1, 9), pm.HalfNormal("sigma")
        mu = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x
        parts = [pm.Normal.dist(mu, sigma), pm.Normal.dist(mu, 5 * sigma)]
        pm.Mixture("y", [1 - share, share], parts, observed=y)

    def tail(y, share, mu, sigma):
        return (1 - share) * normal(y, mu, sigma) + share * normal(y, mu, 5 * sigma)

    return Case(model, tail, [share, mu, sigma], twin=twin)


@example
def bambi_distributional_spline(rng):
    age = np.sort(rng.uniform(0, 3, 60))
    size = rng.normal(2 * np.sin(1.5 * age), np.exp(-1.2 + 0.4 * age))
    formula = bmb.Formula("size ~ bs(age, df=5)", "sigma ~ age")
    return Case(bmb.Model(formula, pd.DataFrame({"size": size, "age": age})), normal)


@example
def missing_data(rng):
    x = rng.normal(1, 1, 40)
    y = rng.normal(0.5 + 1.2 * x, 0.6)
    x[::6], y[[4, 15, 27]] = np.nan, np.nan
    with pm.Model() as model:
        filled = pm.Normal("x", pm.Normal("centre", 0, 3), pm.HalfNormal("spread", 2), observed=x)
        mu = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * filled
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)
    return Case(model, normal, var_name="y")


@example
def latent_ar(rng):
    level = np.zeros(40)
    for t in range(1, 40):
        level[t] = 0.7 * level[t - 1] + rng.normal(0, 0.4)
    with pm.Model(coords={"week": range(40)}) as model:
        rho, sd = pm.Uniform("rho", -1, 1), pm.HalfNormal("sd", 0.5)
        state = pm.AR("state", rho, sd, init_dist=pm.Normal.dist(0, 0.5), ar_order=1, dims="week")
        rate = pm.math.exp(pm.Normal("a", 2, 1) + state)
        pm.Poisson("calls", rate, observed=rng.poisson(np.exp(2.5 + level)), dims="week")
    return Case(model, poisson)


@example
def measurement_error(rng):
    true = rng.normal(size=30)
    gauge, crop = rng.normal(true, 0.5), rng.normal(1 + true, 0.7)
    with pm.Model() as model:
        rain = pm.Normal("rain", pm.Normal("centre"), 1, shape=30)
        pm.Normal("gauge", rain, 0.5, observed=gauge)
        mu = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * rain
        pm.Normal("crop", mu, pm.LogNormal("sigma", -0.3, 0.4), observed=crop)
    return Case(model, normal, var_name="crop")


@example
def beta_rates(rng):
    sown = rng.integers(15, 60, 30)
    grown = rng.binomial(sown, rng.beta(3, 7, 30))
    with pm.Model(coords={"tray": range(30)}) as model:
        mean, kappa = pm.Uniform("mean"), pm.Pareto("kappa", 1.5, 1)
        rate = pm.Beta("rate", mean * kappa, (1 - mean) * kappa, dims="tray")
        pm.Binomial("grown", sown, rate, observed=grown, dims="tray")
    parameters = [sown, mean * kappa, (1 - mean) * kappa]
    return Case(model, lambda y, n, a, b: mid(stats.betabinom(n, a, b), y), parameters)


@example
def bambi_beta(rng):
    table = pd.DataFrame({"heat": rng.normal(size=48), "batch": np.repeat(list("abcdefgh"), 6)})
    mean = expit(-0.7 + 0.6 * table["heat"] + np.repeat(rng.normal(0, 0.5, 8), 6))
    table["share"] = rng.beta(25 * mean, 25 * (1 - mean))
    return Case(bmb.Model("share ~ scale(heat) + (1 | batch)", table, family="beta"), stats.beta.sf)


@example
def truncated_monotonic(rng):
    school = rng.integers(0, 5, 50)
    mean = 0.5 + np.array([0, 0.2, 1.2, 1.5, 2])[school]
    score = stats.truncnorm.rvs(-mean, np.inf, mean, random_state=rng)
    with pm.Model() as model:
        steps = pt.concatenate([pt.zeros(1), pm.Dirichlet("steps", np.full(4, 2.0))]).cumsum()
        mu = pm.Normal("a") + pm.Normal("b", 0, 2) * steps[school]
        sigma = pm.HalfNormal("sigma")
        pm.Truncated("score", pm.Normal.dist(mu, sigma), lower=0, observed=score)
    return Case(model, lambda y, mu, sd: normal(y, mu, sd) / normal(0, mu, sd), [mu, sigma])


@example
def horseshoe(rng):
    x = rng.normal(size=(40, 10))
    y = rng.normal(2 * x[:, 0] - x[:, 3], 1)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2)
        tau, local = pm.HalfStudentT("tau", 2, sigma / 25), pm.HalfStudentT("local", 5, shape=10)
        slab = pm.InverseGamma("slab", 2, 4)
        scale = tau * local * pt.sqrt(slab / (slab + (tau * local) ** 2))
        beta = pm.Deterministic("beta", pm.Normal("z", shape=10) * scale)
        pm.Normal("y", pm.Normal("a", 0, 2) + pt.dot(pm.Data("x", x), beta), sigma, observed=y)
    return Case(model, normal)


@example
def latent_gp(rng):
    depth = np.linspace(0, 10, 24)
    worms = rng.poisson(np.exp(2 + np.sin(depth)))
    with pm.Model() as model:
        reach, height = pm.Gamma("reach", 6, 3), pm.HalfNormal("height")
        gp = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.Matern32(1, reach))
        f = gp.prior("f", X=depth[:, None])
        pm.Poisson("worms", pm.math.exp(pm.Normal("a", 2, 1) + f), observed=worms)
    return Case(model, poisson, draws=1000)


@example
def bambi_binomial_interaction(rng):
    table = pd.DataFrame({"dose": rng.normal(size=32), "sex": ["f", "m"] * 16, "jar": range(32)})
    table["n"] = rng.integers(15, 40, 32)
    odds = table["dose"] * np.where(table["sex"] == "f", 1.2, 0.5) + rng.normal(0, 0.6, 32)
    table["dead"] = rng.binomial(table["n"], expit(odds))
    formula = "p(dead, n) ~ dose * sex + (1 | jar)"
    return Case(bmb.Model(formula, table, family="binomial", categorical="jar"), binomial)
