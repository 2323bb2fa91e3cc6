"""Simulated maps for tests and benchmarks."""

import numpy as np
from scipy import sparse, spatial


def random_map(n, seed=0, islands=0):
    """The neighbours of random points, as if each were the centre of an area."""
    corners = spatial.Delaunay(np.random.default_rng(seed).random((n - islands, 2))).simplices
    rows, columns = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    return ((links + links.T) > 0).astype(float)
