import numpy as np
import pytest
from scipy.sparse import csgraph, eye_array

from pmcheck.numerics import sparse
from tests.maps import random_map


@pytest.mark.parametrize("leroux", [False, True])
def test_large_map_log_determinant_and_bounds(leroux):
    matrix = random_map(1500, seed=1, islands=3)
    if leroux:
        matrix = eye_array(1500) - csgraph.laplacian(matrix)
    exact = np.linalg.eigvalsh(matrix.toarray())
    nodes, weights = sparse.spectrum(matrix)
    assert len(nodes) < 70
    np.testing.assert_allclose(nodes[[0, -1]], exact[[0, -1]], rtol=1e-10)
    shares = np.r_[np.linspace(0.001, 0.999, 41), 1e-6, 1 - 1e-6]
    for phi in 1 / exact[0] + shares * (1 / exact[-1] - 1 / exact[0]):
        assert weights @ np.log1p(-phi * nodes) == pytest.approx(
            np.log1p(-phi * exact).sum(), abs=1e-5
        )


def test_correlate_gives_the_inverse_of_the_precision():
    precision = eye_array(30) - 0.12 * random_map(30, seed=2)
    root = np.array([sparse.correlate(precision, row) for row in np.eye(30)]).T
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision.toarray()), atol=1e-12)


def test_typical_variance(monkeypatch):
    laplacian = csgraph.laplacian(random_map(1200, seed=3))
    logs = np.log(np.diag(np.linalg.inv(laplacian.toarray() + 1 / 1200)) - 1 / 1200)
    assert np.log(sparse.typical_variance(laplacian)) == pytest.approx(logs.mean())
    monkeypatch.setattr(sparse, "EXACT_SCALING_LIMIT", 1000)
    error = logs.std() / np.sqrt(1000)
    assert np.log(sparse.typical_variance(laplacian)) == pytest.approx(logs.mean(), abs=4 * error)
