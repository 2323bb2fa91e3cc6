"""The proper conditional autoregression, as a PyMC distribution."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pmcheck.errors import PmcheckError
from pmcheck.models.transforms import Prior
from pmcheck.numerics.sparse import correlate, extreme_eigenvalues, spectrum

# The fields are drawn through SciPy's sparse solver by design, so users need no notice of it.
warnings.filterwarnings("ignore", "Numba will use object mode to run pmcheck_")


def symmetric(first: NDArray, second: NDArray, weights: ArrayLike, n: int) -> sparse.csr_array:
    """Make the matrix of a graph from a list that holds each edge once."""
    half = sparse.csr_array((np.broadcast_to(weights, len(first)), (first, second)), shape=(n, n))
    return half + half.T


def edge_list(adjacency: sparse.sparray) -> tuple[NDArray, NDArray]:
    """List each edge once, in row order."""
    upper = sparse.triu(adjacency, 1, format="csr").sorted_indices()
    first, second = upper.nonzero()
    return first.astype(np.int64), second.astype(np.int64)


def broadcast_mean(rv: TensorVariable, size: Any, mu: TensorVariable, *_: Any) -> TensorVariable:
    """Give a field's mean in the field's shape: its starting point for sampling."""
    return mu if rv_size_is_none(size) else pt.broadcast_to(mu, (*size, mu.shape[-1]))


def require_graph(adjacency: Any) -> sparse.csr_array:
    """Give a validated copy of a neighbour matrix that has at least one link."""
    matrix = sparse.csr_array(adjacency, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise PmcheckError(f"adjacency has shape {matrix.shape}. It must be a square matrix.")
    if (matrix != matrix.T).nnz or (matrix.data != 1).any() or matrix.diagonal().any():
        raise PmcheckError(
            "adjacency must be symmetric, hold only 0 and 1, and have an empty diagonal. "
            "pmcheck.read_areas makes such a matrix, and names the links at fault."
        )
    if not matrix.nnz:
        raise PmcheckError(
            "No area has a neighbour, so spatial dependence has no meaning. Give the neighbours, "
            'or use independent effects (spatial="iid").'
        )
    return matrix


class CARRV(RandomVariable):
    """Normal with precision S (I - phi M) S / tau2; M is a graph plus a diagonal, S diagonal."""

    name = "pmcheck_car"
    signature = "(n),(),(),(n),(n),(e),(e),(k),(k)->(n)"
    dtype = "floatX"
    _print_name = ("CAR", "\\operatorname{CAR}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> NDArray:
        """Draw through a sparse factorisation of the precision."""
        mu, tau2, phi, scale, *structure, size = args
        diagonal, first, second, nodes, _ = map(np.ravel, structure)
        n = len(diagonal)
        if not (np.all(tau2 > 0) and np.all(np.multiply.outer(phi, nodes) < 1)):
            raise PmcheckError(
                f"The CAR needs tau2 > 0 and phi between {1 / nodes[0]:.4g} and "
                f"{1 / nodes[-1]:.4g}. Give them priors within these bounds."
            )
        if size is None:
            size = np.broadcast_shapes(mu.shape[:-1], tau2.shape, phi.shape, scale.shape[:-1])
        matrix = symmetric(first, second, 1.0, n) + sparse.diags_array(diagonal)
        draws, phi = rng.standard_normal((*size, n)), np.broadcast_to(phi, size)
        for index in np.ndindex(*size):
            draws[index] = correlate(sparse.eye_array(n) - phi[index] * matrix, draws[index])
        return mu + np.sqrt(tau2)[..., None] * draws / scale


class CAR(Continuous):
    r"""The proper conditional autoregression of Stern & Cressie (2000) and Li et al. (2017).

    A multivariate normal with precision :math:`E^{1/2} (I - \phi W) E^{1/2} / \tau^2`. Its log
    density is normalised and sparse. This is not the model of ``pm.CAR``.

    Parameters
    ----------
    mu : tensor_like
        Mean: a scalar, or one value an area.
    tau2 : tensor_like
        Given its neighbours, area i has variance ``tau2 / expected[i]``.
    phi : tensor_like
        Spatial dependence, between the two values of `CAR.bounds`.
    adjacency : array or SciPy sparse matrix
        W: symmetric, of zeros and ones, with an empty diagonal.
    expected : tensor_like, default 1
        E: positive expected counts.

    Examples
    --------
    >>> areas = pmcheck.load_dataset("scotland_lip")
    >>> with pm.Model():
    ...     phi = pm.Uniform("phi", *pmcheck.CAR.bounds(areas.adjacency))
    ...     s = pmcheck.CAR("s", 0, 2.0, phi, areas.adjacency, areas.expected)
    """

    rv_op = CARRV()

    @staticmethod
    def bounds(adjacency: Any) -> tuple[float, float]:
        """Give the open interval of ``phi`` in which the distribution exists.

        Parameters
        ----------
        adjacency : array or SciPy sparse matrix

        Returns
        -------
        low, high : float
            The reciprocals of the smallest and largest eigenvalues of ``adjacency``.
        """
        low, high = extreme_eigenvalues(require_graph(adjacency))
        return 1 / low, 1 / high

    @staticmethod
    def _diagonal(graph: sparse.csr_array) -> NDArray:
        return np.zeros(graph.shape[0])

    @classmethod
    def dist(
        cls, mu: Any, tau2: Any, phi: Any, adjacency: Any, expected: Any = 1.0, **kwargs: Any
    ) -> TensorVariable:
        """Make the distribution outside a model, as for any PyMC distribution."""
        graph = require_graph(adjacency)
        n = graph.shape[0]
        if not isinstance(expected, TensorVariable) and not np.all(np.asarray(expected) > 0):
            raise PmcheckError("The CAR's variance is tau2 / expected: expected must be positive.")
        mu, expected = pt.as_tensor(mu), pt.as_tensor(expected)
        for name, value in {"mu": mu, "expected": expected}.items():
            if value.ndim and value.type.shape[-1] not in (None, 1, n):
                raise PmcheckError(
                    f"{name} has {value.type.shape[-1]} values and adjacency has {n} areas. "
                    "Give one value an area, in the same order."
                )
        diagonal, zeros = cls._diagonal(graph), np.zeros(n)
        structure = [diagonal, *edge_list(graph), *spectrum(graph + sparse.diags_array(diagonal))]
        return super().dist(
            [mu + zeros, tau2, phi, pt.sqrt(expected + zeros), *structure], **kwargs
        )

    support_point = broadcast_mean

    def logp(value: Any, mu: Any, tau2: Any, phi: Any, scale: Any, *structure: Any) -> Any:
        """Give the log density."""
        diagonal, first, second, nodes, weights = (x.flatten() for x in structure)
        z = (value - mu) * scale
        links = pt.zeros_like(z)[..., first].inc(z[..., second])
        square = (z * (z * (1 - phi[..., None] * diagonal) - 2 * phi[..., None] * links)).sum(-1)
        log_det = (weights * pt.log(1 - phi[..., None] * nodes)).sum(-1)
        log_det += 2 * pt.log(scale).sum(-1) - scale.shape[-1] * pt.log(2 * np.pi * tau2)
        return check_parameters(
            0.5 * (log_det - square / tau2),
            tau2 > 0,
            phi * nodes[0] < 1,
            phi * nodes[-1] < 1,
            msg="tau2 > 0, phi within CAR.bounds(adjacency)",
        )


class Leroux(CAR):
    """Normal with precision (phi L + (1 - phi) I) / tau2, where L is the graph's Laplacian."""

    rv_op = CAR.rv_op

    @staticmethod
    def _diagonal(graph: sparse.csr_array) -> NDArray:
        return 1 - graph.sum(axis=1)


def car_prior(mu: Any, tau2: Any, phi: Any, scale: Any, _: Any, *structure: Any) -> Prior:
    """Describe the CAR to its transform."""
    return Prior(mu, scale**2 / tau2, (*structure[:2], phi))


def leroux_prior(mu: Any, tau2: Any, phi: Any, *_: Any) -> Prior:
    """Describe the Leroux field to its transform."""
    return Prior(mu, (1 - phi) / tau2, stiffness=phi / tau2)
