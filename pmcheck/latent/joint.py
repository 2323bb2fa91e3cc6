"""Gaussian conditionals by the widest move: a cell's predictor given all other predictors.

With prior precision Q and predictor B x, the move for cell i minimises d'Qd subject to
Bd = e_i. Finding it is a dense solve. A small model gets one for each draw. A larger one gets a
few, at reference draws, and each draw takes the widest of those. That is still exact, because
any move with Bd = e_i gives a valid conditional; it is only a little narrower than it might be.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pmcheck.latent.predictor import Field, noise
from pmcheck.latent.program import Draws, count, rows_of
from pmcheck.latent.sites import Moments
from pmcheck.latent.span import Span
from pmcheck.numerics.jit import slices

EACH_DRAW_LIMIT = 200  # latent values plus cells
Product = Callable[[Draws, NDArray], NDArray]


def _widest(precision: NDArray, loadings: NDArray) -> tuple[NDArray, NDArray]:
    """Give the moves as (draws, size, cells), and the prior's curvature along each."""
    rows, (cells, size) = max(len(precision), len(loadings)), loadings.shape[1:]
    system = np.zeros((rows, size + cells, size + cells))
    system[:, :size, :size] = precision
    system[:, size:, :size], system[:, :size, size:] = loadings, loadings.swapaxes(1, 2)
    solution = np.linalg.solve(system, np.eye(size + cells, cells, -size)[None])
    return solution[:, :size], -np.einsum("dii->di", solution[:, size:])


def _probed(product: Product, scale: NDArray, draw: Draws) -> NDArray:
    """Find a matrix at one draw, column by column."""
    parts = slices(len(scale), 2**19 // len(scale))
    columns = [product(draw, np.eye(p.stop - p.start, len(scale), p.start) * scale) for p in parts]
    return np.concatenate(columns).T / scale


class _Matrix:
    """A matrix that depends on the draw, known through its products."""

    def __init__(self, product: Product, field: Field) -> None:
        self._product, self._scale = product, field.scale
        self._probe = field.scale * noise(1, field.size, seed=1)
        reference = field.reading.reference
        self._span = Span(product(reference, self._probe))
        self.anchors = np.array([self._one(reference, row) for row in self._span.anchors])

    def _one(self, draws: Draws, row: int) -> NDArray:
        return _probed(self._product, self._scale, rows_of(draws, [row]))

    def mix(self, draws: Draws) -> tuple[NDArray, NDArray]:
        return self._span.coefficients(self._product(draws, self._probe))

    def at(self, draws: Draws) -> NDArray:
        mix, outside = self.mix(draws)
        if outside.any():
            return np.stack([self._one(draws, row) for row in range(len(mix))])
        return np.tensordot(mix, self.anchors, 1)


class Joint:
    """Finds conditional moments along the widest moves."""

    def __init__(self, field: Field, leaders: NDArray) -> None:
        self._field, self._leaders = field, leaders
        self._order = field.size + len(leaders)
        self._precision = _Matrix(field.curvature, field)
        self._moves: list[NDArray] = []
        reference = field.reading.reference
        self._units = self._block_responses(field.reading.first)
        if self._order > EACH_DRAW_LIMIT and not self._mix(reference)[2].any():
            self._prepare(reference)

    @cached_property
    def _loadings(self) -> _Matrix:
        return _Matrix(self._response, self._field)

    @property
    def quick(self) -> bool:
        """Say whether this avoids a large solve for every draw."""
        return bool(self._moves) or self._order <= EACH_DRAW_LIMIT

    def _response(self, draws: Draws, by: NDArray) -> NDArray:
        response = self._field.response(draws, by)[:, self._leaders]
        return np.broadcast_to(response, (max(len(by), len(response)), len(self._leaders)))

    def _block_responses(self, draws: Draws) -> list[NDArray]:
        probe, place = noise(1, self._field.size, seed=4), np.arange(self._field.size)
        inside = [(part.start <= place) & (place < part.stop) for part in self._field.parts]
        return [self._response(draws, probe * mask) for mask in inside]

    def _mix(self, draws: Draws) -> tuple[NDArray, NDArray, NDArray]:
        """Give each draw's mix of precisions, its blocks' gains, and whether either fails."""
        mix, outside = self._precision.mix(draws)
        gains = np.ones((count(draws), len(self._units)))
        for k, (unit, response) in enumerate(
            zip(self._units, self._block_responses(draws), strict=True)
        ):
            if unit.any():
                gains[:, k] = response @ unit[0] / (unit**2).sum()
                error = np.linalg.norm(response - gains[:, [k]] * unit, axis=1)
                outside = outside | ~(error < 1e-9 * np.linalg.norm(response, axis=1))
        return mix, gains, outside

    def _prepare(self, reference: Draws) -> None:
        """Solve at a few draws, and keep each move's curvature by precision and pair of blocks."""
        parts, curvatures = self._field.parts, []
        gains = self._mix(reference)[1]
        solves = int(np.clip(1e10 // self._order**3, 1, 8)) if len(parts) > 1 else 1
        for row in np.unique(np.linspace(0, len(gains) - 1, solves).astype(int)):
            draw = rows_of(reference, [row])
            loadings = _probed(self._response, self._field.scale, draw)
            moves = _widest(self._precision.at(draw), loadings[None])[0][0].copy()
            for part, gain in zip(parts, gains[row], strict=True):
                moves[part] *= gain
            self._moves.append(moves)
            curvatures.append(
                [
                    [[(moves[a] * (q[a, b] @ moves[b])).sum(axis=0) for b in parts] for a in parts]
                    for q in self._precision.anchors
                ]
            )
        self._curvatures = np.array(curvatures).reshape(len(curvatures), -1, len(self._leaders))

    def moments(self, draws: Draws) -> Moments:
        """Give the conditional of each cell's move."""
        rows, field = count(draws), self._field
        gradient = np.broadcast_to(field.gradient(draws), (rows, field.size))
        score, curvature = np.empty((2, rows, len(self._leaders)))
        pending = np.ones(rows, bool)
        if self._moves:
            mix, gains, pending = self._mix(draws)
            weights = np.einsum("dj,da,db->djab", mix, 1 / gains, 1 / gains).reshape(rows, -1)
            best = (weights @ self._curvatures.sum(axis=2).T).argmin(axis=1)
            undo = np.repeat(1 / gains, [part.stop - part.start for part in field.parts], axis=1)
            for k in np.unique(best):
                chosen = best == k
                score[chosen] = (gradient[chosen] * undo[chosen]) @ self._moves[k]
                curvature[chosen] = weights[chosen] @ self._curvatures[k]
        solved = np.flatnonzero(pending)
        batches = [solved[part] for part in slices(len(solved), 2**20 // self._order**2)]
        for batch in batches:
            moves, curvature[batch] = self._solve(rows_of(draws, batch))
            score[batch] = (gradient[batch, None] @ moves)[:, 0]

        def direction(cell: int) -> NDArray:
            by = np.empty((rows, field.size))
            if self._moves:
                by[:] = np.array([moves[:, cell] for moves in self._moves])[best] * undo
            for batch in batches:
                by[batch] = self._solve(rows_of(draws, batch))[0][:, :, cell]
            return by

        with np.errstate(all="ignore"):
            return score / curvature, curvature**-0.5, direction

    def _solve(self, draws: Draws) -> tuple[NDArray, NDArray]:
        return _widest(self._precision.at(draws), self._loadings.at(draws))
