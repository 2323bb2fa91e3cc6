"""The units of a `summary` as marks: which to name, how to draw them, and matching by id."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pmcheck import groups, results
from pmcheck.errors import PmcheckError, name_some, require_count
from pmcheck.plots.labels import label_points
from pmcheck.plots.style import HIGH, LOW, NEUTRAL, dots, ink, marker_area
from pmcheck.report.summary import hidden_rows

Labels = int | Sequence[Any]


def chosen(idata: groups.Idata, labels: Labels, ranked: NDArray) -> list[int]:
    """Give the positions of the units to name: the first few of ``ranked``, or those listed."""
    if not isinstance(labels, Iterable):
        require_count("labels", labels, 0)
        return list(ranked[:labels])
    group = results.result(idata, results.available(idata)[0])
    areas = results.areas_of(idata, group)
    listed = [labels] if isinstance(labels, str) else labels
    return list(dict.fromkeys(results.locate(group, areas, unit) for unit in listed))


def flagged(table: pd.DataFrame) -> NDArray:
    """Give the positions of the flagged units, the most extreme first."""
    order = np.argsort(-table["residual"].abs().to_numpy(), kind="stable")
    return order[table["flag"].to_numpy()[order] != ""]


def doubtful(table: pd.DataFrame) -> NDArray:
    """Say which units have a p-value that cannot be trusted."""
    return (table["pvalue"].notna() & ~table["reliable"]).to_numpy()


def scatter_units(ax: Axes, table: pd.DataFrame, points: NDArray, named: list[int]) -> None:
    """Draw a point a unit. Flagged units differ in shape as well as colour.

    Hidden counts are hollow.
    """
    known, size = np.isfinite(points).all(axis=1), marker_area(len(table))
    hidden = hidden_rows(table)
    for flag, colour, marker in [("", NEUTRAL, "o"), ("high", HIGH, "^"), ("low", LOW, "v")]:
        rows = known & (table["flag"] == flag).to_numpy()
        area = max(1.7 * size, 16) if flag else 0.8 * size
        style: dict[str, Any] = {"marker": marker, "zorder": 3}
        if (shown := rows & ~hidden).any():
            label = f"Unusually {flag} ({shown.sum()})" if flag else "_unflagged"
            dots(ax, points[shown], area, color=colour, linewidths=0, label=label, **style)
        if (ranged := rows & hidden).any():
            label = f"Hidden, unusually {flag}" if flag else "Hidden count"
            label += f" ({ranged.sum()})"
            dots(ax, points[ranged], area, fc="none", ec=colour, lw=0.7, label=label, **style)
    if (rows := known & doubtful(table)).any():
        ring(ax, points[rows], size, f"Unreliable ({rows.sum()})")
    named = [unit for unit in named if known[unit]]
    label_points(ax, points[named], table["name"].iloc[named].tolist(), points[known])


def ring(ax: Axes, points: NDArray, size: float, label: str) -> None:
    """Circle some points."""
    dots(ax, points, 3 * size + 30, fc="none", ec=ink(), lw=0.7, zorder=4, label=label)


def match(table: pd.DataFrame, keys: Sequence[pd.Index], what: str) -> NDArray:
    """Find each unit, by id or name, among the first of ``keys`` that has them all."""
    for key in keys:
        for column in ("id", "name"):
            texts = pd.Index([str(x) for x in key])
            if texts.is_unique and table[column].is_unique:
                found = texts.get_indexer(pd.Index([str(x) for x in table[column]]))
                if (found >= 0).all():
                    return found
    known = set(map(str, keys[0]))
    absent = [x for x in table["id"] if str(x) not in known]
    cause = f"lacks the ids {name_some(absent, 5)}" if absent else "repeats some ids"
    raise PmcheckError(
        f"{what} cannot be matched to the results: it {cause}. Its own are "
        f"{name_some(keys[0], 5)}. Use the same ids, or names, as the observed variable's coords."
    )


def one_each(idata: groups.Idata, group: xr.Dataset, values: Any, argument: str) -> NDArray:
    """Give a number for each unit of a result: by label if it has labels, and else in order."""
    ordered = results.in_order(idata, group, values, argument)
    try:
        return ordered.astype(float)
    except (TypeError, ValueError) as error:
        raise PmcheckError(f"{argument} must hold numbers, one a unit: {error}.") from error
