"""The map: outlines where there are any, and otherwise the graph of neighbours."""

from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from numpy.typing import NDArray
from scipy import special

from pmcheck import groups, results
from pmcheck.errors import PmcheckError, require_choice
from pmcheck.plots import marks
from pmcheck.plots.labels import label_points
from pmcheck.plots.layout import graph_layout
from pmcheck.plots.style import NEUTRAL, dots, ink, marker_area, one_axes
from pmcheck.report.summary import hidden_rows, summary

if TYPE_CHECKING:
    from pmcheck.data.areas import Areas

_TITLES = {
    "pvalue": "p-value (small: an excess)",
    "residual": "Residual (positive: an excess)",
    "smr": "Observed / expected (SMR)",
    "relative_risk": "Relative risk (posterior mean)",
}
_REACH = 3.3  # residuals beyond this share the darkest colours
_MISSING = "#BDBDBD"


def _record(areas: "Areas") -> xr.Dataset:
    """Put an `Areas` in the form that results keep it in."""
    from pmcheck.data.areas import Areas
    from pmcheck.models.car import edge_list
    from pmcheck.models.record import add_outlines

    if not isinstance(areas, Areas):
        raise PmcheckError(
            f"areas is a {type(areas).__name__}. Make an Areas with pmcheck.read_areas first."
        )
    record = xr.Dataset({"edges": (("edge", "end"), np.column_stack(edge_list(areas.adjacency)))})
    if areas.geometry is not None:
        add_outlines(record, areas.geometry)
    return record


def _on_map(
    idata: groups.Idata, areas: "Areas | None", method: str | None, threshold: float
) -> tuple[pd.DataFrame, xr.Dataset, NDArray]:
    """Give the summary in the map's order, the map, and each unit's position on it."""
    table, group = summary(idata, method=method, threshold=threshold), results.best(idata, method)
    record = results.areas_of(idata, group)
    if areas is None:
        if record is None:
            raise PmcheckError(
                "These results record no map, as they are not a disease_model's, one an area. "
                "If each unit is an area, pass areas=pmcheck.read_areas(...); if not, use "
                "plot_pvalues."
            )
        return table, record, np.arange(len(table))
    given = _record(areas)
    # A dimension without coords is numbered from zero, and then only the order can be meant.
    numbered = record is None and table["id"].tolist() == list(range(len(areas)))
    unnamed = group["observed"].dims == (f"{group.attrs['var_name']}_dim_0",)
    if numbered and (unnamed or set(areas.ids) != set(table["id"])):
        places = np.arange(len(areas))
    else:
        places = marks.match(table, [areas.ids, pd.Index(areas.names)], "areas")
    table = table.set_axis(places).reindex(range(len(areas)))
    table = table.assign(
        name=areas.names, flag=table["flag"].fillna(""), reliable=table["reliable"].eq(True)
    )
    if record is None:
        table["smr"] = table["observed"] / np.where(areas.expected > 0, areas.expected, np.nan)
    return table, given, places


def drawable(record: xr.Dataset | None) -> bool:
    """Say whether a record has anything to make a map of."""
    return record is not None and ("outline" in record or record["edges"].size > 0)


def _stretch(record: xr.Dataset) -> float:
    """Give the length on the page of a unit of y, over that of a unit of x."""
    if not record.attrs.get("geographic"):
        return 1.0
    latitude = record["outline"].values[:, 1]
    return 1 / max(np.cos(np.radians((latitude.min() + latitude.max()) / 2)), 0.1)


def is_wide(record: xr.Dataset) -> bool:
    """Say whether a map is better shown in landscape."""
    if "outline" not in record:
        return False
    width, height = np.ptp(record["outline"].values, axis=0)
    return bool(width > 1.25 * height * _stretch(record))


