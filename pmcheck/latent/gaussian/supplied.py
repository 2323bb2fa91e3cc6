"""A normal conditional that the user has written."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from pmcheck.errors import PmcheckError
from pmcheck.graph.draws import Draws, count_draws
from pmcheck.graph.traverse import upstream
from pmcheck.latent.gaussian.conditional import Gaussian
from pmcheck.latent.gaussian.predictor import blocks_of, first_elements, with_predictor
from pmcheck.latent.gaussian.sparse import Moments, find_own_elements, own_slopes
from pmcheck.latent.verify import TOLERANCE, mismatch
from pmcheck.likelihood.joint import JointDensity

REMEDY = (
    'Use methods=["nis"] for plain smoothed importance sampling, or pmcheck.refit_pvalues for '
    "exact refits."
)


@runtime_checkable
class NormalConditional(Protocol):
    """What ``latent=`` accepts as a user's own conditional."""

    var_name: str

    def moments(self, draws: Mapping[str, NDArray]) -> tuple[Any, Any]:
        """Give the mean and sd of each element of ``var_name``, given everything else but data."""


def supplied_conditional(
    joint: JointDensity, given: NormalConditional, unit_of: NDArray
) -> Gaussian:
    """Wrap and verify a user's conditional."""
    name = given.var_name
    blocks = [block for rv in joint.graph.free if rv.name == name for block in blocks_of(joint, rv)]
    if not blocks or blocks[0].value not in upstream(joint.target.inputs):
        raise PmcheckError(
            f"latent.var_name={name!r} must name a free, unbounded variable on which "
            f"{joint.target.name} depends directly."
        )
    vector, value = with_predictor(joint, blocks[0]), blocks[0].value
    effect = vector.partition()
    firsts, effect_of = first_elements(effect), vector.effects_of_observations(effect)
    own = None if effect_of is None else find_own_elements(vector, firsts)
    if effect_of is None or own is None:
        raise PmcheckError(f"An observation depends on several elements of {name}. {REMEDY}")

    def moments(draws: Draws) -> Moments:
        def by_effect(x: Any) -> NDArray:
            flat = np.broadcast_to(x, draws[value].shape).reshape(count_draws(draws), -1)
            return flat[:, own[0]]

        def direction(k: int) -> NDArray:
            return (np.arange(vector.size) == own[0, k]) / slope[:, [k]]

        mean, sd = given.moments({variable.name: array for variable, array in draws.items()})
        slope = own_slopes(vector, firsts, own, draws)[:, 0]
        shift = by_effect(mean) - by_effect(draws[value])
        return Moments(slope * shift, np.abs(slope) * by_effect(sd), direction)

    text = f"each unit's own element of {name}, by the conditional supplied (normal)"
    conditional = Gaussian(vector, effect, effect_of, moments, text)
    if not conditional.suits(unit_of):
        raise PmcheckError(f"{name} does not have one value for each group. {REMEDY}")
    error = mismatch(conditional)
    if not error < TOLERANCE:
        raise PmcheckError(
            f"The conditional supplied for {name} disagrees with the model's joint log "
            f"density (relative difference {error:.2g}). moments must give each element's mean and "
            "standard deviation given all other free variables, and not given the data."
        )
    return conditional
