"""The answer in one figure."""

import warnings
from typing import Any

import matplotlib.pyplot as plt
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.errors import PmcheckWarning
from pmcheck.plots.diagnostics import plot_calibration, plot_residuals
from pmcheck.plots.maps import drawable, is_wide, plot_map
from pmcheck.plots.pvalues import plot_pvalues
from pmcheck.plots.style import figure_size, many_axes
from pmcheck.report.summary import hidden_rows, summary


def plot_overview(idata: groups.Idata, *, threshold: float = 0.05, ax: Any = None) -> NDArray:
    """Draw the map, the ranked p-values and the calibration in one figure.

    Where the results record no map, the residuals take its place. The calibration is that of the
    group ``calibration``, or else has seed 0, so the figure is the same on every call.

    Parameters
    ----------
    idata : InferenceData or DataTree
    threshold : float
        As in `summary`.
    ax : array of three matplotlib.axes.Axes, optional

    Returns
    -------
    numpy.ndarray of three matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_overview(idata)[0].figure.savefig("overview.png")
    """
    table = summary(idata, threshold=threshold)
    record = results.areas_of(idata, results.best(idata))
    if ax is None:
        wide = record is not None and is_wide(record)
        _, panels = plt.subplot_mosaic(
            "aa;bc" if wide else "ab;ac",
            figsize=figure_size(*((11, 9) if wide else (11.5, 6.8))),
            height_ratios=[1.4, 1],
            layout="constrained",
        )
        ax = [panels[key] for key in "abc"]
    axes = many_axes(ax, 3)
    if drawable(record):
        plot_map(idata, threshold=threshold, ax=axes[0])
    else:
        plot_residuals(idata, threshold=threshold, ax=axes[0])
    plot_pvalues(idata, threshold=threshold, labels=8, ax=axes[1])
    with warnings.catch_warnings():  # the other panels mark the unreliable units
        warnings.filterwarnings("ignore", "The PIT values of", PmcheckWarning)
        seed = None if "calibration" in groups.names(idata) else 0
        plot_calibration(idata, random_seed=seed, ax=axes[2])
    flagged, tested = (table["flag"] != "").sum(), table["pvalue"].count()
    axes[0].set_title(f"{flagged:,} of {tested:,} are flagged")
    about = "under" if hidden_rows(table).any() else "about"  # a range is flagged less often
    axes[1].set_title(f"Chance alone would flag {about} {2 * threshold * tested:,.1f}")
    return axes
