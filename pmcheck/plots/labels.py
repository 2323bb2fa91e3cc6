"""Names beside points, kept clear of each other, of the data and of a map's land.

Lengths here are in points on the page. A box is a pair of corners, ``low`` and ``high``.
"""

import textwrap
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import IdentityTransform
from numpy.typing import ArrayLike, NDArray

from pmcheck.plots.style import plain

# A label may lie in any of these directions from its mark, at the end of a leader of any of these
# lengths.
_ANGLES = np.radians(np.arange(0, 360, 10))
_LENGTHS = np.concatenate([[7, 13, 20, 28], np.arange(36, 320, 7)])
_DIRECTIONS = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_LENGTHS), 1))
_GAPS = np.repeat(_LENGTHS, len(_ANGLES))
_SIDES = np.round(1.3 * _DIRECTIONS)  # a leader meets the middle of a side, or a corner
_LONGEST_AMONG_POINTS = 100  # the longer ones are for leaving a map

# Each fault costs as much as a leader of this length.
_COVERS_A_NAMED_POINT, _COVERS_DATA = 400, 70
_COVERS_LAND = 0.4  # for each square point of the label, so that a number does not cross the map
_PASSES_A_NAMED_POINT, _CROSSES_A_LEADER, _CROSSES_DATA = 50, 160, 40
_NOT_BESIDE = 8  # a label beside its mark leaves room for more than one above or below it

_PADDING = np.array([2.5, 1.5])  # around the text
_NEAR = 3.5  # a leader that comes this close to a point seems to end there
_CELL = 2  # the side of the cells in which what lies under a label is counted
_LINE_SAMPLES = 200
_WIDTH, _MAP_WIDTH, _MOST_LINES = 32, 22, 3  # of a label, in characters


class _Places(NamedTuple):
    """Where one label could go: its (2,) mark, and arrays with a row for each place."""

    mark: NDArray
    end: NDArray  # of the leader
    low: NDArray
    high: NDArray
    cost: NDArray  # before the other labels are placed
    on_land: NDArray


