"""The interpreter against PyTensor, on graphs built at random."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pmcheck.graph import ops
from pmcheck.graph.program import Program

ORDER = np.array([2, 0, 0])
# Each takes two 3 x 3 matrices and a whole number from 0 to 2, and gives a 3 x 3 matrix.
STEPS = [
    lambda a, b, k: a * b - a / (1 + b**2),
    lambda a, b, k: pt.clip(a, b, 0.2),
    lambda a, b, k: pt.switch(a > b, pt.softplus(a), pt.log1mexp(-abs(b) - 0.01)),
    lambda a, b, k: a[ORDER] + b[:, ORDER[::-1]],
    lambda a, b, k: a[k] + b[:, k, None],
    lambda a, b, k: a[:k].sum(axis=0) + b,
    lambda a, b, k: a + b[0][k:].sum() + b[1][:k].prod(),
    lambda a, b, k: pt.concatenate([pt.full((k, 3), a[0, 0]), b[k:]]),
    lambda a, b, k: a + b[b > 0].sum() / (1 + b[b > 0].shape[0]),
    lambda a, b, k: a[ORDER].inc(b),
    lambda a, b, k: a[k].set(b[0]),
    lambda a, b, k: a[1:, :2].inc(b[0, 0]),
    lambda a, b, k: pt.tanh(a @ b.T) + (a @ b[0])[:, None],
    lambda a, b, k: a.cumsum(axis=-1) - pt.tanh(b).cumprod(axis=0),
    lambda a, b, k: a.reshape((-1,))[::-1].reshape((3, 3)) + b.max(axis=1, keepdims=True),
    lambda a, b, k: pt.sort(a, axis=0) + b[0][pt.argmax(b, axis=0)],
    lambda a, b, k: (a > 0) + (b > 0) + pt.floor(a).astype("int64") // 2 % 3 + 0.5,
    lambda a, b, k: pt.maximum(a, b) + pt.round(b) + pt.sign(a) + (a > 0).sum(axis=0),
    lambda a, b, k: pytensor.ifelse(a.sum() > k, a, 2 * b),
    lambda a, b, k: pt.special.softmax(a, axis=0) + pt.logsumexp(b, axis=1),
    lambda a, b, k: pt.linalg.solve(a @ a.T + np.eye(3), b),
    lambda a, b, k: pt.roll(a, k, axis=1) + pt.diag(pt.diag(b)),
    lambda a, b, k: pt.repeat(a, 2, axis=0)[1:4] + pt.stack([b[0], a[1], b[2]], axis=1),
    lambda a, b, k: a + pt.arange(k + 1).sum() * pt.zeros_like(b).shape[0],
]


def compare(output, inputs, draws):
    mode = pytensor.compile.Mode("py", None)
    function = pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")
    rows = max(map(len, draws.values()))
    expected = np.array(
        [function(*(draws[x][row % len(draws[x])] for x in inputs)) for row in range(rows)]
    )
    got = Program([output], draws)(draws)[0]
    np.testing.assert_allclose(np.broadcast_to(got, expected.shape), expected, 1e-7, 1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_graph_has_pytensors_values(seed):
    rng = np.random.default_rng(seed)
    a, b, k = pt.matrix(), pt.matrix(), pt.lscalar()
    made = [a, b]
    for step in [seed % len(STEPS), *rng.integers(len(STEPS), size=2)]:
        made.append(STEPS[step](made[-1], made[rng.integers(len(made))], k))
    rows = rng.permutation([6, 6, rng.choice([1, 6])])
    draws = {a: rng.normal(size=(rows[0], 3, 3)), b: rng.normal(size=(rows[1], 3, 3))}
    compare(made[-1], [a, b, k], draws | {k: rng.integers(3, size=rows[2])})


def test_a_wrong_rule_is_noticed_and_pytensor_takes_over(monkeypatch):
    monkeypatch.setitem(ops._SCALARS, "Softplus", np.abs)
    x = pt.vector()
    compare(pt.softplus(x).sum(), [x], {x: np.random.default_rng(0).normal(size=(5, 3))})
