"""Normal conditionals by shifting single elements: sparse, and linear in the size of the map.

Each effect has its *own element* in each block. With one block this is the classic conditional,
given all other elements. With several, an effect's own elements are integrated jointly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmcheck.graph.draws import Draws, count_draws, take_draws
from pmcheck.latent.gaussian.predictor import LatentVector, probe
from pmcheck.latent.gaussian.span import Span
from pmcheck.numerics.jit import slices

# With 32 colours, an area with six neighbours shares its colour with none in five rounds of six.
_COLOURS, _ROUNDS = 32, 10
_PROBE_ELEMENTS = 2**19  # held at a time
_WHOLE_TOLERANCE = 1e-5  # of an element's number, read from a ratio of responses
_ROUNDING, _REPEAT_TOLERANCE = 1e-9, 1e-11  # relative
_PINNED_SHARE = 0.3  # of an element's precision, that comes from the term on the sum


class Moments(NamedTuple):
    """The mean and sd of t, each (draws, effects), and the way that an effect moves."""

    mean: NDArray
    sd: NDArray
    direction: Callable[[int], NDArray]  # an effect's (draws, size) change in the vector, at t = 1


def find_own_elements(vector: LatentVector, firsts: NDArray) -> NDArray | None:
    """Give (blocks, effects) positions in the vector, if each effect has elements of its own.

    Two probes differ by a factor that is each element's number. A predictor that depends on one
    element gives that number back, as the ratio of its two responses.
    """
    own: list[NDArray] = []
    for part in vector.parts:
        size = part.stop - part.start
        probes = np.zeros((2, vector.size))
        probes[:, part] = probe(size) * [np.ones(size), np.arange(1, size + 1)]
        plain, numbered = np.broadcast_to(
            vector.response(vector.joint.first, probes)[:, firsts], (2, len(firsts))
        )
        if own and not plain.any() and size == vector.parts[0].stop:
            # The block acts through the prior alone. Any pairing is valid; take the obvious one.
            own.append(own[0] + part.start)
            continue
        with np.errstate(all="ignore"):
            number = numbered / plain
            whole = np.rint(number)
            single = (np.abs(number - whole) < _WHOLE_TOLERANCE) & (whole >= 1) & (whole <= size)
        if not single.all() or len(np.unique(whole)) < len(whole):
            return None
        own.append(whole.astype(int) - 1 + part.start)
    return np.array(own)


def own_slopes(vector: LatentVector, firsts: NDArray, own: NDArray, draws: Draws) -> NDArray:
    """Give each predictor's slope in each of its own elements: (draws, blocks, effects)."""
    responses = []
    for each in own:
        by = np.zeros((1, vector.size))
        by[:, each] = 1
        responses.append(vector.response(draws, by)[:, firsts])
    return np.stack(np.broadcast_arrays(*responses), axis=1)


