"""Names beside points, kept clear of each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike, NDArray

from pmcheck.plots.style import ink, plain

_ANGLES = np.radians(np.arange(0, 360, 15))
_GAPS = np.array([6, 12, 20, 30, 42, 56, 72, 90, 115])  # points between a label and its mark
_LONGEST = 32  # characters


def _inside(points: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Say, for each of (..., 2) points and each box, whether the box holds the point."""
    points = points[..., None, :]
    return ((points > low) & (points < high)).all(axis=-1)


class _Placer(Artist):
    """Moves labels into free space just before they are drawn, and hides those that find none.

    Only then is the size of the axes known: layout engines, colour bars and the user all change
    it after a plot function has returned.
    """

    def __init__(self, ax: Axes, texts: list[Any], avoid: NDArray) -> None:
        super().__init__()
        self._ax, self._texts, self._avoid = ax, texts, avoid
        self.set(zorder=texts[0].get_zorder() - 0.1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax, pixels = self._ax, renderer.points_to_pixels(1.0)
        frame = ax.bbox.get_points() / pixels
        marks = ax.transData.transform([text.xy for text in self._texts]) / pixels
        others = ax.transData.transform(self._avoid) / pixels
        taken, leaders = np.empty((0, 2, 2)), np.empty((0, 2))
        if (legend := ax.get_legend()) is not None:
            taken = legend.get_window_extent(renderer).get_points()[None] / pixels
        directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_GAPS), 1))
        gaps = np.repeat(_GAPS, len(_ANGLES))[:, None]
        for text, mark in zip(self._texts, marks, strict=True):
            text.set_visible(True)
            text.update_positions(renderer)
            # An annotation's own extent would include its line.
            half = super(type(text), text).get_window_extent(renderer).size / pixels / 2 + 1.5
            side = np.clip(3 * directions, -1, 1)
            centres = mark + gaps * directions + half * side
            low, high = centres - half, centres + half
            free = (low >= frame[0]).all(axis=1) & (high <= frame[1]).all(axis=1)
            free &= ~_inside(centres, taken[:, 0] - half, taken[:, 1] + half).any(axis=1)
            if not free.any() or not _inside(mark, frame[:1] - 1, frame[1:] + 1).all():
                text.set_visible(False)
                continue
            lines = mark + np.linspace(0.1, 1, 12)[:, None, None] * gaps * directions
            cost = (
                gaps[:, 0]
                + 200 * _inside(marks, low - 3, high + 3).sum(axis=0)
                + 15 * np.minimum(_inside(others, low - 2, high + 2).sum(axis=0), 4)
                + 80 * _inside(leaders, low, high).any(axis=0)
                + 80 * _inside(lines, taken[:, 0], taken[:, 1]).any(axis=(0, 2))
            )
            best = np.where(free, cost, np.inf).argmin()
            text.xyann = tuple(centres[best] - mark)
            taken = np.concatenate([taken, [[low[best], high[best]]]])
            leaders = np.concatenate([leaders, lines[:, best]])


def label_points(ax: Axes, points: ArrayLike, names: Sequence[str], avoid: ArrayLike = ()) -> None:
    """Name (n, 2) points, the first ones first, keeping off the points in ``avoid`` if possible."""
    halo = [withStroke(linewidth=2.2, foreground=ax.get_facecolor(), alpha=0.85)]
    line = {"arrowstyle": "-", "color": ink(), "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
    texts = [
        ax.annotate(
            plain(name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…"),
            (x, y),
            (0, 0),
            textcoords="offset points",
            arrowprops=line,
            ha="center",
            va="center",
            fontsize="small",
            path_effects=halo,
            zorder=6,
            in_layout=False,
        )
        for (x, y), name in zip(np.reshape(points, (-1, 2)), names, strict=True)
    ]
    if texts:
        others = np.reshape(avoid, (-1, 2))
        ax.add_artist(_Placer(ax, texts, others[:: 1 + len(others) // 1000]))
