"""Gaussian conditionals by moving single elements: sparse, and linear in the size of the map.

Each cell has its own element (its *site*) in each block. With one block this is the classic
conditional, given all other elements. With several, a cell's sites are integrated jointly.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pmcheck.latent.predictor import Field, noise
from pmcheck.latent.program import Draws, count, rows_of
from pmcheck.latent.span import Span
from pmcheck.numerics.jit import slices

_COLOURS, _ROUNDS = 32, 10
# For each draw and cell, the mean and sd of t; and for a cell, the shift that moves it by one.
Moments = tuple[NDArray, NDArray, Callable[[int], NDArray]]


def find_sites(field: Field, leaders: NDArray) -> NDArray | None:
    """Give (blocks, cells) positions in the field's vector, if each cell has its own sites."""
    sites: list[NDArray] = []
    for part in field.parts:
        size = part.stop - part.start
        probes = np.zeros((2, field.size))
        probes[:, part] = noise(size) * [np.ones(size), np.arange(1, size + 1)]
        plain, numbered = np.broadcast_to(
            field.response(field.reading.first, probes)[:, leaders], (2, len(leaders))
        )
        if sites and not plain.any() and size == field.parts[0].stop:
            # The block acts through the prior alone. Any pairing is valid; take the obvious one.
            sites.append(sites[0] + part.start)
            continue
        with np.errstate(all="ignore"):
            number = numbered / plain
            whole = np.rint(number)
            own = (np.abs(number - whole) < 1e-5) & (whole >= 1) & (whole <= size)
        if not own.all() or len(np.unique(whole)) < len(whole):
            return None
        sites.append(whole.astype(int) - 1 + part.start)
    return np.array(sites)


def site_slopes(field: Field, leaders: NDArray, sites: NDArray, draws: Draws) -> NDArray:
    """Give the change in each cell's predictor for a unit change in each of its sites."""
    responses = []
    for each in sites:
        by = np.zeros((1, field.size))
        by[:, each] = 1
        responses.append(field.response(draws, by)[:, leaders])
    return np.stack(np.broadcast_arrays(*responses), axis=1)


