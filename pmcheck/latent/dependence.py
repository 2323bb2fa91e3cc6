"""Finds which effect each observation depends on, by changing effects and watching densities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws
from pmcheck.likelihood.joint import JointDensity

_ROUNDING = 1e-13  # a smaller change in a log density is no response


class Trial(NamedTuple):
    """One draw, and two values of a node, each of shape (1, ...)."""

    draw: Draws
    before: NDArray
    after: NDArray


def effects_of_observations(
    joint: JointDensity, node: Variable, effect: NDArray, trials: Sequence[Trial]
) -> list[NDArray] | None:
    """Find, for each likelihood, the one effect that each observation depends on, or -1 for none.

    ``effect`` gives the effect of each element of ``node``. For each bit of the effects' numbers,
    the effects that have it change together, and then those that lack it. So 2 log2(effects)
    evaluations spell out each observation's effect in binary. An observation that responds to both
    halves depends on several effects, and the result is None.
    """
    bits = np.arange(int(effect.max()).bit_length())[:, None]
    has_bit = (effect >> bits & 1).astype(bool)
    unchanged = np.zeros((1, len(effect)), bool)
    changing = np.concatenate([unchanged, has_bit, ~has_bit]) & (effect >= 0)
    inputs_at = joint.inputs_with(node, joint.likelihoods)
    responses = [np.zeros((2 * len(bits), each.size), bool) for each in joint.likelihoods]
    for draw, before, after in trials:
        values = np.where(changing.reshape(-1, *before.shape[1:]), after, before)
        all_inputs = inputs_at(draw)(values)
        for each, inputs, responds in zip(joint.likelihoods, all_inputs, responses, strict=True):
            density = np.broadcast_to(each.log_density(inputs), (len(values), each.size))
            responds |= ~np.isclose(density[1:], density[0], rtol=_ROUNDING, atol=_ROUNDING)
    found = []
    for responds in responses:
        ones, zeros = responds[: len(bits)], responds[len(bits) :]
        if (ones & zeros).any():
            return None
        found.append(np.where(responds.any(axis=0), (ones << bits).sum(axis=0), -1))
    return found
