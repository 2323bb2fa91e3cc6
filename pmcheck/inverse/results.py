"""The ``inverse_*`` groups: making them, and reading them back."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck import groups
from pmcheck.errors import PmcheckError, name_some, require_choice
from pmcheck.fingerprint import same_fit

if TYPE_CHECKING:  # reading a result needs no PyMC
    from pmcheck.inverse.problem import Problem

METHODS = ("integrated", "irmcmc", "refit")
SAMPLES = 2000
_BY_COMPONENT = ("pvalue", "mcse", "mean", "median", "lower", "upper")
_BY_CASE = {
    "integrated": ("ess", "pareto_k", "quadrature_error"),
    "irmcmc": ("ess", "pareto_k"),
    "refit": ("ess", "rhat", "divergences", "missed"),
}


def levels(prob: float) -> list[float]:
    """Give the probabilities below an interval's lower end, the median and its upper end."""
    return [(1 - prob) / 2, 0.5, (1 + prob) / 2]


def summarise(x: NDArray, truth: NDArray, prob: float) -> dict[str, Any]:
    """Describe draws of one case's x, a row for each draw."""
    lower, median, upper = np.quantile(x, levels(prob), axis=0)
    summaries = {"mean": x.mean(axis=0), "lower": lower, "median": median, "upper": upper}
    return summaries | {"pvalue": (x > truth).mean(axis=0), "samples": x.T}


def empty(problem: "Problem", method: str, prob: float, samples: int = SAMPLES) -> xr.Dataset:
    """Make a group that states the question, with NaN for every answer."""
    dims, shape = tuple(problem.coords), problem.observed.shape
    variables: dict[str, Any] = {"observed": (dims, problem.observed)}
    variables["samples"] = ((*dims, "sample"), np.full((*shape, samples), np.nan))
    variables |= {name: (dims, np.full(shape, np.nan)) for name in _BY_COMPONENT}
    variables |= {name: (dims[0], np.full(problem.n, np.nan)) for name in _BY_CASE[method]}
    variables["reliable"] = (dims[0], np.zeros(problem.n, bool))
    variables["reason"] = (dims[0], np.full(problem.n, "", dtype=object))
    variables["log_prior"] = (dims[0], np.array(problem.prior.at_observed))
    attrs = {"method": method, "predictor": problem.data.name, "prob": float(prob)}
    return xr.Dataset(variables, problem.coords, attrs | {"format_version": groups.FORMAT_VERSION})


def fill(group: xr.Dataset, found: Mapping[int, Mapping[str, Any]]) -> xr.Dataset:
    """Write some cases' results into a group, and score it."""
    for case, result in found.items():
        group["reason"].values[case] = result["reason"]
    for name in ("samples", "reliable", *_BY_COMPONENT, *_BY_CASE[group.attrs["method"]]):
        array = group[name].values
        for case, result in found.items():
            array[case] = np.reshape(result[name], array.shape[1:])
    return _score(group)


def _score(group: xr.Dataset) -> xr.Dataset:
    dim, observed, done = group["observed"].dims[:1], group["observed"], group["pvalue"].notnull()
    covered = (group["lower"] <= observed) & (observed <= group["upper"])
    cases = done.sum(dim).where(done.any(dim))
    rmse = (((group["mean"] - observed) ** 2).sum(dim) / cases) ** 0.5
    return group.assign(covered=covered, coverage=covered.sum(dim) / cases, rmse=rmse)


def same_question(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Say whether two groups are about the same predictor, prior and width of interval."""
    return (
        all(a.attrs[key] == b.attrs[key] for key in ("predictor", "prob"))
        and np.array_equal(a["observed"], b["observed"])
        and np.allclose(a["log_prior"], b["log_prior"], 1e-9, 1e-9)
    )


def shortcut(idata: groups.Idata) -> xr.Dataset | None:
    """Give the integrated results, or else those of IRMCMC, if there are any."""
    found = (groups.get(idata, f"inverse_{method}") for method in METHODS[:2])
    return next((group for group in found if group is not None), None)


def best(idata: groups.Idata, method: str | None = None) -> xr.Dataset:
    """Give one method's results, or by default the shortcut's with refits where it was unreliable.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `inverse_crossval` returned.
    method : {"integrated", "irmcmc", "refit"}, optional

    Returns
    -------
    xarray.Dataset
        Like an ``inverse_*`` group, with ``coverage`` and ``rmse`` over the merged cases. The
        variable ``method`` says where each case's numbers came from.
    """
    base = shortcut(idata) if method is None else None
    if base is None:
        if method is not None:
            require_choice("method", method, METHODS)
        elif "inverse_refit" in groups.names(idata):
            method = "refit"
        method = method or "integrated"
        remedy = f"Call pmcheck.inverse_crossval(idata, ..., method={method!r}) first."
        base = groups.require(idata, f"inverse_{method}", remedy)
    merged = base.compute().copy(deep=True)
    source = np.full(len(merged["reliable"]), merged.attrs["method"], dtype=object)
    refits = groups.get(idata, "inverse_refit")
    repairs = refits is not None and same_question(merged, refits) and same_fit(merged, refits)
    if method is None and refits is not None and repairs:
        picks = np.linspace(0, refits.sizes["sample"] - 1, merged.sizes["sample"]).round()
        refits = refits.compute().isel(sample=picks.astype(int))
        repaired = ~merged["reliable"].values & refits["ess"].notnull().values
        for name in ("samples", "reliable", "reason", "ess", *_BY_COMPONENT):
            merged[name].values[repaired] = refits[name].values[repaired]
        source[repaired] = "refit"
    return _score(merged).assign(method=(merged["reliable"].dims, source))


def locate(group: xr.Dataset, case: Any) -> int:
    """Find a case's position from its label."""
    labels = group[group["observed"].dims[0]].values
    found = [i for i, label in enumerate(labels.tolist()) if label == case]
    found = found or [i for i, label in enumerate(labels) if str(label) == str(case)]
    if len(found) != 1:
        raise PmcheckError(
            f"{len(found) or 'No'} cases have the label {case!r}. Give a label that names one; "
            f"they are {name_some(labels, 5)}."
        )
    return found[0]
