"""Names beside points, kept clear of each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import IdentityTransform
from numpy.typing import ArrayLike, NDArray

from pmcheck.plots.style import plain

_ANGLES = np.radians(np.arange(0, 360, 15))
_GAPS = np.array([7, 13, 20, 28, 38, 50, 64, 80, 100])  # points between a label and its mark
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
        texts = [text for text in self._texts if text.axes is not None]  # some may be removed
        marks = ax.transData.transform(np.reshape([text.xy for text in texts], (-1, 2))) / pixels
        others = ax.transData.transform(self._avoid) / pixels
        taken, leaders = np.empty((0, 2, 2)), np.empty((0, 2))
        if (legend := ax.get_legend()) is not None:
            taken = legend.get_window_extent(renderer).get_points()[None] / pixels
        directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_GAPS), 1))
        gaps = np.repeat(_GAPS, len(_ANGLES))[:, None]
        for text, mark in zip(texts, marks, strict=True):
            text.set_visible(True)
            half = text.get_window_extent(renderer).size / pixels / 2 + [2, 1]
            lines = mark + np.linspace(0, 1, 25)[:, None, None] * gaps * directions
            centres = lines[-1] + half * np.round(1.3 * directions)
            low, high = centres - half, centres + half
            free = (low >= frame[0]).all(axis=1) & (high <= frame[1]).all(axis=1)
            free &= ~_inside(centres, taken[:, 0] - half, taken[:, 1] + half).any(axis=1)
            free &= ~_inside(leaders, low, high).any(axis=0)
            free &= ~_inside(lines[6:], taken[:, 0], taken[:, 1]).any(axis=(0, 2))
            if not free.any() or not _inside(mark, frame[:1] - 1, frame[1:] + 1).all():
                text.set_visible(False)
                continue
            rivals = marks[np.linalg.norm(marks - mark, axis=1) > 2]
            # A line that passes by another named point would seem to end there.
            passes = np.linalg.norm(lines[..., None, :] - rivals, axis=-1) < np.minimum(
                4.5, 0.95 * np.linalg.norm(rivals - mark, axis=1)
            )
            cost = (
                gaps[:, 0]
                + 200 * _inside(marks, low - 3, high + 3).sum(axis=0)
                + 150 * passes.any(axis=(0, 2))
                + 15 * np.minimum(_inside(others, low - 2, high + 2).sum(axis=0), 4)
                + 8 * np.abs(directions[:, 1])  # a label beside its mark leaves room for more
            )
            best = np.where(free, cost, np.inf).argmin()
            text.xyann = tuple(centres[best] - mark)
            taken = np.concatenate([taken, [[low[best], high[best]]]])
            leaders = np.concatenate([leaders, lines[:, best]])
            ends = pixels * np.array([mark + 3 * directions[best], lines[-1, best]])
            line = Line2D(ends[:, 0], ends[:, 1], lw=0.5, color=text.get_color())
            line.set(figure=ax.figure, transform=IdentityTransform(), marker="", linestyle="-")
            line.draw(renderer)


def label_points(ax: Axes, points: ArrayLike, names: Sequence[str], avoid: ArrayLike = ()) -> None:
    """Name (n, 2) points, the first ones first, keeping off the points in ``avoid`` if possible."""
    halo = [withStroke(linewidth=2.2, foreground=ax.get_facecolor(), alpha=0.85)]
    texts = [
        ax.annotate(
            plain(name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…"),
            (x, y),
            (0, 0),
            textcoords="offset points",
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
