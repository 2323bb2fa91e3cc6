"""The intrinsic conditional autoregression, scaled for each component and made proper."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.sparse import csgraph

from pmcheck.models.car import broadcast_mean, edge_list, symmetric
from pmcheck.models.factored import Sums
from pmcheck.models.transforms import Prior
from pmcheck.numerics.sparse import correlate, ground, log_determinant, typical_variance

# The sum of a component of m areas has standard deviation LEVEL_SD * sqrt(m). A hard or very
# stiff constraint would pin each area given the others, leaving nothing to integrate, and would
# shorten the steps of NUTS. This one adds 0.09 / m to a variance of about one.
LEVEL_SD = 0.3


def _grounded(first: NDArray, second: NDArray, weight: NDArray, part: NDArray) -> sparse.sparray:
    laplacian = csgraph.laplacian(symmetric(first, second, weight, len(part)))
    return ground(laplacian, np.unique(part, return_index=True)[1])


class ScaledICARRV(RandomVariable):
    """Normal with a weighted Laplacian for precision, plus a term on each component's sum."""

    name = "pmcheck_icar"
    signature = "(n),(),(n),(e),(e),(e),(n),(c),()->(n)"
    dtype = "floatX"
    _print_name = ("ScaledICAR", "\\operatorname{ScaledICAR}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> NDArray:
        """Draw with one node of each component tied down, then draw each component's level."""
        mu, sigma, _, *structure, size = args
        first, second, weight, part, sum_precision, _ = map(np.ravel, structure)
        size = np.broadcast_shapes(mu.shape[:-1], sigma.shape) if size is None else size
        precision, counts = _grounded(first, second, weight, part), np.bincount(part)
        draws = rng.standard_normal((*size, len(part)))
        for index in np.ndindex(*size):
            field = correlate(precision, draws[index])
            sums = rng.normal(scale=sum_precision**-0.5)
            draws[index] = field + ((sums - np.bincount(part, field)) / counts)[part]
        return mu + sigma[..., None] * draws


class ScaledICAR(Continuous):
    """An ICAR field whose typical variance is sigma squared in each component of the map.

    The scaling is that of Freni-Sterrantino, Ventrucci & Rue (2018): islands are independent
    normals.
    """

    rv_op = ScaledICARRV()

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, adjacency: sparse.csr_array, **kwargs: Any
    ) -> TensorVariable:
        """Make the distribution outside a model."""
        part = csgraph.connected_components(adjacency)[1].astype(np.int64)
        counts = np.bincount(part)
        scale = np.ones(len(counts))
        for index in np.flatnonzero(counts > 1):
            inside = np.flatnonzero(part == index)
            scale[index] = typical_variance(csgraph.laplacian(adjacency[inside][:, inside]))
        first, second = edge_list(adjacency)
        weight = scale[part[first]]
        sum_precision = np.where(counts > 1, LEVEL_SD**-2 / counts, 1.0)
        # By the matrix-tree theorem, the non-zero eigenvalues multiply to m times the grounded
        # determinant. The constant vector's eigenvalue is m times the precision of the sum.
        log_det = log_determinant(_grounded(first, second, weight, part))
        log_det += np.log(counts**2 * sum_precision).sum()
        diagonal = scale[part] * adjacency.sum(axis=1) + sum_precision[part]
        structure = [diagonal, first, second, weight, part, sum_precision, log_det]
        return super().dist([mu + np.zeros(len(part)), sigma, *structure], **kwargs)

    support_point = broadcast_mean

    def logp(value: Any, mu: Any, sigma: Any, _: Any, *structure: Any) -> Any:
        """Give the log density of one field."""
        first, second, weight, part, sum_precision, log_det = structure
        z = value - mu
        sums = pt.zeros(sum_precision.shape)[part].inc(z)
        square = (weight * (z[first] - z[second]) ** 2).sum() + (sum_precision * sums**2).sum()
        result = 0.5 * (log_det - square / sigma**2 - z.shape[0] * pt.log(2 * np.pi * sigma**2))
        return check_parameters(result, sigma > 0, msg="sigma > 0")


def icar_prior(mu: Any, sigma: Any, *_: Any) -> Prior:
    """Describe the field to its transform."""
    return Prior(mu, 0.0, stiffness=1 / sigma**2)


def icar_precision(dist: TensorVariable) -> tuple[sparse.csr_array, Sums]:
    """Give the weighted graph of a `ScaledICAR`, and the term on its components' sums."""
    first, second, weight, part, sum_precision = (x.data for x in dist.owner.inputs[-6:-1])
    return symmetric(first, second, weight, len(part)), Sums(part, sum_precision)