class OwnElements:
    """Finds conditional moments from the gradient and the precision of the own elements."""

    def __init__(self, vector: LatentVector, firsts: NDArray, own: NDArray) -> None:
        self.vector, self._firsts, self._own = vector, firsts, own
        self._probe = vector.scale * probe(1, vector.size, seed=1)
        reference = vector.joint.reference
        once, again = (self._all_at_once(reference, seed) for seed in (2, 3))
        self._independent = np.allclose(
            once, again, rtol=_ROUNDING, atol=_ROUNDING * np.abs(once).min()
        )
        if not self._independent:
            self._span = Span(vector.times_precision(reference, self._probe))
            local = [self._probed(take_draws(reference, [row])) for row in self._span.anchors]
            self._anchors = np.reshape(local, (-1, len(own), *own.shape))

    def _local(self, draws: Draws, weights: NDArray, gradient: NDArray | None) -> NDArray:
        """Shift each block's elements by ``weights`` in turn: (rows, blocks, blocks, effects)."""
        responses = []
        for own in self._own:
            by = np.zeros((len(weights), self.vector.size))
            by[:, own] = weights * self.vector.scale[own]
            product = self.vector.times_precision(draws, by, gradient)
            responses.append(product[:, self._own] / self.vector.scale[own])
        return np.stack(np.broadcast_arrays(*responses), axis=1)

    def _all_at_once(self, draws: Draws, seed: int, gradient: NDArray | None = None) -> NDArray:
        """Give the local precisions, provided that the effects are independent."""
        weights = probe(1, len(self._firsts), seed=seed)
        return self._local(draws, weights, gradient) / weights[0]

    def _coloured(
        self, draw: Draws, effects: NDArray, colour: NDArray, weights: NDArray, gradient: NDArray
    ) -> NDArray:
        """Shift the effects of each colour together, and read each effect's own response."""
        probes = np.zeros((colour.max() + 1, len(self._firsts)))
        probes[colour, effects] = weights
        return (
            np.moveaxis(self._local(draw, probes, gradient)[colour, :, :, effects], 0, -1) / weights
        )

    def _sums(self, draw: Draws, scouts: NDArray, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """Label the effects that a term on their sum ties to a scout, and give its precision."""
        probes = (scouts[:, None] == np.arange(len(self._firsts))).astype(float)
        columns = self._local(draw, probes, gradient)
        label, shared = np.zeros(probes.shape[1], int), np.zeros(columns.shape[1:])
        for k, column in enumerate(columns, 1):
            size = np.abs(column).max(axis=(0, 1))
            if (tied := size > _ROUNDING * size.max()).sum() > _COLOURS:
                label[tied], shared[..., tied] = k, np.median(column[..., tied], -1, keepdims=True)
        return label, shared

    def _probed(self, draw: Draws) -> NDArray:
        """Give the local precisions at one draw: (blocks, blocks, effects).

        Cells are coloured at random. One that shares its colour with no neighbour gives its true
        value, and is known by giving it twice. A term on a sum, as in an ICAR, would make all its
        effects neighbours, so it is subtracted. Any effects left over, as under a dense prior, are
        shifted one at a time.
        """
        gradient, rng = self.vector.gradient(draw), np.random.default_rng(0)
        result = np.empty((len(self._own), *self._own.shape))
        effects, tries = np.arange(len(self._firsts)), np.empty((0, *result.shape))
        while len(effects) > 4 * _COLOURS and len(tries) < _ROUNDS:
            colour, weights = (
                rng.integers(_COLOURS, size=len(effects)),
                rng.uniform(1, 2, len(effects)),
            )
            new = self._coloured(draw, effects, colour, weights, gradient)
            label, shared = self._sums(draw, rng.choice(effects, _COLOURS // 4), gradient)
            together = label[effects] * _COLOURS + colour
            new -= shared[..., effects] * (np.bincount(together, weights)[together] / weights - 1)
            close = np.abs(tries - new) <= _REPEAT_TOLERANCE * np.abs(new).max(axis=(0, 1))
            known = close.all(axis=(1, 2)).any(axis=0)
            result[..., effects] = new
            effects, tries = effects[~known], np.concatenate([tries, new[None]])[..., ~known]
        for part in slices(len(effects), _PROBE_ELEMENTS // self.vector.size):
            some = effects[part]
            result[..., some] = self._coloured(
                draw, some, np.arange(len(some)), np.ones(len(some)), gradient
            )
        return result

    def _precisions(self, draws: Draws, gradient: NDArray) -> NDArray:
        """Give the local precisions: (draws, blocks, blocks, effects)."""
        if self._independent:
            return self._all_at_once(draws, 2, gradient)
        mix, outside = self._span.coefficients(
            self.vector.times_precision(draws, self._probe, gradient)
        )
        local = np.tensordot(mix, self._anchors, 1)
        for row in np.flatnonzero(outside):
            local[row] = self._probed(take_draws(draws, [row]))
        return local

    def pinned(self) -> bool:
        """Say whether a constraint on the first block's sum is what holds its elements still."""
        first, own = self.vector.joint.first, self._own[0]
        level = np.zeros((1, self.vector.size))
        level[:, own] = 1
        on_sum = self.vector.times_precision(first, level)[0, own].mean() / len(own)
        diagonal = self._precisions(first, self.vector.gradient(first))[0, 0, 0]
        return len(own) > 4 and bool(on_sum > _PINNED_SHARE * np.median(diagonal))

    def moments(self, draws: Draws) -> Moments:
        """Give the conditional of each effect's shift.

        Given all other elements, an effect's own have a small precision matrix Q, and their change
        has mean Q^-1 g, for the gradient g of the log prior. With slopes b, the change in the
        predictor has mean b'Q^-1 g and variance b'Q^-1 b, and the direction is along Q^-1 b.
        """
        gradient = self.vector.gradient(draws)
        slopes = own_slopes(self.vector, self._firsts, self._own, draws)
        way = _solve(self._precisions(draws, gradient), slopes)
        variance = (way * slopes).sum(axis=1)
        mean = (way * gradient[:, self._own]).sum(axis=1)

        def direction(effect: int) -> NDArray:
            by = np.zeros((count_draws(draws), self.vector.size))
            by[:, self._own[:, effect]] = way[:, :, effect] / variance[:, [effect]]
            return by

        with np.errstate(invalid="ignore"):
            return Moments(mean, np.sqrt(variance), direction)


def _solve(matrix: NDArray, vector: NDArray) -> NDArray:
    """Solve many tiny positive definite systems by elimination: (draws, k, k, effects)."""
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
