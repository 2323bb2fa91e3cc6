"""An approximate factor of a graph Laplacian plus a diagonal, at a cost linear in the map's size.

The matrix is held as the *weights* w of its edges and the *excess* e of each row's sum. Gaussian
elimination keeps that form. Removing node k, whose pivot is ``d = e[k] + sum_j w[k, j]``, gives
each later neighbour j the share ``l[k, j] = w[k, j] / d`` of its excess, and adds
``l[k, i] * l[k, j] * d`` to the edge between each two neighbours. So the matrix is ``U' D U`` with
``U = I - l``.

Here new edges that would be weak are left out. Row sums stay exact, so the factor is right for
smooth fields, and no step subtracts, so every pivot is positive.

The kernels take nodes in the order of elimination. Each has an *adjoint*, which turns the gradient
of some function with respect to the kernel's outputs into that with respect to its inputs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pmcheck.numerics.jit import kernel
from pmcheck.numerics.sparse import factorise

# A new edge is kept if its share in the exact factor is above this. On maps that leaves some eight
# edges and thirty updates to a node, and misjudges no field's variance by much more than twofold.
MIN_SHARE = 0.01
_MOST_PAIRED = 32  # of a node's edges; bounds the work where areas have very many neighbours
_TYPICAL_EXCESS = 0.01  # of a weakly informed area, beside edges of weight one


class Pattern(NamedTuple):
    """Where the factor's m edges lie, and the u updates that elimination makes to them.

    Indices are unsigned, which spares compiled code the test for negative ones. They are short,
    since on a large map the time goes in reading them.
    """

    starts: NDArray  # (n + 1,) node k's edges are starts[k]:starts[k + 1]
    ends: NDArray  # (m,) the later node of each edge
    update_starts: NDArray  # (n + 1,) likewise for node k's updates
    pairs: NDArray  # (u, 2) two edges of the node, counted from its first
    joins: NDArray  # (u,) the edge that joins their ends


class Plan(NamedTuple):
    """How to eliminate the nodes of a graph."""

    order: NDArray  # (n,) the nodes, first to last
    weights: NDArray  # (m,) the graph's own, which are zero on new edges
    pattern: Pattern


def plan_elimination(graph: sparse.csr_array, min_share: float = MIN_SHARE) -> Plan:
    """Choose the order and the new edges for a symmetric matrix of positive edge weights."""
    n = graph.shape[0]
    links = (graph > 0).astype(float)
    exact = factorise(csgraph.laplacian(links) + _TYPICAL_EXCESS * sparse.eye_array(n))
    shares = sparse.triu(abs(exact.L.T), 1, format="csr").sorted_indices()
    by_subtree = _by_subtree(shares)
    order = np.argsort(exact.perm_c)[by_subtree]
    own = sparse.triu(graph[order][:, order], 1, format="csr")
    kept = sparse.csr_array((shares[by_subtree][:, by_subtree] > min_share) + (own > 0))
    kept.sort_indices()
    starts, ends = kept.indptr.astype(np.uint32), kept.indices.astype(np.uint32)
    updates = _list_updates(kept.indptr.astype(np.int64), kept.indices.astype(np.int64))
    weights = own[np.repeat(np.arange(n), np.diff(kept.indptr)), kept.indices]
    return Plan(order, weights, Pattern(starts, ends, *updates))


def _by_subtree(shares: sparse.csr_array) -> NDArray:
    """Reorder the nodes so that neighbours lie together in memory. The factor stays the same.

    A node's parent is its first later neighbour. Any order that puts children first will do.
    """
    n = shares.shape[0]
    parents = np.full(n, n)  # node n stands above every component
    has_parent = np.diff(shares.indptr) > 0
    parents[has_parent] = shares.indices[shares.indptr[:-1][has_parent]]
    tree = sparse.csr_array((np.ones(n), (parents, np.arange(n))), shape=(n + 1, n + 1))
    return csgraph.depth_first_order(tree, n, return_predecessors=False)[:0:-1]


@kernel
def _list_updates(starts: NDArray, ends: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Find the pairs of each node's edges whose ends the pattern joins."""
    n, most = len(starts) - 1, 0
    for k in range(n):
        most += min(starts[k + 1] - starts[k], _MOST_PAIRED) ** 2 // 2
    update_starts = np.zeros(n + 1, np.uint32)
    pairs, joins = np.empty((most, 2), np.uint8), np.empty(most, np.uint32)
    edge_to = np.full(n, -1)  # from the present node, or else from an earlier one
    found = 0
    for k in range(n):
        paired = range(starts[k], min(starts[k + 1], starts[k] + _MOST_PAIRED))
        for edge in paired:
            edge_to[ends[edge]] = edge
        for first in paired:
            for joining in range(starts[ends[first]], starts[ends[first] + 1]):
                second = edge_to[ends[joining]]
                if second >= starts[k]:
                    pairs[found, 0], pairs[found, 1] = first - starts[k], second - starts[k]
                    joins[found] = joining
                    found += 1
        update_starts[k + 1] = found
    return update_starts, pairs[:found].copy(), joins[:found].copy()


