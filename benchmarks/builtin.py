"""Whether `fit` samples each built-in model cleanly, and how many areas iIS then leaves."""

import pmcheck
from benchmarks.common import QUIET, Table, health, load, unreliable

MAPS = ["Scotland", "North Carolina", "Pennsylvania", "Glasgow", "Germany"]
CASES = [
    (name, spatial, "poisson")
    for spatial in ["car", "bym2", "icar", "leroux", "iid", "none"]
    for name in MAPS
]
CASES += [
    (name, "bym2", likelihood)
    for likelihood in ["negative_binomial", "zero_inflated_poisson"]
    for name in MAPS
]
CASES += [("North Carolina", spatial, "binomial") for spatial in ["car", "bym2"]]


def main(cases=CASES):
    table = Table("Built-in models")
    for name, spatial, likelihood in cases:
        model = pmcheck.disease_model(load(name), spatial=spatial, likelihood=likelihood)
        idata = pmcheck.fit(model, random_seed=1, **QUIET)
        pmcheck.compute_pvalues(idata, model=model, methods=["iis"], **QUIET)
        table.row(
            {"map": name, "spatial": spatial, "likelihood": likelihood}
            | health(idata, model)
            | {
                "sampling, s": round(idata["posterior"].attrs["sampling_time"], 1),
                "unreliable": unreliable(idata),
            }
        )


if __name__ == "__main__":
    main()