def _meets(start: NDArray, end: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Say whether segments enter boxes. The arguments broadcast, and their last axis is x and y."""
    step = np.where(end == start, np.finfo(float).eps, end - start)
    first, second = (low - start) / step, (high - start) / step
    enters, leaves = np.minimum(first, second).max(axis=-1), np.maximum(first, second).min(axis=-1)
    return np.maximum(enters, 0) < np.minimum(leaves, 1)


def _crosses(a: NDArray, b: NDArray, c: NDArray, d: NDArray) -> NDArray:
    """Say whether segments from a to b cross those from c to d."""

    def side(start: NDArray, end: NDArray, point: NDArray) -> NDArray:
        along, to = end - start, point - start
        return along[..., 0] * to[..., 1] - along[..., 1] * to[..., 0]

    return (side(a, b, c) * side(a, b, d) < 0) & (side(c, d, a) * side(c, d, b) < 0)


class _Counter:
    """Counts how many of some (n, 2) points lie in boxes, from a table of running totals."""

    def __init__(self, points: NDArray, frame: NDArray) -> None:
        self._corner = frame[0]
        self._cells = np.maximum(np.ceil((frame[1] - frame[0]) / _CELL), 1).astype(int)
        extent = np.column_stack([frame[0], frame[0] + _CELL * self._cells])
        counts = np.histogram2d(points[:, 0], points[:, 1], self._cells, extent)[0]
        self._totals = np.pad(counts.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0)])

    def within(self, low: NDArray, high: NDArray) -> NDArray:
        """Give the count for each of some (..., 2) corners."""
        cells = np.floor((low - self._corner) / _CELL), np.ceil((high - self._corner) / _CELL)
        (x0, y0), (x1, y1) = np.moveaxis(np.clip(cells, 0, self._cells).astype(int), -1, 1)
        totals = self._totals
        return totals[x1, y1] - totals[x0, y1] - totals[x1, y0] + totals[x0, y0]


def _cheapest(options: list[_Places], placed: dict[int, int], label: int) -> tuple[int, float]:
    """Give a label's best place and its cost, with the others where ``placed`` has them."""
    own = options[label]
    if not len(own.cost):
        return 0, np.inf
    cost = own.cost
    if placed:
        others = [(options[other], place) for other, place in placed.items()]
        taken = np.array([(x.mark, x.end[k], x.low[k], x.high[k]) for x, k in others])
        mark, end, low, high = np.moveaxis(taken, 1, 0)[:, :, None]  # each (others, 1, 2)
        cost = cost + _CROSSES_A_LEADER * _crosses(own.mark, own.end, mark, end).sum(axis=0)
        overlaps = ((own.low < high) & (own.high > low)).all(axis=-1)
        struck = _meets(mark, end, own.low, own.high) | _meets(own.mark, own.end, low, high)
        cost[(overlaps | struck).any(axis=0)] = np.inf
    return int(cost.argmin()), float(cost.min())


def _arrange(options: list[_Places]) -> dict[int, int]:
    """Choose a place for each label that can have one, the first labels first.

    Where two leaders then cross, or a label lies on land, the later label chooses before the
    earlier, if that is cheaper.
    """

    def add(labels: Sequence[int], placed: dict[int, int]) -> tuple[dict[int, int], float]:
        placed, total = dict(placed), 0.0
        for label in labels:
            place, cost = _cheapest(options, placed, label)
            total += cost
            if np.isfinite(cost):
                placed[label] = place
        return placed, total

    placed, _ = add(range(len(options)), {})
    for pair in combinations(list(placed), 2):
        leaders = [(options[k].mark, options[k].end[placed[k]]) for k in pair]
        is_on_land = options[pair[1]].on_land[placed[pair[1]]]
        if is_on_land or _crosses(*leaders[0], *leaders[1]):
            rest = {label: place for label, place in placed.items() if label not in pair}
            best, cost = min(add(pair, rest), add(pair[::-1], rest), key=lambda found: found[1])
            if np.isfinite(cost):
                placed = best
    return placed


class _Placer(Artist):
    """Moves labels into free space just before they are drawn, and hides those that find none.

    Only then is the size of the axes known: layout engines, colour bars and the user all change
    it after a plot function has returned.
    """

    def __init__(self, ax: Axes, texts: list[Any], avoid: NDArray, land: NDArray) -> None:
        super().__init__()
        self._ax, self._texts, self._avoid, self._land = ax, texts, avoid, land
        self.set(zorder=texts[0].get_zorder() - 0.1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        texts = [text for text in self._texts if text.axes is not None]  # some may be removed
        options = self._options(texts, renderer)
        placed = _arrange(options)
        for label, (text, own) in enumerate(zip(texts, options, strict=True)):
            text.set_visible(label in placed)
            if label in placed:
                place = placed[label]
                centre = (own.low[place] + own.high[place]) / 2
                text.xyann = tuple(centre - own.mark)
                side = int(np.sign(np.round(centre[0] - own.end[place, 0])))
                text.set_multialignment(["right", "center", "left"][side + 1])
                self._draw_leader(renderer, own.mark, own.end[place], text)

    def _options(self, texts: list[Any], renderer: Any) -> list[_Places]:
        ax, pixels = self._ax, renderer.points_to_pixels(1.0)
        frame = ax.bbox.get_points() / pixels
        marks = ax.transData.transform(np.reshape([text.xy for text in texts], (-1, 2))) / pixels
        named = _Counter(marks, frame)
        data = _Counter(self._data() / pixels, frame)
        land = _Counter(ax.transData.transform(self._land) / pixels, frame)
        options, legend = [], ax.get_legend()
        for text, mark in zip(texts, marks, strict=True):
            text.set_visible(True)
            half = text.get_window_extent(renderer).size / pixels / 2 + _PADDING
            end = mark + _GAPS[:, None] * _DIRECTIONS
            centre = end + half * _SIDES
            low, high = centre - half, centre + half
            fits = (low >= frame[0]).all(axis=1) & (high <= frame[1]).all(axis=1)
            fits &= ((mark > frame[0] - 1) & (mark < frame[1] + 1)).all()
            if not len(self._land):
                fits &= _GAPS <= _LONGEST_AMONG_POINTS
            if legend is not None:
                box = legend.get_window_extent(renderer).get_points() / pixels
                fits &= ~((low < box[1]) & (high > box[0])).all(axis=1) & ~_meets(mark, end, *box)
            end, low, high, gaps = end[fits], low[fits], high[fits], _GAPS[fits]

            rivals = marks[np.abs(marks - mark).max(axis=1) > _NEAR, None]
            along = mark + np.linspace(0.2, 1, 20)[:, None, None] * (end - mark)
            on_data = data.within(along - 1, along + 1) > 0
            on_land = np.minimum(land.within(low, high) / 3, 1)  # less for an islet
            cost = (
                gaps
                + _NOT_BESIDE * np.abs(_DIRECTIONS[fits, 1])
                + _COVERS_A_NAMED_POINT * named.within(low - 1, high + 1)
                + _PASSES_A_NAMED_POINT * _meets(mark, end, rivals - _NEAR, rivals + _NEAR).any(0)
                + _CROSSES_DATA * np.log10(1 + gaps * on_data.mean(axis=0))
                + _COVERS_DATA * np.log10(1 + 9 * data.within(low - 1, high + 1))
                + _COVERS_LAND * np.prod(2 * half) * on_land
            )
            options.append(_Places(mark, end, low, high, cost, on_land == 1))
        return options

    def _data(self) -> NDArray:
        """Give the (n, 2) pixels of the points to avoid, and of points along the axes' lines."""
        found = [self._ax.transData.transform(self._avoid)]
        for line in self._ax.lines:
            corners = line.get_transform().transform(line.get_xydata())
            if len(corners) > 1 and line.get_linestyle() != "None":
                way = np.linspace(0, 1, 2 + _LINE_SAMPLES // len(corners))[:, None, None]
                found.append((corners[:-1] + way * np.diff(corners, axis=0)).reshape(-1, 2))
        points = np.concatenate(found)
        return points[np.isfinite(points).all(axis=1)]

    def _draw_leader(self, renderer: Any, mark: NDArray, end: NDArray, text: Any) -> None:
        """Draw a line to a label. On land it starts with a dot, and else just short of the mark."""
        strokes: list[dict[str, Any]] = [{"lw": 0.5, "color": text.get_color(), "marker": ""}]
        if len(self._land):  # which is mostly pale, whatever the background
            dot = {"marker": "o", "ms": 2.2, "mew": 0, "markevery": [0]}
            halo = {"lw": 1.5, "color": "white", "alpha": 0.6, "marker": ""}
            strokes = [halo, {"lw": 0.5, "color": "black"} | dot]
        else:
            mark = mark + 3 * (end - mark) / np.linalg.norm(end - mark)
        x, y = renderer.points_to_pixels(1.0) * np.column_stack([mark, end])
        for stroke in strokes:
            line = Line2D(x, y, ls="-", **stroke)
            line.set(figure=self._ax.figure, transform=IdentityTransform())
            line.draw(renderer)


def wrapped(name: str, width: int = _MAP_WIDTH) -> str:
    """Break a long name into a few lines. One too long even so keeps its start and its end."""
    lines = textwrap.wrap(name, width) if len(name) > width else [name]
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], "…" + name[1 - width :]]
    return "\n".join(lines)


def label_points(
    ax: Axes,
    points: ArrayLike,
    names: Sequence[str],
    avoid: ArrayLike = (),
    land: ArrayLike = (),
    wrap: bool = True,
) -> None:
    """Name (n, 2) points, the first ones first.

    Labels keep off the axes' lines and the points in ``avoid`` where that is easy. The larger they
    are, the farther they go to keep off ``land``, which holds points that cover a map evenly.
    """
    halo = [withStroke(linewidth=2.2, foreground=ax.get_facecolor(), alpha=0.85)]
    texts = [
        ax.annotate(
            plain(wrapped(name, _WIDTH) if wrap else name),
            (x, y),
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            linespacing=1.15,
            path_effects=halo,
            zorder=6,
            in_layout=False,
        )
        for (x, y), name in zip(np.reshape(points, (-1, 2)), names, strict=True)
    ]
    if texts:
        ax.add_artist(_Placer(ax, texts, np.reshape(avoid, (-1, 2)), np.reshape(land, (-1, 2))))
