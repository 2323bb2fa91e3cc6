"""All Scottish refits beside a plain loop, and all German refits."""

import dataclasses

import numpy as np

import pmcheck
from benchmarks.common import QUIET, Table, load, relative_error, run, scottish, timed


def scotland():
    areas = load("Scotland")
    idata = pmcheck.fit(pmcheck.disease_model(areas), random_seed=1, **QUIET)

    def plain(district):
        observed = np.where(np.arange(len(areas)) == district, np.nan, areas.observed)
        model = pmcheck.disease_model(dataclasses.replace(areas, observed=observed))
        return timed(lambda: pmcheck.fit(model, random_seed=1, **QUIET))[0]

    loop = sum(plain(district) for district in range(len(areas)))
    ours = timed(lambda: pmcheck.refit_pvalues(idata, units="all", random_seed=1, **QUIET))[0]
    error = relative_error(idata["pvalues_loocv"]["pvalue"], scottish("loocv_reference")["pvalue"])
    Table("56 Scottish refits").row(
        {
            "refit_pvalues, s": ours,
            "plain loop, s": loop,
            "ratio": loop / ours,
            "relative error, %": error,
        }
    )


def germany(draws=250):
    idata = pmcheck.fit(pmcheck.disease_model(load("Germany")), random_seed=1, **QUIET)
    pmcheck.compute_pvalues(idata, **QUIET)
    seconds = timed(
        lambda: pmcheck.refit_pvalues(idata, units="all", draws=draws, random_seed=1, **QUIET)
    )[0]
    refits = idata["pvalues_loocv"]
    Table(f"544 German refits, 4 chains of {draws} draws").row(
        {
            "seconds": seconds,
            "worst R-hat": float(refits["rhat"].max()),
            "divergences": int(refits["divergences"].sum()),
            "unreliable": int((~refits["reliable"]).sum()),
            "largest mcse": float(refits["mcse"].max()),
        }
    )
    print(f"\n{pmcheck.compare_methods(idata)}")


if __name__ == "__main__":
    run(scotland, germany)
