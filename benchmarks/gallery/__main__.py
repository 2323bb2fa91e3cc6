"""Print a row for each model, or for those named."""

import sys
import time
import traceback
import warnings

import numpy as np

import pmcheck
from benchmarks.common import QUIET, Table
from benchmarks.gallery.fits import fit, refits
from benchmarks.gallery.models import MODELS, build

LIMIT = 4  # on |z|: there are some sixty comparisons, and both errors are estimates
COLUMNS = ["integrated", "seconds (CPU)", "unreliable", "pmcheck / refit", "max z", "promise"]


def choose(p, reliable, known):
    """Take the two most extreme reliable units, and a middling one, refitted already if any is."""
    order = [int(k) for k in np.argsort(np.minimum(p, 1 - p)) if reliable[k]]
    rest = order[2:]
    return order[:2] + ([k for k in rest if k in known] or rest[len(rest) // 2 :])[:1]


def check(name):
    case = build(name)
    idata = fit(name, case.model)
    options = {"var_name": case.var_name} if case.var_name else {}
    start, cpu = time.perf_counter(), time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pmcheck.compute_pvalues(idata, model=case.model, **options, **QUIET)
            summary = pmcheck.summary(idata)
    except pmcheck.PmcheckError as error:
        return {"promise": f"refused: {error}"}
    except Exception as error:
        traceback.print_exc()
        return {"promise": f"BROKEN: {error!r}"}
    seconds = f"{time.perf_counter() - start:.1f} ({time.process_time() - cpu:.1f})"
    for message in dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught):
        print(f"{name}: {message}", file=sys.stderr)

    group = idata["pvalues_iis"]
    seen = group["observed"].notnull().to_numpy()
    y, p, mcse, reliable = (
        group[key].to_numpy()[seen] for key in ["observed", "pvalue", "mcse", "reliable"]
    )
    doubtful = summary[summary["observed"].notna() & ~summary["reliable"]]
    reasons = [f"{n} {reason}" for reason, n in doubtful["reason"].value_counts().items()]
    exact = refits(name, lambda known: choose(p, reliable, known))
    exact = {k: refit for k, refit in exact.items() if reliable[k]}
    assert all(np.isclose(y[k], refit["observed"]) for k, refit in exact.items())
    z = [abs(p[k] - r["pvalue"]) / np.hypot(mcse[k], r["mcse"]) for k, r in exact.items()]
    worst = float(np.max(z, initial=0))
    pairs = [
        f"{p[k]:.4g}±{mcse[k]:.1g} / {r['pvalue']:.4g}±{r['mcse']:.1g}" for k, r in exact.items()
    ]
    cells = [
        group.attrs["integrated"],
        seconds,
        "; ".join([f"{(~reliable).sum()} of {len(p)}", *reasons]),
        "; ".join(pairs),
        round(worst, 1) if z else "",
        "kept" if worst < LIMIT else "BROKEN",
    ]
    return dict(zip(COLUMNS, cells, strict=True))


def main(names):
    if unknown := set(names) - set(MODELS):
        sys.exit(f"Unknown model {', '.join(unknown)}. Choose from {', '.join(MODELS)}.")
    table = Table("Everyday models against refits")
    for name in names or MODELS:
        try:
            cells = check(name)
        except Exception as error:
            traceback.print_exc()
            cells = {"promise": f"not tested: {error!r}"}
        row = {"model": name} | dict.fromkeys(COLUMNS, "") | cells
        table.row({k: " ".join(str(v).replace("|", r"\|").split()) for k, v in row.items()})


if __name__ == "__main__":
    main(sys.argv[1:])