def _shapes(record: xr.Dataset, n: int) -> tuple[list[Path], NDArray]:
    """Give each area's path, and the centroid of its largest ring (NaN if it has no outline)."""
    rings = np.split(record["outline"].values, np.cumsum(record["ring_length"].values)[:-1])
    parts: list[list[Path]] = [[] for _ in range(n)]
    centres, largest = np.full((n, 2), np.nan), np.zeros(n)
    for ring, area in zip(rings, record["ring_area"].values, strict=True):
        parts[area].append(Path(ring, closed=True))
        a, b = ring[:-1] - ring[0], ring[1:] - ring[0]
        cross = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        if abs(cross.sum()) > largest[area]:
            largest[area] = abs(cross.sum())
            centres[area] = ring[0] + cross @ (a + b) / (3 * cross.sum())
    return [Path.make_compound_path(*paths) for paths in parts], centres


def _scale(table: pd.DataFrame, values: str, threshold: float) -> tuple[NDArray, float, dict]:
    """Give values on a scale that is symmetric about zero, its reach, and its ticks' labels."""
    if values == "residual":
        return table[values].to_numpy(), _REACH, {z: str(z) for z in range(-3, 4)}
    if values == "pvalue":
        tails = [p for p in (0.001, 0.01, 0.2) if abs(np.log(p / threshold)) > 0.9] + [threshold]
        ticks = {-special.ndtri(p): f"{p:g}" for p in sorted({0.5, *tails, *(1 - np.array(tails))})}
        return table["residual"].to_numpy(), _REACH, ticks
    if values not in table or table[values].isna().all():
        raise PmcheckError(
            f"values={values!r} is known only for the fit of a disease_model. Map "
            '"pvalue", "residual" or "smr".'
        )
    # Both ratios share a scale, so that two maps show how far the model shrinks the SMRs.
    ratios = table["smr"][table["smr"] > 0]
    spread = np.exp(np.quantile(np.abs(np.log(ratios)), 0.95)) if len(ratios) else 1
    top = next((x for x in (1.25, 1.5, 2, 3, 4, 6) if x >= spread), 10)
    steps = {1.25: 1.1, 1.5: 1.2, 2: 1.5, 3: 1.5, 4: 2, 6: 2, 10: 3}[top], top
    ticks = {np.log(x): f"{x:.3g}" for x in steps} | {-np.log(x): f"{1 / x:.2g}" for x in steps}
    return np.log(np.maximum(table[values].to_numpy(float), 1e-9)), np.log(top), ticks | {0: "1"}


def _draw_outlines(
    ax: Axes, record: xr.Dataset, colours: NDArray, flagged: NDArray, missing: NDArray
) -> NDArray:
    paths, centres = _shapes(record, len(colours))
    thin = float(np.clip(4 / np.sqrt(len(paths)), 0.08, 0.5))
    layers: list[tuple[NDArray, dict[str, Any]]] = [
        (np.ones(len(paths)), {"fc": colours, "ec": "0.45", "lw": thin, "label": "_areas"}),
        (missing, {"fc": "none", "ec": "0.4", "lw": 0, "hatch": "/////", "label": "_missing"}),
        (flagged, {"fc": "none", "ec": ink(), "lw": 0.4 + 2.2 * thin, "label": "_flagged"}),
    ]
    for rows, style in layers:
        layer = PathCollection([paths[k] for k in np.flatnonzero(rows)], transform=ax.transData)
        layer.set(joinstyle="round", **style)
        ax.add_collection(layer, autolim=False)
    ax.update_datalim(record["outline"].values)
    return centres


def _draw_graph(ax: Axes, record: xr.Dataset, colours: NDArray, flagged: NDArray) -> NDArray:
    edges, n = record["edges"].values, len(colours)
    centres, size = graph_layout(edges, n), float(np.clip(9000 / n, 6, 150))
    thin = float(np.clip(6 / np.sqrt(n), 0.15, 0.7))
    ax.add_collection(LineCollection(list(centres[edges]), color=NEUTRAL, lw=thin, zorder=1))
    dots(ax, centres, size, c=colours, edgecolors="0.45", lw=thin, label="_areas")
    dots(ax, centres[flagged], size, fc="none", ec=ink(), lw=2.5 * thin, label="_flagged")
    return centres


