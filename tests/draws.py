"""Helpers for tests that make their posterior draws without MCMC."""

import warnings

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

import pmcheck
from pmcheck import groups


def as_idata(draws, chains=2):
    """Wrap arrays of (draws, ...) as a posterior."""
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(np.ndim(x) - 1))),
            np.reshape(x, (chains, -1, *np.shape(x)[1:])),
        )
        for name, x in draws.items()
    }
    posterior = xr.Dataset(arrays)
    coords = {dim: np.arange(posterior.sizes[dim]) for dim in ("chain", "draw")}
    return groups.build({"posterior": posterior.assign_coords(coords)})


def iis(idata, model, **options):
    """Give the iIS group, leaving the judgement of reliability to the test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These p-values cannot be trusted")
        new = pmcheck.compute_pvalues(
            idata,
            model=model,
            methods=["iis"],
            extend_inferencedata=False,
            progressbar=False,
            **options,
        )
    return groups.get(new, "pvalues_iis")


def assert_within_error(group, exact, exact_error=0.0, least=0.8):
    """Hold reliable estimates to their own Monte Carlo error, and require most to be reliable."""
    exact = np.ravel(exact)
    np.testing.assert_array_equal(np.isnan(group["pvalue"].values.ravel()), np.isnan(exact))
    reliable = group["reliable"].values.ravel()
    assert reliable.sum() >= least * np.isfinite(exact).sum()
    error = np.hypot(np.hypot(group["mcse"].values.ravel(), exact_error), 1e-5)  # quadrature
    z = ((group["pvalue"].values.ravel() - exact) / error)[reliable]
    assert np.abs(z).max() < stats.norm.isf(1e-4 / (2 * len(z)))


def read(path):
    """Open a result with ArviZ, wholly in memory."""
    idata = az.from_netcdf(path)
    return groups.build({name: groups.get(idata, name).load() for name in groups.names(idata)})


def select(idata, names=("posterior", "observed_data", "constant_data", "areas"), **indexers):
    """Copy some groups of a result, keeping some draws."""
    return groups.build(
        {
            name: groups.get(idata, name).isel(indexers, missing_dims="ignore").copy(deep=True)
            for name in names
        }
    )


def relative_error(p, exact):
    """Equation 41 of Li et al."""
    p, exact = np.asarray(p), np.asarray(exact)
    return 100 * np.mean(np.abs(p - exact) / np.minimum(exact, 1 - exact))
