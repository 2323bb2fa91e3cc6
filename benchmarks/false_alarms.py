"""How often is a true fit refused, or marked as bad throughout?

python -m benchmarks.false_alarms [SAMPLER ...]. Fits are kept in PMCHECK_FITS, if that is set.
"""

import sys
from collections import Counter
from functools import cache

import arviz as az
import bambi as bmb
import nutpie
import pymc as pm

import pmcheck
from benchmarks.common import QUIET, Table
from benchmarks.gallery.fits import SHORT, cached, fit
from benchmarks.gallery.models import MODELS, build

ALARMS = ["fit diverged", "fit not mixed", "data reused"]
OPTIONS = SHORT | {"compute_convergence_checks": False}
# For each sampler, the number of seeds by model.
PLAN = {
    "default": dict.fromkeys(MODELS, 1),
    "nutpie": {"measurement_error": 25, "beta_rates": 25, "dims_panel": 20},
    "pymc": {"measurement_error": 8},
    "numpyro": {"measurement_error": 2},
    "slice": {"measurement_error": 1},
    "metropolis": {"measurement_error": 2},
    "smc": {"measurement_error": 3},
}
STEPS = {"pymc": pm.NUTS, "slice": pm.Slice, "metropolis": pm.Metropolis}


def fits(name, model, sampler, seeds):
    if sampler == "default":
        yield 1, fit(name, model)
        return
    if isinstance(model, bmb.Model):
        model.build()

    @cache
    def compiled():
        if sampler == "nutpie":
            return nutpie.compile_pymc_model(model)
        with model:
            return STEPS[sampler]()

    def sample(seed):
        if isinstance(model, bmb.Model):
            return model.fit(inference_method=sampler, random_seed=seed, **OPTIONS)
        if sampler == "nutpie":
            return nutpie.sample(compiled(), chains=2, cores=1, seed=seed, progress_bar=False)
        if sampler == "smc":
            return pm.sample_smc(1000, chains=2, cores=1, model=model, random_seed=seed, **QUIET)
        how = {"step": compiled()} if sampler in STEPS else {"nuts_sampler": sampler}
        return pm.sample(model=model, random_seed=seed, **how, **OPTIONS)

    for seed in range(2, 2 + seeds):
        yield seed, cached(f"{name}-{sampler}-{seed}", lambda seed=seed: sample(seed))


def verdict(idata, case):
    """Give the kind of outcome, and its particulars."""
    options = {"var_name": case.var_name} if case.var_name else {}
    try:
        pmcheck.compute_pvalues(idata, model=case.model, methods=["nis"], **options, **QUIET)
        summary = pmcheck.summary(idata)
    except pmcheck.PmcheckError as error:
        return "refused", str(error)
    except Exception as error:
        return "raw exception", repr(error)
    reasons = summary.loc[summary["observed"].notna(), "reason"].astype(str)
    for alarm in ALARMS:
        if reasons.str.contains(alarm).all():
            return alarm, ""
    return "accepted", ""


def diagnostics(idata):
    stats = idata["sample_stats"]
    rhat = az.rhat(idata["posterior"].to_dataset())
    return {
        "R-hat": round(max(float(x.fillna(1).max()) for x in rhat.values()), 3),
        "divergences": int(stats["diverging"].sum()) if "diverging" in stats else "",
    }


def main(samplers):
    if unknown := set(samplers) - set(PLAN):
        sys.exit(f"Unknown sampler {', '.join(unknown)}. Choose from {', '.join(PLAN)}.")
    table, counts = Table("Each true fit"), {}
    for sampler in samplers or PLAN:
        for name, seeds in PLAN[sampler].items():
            case = build(name)
            for seed, idata in fits(name, case.model, sampler, seeds):
                row = {"model": name, "sampler": sampler, "seed": seed} | diagnostics(idata)
                bare = idata.copy()
                del bare["sample_stats"]
                for label, given in {"with": idata, "without": bare}.items():
                    kind, detail = verdict(given, case)
                    counts.setdefault((sampler, label), Counter())[kind] += 1
                    row[f"{label} sample_stats"] = " ".join([kind, *detail.split()])
                table.row(row)
    table = Table("False alarms")
    for (sampler, label), count in counts.items():
        kinds = {kind: count[kind] for kind in ["refused", "raw exception", *ALARMS]}
        table.row({"sampler": sampler, "sample_stats": label, "fits": count.total()} | kinds)


if __name__ == "__main__":
    main(sys.argv[1:])