def plot_map(
    idata: groups.Idata,
    values: str = "pvalue",
    *,
    areas: "Areas | None" = None,
    method: str | None = None,
    threshold: float = 0.05,
    labels: marks.Labels = 10,
    ax: Axes | None = None,
) -> Axes:
    """Map the results: red for an excess, blue for a deficit, and flagged areas outlined.

    Unreliable areas are crossed, and those without a value are grey. A hidden count has a white
    dot, and no SMR. With no outlines, the graph of neighbours is drawn, in which position follows
    from the links alone.

    Parameters
    ----------
    idata : InferenceData or DataTree
    values : {"pvalue", "residual", "smr", "relative_risk"}
        What colours the areas. The last two share a logarithmic scale.
    areas : Areas, optional
        The map, for a model of your own, or to add outlines after a fit. It is matched to the
        observed variable's coords by id or name, or by order if there are no coords.
    method, threshold
        As in `summary`.
    labels : int or list
        How many flagged areas to name, from the most extreme, or the ids or names to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pmcheck.plot_map(idata, "smr", labels=["Glasgow", "Edinburgh"])
    """
    require_choice("values", values, _TITLES)
    table, record, places = _on_map(idata, areas, method, threshold)
    if not drawable(record):
        raise PmcheckError(
            "These areas have neither outlines nor neighbours, so there is no map. Pass "
            "areas=pmcheck.read_areas(..., geometry=...), or use plot_pvalues."
        )
    shown, reach, ticks = _scale(table, values, threshold)
    named = places[marks.chosen(idata, labels, marks.flagged(table.iloc[places]))]
    cmap = mpl.colormaps["RdBu_r"].with_extremes(bad=_MISSING)
    scale = ScalarMappable(Normalize(-reach, reach), cmap)
    colours, missing = scale.to_rgba(shown), np.isnan(shown)
    flagged, outlined = (table["flag"] != "").to_numpy(), "outline" in record

    ax = one_axes(ax, (9, 5.5) if is_wide(record) else (6.4, 6.8))
    if outlined:
        centres = _draw_outlines(ax, record, colours, flagged, missing)
    else:
        centres = _draw_graph(ax, record, colours, flagged)
    ax.margins(0.02 if outlined else 0.06)
    ax.autoscale_view()
    ax.set_aspect(_stretch(record), adjustable="datalim")
    ax.set_axis_off()

    def key(label: str, fill: Any, edge: Any, width: float, hatch: str | None = None) -> Any:
        if outlined:
            return Patch(fc=fill, ec=edge, lw=width, hatch=hatch, label=label)
        return Line2D([], [], ls="", marker="o", ms=9, mfc=fill, mec=edge, mew=width, label=label)

    cut = f"p < {threshold:g} or > {1 - threshold:g}"
    keys = [key(f"Flagged: {cut} ({flagged.sum()})", "none", ink(), 1.5)]
    if (doubtful := marks.doubtful(table)).any():
        label, size = f"Unreliable ({doubtful.sum()})", marker_area(len(table)) + 28
        cross: dict[str, Any] = {"marker": "X", "fc": "black", "ec": "white", "lw": 0.6}
        keys.append(dots(ax, centres[doubtful], size, zorder=4, label=label, **cross))
    if (dotted := hidden_rows(table) & ~missing).any():
        label, size = f"Hidden count ({dotted.sum()})", marker_area(len(table)) / 2
        keys.append(dots(ax, centres[dotted], size, fc="white", ec="0.2", lw=0.4, label=label))
    if missing.any():
        keys.append(key(f"No value ({missing.sum()})", _MISSING, "0.4", 0.3, "/////"))
    placed = np.isfinite(centres).all(axis=1)
    absent = f"Not drawn, for lack of an outline: {(~placed).sum()}" if not placed.all() else None
    ax.legend(
        handles=keys,
        title=absent if outlined else "Lines join neighbours; positions are not geographic",
        title_fontsize="small",
        fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3 if is_wide(record) else 2,
        frameon=False,
    )
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.7, aspect=25, pad=0.02, extend="both")
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.set_label(_TITLES[values])
    named = named[placed[named]]
    label_points(ax, centres[named], table["name"].iloc[named].tolist(), centres[placed])
    return ax
