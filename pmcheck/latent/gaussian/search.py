"""Offers normal conditionals for a variable, the widest that can be afforded first."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.traverse import upstream
from pmcheck.latent.conditional import Block
from pmcheck.latent.gaussian.conditional import Gaussian
from pmcheck.latent.gaussian.dense import WidestShifts
from pmcheck.latent.gaussian.predictor import (
    LatentVector,
    blocks_of,
    first_elements,
    passes_through,
    with_predictor,
)
from pmcheck.latent.gaussian.sparse import OwnElements, find_own_elements
from pmcheck.likelihood.joint import JointDensity

# Sizes of the dense system (latent values plus effects) up to which it is preferred to shifting
# single elements, and up to which it is solved at all. At the latter a matrix takes 512 MB.
PREFERRED_LIMIT = 2500
DENSE_LIMIT = 8000


def gaussian_candidates(
    joint: JointDensity, rv: Variable, allowed: list[Variable]
) -> Iterator[Gaussian | str]:
    """Offer conditionals for one variable, and the reason to give should none of them hold."""
    others = [
        block for other in allowed if other is not rv for block in blocks_of(joint, other)[:1]
    ]
    for block in blocks_of(joint, rv):
        vector = with_predictor(joint, block)
        if not vector.is_gaussian():
            return
        effect = vector.partition()
        effect_of = vector.effects_of_observations(effect)
        if effect_of is None:
            yield "an observation depends on several of its elements, and not through their sum"
            continue
        reason = "it cannot move one unit's predictor and leave the others' alone"
        if rv in joint.graph.zero_sum:
            reason += " without an intercept that has a normal or flat prior"
        if effect.max() + vector.size >= DENSE_LIMIT:
            reason += f" within a dense system of {DENSE_LIMIT:,} unknowns"
        yield reason
        if effect.max() < 2 * vector.size:  # with far more effects than elements, do not even try
            yield from _conditionals(vector, effect, effect_of, others)


def _conditionals(
    alone: LatentVector, effect: NDArray, effect_of: list[NDArray], others: list[Block]
) -> Iterator[Gaussian]:
    """Offer conditionals for a Gaussian block.

    Other effects of its own kind join it. Intercepts and slopes stay fixed, as in the published
    method, unless a sum-to-zero constraint leaves no other way to shift one effect alone.
    """
    firsts = first_elements(effect)
    large = [b for b in others if 2 * len(b.index) >= len(firsts) and _bears_on(alone, b)]
    together = _joined(alone, effect, large)
    sparse = None
    for vector in dict.fromkeys([together, alone]):
        own = find_own_elements(vector, firsts)
        if own is not None:
            sparse = OwnElements(vector, firsts, own)
            break

    def dense(vector: LatentVector) -> Iterator[Gaussian]:
        limit = DENSE_LIMIT if sparse is None else PREFERRED_LIMIT
        if len(firsts) <= vector.size <= limit - len(firsts):
            widest = WidestShifts(vector, firsts)
            if widest.quick or sparse is None:
                text = f"each unit's linear predictor, moving {vector.names}, given the others"
                yield Gaussian(vector, effect, effect_of, widest.moments, f"{text} (normal)")

    if len(together.blocks) > 1 or sparse is None:
        yield from dense(together)
    pinned = sparse is not None and sparse.pinned()
    if pinned or sparse is None:
        small = [b for b in others if b not in large and _bears_on(together, b)]
        with_intercepts = _joined(together, effect, small)
        if with_intercepts is not together:
            yield from dense(with_intercepts)
    if sparse is not None:
        vector = sparse.vector
        text = f"each unit's own element of {vector.names}, given all other elements (normal)"
        if pinned and len(vector.blocks) == 1:
            text += "; its sum is held so tightly that this gains little over nis"
        yield Gaussian(vector, effect, effect_of, sparse.moments, text)


def _joined(vector: LatentVector, effect: NDArray, candidates: list[Block]) -> LatentVector:
    """Add each block that keeps the vector Gaussian and its effects as they are."""
    for block in candidates:
        if passes_through(vector.joint, block.value, vector.node):
            wider = LatentVector(vector.joint, [*vector.blocks, block], vector.node)
            if wider.is_gaussian() and np.array_equal(wider.partition(), effect):
                vector = wider
    return vector


def _bears_on(vector: LatentVector, block: Block) -> bool:
    """Say whether a block enters the vector's predictor, or its prior."""
    joint = vector.joint
    gradients = [joint.graph.gradient(joint.prior, each.value) for each in vector.blocks]
    return block.value in upstream([vector.node, *gradients])
