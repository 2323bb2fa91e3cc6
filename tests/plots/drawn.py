"""Results made by hand, and ways to read what a plot has drawn."""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy import special

from pmcheck import groups


def by_hand(p, coords=None, names=None, edges=(), **variables):
    """Make iIS results with these p-values: of a disease model if there are names."""
    p = np.asarray(p, dtype=float)
    if coords is None:
        coords = {"y_dim_0" if names is None else "area": np.arange(len(p))}
    known = np.where(np.isnan(p), np.nan, 1)
    values = {"pvalue": p, "p_greater": p, "p_less": 1 - p, "p_equal": 0 * p}
    values |= {"residual": -special.ndtri(p), "mcse": 0.1 * np.minimum(p, 1 - p)}
    values |= {"reliable": ~np.isnan(p), "pareto_k": 0.2 * known}
    for name in ("observed", "predicted", "predicted_lower", "predicted_upper"):
        values[name] = known * np.arange(1, p.size + 1).reshape(p.shape)
    attrs = {"method": "iis", "var_name": "y", "held_out": "observation", "restandardised": 0}
    values = {name: (list(coords), np.asarray(x)) for name, x in (values | variables).items()}
    new = {"pvalues_iis": xr.Dataset(values, coords, attrs | {"draws": 4000})}
    if names is not None:
        areas = {
            "name": ("area", np.array(list(names), dtype=object)),
            "observed": values["observed"],
        }
        areas["expected"] = "area", np.full(len(p), 2.0)
        areas["edges"] = ("edge", "end"), np.array(edges, dtype=int).reshape(-1, 2)
        new["areas"] = xr.Dataset(areas, coords)
    return groups.build(new)


def layer(ax, label):
    (found,) = [x for x in [*ax.collections, *ax.lines] if x.get_label().startswith(label)]
    return found


def points(ax, label):
    return np.asarray(layer(ax, label).get_offsets())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def names(ax):
    return [text.get_text() for text in ax.texts]


def readable(ax):
    """Draw, check that the labels are inside the axes and apart, and give those that show."""
    ax.figure.draw_without_rendering()
    shown = [text for text in ax.texts if text.get_visible()]
    boxes = [text.get_window_extent() for text in shown]
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)
    boxes += [ax.get_legend().get_window_extent()] if ax.get_legend() else []
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    return [text.get_text() for text in shown]
