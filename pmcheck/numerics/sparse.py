"""Sparse linear algebra for Gaussian fields on a graph."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from pmcheck.numerics.jit import slices

DENSE_LIMIT = 1000
EXACT_SCALING_LIMIT = 4000


def factorise(matrix: sparse.sparray) -> linalg.SuperLU:
    """Factor a positive definite matrix. Without pivoting, LU is L D L' in a permuted order."""
    options = {"SymmetricMode": True}
    return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def log_determinant(matrix: sparse.sparray) -> float:
    """Give the log determinant of a sparse positive definite matrix."""
    return float(np.log(factorise(matrix).U.diagonal()).sum())


def correlate(precision: sparse.sparray, noise: NDArray) -> NDArray:
    """Turn standard normal noise into a draw with the given precision matrix."""
    factor = factorise(precision)
    return factor.solve((factor.L @ (np.sqrt(factor.U.diagonal()) * noise))[factor.perm_r])


class Spectrum(NamedTuple):
    """For a symmetric M, log det(I - phi M) = sum(weights * log(1 - phi * nodes)).

    The first and last nodes are the extreme eigenvalues of M.
    """

    nodes: NDArray
    weights: NDArray


def extreme_eigenvalues(matrix: sparse.sparray) -> tuple[float, float]:
    """Give the smallest and largest eigenvalues of a sparse symmetric matrix."""
    if matrix.shape[0] <= DENSE_LIMIT:
        values = np.linalg.eigvalsh(matrix.toarray())
    else:
        start = np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[0])
        values = linalg.eigsh(
            matrix, 2, which="BE", v0=start, ncv=48, tol=1e-11, return_eigenvectors=False
        )
    return float(values.min()), float(values.max())


def spectrum(matrix: sparse.sparray) -> Spectrum:
    """Give the eigenvalues of a small matrix, or about 60 weighted stand-ins for a large one's.

    Map phi's interval to the line by a logit. There each eigenvalue adds a shifted softplus to
    the log determinant, and any shift is matched closely by a mix of shifts on an even grid. The
    mix is fitted to exact values from sparse factorisations. M must have eigenvalues of both signs.
    """
    n = matrix.shape[0]
    if n <= DENSE_LIMIT:
        return Spectrum(np.linalg.eigvalsh(matrix.toarray()), np.ones(n))
    low, high = extreme_eigenvalues(matrix)
    share = 1 / (1 + np.exp(-np.arange(-14, 14.1, 0.5)))
    nodes = np.concatenate([[low], low + (high - low) * share, [high]])
    phi = 1 / low + (1 / high - 1 / low) / (1 + np.exp(-np.arange(-16, 16.1, 0.4)))
    identity = sparse.eye_array(n)
    exact = [log_determinant(identity - value * matrix) for value in phi]
    weights = np.linalg.lstsq(np.log1p(-np.outer(phi, nodes)), exact, rcond=1e-12)[0]
    return Spectrum(nodes, weights)


def ground(laplacian: sparse.sparray, firsts: NDArray) -> sparse.sparray:
    """Make a graph Laplacian invertible by tying one node of each component to zero.

    The inverse differs from the pseudo-inverse only along each component's constant vector.
    """
    ties = np.zeros(laplacian.shape[0])
    ties[firsts] = 1
    return laplacian + sparse.diags_array(ties)


def typical_variance(laplacian: sparse.sparray) -> float:
    """Give the geometric mean of the diagonal of a connected Laplacian's pseudo-inverse.

    Above `EXACT_SCALING_LIMIT` nodes it is estimated from 1,000 of them, to about 1%.
    """
    n = laplacian.shape[0]
    factor = factorise(ground(laplacian, np.array([0])))
    nodes = np.arange(n)
    if n > EXACT_SCALING_LIMIT:
        nodes = np.random.default_rng(0).choice(n, 1000, replace=False)
    variances = []
    for block in slices(len(nodes), 64):
        contrasts = (np.arange(n)[:, None] == nodes[block]) - 1 / n
        variances.append((contrasts * factor.solve(contrasts)).sum(axis=0))
    return float(np.exp(np.log(np.concatenate(variances)).mean()))
