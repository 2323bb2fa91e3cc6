"""The paper's algorithm after its one fit, which is drawn exactly here."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pmcheck.inverse import centre, irmcmc
from pmcheck.inverse.chains import Chains
from pmcheck.inverse.problem import Problem
from tests.inverse.problems import Bimodal, Linear, Poisson


def read(example):
    problem = Problem(example.model, "x", getattr(example, "prior", pm.HalfFlat.dist()), None)
    return problem, next(iter(problem.graph.values.values()))


def column(found, name):
    return np.array([np.squeeze(result[name]) for result in found.values()])


def test_weights_are_equation_8():
    example = Poisson()
    (problem, value), (theta, x) = read(example), example.without(3, 50, np.random.default_rng(0))
    ours = irmcmc.log_weights(problem, problem.likelihood.hold({value: theta}), x, 3)
    theirs = (example.y - example.y[3]) * np.log(x) + theta[:, None] * (example.x - example.x[3])
    np.testing.assert_allclose(np.ptp(ours - theirs.T, axis=1), 0, atol=1e-10)


def test_poisson_is_within_its_stated_error():
    example, errors, raw = Poisson(), [], []
    problem, value = read(example)
    for seed in range(20):
        theta, x = example.without(7, 5000, np.random.default_rng(seed))
        found = irmcmc.estimate(problem, {value: theta}, x, 4, 7, 50, 100, 0.95, seed)
        raw.append(column(found, "pvalue") - example.pvalue)
        z = raw[-1] / column(found, "mcse")
        errors += list(z[column(found, "reason") == ""])
    assert len(errors) > 150
    np.testing.assert_array_less(np.abs(np.mean(raw, axis=0)), 4 * stats.sem(raw))
    assert abs(np.mean(errors)) < 4 / len(errors) ** 0.5
    assert np.std(errors) == pytest.approx(1, abs=4 / (2 * len(errors)) ** 0.5)


def test_both_modes_have_the_weights_of_a_dense_grid():
    example, rng = Bimodal(), np.random.default_rng(0)
    (problem, value), mass = read(example), example.joint(2)
    rows, columns = np.unravel_index(rng.choice(mass.size, 5000, p=mass.ravel()), mass.shape)
    draws, x = {value: example.optima[rows]}, example.grid[columns, None]
    found = irmcmc.estimate(problem, draws, x, 4, 2, 50, 100, 0.95, 1)
    for case in (2, 9):
        shares = (found[case]["samples"].reshape(50, 100) > 0).mean(axis=1)
        assert abs(shares.mean() - example.above(case, 0)) < 4 * stats.sem(shares) < 0.1


def test_chains_sample_three_components():
    example = Linear(3)
    problem, value = read(example)
    held = problem.likelihood.hold({value: np.zeros(1)})
    density = problem.conditional(held, np.zeros(200, int), np.array([0]))
    chains = Chains(density, np.zeros((1, 200, 3)), np.random.default_rng(0))
    chains.warm_up()
    x = problem.prior(chains.run(100).reshape(-1, 3))[0].reshape(200, 100, 3)
    covariance = np.linalg.inv(example.a.T @ example.a + np.linalg.inv(example.covariance))
    z = (x - covariance @ example.a.T @ example.y[0]) / np.diag(covariance) ** 0.5
    for moments, expected in [(z.mean(axis=1), 0), ((z**2).mean(axis=1), 1)]:
        np.testing.assert_array_less(np.abs(moments.mean(0) - expected), 4 * stats.sem(moments))


def test_distances_are_equations_17_and_18():
    example = Linear()
    table = np.hstack([example.x, example.y])
    gaps = (table[:, None] - table) / table.std(axis=0, ddof=1)
    problem = read(example)[0]
    np.testing.assert_allclose(centre.d1(problem), np.abs(gaps).sum(axis=(1, 2)))
    np.testing.assert_allclose(centre.d2(problem), np.sqrt((gaps**2).sum(axis=(1, 2))))


def test_each_rule_chooses_its_minimum():
    example, rng = Poisson(), np.random.default_rng(0)
    problem, value = read(example)
    x, y, draws = example.x, example.y, {value: np.array([2.0, 4.0])}
    gaps = np.abs(y * np.log(x[:, None] / x) - 3 * (x[:, None] - x))  # equation 13
    distances = {"d1": centre.d1(problem), "d2": centre.d2(problem), "kl": (gaps + gaps.T).sum(0)}
    np.testing.assert_allclose(centre.kl(problem, draws), distances["kl"])
    for rule, distance in distances.items():
        assert centre.choose(problem, rule, draws, rng) == distance.argmin()
    assert {centre.choose(problem, "random", None, rng) for _ in range(200)} == set(range(10))
