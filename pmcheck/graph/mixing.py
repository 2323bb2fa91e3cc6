"""Judges whether a fit has explored its posterior, whoever sampled it."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck import reasons
from pmcheck.numerics.jit import slices
from pmcheck.numerics.weights import rhat_of_halves
from pmcheck.reasons import Doubt

# The worst of thousands of R-hats passes 1.05 by chance in a short fit. Milder trouble shows in
# each unit's own effective sample size and Monte Carlo error.
MAX_RHAT = 1.1
MAX_DIVERGENT = 0.01  # share of the draws
_FEWEST_DRAWS = 8  # in a chain; with fewer, every unit has too few effective draws anyway
_READ_ELEMENTS = 2**20


def doubt_about(arrays: Mapping[str, xr.Variable], stats: xr.Dataset | None) -> Doubt | None:
    """Say what is wrong with some (chain, draw, ...) arrays of draws, if anything."""
    if stats is not None and "diverging" in stats and stats["diverging"].size:
        share = float(stats["diverging"].values.mean())
        if share > MAX_DIVERGENT:
            return Doubt(reasons.DIVERGED, f"{share:.1%} of its draws")
    worst, worst_name = 1.0, ""
    for name, array in arrays.items():
        if array.shape[1] < _FEWEST_DRAWS or not array.size:
            continue
        means, variances = _half_chains(array)
        if array.dtype.kind == "f" and not variances.any(axis=1).all():
            return Doubt(reasons.NOT_MIXED, f"{name} stands still in a chain")
        rhats = rhat_of_halves(means, variances, array.shape[1] // 2)
        # An element that is the same in every draw, as on a correlation's diagonal, says nothing.
        rhats[np.ptp(means, axis=0) <= 1e-12 * np.abs(means[0])] = 1
        rhat = rhats.max()
        if rhat > worst:
            worst, worst_name = rhat, name
    if worst > MAX_RHAT:
        return Doubt(reasons.NOT_MIXED, f"R-hat is {worst:.2f} for {worst_name}")
    return None


def _half_chains(array: xr.Variable) -> tuple[NDArray, NDArray]:
    """Give the mean and the variance in each half of each chain: (2 * chains, elements)."""
    chains, draws = array.shape[:2]
    length, size = draws // 2, array.size // (chains * draws)
    means, variances = [], []
    for chain in range(chains):
        for start in (0, draws - length):
            # Sums are about the first draw, so that a chain which stands still gives exactly zero.
            origin = array[chain, start].values.astype(float).ravel()
            total, squares = np.zeros(size), np.zeros(size)
            for part in slices(length, _READ_ELEMENTS // size):
                values = array[chain, start + part.start : start + part.stop].values
                values = values.reshape(-1, size)
                centred = values - origin
                total += centred.sum(axis=0)
                squares += np.einsum("ij,ij->j", centred, centred)
            means.append(origin + total / length)
            variances.append((squares - total**2 / length) / (length - 1))
    return np.array(means), np.array(variances)