@kernel
def _mirrored(step: int, starts: NDArray, k: int) -> np.uint64:
    """Count node k's rows from its last, so that a backward pass reads memory in one direction.

    The processor then fetches ahead, which on a large map is several times faster.
    """
    return np.uint64(starts[k] + starts[k + 1] - np.uint32(1) - step)


@kernel
def eliminate(
    weights: NDArray,
    excess: NDArray,
    pull: NDArray,
    starts: NDArray,
    ends: NDArray,
    update_starts: NDArray,
    pairs: NDArray,
    joins: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Give the shares l (m,), the pivots (n,), and inv(U') times the excess, the pull and ones."""
    n = len(excess)
    shares, pivots = weights.copy(), np.empty(n)  # a node's weights become its shares in place
    excess, pull, ones = excess.copy(), pull.copy(), np.ones(n)
    for k in range(n):
        own_excess, own_pull, own_ones = excess[k], pull[k], ones[k]
        pivot = own_excess
        for edge in range(starts[k], starts[k + 1]):
            pivot += shares[edge]
        pivots[k], reciprocal = pivot, 1 / pivot
        for row in range(update_starts[k], update_starts[k + 1]):
            first, second = starts[k] + pairs[row, 0], starts[k] + pairs[row, 1]
            shares[joins[row]] += shares[first] * shares[second] * reciprocal
        for edge in range(starts[k], starts[k + 1]):
            share, end = shares[edge] * reciprocal, ends[edge]
            shares[edge] = share
            excess[end] += share * own_excess
            pull[end] += share * own_pull
            ones[end] += share * own_ones
    return shares, pivots, excess, pull, ones


@kernel
def eliminate_adjoint(
    shares: NDArray,
    pivots: NDArray,
    excess: NDArray,
    pull: NDArray,
    ones: NDArray,
    d_shares: NDArray,
    d_pivots: NDArray,
    d_excess: NDArray,
    d_pull: NDArray,
    d_ones: NDArray,
    starts: NDArray,
    ends: NDArray,
    update_starts: NDArray,
    pairs: NDArray,
    joins: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """From `eliminate`'s outputs and their gradients, give those of weights, excess and pull."""
    d_edges = d_shares.copy()  # a node's gradients in its shares become those in its weights
    d_excess, d_pull, d_ones = d_excess.copy(), d_pull.copy(), d_ones.copy()
    for k in range(len(pivots) - 1, -1, -1):
        pivot, d_pivot = pivots[k], d_pivots[k]
        for step in range(update_starts[k], update_starts[k + 1]):
            row = _mirrored(step, update_starts, k)
            first, second = starts[k] + pairs[row, 0], starts[k] + pairs[row, 1]
            d_joining = d_edges[joins[row]]
            d_pivot += d_joining * shares[first] * shares[second]
            d_edges[first] += d_joining * pivot * shares[second]
            d_edges[second] += d_joining * pivot * shares[first]
        own_excess, own_pull, own_ones, reciprocal = excess[k], pull[k], ones[k], 1 / pivot
        to_excess, to_pull, to_ones = d_excess[k], d_pull[k], d_ones[k]
        for step in range(starts[k], starts[k + 1]):
            edge = _mirrored(step, starts, k)
            share, end = shares[edge], ends[edge]
            passed = d_excess[end] * own_excess + d_pull[end] * own_pull + d_ones[end] * own_ones
            d_weight = (d_edges[edge] + passed) * reciprocal
            d_edges[edge] = d_weight
            d_pivot -= d_weight * share
            to_excess += share * d_excess[end]
            to_pull += share * d_pull[end]
            to_ones += share * d_ones[end]
        for edge in range(starts[k], starts[k + 1]):
            d_edges[edge] += d_pivot
        d_excess[k], d_pull[k], d_ones[k] = to_excess + d_pivot, to_pull, to_ones
    return d_edges, d_excess, d_pull


@kernel
def substitute(shares: NDArray, right: NDArray, starts: NDArray, ends: NDArray) -> NDArray:
    """Solve ``U x = right`` for x (n,)."""
    x = np.empty(len(right))
    for k in range(len(right) - 1, -1, -1):
        total = right[k]
        for step in range(starts[k], starts[k + 1]):
            edge = _mirrored(step, starts, k)
            total += shares[edge] * x[ends[edge]]
        x[k] = total
    return x


@kernel
def substitute_adjoint(
    shares: NDArray, x: NDArray, d_x: NDArray, starts: NDArray, ends: NDArray
) -> tuple[NDArray, NDArray]:
    """From `substitute`'s solution and its gradient, give those of its two inputs."""
    d_shares, d_right = np.empty(len(shares)), d_x.copy()
    for k in range(len(x)):
        own = d_right[k]
        for edge in range(starts[k], starts[k + 1]):
            d_shares[edge] = own * x[ends[edge]]
            d_right[ends[edge]] += shares[edge] * own
    return d_shares, d_right