class Sites:
    """Finds conditional moments from the gradient and the precision among each cell's sites."""

    def __init__(self, field: Field, leaders: NDArray, sites: NDArray) -> None:
        self._field, self._leaders, self._sites = field, leaders, sites
        self._probe = field.scale * noise(1, field.size, seed=1)
        reference = field.reading.reference
        once, again = (self._all_at_once(reference, seed) for seed in (2, 3))
        self._independent = np.allclose(once, again, rtol=1e-9, atol=1e-9 * np.abs(once).min())
        if not self._independent:
            self._span = Span(field.curvature(reference, self._probe))
            local = [self._probed(rows_of(reference, [row])) for row in self._span.anchors]
            self._anchors = np.reshape(local, (-1, len(sites), *sites.shape))

    def _local(self, draws: Draws, weights: NDArray, gradient: NDArray | None) -> NDArray:
        """Shift each block's sites by ``weights`` in turn: (rows, blocks, blocks, cells)."""
        responses = []
        for sites in self._sites:
            by = np.zeros((len(weights), self._field.size))
            by[:, sites] = weights * self._field.scale[sites]
            product = self._field.curvature(draws, by, gradient)
            responses.append(product[:, self._sites] / self._field.scale[sites])
        return np.stack(np.broadcast_arrays(*responses), axis=1)

    def _all_at_once(self, draws: Draws, seed: int, gradient: NDArray | None = None) -> NDArray:
        """Give the local precisions, provided that the cells are independent."""
        weights = noise(1, len(self._leaders), seed=seed)
        return self._local(draws, weights, gradient) / weights[0]

    def _coloured(
        self, draw: Draws, cells: NDArray, colour: NDArray, weights: NDArray, gradient: NDArray
    ) -> NDArray:
        """Shift the cells of each colour together, and read each cell's own response."""
        probes = np.zeros((colour.max() + 1, len(self._leaders)))
        probes[colour, cells] = weights
        return (
            np.moveaxis(self._local(draw, probes, gradient)[colour, :, :, cells], 0, -1) / weights
        )

    def _sums(self, draw: Draws, scouts: NDArray, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """Label the cells that a term on their sum ties to a scout, and give its precision."""
        probes = (scouts[:, None] == np.arange(len(self._leaders))).astype(float)
        columns = self._local(draw, probes, gradient)
        label, shared = np.zeros(probes.shape[1], int), np.zeros(columns.shape[1:])
        for k, column in enumerate(columns, 1):
            size = np.abs(column).max(axis=(0, 1))
            if (tied := size > 1e-9 * size.max()).sum() > _COLOURS:
                label[tied], shared[..., tied] = k, np.median(column[..., tied], -1, keepdims=True)
        return label, shared

    def _probed(self, draw: Draws) -> NDArray:
        """Give the local precisions at one draw: (blocks, blocks, cells).

        Cells are coloured at random. One that shares its colour with no neighbour gives its true
        value, and is known by giving it twice. A term on a sum, as in an ICAR, would make all its
        cells neighbours, so it is subtracted. Any cells left over, as under a dense prior, are
        shifted one at a time.
        """
        gradient, rng = self._field.gradient(draw), np.random.default_rng(0)
        result = np.empty((len(self._sites), *self._sites.shape))
        cells, tries = np.arange(len(self._leaders)), np.empty((0, *result.shape))
        while len(cells) > 4 * _COLOURS and len(tries) < _ROUNDS:
            colour, weights = rng.integers(_COLOURS, size=len(cells)), rng.uniform(1, 2, len(cells))
            new = self._coloured(draw, cells, colour, weights, gradient)
            label, shared = self._sums(draw, rng.choice(cells, _COLOURS // 4), gradient)
            together = label[cells] * _COLOURS + colour
            new -= shared[..., cells] * (np.bincount(together, weights)[together] / weights - 1)
            close = np.abs(tries - new) <= 1e-11 * np.abs(new).max(axis=(0, 1))
            known = close.all(axis=(1, 2)).any(axis=0)
            result[..., cells] = new
            cells, tries = cells[~known], np.concatenate([tries, new[None]])[..., ~known]
        for part in slices(len(cells), 2**19 // self._field.size):
            some = cells[part]
            result[..., some] = self._coloured(
                draw, some, np.arange(len(some)), np.ones(len(some)), gradient
            )
        return result

    def _precisions(self, draws: Draws, gradient: NDArray) -> NDArray:
        if self._independent:
            return self._all_at_once(draws, 2, gradient)
        mix, outside = self._span.coefficients(self._field.curvature(draws, self._probe, gradient))
        local = np.tensordot(mix, self._anchors, 1)
        for row in np.flatnonzero(outside):
            local[row] = self._probed(rows_of(draws, [row]))
        return local

    def pinned(self) -> bool:
        """Say whether a constraint on the first block's sum is what holds its elements still."""
        first, sites = self._field.reading.first, self._sites[0]
        level = np.zeros((1, self._field.size))
        level[:, sites] = 1
        on_sum = self._field.curvature(first, level)[0, sites].mean() / len(sites)
        diagonal = self._precisions(first, self._field.gradient(first))[0, 0, 0]
        return len(sites) > 4 and bool(on_sum > 0.3 * np.median(diagonal))

    def moments(self, draws: Draws) -> Moments:
        """Give the conditional of each cell's move."""
        gradient = self._field.gradient(draws)
        slopes = site_slopes(self._field, self._leaders, self._sites, draws)
        # The widest move is along Q^-1 b, for local precision Q and slopes b.
        way = _solve(self._precisions(draws, gradient), slopes)
        variance = (way * slopes).sum(axis=1)
        mean = (way * gradient[:, self._sites]).sum(axis=1)

        def direction(cell: int) -> NDArray:
            by = np.zeros((count(draws), self._field.size))
            by[:, self._sites[:, cell]] = way[:, :, cell] / variance[:, [cell]]
            return by

        with np.errstate(invalid="ignore"):
            return mean, np.sqrt(variance), direction


def _solve(matrix: NDArray, vector: NDArray) -> NDArray:
    """Solve many tiny positive definite systems by elimination: (draws, k, k, cells)."""
    with np.errstate(all="ignore"):
        pivot, head = matrix[:, :1, 0], vector[:, :1]
        if vector.shape[1] == 1:
            return head / pivot
        ratio = matrix[:, 1:, 0] / pivot
        rest = _solve(
            matrix[:, 1:, 1:] - ratio[:, :, None] * matrix[:, :1, 1:], vector[:, 1:] - ratio * head
        )
        return np.concatenate(
            [head / pivot - (ratio * rest).sum(axis=1, keepdims=True), rest], axis=1
        )
