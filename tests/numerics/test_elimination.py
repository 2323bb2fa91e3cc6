import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pmcheck.numerics import elimination
from tests.maps import random_map

RNG = np.random.default_rng(0)
TWO_PARTS = sparse.block_diag([random_map(60, islands=2), 3 * random_map(9)], format="csr")
COMPLETE = sparse.csr_array(1 - np.eye(300))


def factor(graph, excess, **options):
    """The dense matrix and its dense U and pivots, in the order of elimination."""
    plan = elimination.plan_elimination(graph, **options)
    shares, pivots, *_ = elimination.eliminate(plan.weights, excess, excess, *plan.pattern)
    later = sparse.csr_array((shares, plan.pattern.ends, plan.pattern.starts), graph.shape)
    matrix = csgraph.laplacian(graph.toarray())[np.ix_(plan.order, plan.order)] + np.diag(excess)
    return matrix, np.eye(len(excess)) - later.toarray(), pivots


def test_with_every_edge_kept_it_is_the_cholesky_factor():
    matrix, upper, pivots = factor(TWO_PARTS, RNG.uniform(0.01, 2, 69), min_share=0)
    np.testing.assert_allclose(
        np.sqrt(pivots)[:, None] * upper, linalg.cholesky(matrix), atol=1e-12
    )


@pytest.mark.parametrize("graph", [random_map(400), TWO_PARTS, COMPLETE])
def test_row_sums_are_exact_whatever_is_dropped(graph):
    excess = RNG.uniform(0.01, 2, graph.shape[0])
    _, upper, pivots = factor(graph, excess)
    assert not np.tril(upper, -1).any() and (pivots > 0).all()
    np.testing.assert_allclose(upper.T @ (pivots * upper.sum(axis=1)), excess, atol=1e-10)


def test_on_a_map_no_variance_is_misjudged_twofold():
    matrix, upper, pivots = factor(random_map(400), np.full(400, 0.03))
    ratios = linalg.eigvalsh(matrix, upper.T @ (pivots[:, None] * upper))
    assert ratios.min() > 1 - 1e-9 and 1.01 < ratios.max() < 2


def test_the_solves_match_dense_ones():
    excess, right = RNG.uniform(0.01, 2, 69), RNG.normal(size=69)
    plan, upper = elimination.plan_elimination(TWO_PARTS), factor(TWO_PARTS, excess)[1]
    shares, _, *carried = elimination.eliminate(plan.weights, excess, right, *plan.pattern)
    np.testing.assert_allclose(np.array(carried) @ upper, [excess, right, np.ones(69)], atol=1e-12)
    x = elimination.substitute(shares, right, *plan.pattern[:2])
    np.testing.assert_allclose(upper @ x, right, atol=1e-12)


def assert_adjoint(function, inputs, output_gradients, input_gradients):
    """Hold each input's gradient to a central difference along a random direction."""
    for k, gradient in enumerate(input_gradients):
        step, totals = 1e-6 * RNG.normal(size=len(gradient)), []
        for moved in (inputs[k] + step, inputs[k] - step):
            outputs = function(*inputs[:k], moved, *inputs[k + 1 :])
            totals.append(sum(map(np.dot, outputs, output_gradients)))
        assert (totals[0] - totals[1]) / 2 == pytest.approx(gradient @ step, rel=1e-6)


def test_the_adjoints_are_the_gradients():
    _, weights, pattern = elimination.plan_elimination(TWO_PARTS)
    inputs = [weights, RNG.uniform(0.1, 2, 69), RNG.normal(size=69)]
    outputs = elimination.eliminate(*inputs, *pattern)
    gradients = [RNG.normal(size=len(output)) for output in outputs]
    found = elimination.eliminate_adjoint(*outputs, *gradients, *pattern)
    assert_adjoint(lambda *x: elimination.eliminate(*x, *pattern), inputs, gradients, found)

    inputs, edges = [outputs[0], inputs[2]], pattern[:2]
    x = elimination.substitute(*inputs, *edges)
    found = elimination.substitute_adjoint(inputs[0], x, gradients[1], *edges)
    assert_adjoint(lambda *x: [elimination.substitute(*x, *edges)], inputs, gradients[1:2], found)
