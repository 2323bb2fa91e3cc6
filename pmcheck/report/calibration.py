"""Whether the leave-one-out predictions are calibrated over all units."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pmcheck import groups, reasons, results
from pmcheck.errors import PmcheckError, warn
from pmcheck.report.advice import refit_first

POOR_CALIBRATION = 0.01  # the p-value of uniformity under which `check` warns
# So many units may be true outliers, and are no fault of the model: the larger of the two.
_OUTLIERS, _OUTLIER_SHARE = 2, 0.01


def uniformity(pit: NDArray) -> float:
    """Give the p-value of ArviZ 1's "pot_c" test, which ArviZ 0.23 lacks.

    Each order statistic is tested against its beta distribution. The p-values are joined by a
    truncated Cauchy combination, which tolerates dependence among them.
    """
    rank = np.arange(1, len(pit) + 1)
    below = special.betainc(rank, rank[::-1], np.sort(pit))
    each = np.maximum(2 * np.minimum(below, 1 - below), 1e-300)
    return float(np.arctan2(1, np.where(each < 0.5, 1 / np.tan(np.pi * each), 0).mean()) / np.pi)


def fails_throughout(pit: NDArray) -> bool:
    """Say whether PIT values fail the test of uniformity, even without the few most extreme."""
    outliers = max(_OUTLIERS, int(_OUTLIER_SHARE * len(pit)))
    rest = pit[np.argsort(np.minimum(pit, 1 - pit))[outliers:]]
    return len(rest) > 0 and max(uniformity(pit), uniformity(rest)) < POOR_CALIBRATION


def calibration(
    idata: groups.Idata, *, method: str | None = None, random_seed: Any = None
) -> groups.Idata:
    """Check the whole map: randomised PIT values, quantile residuals and a test of uniformity.

    Under a good model the PIT values are uniform, which the mid p-values of small counts are
    not. The PIT is a *lower* tail, P(Y < y) + U P(Y = y), so a large one means an excess; the
    p-value is an *upper* tail. For a hidden count, y is its whole range.

    Parameters
    ----------
    idata : InferenceData or DataTree
    method : str, optional
        As in `summary`.
    random_seed : int or numpy.random.Generator, optional
        For the uniform numbers U.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a group ``calibration``: ``pit`` and ``quantile_residual`` along a
        dimension ``unit`` of the units that have a p-value, and the scalar ``uniformity_pvalue``.
        A small one says that the model is at fault, and not just some areas.

    Examples
    --------
    >>> float(pmcheck.calibration(idata, random_seed=1).calibration["uniformity_pvalue"])
    """
    return groups.put(idata, {"calibration": pit_values(idata, method, random_seed)})


def pit_values(idata: groups.Idata, method: str | None, random_seed: Any) -> xr.Dataset:
    """Make the ``calibration`` group."""
    group = results.best(idata, method)
    flat = {name: array.values.ravel() for name, array in group.items()}
    known = np.flatnonzero(np.isfinite(flat["pvalue"]))
    if len(known) < results.has_data(group).sum():
        raise PmcheckError(
            "Some units have no p-value by this method, and a chosen few say nothing about "
            'calibration. Leave method= at its default, or refit with units="all".'
        )
    names = np.array(results.names(group, results.areas_of(idata, group)), dtype=object)[known]
    if not flat["reliable"][known].all():
        bad = ~flat["reliable"][known].astype(bool)
        why = reasons.explain(flat["reason"][known][bad], names[bad], refit_first(idata, group))
        warn(f"The PIT values of {bad.sum()} units are unreliable. {why}")
    if buffer := results.buffer_of(group):
        warn(
            f"The PIT values of neighbours go together under buffer={buffer}, so the test of "
            "uniformity rejects a true model too often. Judge calibration without a buffer."
        )
    if group.attrs["held_out"] == "latest":
        warn(
            "The PIT values of the latest period share the trend's last step, so the test of "
            "uniformity rejects a true model too often. Judge calibration on the whole fit."
        )
    u, equal = np.random.default_rng(random_seed).random(len(known)), flat["p_equal"][known]
    lower, upper = flat["p_less"][known] + u * equal, flat["p_greater"][known] + (1 - u) * equal
    residual = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
    return xr.Dataset(
        {
            "pit": ("unit", np.minimum(lower, 1)),
            "quantile_residual": (
                "unit",
                np.where(np.isfinite(residual), residual, flat["residual"][known]),
            ),
            "uniformity_pvalue": uniformity(np.minimum(lower, 1)),
        },
        {"unit": known, "name": ("unit", names)},
        {
            "var_name": group.attrs["var_name"],
            "method": group.attrs["method"],
            "buffer": buffer,
            "format_version": groups.FORMAT_VERSION,
        },
    )
