import arviz as az
import numpy as np
import pytest
from scipy import signal, stats

from pmcheck.numerics import tiles, weights
from pmcheck.numerics.jit import slices


def arviz_psis(log_weights):
    if az.__version__.startswith("0."):
        return az.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)


def test_smoothing_is_arviz_smoothing():
    # The generations round the tail length differently; 3 * sqrt(2500) needs no rounding.
    raw = np.random.default_rng(0).normal(size=(12, 2500)) * np.geomspace(0.05, 4, 12)[:, None]
    for got, expected in zip(weights.normalise(raw), arviz_psis(raw), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-9)


def test_unsmoothed_weights_are_only_normalised():
    raw = np.random.default_rng(0).normal(size=(2, 500))
    got, k = weights.normalise(raw, smooth=False)
    np.testing.assert_allclose(np.exp(got), np.exp(raw) / np.exp(raw).sum(axis=1, keepdims=True))
    np.testing.assert_array_equal(k, weights.normalise(raw)[1])


@pytest.mark.parametrize(
    ("raw", "k"),
    [
        (np.zeros(400), 0),
        (np.tile([0.0, 1.0], 200), 0),
        (np.r_[np.zeros(399), 2000.0], np.inf),
        (np.arange(10.0), np.inf),
        (np.zeros(1), np.inf),
    ],
)
def test_degenerate_weights(raw, k):
    got, shape = weights.normalise(raw[None])
    assert shape[0] == k
    assert np.exp(got).sum() == pytest.approx(1)


def chains(rng, rho, shape):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 100:]


@pytest.mark.parametrize("rho", [-0.3, 0, 0.5, 0.9])
def test_efficiency_is_arviz_ess(rho):
    draws = chains(np.random.default_rng(1), rho, (5, 4, 1000))
    expected = [float(az.ess(row, method="mean")) for row in draws]
    np.testing.assert_allclose(
        weights.efficiency(draws.reshape(5, -1), 4) * 4000, expected, rtol=1e-6
    )


def test_error_matches_the_spread_of_correlated_chains():
    # theta ~ N(0, 1) reweighted to N(0.5, 1); y | theta ~ N(theta, 1), observed at 2
    runs = 400
    theta = chains(np.random.default_rng(2), 0.7, (runs, 2, 1000)).reshape(runs, -1)
    family = stats.norm(theta)
    terms = weights.Tails(family.logcdf(2), family.logpdf(2), family.logsf(2))
    result = weights.estimate(terms, weights.normalise(0.5 * theta)[0], 2, has_mass=False)
    spread = result["pvalue"].std()
    assert result["pvalue"].mean() == pytest.approx(
        stats.norm.sf(2, 0.5, 2**0.5), abs=4 * spread / runs**0.5
    )
    assert result["mcse"].mean() == pytest.approx(spread, rel=4 / np.sqrt(2 * runs))


@pytest.mark.parametrize("z", [-60, 60])
def test_extreme_units_keep_a_finite_residual(z):
    terms = weights.Tails(
        *(np.full((1, 50), f(z)) for f in (stats.norm.logcdf, stats.norm.logpdf, stats.norm.logsf))
    )
    result = weights.estimate(terms, np.full((1, 50), -np.log(50)), 1, has_mass=False)
    assert result["residual"][0] == pytest.approx(z)
    assert 0 < result["pvalue"][0] < 1 and np.isfinite(result["mcse"][0])


@pytest.mark.parametrize("memory", [0, 10**9])
def test_tiles_transpose(monkeypatch, memory):
    monkeypatch.setattr(tiles, "MEMORY_BYTES", memory)
    a, b = np.random.default_rng(0).normal(size=(2, 23, 11))
    blocks = slices(11, 4)
    store = tiles.Tiles(23, blocks)
    for rows in slices(23, 11):
        store.write(rows, {"a": a[rows], "b": b[rows], "same": a[:1]})
    for index, block in enumerate(blocks):
        got = store.read(index)
        for name, expected in {"a": a, "b": b, "same": a[:1]}.items():
            np.testing.assert_array_equal(got[name], expected[:, block].T)
    store.close()
