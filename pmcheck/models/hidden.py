"""Counts of which some are hidden: the likelihood of each of those is the chance of its range."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.basic import logp
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BinomialRV, NegBinomialRV, PoissonRV

from pmcheck.compat import for_pymc
from pmcheck.graph.ops import Outputs, batched
from pmcheck.models.kernels import Kernel
from pmcheck.numerics import counts, ranges

# These three shape the sampler's coordinates, and not the posterior.
_TYPICAL_SPREAD = 0.5  # of log relative risks over a map
_CURVATURE_STEP = 0.25  # wide, so that the end of a range counts before it is reached
_LEAST_INFORMATION = 1e-6  # keeps an estimate finite where a range says nothing
_FURTHEST_LOG_RISK, _HALVINGS = 30.0, 30  # these place a mode to within 1e-7


class HiddenRV(SymbolicRandomVariable):
    """A vector of counts, in which the value NaN stands for a count between ``low`` and ``high``.

    So the data hold no stand-in for a hidden count. Random draws are plain counts, as floats.
    """

    inline_logprob = False
    _print_name = ("PartlyHidden", "\\operatorname{PartlyHidden}")

    @classmethod
    def wrap(cls, dist: TensorVariable, low: TensorVariable, high: TensorVariable) -> Any:
        """Give an unnamed count distribution its (counts,) ranges, NaN where there is none."""
        inputs = [x.type() for x in (dist, low, high)]
        outputs = [inputs[0].astype("float64")]
        op = cls(inputs=inputs, outputs=outputs, extended_signature="(),(),()->()")
        return op(dist, low, high)


class RangeChance(Kernel):
    """`ranges.log_range_chance`. Its second and third outputs are the slopes of its first."""

    kernel_modules = (ranges.__name__,)
    function, reals, outputs_like = ranges.log_range_chance, 2, (0, 0, 0)

    def pullback(self, inputs: Any, outputs: Any, gradients: Sequence[Variable]) -> list[Variable]:
        """Give the gradients of the location and the size."""
        if not all(isinstance(gradient.type, DisconnectedType) for gradient in gradients[1:]):
            raise NotImplementedError("The chance of a hidden count has no second derivative.")
        constants = [DisconnectedType()() for _ in inputs[self.reals :]]
        return [gradients[0] * outputs[1], gradients[0] * outputs[2], *constants]

    L_op = pullback  # its name before PyTensor 3


@batched.register(RangeChance)
def _for_many_draws(op: RangeChance, node: Apply, *inputs: NDArray) -> Outputs:
    arrays, family = np.broadcast_arrays(*inputs[:-1]), inputs[-1][0]
    results = op.run(*(array.flatten() for array in arrays), family)
    return [result.reshape(arrays[0].shape) for result in results]


@for_pymc.register_logp(HiddenRV)
def _hidden_logp(op: Any, values: Any, dist: Any, low: Any, high: Any, **_: Any) -> TensorVariable:
    (value,) = values
    hidden = pt.isnan(value)
    shown = logp(dist, pt.switch(hidden, 0, value).astype(dist.dtype))
    return pt.switch(hidden, _log_chance(dist, low, high), shown)


def _log_chance(dist: Any, low: TensorVariable, high: TensorVariable) -> TensorVariable:
    """Give the (counts,) log P(low <= Y <= high) under one of the built-in likelihoods."""
    inflated = for_pymc.point_mass_mixture(dist)
    if inflated is not None:
        weights, _, inner = inflated
        chance = pt.log(weights[..., 1]) + _log_chance(inner, low, high)
        return pt.switch(pt.eq(low, 0), pt.logaddexp(pt.log(weights[..., 0]), chance), chance)
    op = dist.owner.op
    parameters = op.dist_params(dist.owner)
    if isinstance(op, PoissonRV):
        kind, size, location = counts.POISSON, 1.0, pt.log(parameters[0])
    elif isinstance(op, BinomialRV):
        size, p = parameters
        kind, location = counts.BINOMIAL, pt.log(p) - pt.log1p(-p)
    else:
        assert isinstance(op, NegBinomialRV)
        size, p = parameters
        kind, location = counts.NEGATIVE_BINOMIAL, pt.log1p(-p) - pt.log(p)
    zeros = pt.zeros_like(low)
    return RangeChance()(location + zeros, size + zeros, low, high, np.array([kind]))[0]


def range_estimates(
    bounds: NDArray, offset: NDArray, trials: NDArray | None, typical: float
) -> tuple[NDArray, NDArray]:
    """Give the s that each range suggests, and its precision, as the sampler's transforms need.

    The log chance of a range is flat where the mean is well inside it, and falls like that of a
    count outside. So it is replaced by a parabola with its slope and curvature where s will be:
    at the mode under a normal prior about ``typical``.

    ``bounds`` has shape (ranges, 2). The count is Poisson with log mean ``offset + s`` or, given
    ``trials``, binomial with those log odds. These two and the results have shape (ranges,).
    """
    kind, size = counts.BINOMIAL, trials
    if size is None:
        kind, size = counts.POISSON, np.ones(len(bounds))

    def slope(s: NDArray) -> NDArray:
        return RangeChance().run(offset + s, size, *bounds.T, np.array([kind]))[1]

    mode, reach = np.zeros(len(bounds)), _FURTHEST_LOG_RISK
    for _ in range(_HALVINGS):
        reach /= 2
        rising = slope(mode) > (mode - typical) / _TYPICAL_SPREAD**2
        mode += np.where(rising, reach, -reach)
    fall = slope(mode - _CURVATURE_STEP) - slope(mode + _CURVATURE_STEP)
    information = np.maximum(fall / (2 * _CURVATURE_STEP), _LEAST_INFORMATION)
    return mode + slope(mode) / information, information
