"""Changes of variable that make the disease models easy for NUTS and leave them as declared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.basic import logp
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse import linalg


class Prior(NamedTuple):
    """A field's mean, the diagonal of its precision, and its partial correlation along edges."""

    mean: Any
    precision: Any
    links: tuple[Any, Any, Any] | None = None  # first ends, second ends, correlation


class _Unshear(Op):
    """Solve u + L u = d, where L holds ``weights`` at (first, second), above the diagonal."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        inputs = tuple(map(pt.as_tensor, inputs))
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[NDArray], outputs: list[Any]) -> None:
        d, first, second, weights = inputs
        matrix = sparse.csr_array((weights, (first, second)), shape=(len(d), len(d)))
        outputs[0][0] = linalg.spsolve_triangular(matrix, d, lower=False, unit_diagonal=True)


@dataclass(eq=False)
class Shrunk(Transform):
    """Standardise a field by a normal approximation to its posterior.

    The approximation weighs the prior against ``estimate``, the value that an area's own count
    suggests, whose precision is ``information``. So the parameterisation is non-centred where
    the data are weak and centred where they are strong, at every value of the prior's scale.
    A triangular shear, whose Jacobian is one, then removes the correlation between neighbours to
    first order. Without it the spatial parameter mixes slowly when the data say little.
    """

    prior: Callable[..., Prior]  # from the distribution's parameters
    estimate: NDArray
    information: Any
    counted: NDArray  # the area of each observation

    name = "shrunk"
    ndim_supp = 1

    def _approximation(self, inputs: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        mean, precision, links = self.prior(*inputs[2:])
        variance = 1 / (precision + self.information)
        share = variance * self.information
        shear = links and (*links, pt.sqrt(variance * precision))
        return mean + share * (self.estimate - mean), pt.sqrt(variance), shear

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Standardise."""
        location, scale, shear = self._approximation(inputs)
        value = (value - location) / scale
        if shear:
            first, second, correlation, damping = shear
            weights = correlation * damping[first] * damping[second]
            value = _Unshear()(value, first, second, weights)
        return value

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return to the declared scale."""
        location, scale, shear = self._approximation(inputs)
        if shear:
            first, second, correlation, damping = shear
            sums = pt.zeros_like(value)[first].inc((damping * value)[second])
            value = value + correlation * damping * sums
        return location + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give the log Jacobian of `backward`."""
        return pt.log(self._approximation(inputs)[1]).sum(-1)

    def keeping(self, kept: TensorVariable) -> "Shrunk":
        """Give the transform for a refit: it must not lean on a count that the refit lacks."""
        if kept.type.shape != self.counted.shape:  # the mask is of another observed variable
            return self
        order = np.zeros(len(self.estimate), dtype=int)
        order[self.counted] = np.arange(len(self.counted))
        return replace(self, information=self.information * kept[order])


@dataclass(eq=False)
class Whitened(Transform):
    """Sample the coefficients of covariates made uncorrelated and of unit variance."""

    root: NDArray  # root.T @ root is the covariates' covariance

    name = "whitened"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Whiten."""
        return (value[..., None, :] * self.root).sum(-1)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return to the covariates' own scale."""
        return (value[..., None, :] * np.linalg.inv(self.root)).sum(-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give the log Jacobian of `backward`."""
        return pt.zeros(value.shape[:-1]) - np.linalg.slogdet(self.root)[1]


class InterceptRV(SymbolicRandomVariable):
    """A prior, unchanged, that carries the covariates' mean effect for `Centred` to read."""

    inline_logprob = False
    extended_signature = "(),()->()"
    _print_name = ("Intercept", "\\operatorname{Intercept}")

    @classmethod
    def wrap(cls, prior: TensorVariable, shift: TensorVariable) -> TensorVariable:
        """Attach ``shift`` to a scalar prior."""
        inputs = [prior.type(), shift.type()]
        return cls(inputs=inputs, outputs=[inputs[0].copy()])(prior, shift)


@_logprob.register(InterceptRV)
def _intercept_logp(op: Any, values: Any, prior: Any, shift: Any, **kwargs: Any) -> TensorVariable:
    return logp(prior, values[0])


@_support_point.register(InterceptRV)
def _intercept_start(op: Any, rv: Any, prior: Any, shift: Any) -> TensorVariable:
    return support_point(prior)


class Centred(Transform):
    """Sample the intercept at the covariates' mean, where the slopes hardly move it."""

    name = "centred"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Move to the covariates' mean."""
        return value + inputs[1]

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Move back to their zero."""
        return value - inputs[1]

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give the log Jacobian of `backward`."""
        return pt.zeros_like(value)
