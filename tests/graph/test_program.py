import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pmcheck.graph.program import Program

INDEX = np.array([2, 0, 0, 1])
GRAPHS = [
    lambda m, v: (m[INDEX, ::-1] * v).sum(0),
    lambda m, v: m[INDEX[:3], INDEX[1:]] + pt.softplus(v) - pt.log1mexp(-abs(v)),
    lambda m, v: pt.zeros(3)[INDEX].inc(v[INDEX]),
    lambda m, v: m.T[1:, [0, 2]].set(v[:2]),
    lambda m, v: v[pt.argmax(m, axis=0)] + m.ravel()[pt.argmax(v)],
    lambda m, v: pt.concatenate([m, v[None]], axis=-2).cumprod(axis=1).reshape((2, -1)),
    lambda m, v: m @ v + v @ np.arange(9.0).reshape(3, 3) + pt.diag(m) + pt.diag(v).prod(1),
    lambda m, v: pt.linalg.solve(m @ m.T, v) + pt.linalg.solve_triangular(np.tri(3), v, lower=True),
    lambda m, v: pt.special.softmax(m, axis=-1).max(axis=0) + pt.logsumexp(v) + pt.sort(v),
    lambda m, v: pt.switch(v > 0, pt.gammaln(abs(v)), pt.erfc(v)) + ((v > 0) + (m > 0)) / 2,
    lambda m, v: pt.grad((pt.repeat(v, 2)[1:] ** 3).sum() + pt.outer(v, v).mean() * m.shape[0], v),
    lambda m, v: pt.broadcast_to(v[0], (2, 3)) * pt.clip(m, -0.5, abs(v[1]))[:2],
]


@pytest.mark.parametrize("build", GRAPHS)
@pytest.mark.parametrize("rows", [(4, 4), (1, 4), (4, 1)])
def test_the_interpreter_agrees_with_pytensor(build, rows):
    m, v = pt.matrix(), pt.vector()
    rng, output = np.random.default_rng(1), build(m, v)
    draws = {m: rng.normal(size=(rows[0], 3, 3)), v: rng.normal(size=(rows[1], 3))}
    function = pytensor.function(
        [m, v], output, mode=pytensor.compile.Mode("py", None), on_unused_input="ignore"
    )
    expected = np.array([function(draws[m][k % rows[0]], draws[v][k % rows[1]]) for k in range(4)])
    np.testing.assert_allclose(
        np.broadcast_to(Program([output], draws)(draws)[0], expected.shape), expected, rtol=1e-7
    )


def test_categories_are_drawn_with_their_probabilities():
    p = pt.matrix()
    given, rows = {p: np.array([[[0.1, 0.0, 0.9], [0.5, 0.3, 0.2]]])}, 10_000
    (drawn,) = Program([pt.random.categorical(p)], given)(given, np.random.default_rng(0), rows)
    shares = (drawn[..., None] == np.arange(3)).mean(axis=0)
    np.testing.assert_allclose(shares, given[p][0], rtol=0, atol=4 * 0.5 / rows**0.5)
