"""The leave-one-out predictive density, for ArviZ's model comparison."""

from typing import Any

import numpy as np

from pmcheck import compat, groups, reasons, results
from pmcheck.errors import PmcheckError, warn
from pmcheck.numerics.weights import good_k


def loo(idata: groups.Idata) -> Any:
    """Give ArviZ's ELPD result from the integrated densities, with any refits folded in.

    Parameters
    ----------
    idata : InferenceData or DataTree
        After `check` or `compute_pvalues`.

    Returns
    -------
    ELPDData
        For ``az.compare`` and ``az.plot_khat``. Missing observations are dropped, and a hidden
        count has the log chance of its range. A refitted unit has Pareto k of zero.
        ``p_loo`` counts the parameters that were not integrated out, so it
        is smaller than that of ``az.loo``; the ELPD is the same quantity.

    Examples
    --------
    >>> az.compare({"car": pmcheck.loo(car), "bym2": pmcheck.loo(bym2)})
    """
    group = results.best(idata)
    if "pareto_k" not in group:
        raise PmcheckError(
            "loo needs importance weights. Call pmcheck.compute_pvalues(idata) first."
        )
    present = results.has_data(group)
    doubtful = (present & ~group["reliable"]).values.ravel()
    if doubtful.any():
        names = np.array(results.names(group, results.areas_of(idata, group)))
        found = group["reason"].values.ravel()[doubtful]
        why = reasons.explain(found, names[doubtful], "Call pmcheck.refit_pvalues(idata) first")
        warn(f"Some predictive densities are unreliable, and so is their sum. {why}")
    group["pareto_k"] = group["pareto_k"].where(
        (group["method"] != "loocv") | ~group["reliable"], 0.0
    )
    if not present.all():
        dims = present.dims
        group = group if len(dims) == 1 else group.stack(unit=dims, create_index=False)
        group = group.isel({group["observed"].dims[0]: present.values.ravel()})
    draws = int(group.attrs["draws"])
    p = float((group["lpd"] - group["elpd"]).sum())
    return compat.elpd_data(
        group["elpd"], group["pareto_k"], p, draws, good_k(draws), bool(doubtful.any())
    )
