"""Says plainly whether a fit has converged."""

import arviz as az
import numpy as np
import xarray as xr

from pmcheck.errors import name_some, warn
from pmcheck.numerics.jit import slices
from pmcheck.numerics.weights import efficiency, split_rhat

MAX_RHAT = 1.02
MIN_ESS = 200
_UNTRUSTWORTHY = "The fit may not be trustworthy: "
_REMEDY = ". Sample again with more draws and tune, or with more informative priors."
_MIN_DRAWS = 8  # of a chain, for its halves to have an autocorrelation
_SUSPECTS = 8  # elements of a long variable that go to ArviZ, for each of three symptoms
_BLOCK = 2**19  # numbers screened at a time


def suspects(variable: xr.DataArray) -> xr.DataArray:
    """Pick the elements of a variable that mix worst, as a (chain, draw, element) array.

    ArviZ ranks every element's draws, which on a map takes longer than sampling them. The plain
    forms of its measures need no sorting, and find the few elements that are worth its time:
    those whose chains differ most in level, differ most in spread, or move slowest.
    """
    chains, draws = variable.sizes["chain"], variable.sizes["draw"]
    values = variable.transpose("chain", "draw", ...).to_numpy().reshape(chains, draws, -1)
    if values.shape[-1] > 3 * _SUSPECTS:
        symptoms = np.empty((3, values.shape[-1]))
        for block in slices(values.shape[-1], _BLOCK // (chains * draws)):
            part = values[..., block].astype(float)
            part -= part.mean(axis=(0, 1))
            series = np.ascontiguousarray(part.reshape(chains * draws, -1).T)
            symptoms[:, block] = (
                split_rhat(part),
                split_rhat(abs(part)),
                -efficiency(series, chains),
            )
        worst = np.argsort(-symptoms, axis=1)[:, :_SUSPECTS]  # a constant has NaN, and comes last
        values = values[..., np.unique(worst)]
    return xr.DataArray(values, dims=("chain", "draw", f"{variable.name}_element"))


def diagnose(posterior: xr.Dataset, stats: xr.Dataset | None) -> None:
    """Warn about divergences, R-hat and low effective sample sizes."""
    problems = []
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} of {total} draws diverged (raise target_accept, to 0.99 say)")
    if posterior.sizes["draw"] < _MIN_DRAWS:
        problems.append("there are too few draws to judge convergence")
    else:
        with np.errstate(all="ignore"):
            worst = xr.Dataset({name: suspects(x) for name, x in posterior.items() if x.size})
            ess = az.ess(worst).min()
            rhat = az.rhat(worst).max() if posterior.sizes["chain"] > 1 else {}
        if high := [f"{k} ({float(v):.2f})" for k, v in rhat.items() if v > MAX_RHAT]:
            problems.append(f"the chains disagree: R-hat is above {MAX_RHAT} for {name_some(high)}")
        if low := [f"{k} ({float(v):.0f})" for k, v in ess.items() if v < MIN_ESS]:
            problems.append(f"the effective sample size is under {MIN_ESS} for {name_some(low)}")
    if problems:
        warn(f"{_UNTRUSTWORTHY}{'; '.join(problems)}{_REMEDY}")


def problems_in(message: str) -> str:
    """Give the problems that a warning of `diagnose` lists, or "" for any other warning."""
    if not message.startswith(_UNTRUSTWORTHY):
        return ""
    return message.removeprefix(_UNTRUSTWORTHY).removesuffix(_REMEDY)
