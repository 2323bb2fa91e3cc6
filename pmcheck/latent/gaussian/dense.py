"""Normal conditionals by the widest shift: an effect's predictor given all other predictors.

Finding it is a dense solve. A small model gets one for each draw. A larger one gets a few, at
reference draws, and each draw takes the widest of those. That is still exact, because any direction
that directions one predictor alone gives a valid conditional; it is only a little narrower.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pmcheck.graph.draws import Draws, count_draws, evenly_spaced, take_draws
from pmcheck.latent.gaussian.predictor import LatentVector, probe
from pmcheck.latent.gaussian.span import Span
from pmcheck.latent.gaussian.sparse import Moments
from pmcheck.numerics.jit import slices

EACH_DRAW_LIMIT = 200  # latent values plus effects; a solve of this size takes a millisecond
_SOLVE_BUDGET = 1e10  # the cubed size of all solves at reference draws: about half a second
_MOST_SOLVES = 8
_PROBE_ELEMENTS, _SOLVE_ELEMENTS = 2**19, 2**20  # held at a time
_GAIN_TOLERANCE = 1e-9
Product = Callable[[Draws, NDArray], NDArray]


def _widest(precision: NDArray, loadings: NDArray) -> tuple[NDArray, NDArray]:
    """Give the directions as (draws, size, effects), and the prior's curvature along each.

    With prior precision Q, (draws, size, size), and predictor B x, where B is (draws, effects,
    size), the direction d of effect i minimises d'Qd subject to Bd = e_i. With a Lagrange
    multiplier m, that is Qd + B'm = 0 and Bd = e_i. It follows that d'Qd = -m_i.
    """
    rows, (effects, size) = max(len(precision), len(loadings)), loadings.shape[1:]
    system = np.zeros((rows, size + effects, size + effects))
    system[:, :size, :size] = precision
    system[:, size:, :size], system[:, :size, size:] = loadings, loadings.swapaxes(1, 2)
    solution = np.linalg.solve(system, np.eye(size + effects, effects, -size)[None])
    return solution[:, :size], -np.einsum("dii->di", solution[:, size:])


def _probed(product: Product, scale: NDArray, draw: Draws) -> NDArray:
    """Find a matrix at one draw, column by column."""
    parts = slices(len(scale), _PROBE_ELEMENTS // len(scale))
    columns = [product(draw, np.eye(p.stop - p.start, len(scale), p.start) * scale) for p in parts]
    return np.concatenate(columns).T / scale


class _Matrix:
    """A matrix that depends on the draw, known through its products."""

    def __init__(self, product: Product, vector: LatentVector) -> None:
        self._product, self._scale = product, vector.scale
        self._probe = vector.scale * probe(1, vector.size, seed=1)
        reference = vector.joint.reference
        self._span = Span(product(reference, self._probe))
        self.anchors = np.array([self._one(reference, row) for row in self._span.anchors])

    def _one(self, draws: Draws, row: int) -> NDArray:
        return _probed(self._product, self._scale, take_draws(draws, [row]))

    def mix(self, draws: Draws) -> tuple[NDArray, NDArray]:
        """Give the (draws, anchors) coefficients, and mark the draws that they do not fit."""
        return self._span.coefficients(self._product(draws, self._probe))

    def at(self, draws: Draws) -> NDArray:
        """Give the matrix, as (draws, rows, columns)."""
        mix, outside = self.mix(draws)
        if outside.any():
            return np.stack([self._one(draws, row) for row in range(len(mix))])
        return np.tensordot(mix, self.anchors, 1)


class WidestShifts:
    """Finds conditional moments along the widest directions."""

    def __init__(self, vector: LatentVector, firsts: NDArray) -> None:
        self.vector, self._firsts = vector, firsts
        self._order = vector.size + len(firsts)
        self._precision = _Matrix(vector.times_precision, vector)
        self._directions: list[NDArray] = []
        reference = vector.joint.reference
        self._first_responses = self._block_responses(vector.joint.first)
        if self._order > EACH_DRAW_LIMIT and not self._mix(reference)[2].any():
            self._prepare(reference)

    @cached_property
    def _loadings(self) -> _Matrix:
        return _Matrix(self._response, self.vector)

    @property
    def quick(self) -> bool:
        """Say whether this avoids a large solve for every draw."""
        return bool(self._directions) or self._order <= EACH_DRAW_LIMIT

    def _response(self, draws: Draws, by: NDArray) -> NDArray:
        response = self.vector.response(draws, by)[:, self._firsts]
        return np.broadcast_to(response, (max(len(by), len(response)), len(self._firsts)))

    def _block_responses(self, draws: Draws) -> list[NDArray]:
        by, place = probe(1, self.vector.size, seed=4), np.arange(self.vector.size)
        inside = [(part.start <= place) & (place < part.stop) for part in self.vector.parts]
        return [self._response(draws, by * mask) for mask in inside]

    def _mix(self, draws: Draws) -> tuple[NDArray, NDArray, NDArray]:
        """Give each draw's mix of precisions, its blocks' gains, and whether either fails.

        A block's *gain* is the factor by which its pull on the predictor differs from that at the
        first draw, as sigma does in sigma * z. The shapes are (draws, anchors), (draws, blocks)
        and (draws,).
        """
        mix, outside = self._precision.mix(draws)
        gains = np.ones((count_draws(draws), len(self._first_responses)))
        for k, (unit, response) in enumerate(
            zip(self._first_responses, self._block_responses(draws), strict=True)
        ):
            if unit.any():
                gains[:, k] = response @ unit[0] / (unit**2).sum()
                error = np.linalg.norm(response - gains[:, [k]] * unit, axis=1)
                outside = outside | ~(error < _GAIN_TOLERANCE * np.linalg.norm(response, axis=1))
        return mix, gains, outside

    def _prepare(self, reference: Draws) -> None:
        """Solve at a few draws, and keep the curvatures by precision and by pair of blocks."""
        parts, curvatures = self.vector.parts, []
        gains = self._mix(reference)[1]
        solves = 1
        if len(parts) > 1:  # the best direction then depends on the blocks' relative scales
            solves = int(np.clip(_SOLVE_BUDGET // self._order**3, 1, _MOST_SOLVES))
        for row in evenly_spaced(len(gains), solves):
            draw = take_draws(reference, [row])
            loadings = _probed(self._response, self.vector.scale, draw)
            directions = _widest(self._precision.at(draw), loadings[None])[0][0].copy()
            for part, gain in zip(parts, gains[row], strict=True):
                directions[part] *= gain
            self._directions.append(directions)
            curvatures.append(
                [
                    (directions[a] * (precision[a, b] @ directions[b])).sum(axis=0)
                    for precision in self._precision.anchors
                    for a in parts
                    for b in parts
                ]
            )
        self._curvatures = np.array(curvatures).reshape(len(curvatures), -1, len(self._firsts))

    def moments(self, draws: Draws) -> Moments:
        """Give the conditional of each effect's shift.

        Along a direction d, the log prior is t d'g - t^2 d'Qd / 2, for its gradient g. So t is
        normal, with mean score / curvature = d'g / d'Qd and variance 1 / d'Qd.
        """
        rows, vector = count_draws(draws), self.vector
        gradient = np.broadcast_to(vector.gradient(draws), (rows, vector.size))
        score, curvature = np.empty((2, rows, len(self._firsts)))
        pending = np.ones(rows, bool)
        if self._directions:
            mix, gains, pending = self._mix(draws)
            weights = np.einsum("dj,da,db->djab", mix, 1 / gains, 1 / gains).reshape(rows, -1)
            best = (weights @ self._curvatures.sum(axis=2).T).argmin(axis=1)
            undo = np.repeat(1 / gains, [part.stop - part.start for part in vector.parts], axis=1)
            for k in np.unique(best):
                chosen = best == k
                score[chosen] = (gradient[chosen] * undo[chosen]) @ self._directions[k]
                curvature[chosen] = weights[chosen] @ self._curvatures[k]
        solved = np.flatnonzero(pending)
        batches = [solved[part] for part in slices(len(solved), _SOLVE_ELEMENTS // self._order**2)]
        for batch in batches:
            directions, curvature[batch] = self._solve(take_draws(draws, batch))
            score[batch] = (gradient[batch, None] @ directions)[:, 0]

        def direction(effect: int) -> NDArray:
            by = np.empty((rows, vector.size))
            if self._directions:
                by[:] = (
                    np.array([directions[:, effect] for directions in self._directions])[best]
                    * undo
                )
            for batch in batches:
                by[batch] = self._solve(take_draws(draws, batch))[0][:, :, effect]
            return by

        with np.errstate(all="ignore"):
            return Moments(score / curvature, curvature**-0.5, direction)

    def _solve(self, draws: Draws) -> tuple[NDArray, NDArray]:
        return _widest(self._precision.at(draws), self._loadings.at(draws))
