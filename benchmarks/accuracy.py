"""The published tables and the independent refits, against pmcheck's numbers."""

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pmcheck
from benchmarks.common import (
    QUIET,
    Table,
    health,
    load,
    relative_error,
    scottish,
    stock_bym2,
    unreliable,
)
from tests.crossval.test_scotland import TABLE_IV


def fitted(name, draws=1000, **options):
    model = pmcheck.disease_model(load(name), **options)
    return model, pmcheck.fit(model, draws=draws, random_seed=1, **QUIET)


def main():
    table = Table("Accuracy")

    def show(figure, value):
        table.row({"figure": figure, "measured": value})

    model, idata = fitted("Scotland", 5000)
    pmcheck.compute_pvalues(idata, **QUIET)
    exact, published = scottish("loocv_reference")["pvalue"], scottish("published_pvalues")
    for method in ("iis", "nis", "ghosting", "posterior"):
        p = idata[f"pvalues_{method}"]["pvalue"].values
        show(f"Scotland, {method}: relative error, %", relative_error(p, exact))
        show(f"Scotland, {method}: furthest from Table A1", np.abs(p - published[method]).max())
    show("Scotland: elpd", float(idata["pvalues_iis"]["elpd"].sum()))
    compiled, runs = nutpie.compile_pymc_model(model), []
    for seed in range(20):
        run = nutpie.sample(
            compiled, chains=4, tune=600, seed=seed, target_accept=0.9, progress_bar=False
        )
        runs.append(
            pmcheck.compute_pvalues(run, model=model, methods="iis", **QUIET)["pvalues_iis"]
        )
    ratio = np.std([run["pvalue"] for run in runs], axis=0, ddof=1) / np.sqrt(
        np.mean([run["mcse"] ** 2 for run in runs], axis=0)
    )
    show(
        "Scotland, 20 seeds: spread over mcse (least, median, most)",
        np.quantile(ratio, [0, 0.5, 1]).round(2),
    )

    idata = pmcheck.compute_pvalues(fitted("Germany")[1], **QUIET)
    for method in ("iis", "ghosting", "posterior"):
        show(
            f"Germany, {method}: pools",
            np.histogram(idata[f"pvalues_{method}"]["pvalue"], [0, 0.1, 0.9, 1])[0],
        )
    show("North Carolina", health(*fitted("North Carolina")[::-1]))

    model = stock_bym2(load("Scotland"))
    idata = pmcheck.compute_pvalues(
        pmcheck.fit(model, random_seed=1, **QUIET), model=model, **QUIET
    )
    pm.compute_log_likelihood(idata, model=model, **QUIET)
    show(
        "Scotland, stock BYM2: k > 0.7 by az.loo",
        int((az.loo(idata, pointwise=True).pareto_k > 0.7).sum()),
    )
    show(
        "Scotland, stock BYM2: k > 0.7 by iIS", int((idata["pvalues_iis"]["pareto_k"] > 0.7).sum())
    )
    pmcheck.refit_pvalues(idata, model=model, random_seed=1, **QUIET)
    show(
        "Scotland, stock BYM2: unreliable after refits",
        int((~pmcheck.summary(idata)["reliable"]).sum()),
    )

    model, idata = fitted("Scotland", 5000, priors="stern_cressie")
    medians = idata["posterior"].median(("chain", "draw"))
    show(
        "Stern & Cressie: tau2, phi, slope",
        np.round([medians[k].item() for k in ("tau2", "phi", "beta")], 3),
    )
    show(
        "Stern & Cressie: risks of 1, 49, 55",
        np.exp(medians["s"].sel(area=[1, 49, 55])).values.round(2),
    )
    for statistic in ("chi2", "max_smr", "min_smr"):
        found = pmcheck.discrepancy_check(idata, statistic, random_seed=1)
        show(
            f"Stern & Cressie, {statistic}: greater, equal",
            np.round([found["p_greater"], found["p_equal"]], 3),
        )
    options = {"model": model, "restandardise": True, **QUIET}
    pmcheck.compute_pvalues(idata, methods="iis", **options)
    pmcheck.refit_pvalues(idata, units=list(TABLE_IV.index), random_seed=1, **options)
    for method in ("iis", "loocv"):
        ours = np.transpose(
            [idata[f"pvalues_{method}"][key].sel(area=TABLE_IV.index) for key in TABLE_IV]
        )
        show(
            f"Stern & Cressie, {method}: furthest from Table IV",
            np.abs(ours - TABLE_IV.values).max(),
        )
    show("Stern & Cressie, restandardised iis: unreliable", unreliable(idata))
    idata = fitted("Scotland", spatial="none", priors="stern_cressie")[1]
    show(
        "Stern & Cressie, no latent effect: chi2",
        float(pmcheck.discrepancy_check(idata, random_seed=1)["pvalue"]),
    )


if __name__ == "__main__":
    main()
