"""Changes of variable that make the disease models easy for NUTS and leave them as declared.

Each is marked ``onto``: it reaches every value, and so constrains nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.logprob.basic import logp
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse import linalg

from pmcheck.compat import for_pymc

# A field is its mean plus a scale times the sampler's point. Below this scale the sum rounds the
# point away, and the density is falsely high. The posterior has about this much mass there.
_LEAST_SCALE = 1e-9


class Prior(NamedTuple):
    """What a transform needs to know of a field's prior."""

    mean: Any
    precision: Any  # its diagonal, apart from any Laplacian
    links: tuple[Any, Any, Any] | None = None  # first ends, second ends, correlation
    # For a field that the counts see only as offset + gain * field + noise of some variance
    seen_as: tuple[Any, Any, Any] | None = None
    stiffness: Any = None  # the multiple of a graph's Laplacian in the precision
    # For a field with several counts to an element: makes one estimate and information of theirs
    pool: Callable[[Any, Any], tuple[Any, Any]] | None = None


def log_scales(scales: Any) -> TensorVariable:
    """Give the sum of the logs, or minus infinity if one is so small that NUTS must step back."""
    return pt.switch(scales < _LEAST_SCALE, -np.inf, pt.log(scales)).sum(-1)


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
class Leaning(Transform):
    """A transform of a field that leans on the counts.

    It takes each count as a normal measurement, ``estimate``, of its area's log risk, with
    precision ``information``. Both have shape (areas,), or with periods (areas * periods,).
    """

    prior: Callable[..., Prior]  # from the inputs of the variable's node
    estimate: NDArray
    information: Any
    counted: NDArray  # the position of each observation in those

    name = "shrunk"
    onto = True
    ndim_supp = 1

    def evidence(self, prior: Prior) -> tuple[Any, Any]:
        """Give the counts' precision for the field, and their gradient at its prior mean."""
        estimate, information = self.estimate, self.information
        if prior.pool is not None:
            estimate, information = prior.pool(estimate, information)
        if prior.seen_as is None:
            return information, information * (estimate - prior.mean)
        offset, gain, noise = prior.seen_as
        information = information / (1 + information * noise)
        pull = gain * information * (estimate - offset - gain * prior.mean)
        return information * gain**2, pull

    def keeping(self, kept: TensorVariable) -> Self:
        """Give the transform for a refit: it must not lean on a count that the refit lacks."""
        if kept.type.shape != self.counted.shape:  # the mask is of another observed variable
            return self
        order = np.zeros(len(self.estimate), dtype=int)
        order[self.counted] = np.arange(len(self.counted))
        return replace(self, information=self.information * kept[order])


@dataclass(eq=False)
class Shrunk(Leaning):
    """Standardise each element of a field by a normal approximation to its posterior.

    The approximation weighs the prior against the area's own count. So the parameterisation is
    non-centred where the data are weak and centred where they are strong, at every value of the
    prior's scale. A triangular shear, whose Jacobian is one, then removes the correlation between
    neighbours to first order. Without it the spatial parameter mixes slowly when the data say
    little.
    """

    def _approximation(self, inputs: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        prior = self.prior(*inputs)
        mean, precision, links = prior.mean, prior.precision, prior.links
        information, pull = self.evidence(prior)
        variance = 1 / (precision + information)
        shear = links and (*links, pt.sqrt(variance * precision))
        return mean + variance * pull, pt.sqrt(variance), shear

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
        return log_scales(self._approximation(inputs)[1])


@dataclass(eq=False)
class Whitened(Transform):
    """Sample the coefficients of covariates made uncorrelated and of unit variance."""

    root: NDArray  # root.T @ root is the covariates' covariance

    name = "whitened"
    onto = True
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


class CarrierRV(SymbolicRandomVariable):
    """A distribution, unchanged, that carries extra inputs for its transform to read."""

    inline_logprob = False
    _print_name = ("Prior", "\\operatorname{Prior}")

    @classmethod
    def wrap(cls, dist: TensorVariable, *extras: TensorVariable) -> TensorVariable:
        """Attach scalars, vectors or matrices to a distribution that is one of those."""
        inputs = [x.type() for x in (dist, *extras)]
        shapes = [("()", f"(n{k})", f"(n{k},m{k})")[x.ndim] for k, x in enumerate(inputs)]
        signature = f"{','.join(shapes)}->{shapes[0]}"
        return cls(inputs=inputs, outputs=[inputs[0].copy()], extended_signature=signature)(
            dist, *extras
        )


@for_pymc.register_logp(CarrierRV)
def _carrier_logp(op: Any, values: Any, dist: Any, *extras: Any, **kwargs: Any) -> TensorVariable:
    return logp(dist, values[0])


@for_pymc.register_support_point(CarrierRV)
def _carrier_start(op: Any, rv: Any, dist: Any, *extras: Any) -> TensorVariable:
    return support_point(dist)


class Centred(Transform):
    """Sample the intercept at the covariates' mean, where the slopes hardly move it."""

    name = "centred"
    onto = True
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
