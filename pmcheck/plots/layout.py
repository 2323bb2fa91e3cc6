"""Positions for the areas of a map that has neighbours and no outlines."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

_ALL_PAIRS, _PIVOTS = 600, 100


def _component(graph: sparse.csr_array) -> NDArray:
    """Place a connected graph so that distances on the page follow the steps between areas."""
    n = graph.shape[0]
    if n < 3:
        return np.column_stack([np.arange(n), np.zeros(n)])
    rng = np.random.default_rng(0)
    pivots = np.arange(n) if n <= _ALL_PAIRS else rng.choice(n, _PIVOTS, replace=False)
    steps = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    # Classical scaling, from the distances to the pivots.
    squares = steps**2 - (steps**2).mean(axis=0)
    vectors, values, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    z = (vectors[:, :2] * np.sqrt(values[:2])) @ [1, 1j]
    z /= np.abs(np.subtract(*(z[end] for end in graph.nonzero()))).mean()
    z += 0.1 * rng.normal(size=(n, 2)) @ [1, 1j]  # parts areas that have the same neighbours
    if n <= _ALL_PAIRS:  # stress majorisation evens out the lengths of the links
        weights = np.divide(1, steps**2, out=np.zeros((n, n)), where=steps > 0)
        inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / n)
        for _ in range(60):
            pull = weights * steps / (np.abs(z[:, None] - z) + np.eye(n))
            z = inverse @ (pull.sum(axis=1) * z - pull @ z)
    # The long axis is upright, with the first area in the upper left.
    points = np.column_stack([z.imag, z.real])
    return points * np.where(points[0] > points.mean(axis=0), 1, -1) * [-1, 1]


def graph_layout(edges: NDArray, n: int) -> NDArray:
    """Give (n, 2) positions. Smaller components and islands go in rows under the largest."""
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(n, n))
    _, component = csgraph.connected_components(graph, directed=False)
    points = np.zeros((n, 2))
    x = top = bottom = width = gap = 0.0
    for label in np.argsort(-np.bincount(component), kind="stable"):
        members = np.flatnonzero(component == label)
        part = _component(graph[members][:, members])
        size = np.ptp(part, axis=0)
        if not width:
            width, gap = max(size[0], np.sqrt(n)), max(1, size.max() / 25)
        if x and x + size[0] > width:
            x, top = 0, bottom - gap
        points[members] = part - [part[:, 0].min() - x, part[:, 1].max() - top]
        x, bottom = x + size[0] + gap, min(bottom, top - size[1])
    return points
