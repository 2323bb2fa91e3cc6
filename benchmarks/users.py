"""Models as users write them, sampled by NUTS: iIS against brute-force refits, and its cost."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pmcheck
from benchmarks.common import QUIET, Table, data, load, stock_bym2, timed, unreliable


def surgical():
    table = pd.read_csv(data("surgical", "data.csv"))
    with pm.Model() as model:
        effects = pm.HalfNormal("sigma") * pm.Normal("z", shape=len(table))
        pm.Binomial(
            "deaths",
            table["operations"],
            logit_p=pm.Normal("mu", 0, 5) + effects,
            observed=table["deaths"],
        )
    return model


def seeds():
    table = pd.read_csv(data("seeds", "data.csv"))
    a, b = table["seed_type"], table["root_extract"]
    with pm.Model() as model:
        fixed = np.column_stack([a * 0 + 1, a, b, a * b]) @ pm.Normal("beta", 0, 5, shape=4)
        p = pm.math.invlogit(fixed + pm.HalfNormal("sigma") * pm.Normal("plate", shape=len(table)))
        pm.Binomial("germinated", table["seeds"], p, observed=table["germinated"])
    return model


def volatility():
    rng = np.random.default_rng(1)
    returns = np.exp(rng.normal(0, 0.4, 60).cumsum()) * rng.standard_t(8, 60)
    with pm.Model() as model:
        h = pm.GaussianRandomWalk(
            "h", sigma=pm.Gamma("step", 8, 20), init_dist=pm.Normal.dist(), shape=60
        )
        pm.StudentT("returns", nu=pm.Gamma("nu", 4, 0.5), sigma=pm.math.exp(h), observed=returns)
    return model


def panel():
    rng = np.random.default_rng(2)
    town = np.repeat(np.arange(15), 4)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(2 + rng.normal(0, 0.6, 15)[town])))
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("town", pm.Gamma("sigma", 4, 6), shape=15)
        mean = pm.math.exp(pm.Normal("level", 0, 5) + effects[town])
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("shape", 3, 0.5), observed=y)
    return model


def main():
    table = Table("Users' models")
    for build in (surgical, seeds, volatility, panel):
        model = build()
        idata = pmcheck.fit(model, random_seed=1, **QUIET)
        call = partial(pmcheck.compute_pvalues, idata, model=model, methods="iis", **QUIET)
        seconds = timed(call)[0]
        iis = idata["pvalues_iis"]
        units = np.unique(np.linspace(0, iis["pvalue"].size - 1, 21).astype(int))
        refits = pmcheck.refit_pvalues(idata, model=model, units=units, random_seed=1, **QUIET)[
            "pvalues_loocv"
        ]
        # The plain average uses no conditional, so it checks the derivation too.
        z = (
            (iis["pvalue"] - refits["pvalue_plain"]) / np.hypot(iis["mcse"], refits["mcse_plain"])
        ).where(iis["reliable"])
        table.row(
            {
                "model": build.__name__,
                "observations": iis["pvalue"].size,
                "iIS, s": round(seconds, 1),
                "unreliable": unreliable(idata),
                "refitted": len(units),
                "root mean square z": round(float(np.sqrt((z**2).mean())), 2),
                "largest z": round(float(abs(z).max()), 2),
            }
        )
    model = stock_bym2(load("Germany"))
    fitting, idata = timed(lambda: pmcheck.fit(model, random_seed=1, **QUIET))
    Table("Stock BYM2 on Germany").row(
        {
            "fit, s": fitting,
            "of which sampling, s": idata["posterior"].attrs["sampling_time"],
            "all four methods, s": timed(
                lambda: pmcheck.compute_pvalues(idata, model=model, **QUIET)
            )[0],
            "unreliable by iIS": unreliable(idata),
            "unreliable by nIS": unreliable(idata, "nis"),
        }
    )


if __name__ == "__main__":
    main()
