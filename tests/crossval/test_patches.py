import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pmcheck
from pmcheck import groups
from pmcheck.crossval.bridge import pooled
from pmcheck.crossval.fit import read_fit
from pmcheck.crossval.neighbours import buffers
from pmcheck.crossval.patches import line
from pmcheck.crossval.patches.patch import plan_patches
from pmcheck.crossval.patches.patches import approximate, mismatch
from pmcheck.latent.gaussian import field
from tests.crossval.sets import COUNTS, FAMILIES, PATH, SIZE, Counts, normal_answer
from tests.draws import as_idata, assert_within_error, iis
from tests.latent.structures import EYE, GROUP, SHARED, STRUCTURES, Exact, N, W

CHAIN = np.eye(N, k=1) + np.eye(N, k=-1)


def assert_normal_answers(group, exact, predicted, left_out):
    answers = [normal_answer(exact, *pair) for pair in zip(predicted, left_out, strict=True)]
    pvalues, elpd = np.transpose(answers)
    assert_within_error(group, pvalues, least=0.5)
    # A mean of terms that vary by less than their own size has a relative error below this.
    assert (np.abs(group["elpd"] - elpd) < 4 / np.sqrt(group["ess"]))[group["reliable"]].all()


@pytest.mark.parametrize(
    ("name", "graph", "order"),
    [("sparse CAR", W, 1), ("BYM2", W, 1), ("summed walk", CHAIN, 2)],
)
def test_a_buffer_equals_the_closed_form(name, graph, order):
    exact = Exact(STRUCTURES[name])
    group = iis(as_idata(exact.draws), exact.model, buffer=order)
    assert group.attrs["buffer"] == order
    assert_normal_answers(group, exact, EYE > 0, np.linalg.matrix_power(EYE + graph, order) > 0)


def test_plain_weights_leave_the_buffer_out_too():
    exact = Exact(STRUCTURES["AR"], draws=4000)
    options = {"model": exact.model, "methods": "nis", "buffer": 1, "progressbar": False}
    with pytest.warns(pmcheck.PmcheckWarning, match=r"\(idata, model=model, buffer=1\)"):
        group = pmcheck.compute_pvalues(as_idata(exact.draws), **options)["pvalues_nis"]
    answers = [
        normal_answer(exact, *pair)[0] for pair in zip(EYE > 0, EYE + CHAIN > 0, strict=True)
    ]
    assert_within_error(group, answers, least=0.1)


def test_a_buffer_takes_all_that_share_an_effect_and_goes_round_groups():
    exact = Exact(SHARED["indexed BYM, crossed"])
    idata, near = as_idata(exact.draws), (EYE + W)[:, GROUP] > 0
    group = iis(idata, exact.model, buffer=1, groups=GROUP)
    assert_normal_answers(group, exact, EYE[:, GROUP] > 0, near)
    fit = read_fit(idata, exact.model, None)
    np.testing.assert_array_equal(buffers(fit, 1).toarray(), near[GROUP])


def test_a_group_is_integrated_with_all_its_effects():
    exact = Exact(SHARED["nested"])
    group = iis(as_idata(exact.draws), exact.model, groups=GROUP)
    assert "patch of v, u" in group.attrs["integrated"] and group["reliable"].all()
    assert_normal_answers(group, exact, EYE[:, GROUP] > 0, EYE[:, GROUP] > 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_equal_brute_force(family):
    truth, near = Counts(family), np.eye(SIZE) + PATH > 0
    cases = {
        "followed": ({}, [([k], [k]) for k in range(SIZE)]),
        "buffer": ({"buffer": 1}, [([k], np.flatnonzero(near[k])) for k in range(SIZE)]),
        "pairs": ({"groups": np.arange(SIZE) // 2}, [([k, k + 1],) * 2 for k in (0, 2, 4)]),
    }
    for options, sets in cases.values():
        group = iis(truth.idata, truth.model, **options)
        assert "neighbours follow" in group.attrs["integrated"]
        assert_within_error(group, *np.transpose([truth.pvalue(*each) for each in sets]), least=0.6)


@pytest.mark.parametrize("name", ["ICAR and intercept", "BYM", "potential", "CAR", "scanned AR"])
@pytest.mark.usefixtures("any_draws")
def test_neighbours_are_read_from_the_precision(name):
    exact = Exact(STRUCTURES[name], draws=24)
    found = buffers(read_fit(as_idata(exact.draws), exact.model, None), 1)
    np.testing.assert_array_equal(found.toarray(), EYE + (CHAIN if "scanned" in name else W) > 0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("zero sum", {"buffer": 1}, "the effects are independent.*groups="),
        ("GP", {"buffer": 1}, "Gaussian process"),
        ("CAR", {"buffer": 9}, "leaves no data"),
        ("CAR", {"buffer": 1.5}, "whole number"),
        ("CAR", {"buffer": 1, "integration": "monte_carlo"}, "published procedure"),
    ],
)
@pytest.mark.usefixtures("any_draws")
def test_buffers_that_make_no_sense_are_refused(name, options, message):
    exact = Exact(STRUCTURES[name], draws=40)
    with pytest.raises(pmcheck.PmcheckError, match=message):
        iis(as_idata(exact.draws), exact.model, **options)


def test_buffered_results_are_kept_apart(stored):
    before = groups.names(stored)
    for call in (pmcheck.compute_pvalues, pmcheck.refit_pvalues):
        with pytest.raises(pmcheck.PmcheckError, match="already holds p-values with buffer=0"):
            call(stored, buffer=1)
    assert groups.names(stored) == before


def test_moves_that_the_model_does_not_bear_out_are_caught():
    exact = Exact(STRUCTURES["BYM2"], draws=200)
    fit = read_fit(as_idata(exact.draws), exact.model, None)
    approximation = approximate(fit.search(None).conditional)
    plan = plan_patches(approximation, np.array([2]), np.array([2, 5]))
    assert len(plan) == 3 and max(mismatch(approximation, patch) for patch in plan) < 1e-8
    plan[0].slopes[-1] += 0.05
    assert mismatch(approximation, plan[0]) > 1e-3


def test_a_field_too_large_for_patches_still_gets_right_answers(monkeypatch):
    monkeypatch.setattr(field, "LARGEST", 5)
    exact = Exact(STRUCTURES["CAR"])
    group = iis(as_idata(exact.draws), exact.model)
    assert "follow" not in group.attrs["integrated"]
    assert_within_error(group, [exact.pvalue(out) for out in EYE > 0])
    with pytest.raises(pmcheck.PmcheckError, match="of up to 5 values"):
        iis(as_idata(exact.draws), exact.model, buffer=1)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.usefixtures("any_draws")
def test_the_line_equals_adaptive_quadrature(family):
    with pm.Model() as model:
        FAMILIES[family][0](pm.Normal("s", shape=SIZE))
    rng, law = np.random.default_rng(5), FAMILIES[family][1]
    target = read_fit(as_idata({"s": np.zeros((4, SIZE))}), model, None).joint.target
    s, slope = rng.normal(-0.5, 0.8, (40, SIZE)), np.array([0.3, 0.5, 0.8, 1, 0.6, -0.1])
    given = target.family.parameters(target.inputs_at({next(iter(target.reference)): s}))
    sd, score = rng.uniform(0.05, 1.2, 40), rng.normal(size=40)

    def moving(rows):
        own = {name: x.T[rows] for name, x in given.items()}
        return line.Moving(target.family, COUNTS[rows].astype(float), own, slope[rows])

    others, rough = [0, 1, 2, 4, 5], line.Line(score, sd**-2, 0.8 * sd, 0 * sd, 0.7 * sd)
    with np.errstate(all="ignore"):
        found = line.integrate_line(rough, moving(others), moving([3]), rng)
    t = np.linspace(-12, 12, 1201)[:, None] * sd
    counts = law(s + slope * t[..., None])
    masses = counts.pmf(COUNTS)
    weight = np.exp(score * t - t**2 / sd**2 / 2) * masses[..., others].prod(axis=-1)
    parts = [counts.cdf(COUNTS - 1)[..., 3], masses[..., 3], counts.sf(COUNTS)[..., 3]]
    mass = integrate.simpson(weight, x=t, axis=0)
    tails = [integrate.simpson(weight * part, x=t, axis=0) / mass for part in parts]
    np.testing.assert_allclose(np.exp(found.log_mass), mass, rtol=10 * line.RELATIVE_ERROR)
    np.testing.assert_allclose(np.exp(found.tails), tails, rtol=10 * line.RELATIVE_ERROR)
    assert np.abs(np.exp(found.tails) / tails - 1).mean() < line.RELATIVE_ERROR


def test_the_bridge_finds_a_far_tail_and_knows_its_error():
    """A normal mean has the posterior N(0, 1) without y, and y is seen with unit noise."""
    y, rng, z = 7.0, np.random.default_rng(0), []
    exact = stats.norm(0, 2**0.5)
    for _ in range(100):
        mean = np.concatenate([rng.normal(0, 1, 2000), rng.normal(y / 2, 0.5**0.5, 1000)])
        density = stats.norm.logpdf(y, mean)
        arrays = dict.fromkeys(["density", "joint", "divisor"], density)
        arrays |= {"less": special.log_ndtr(y - mean), "greater": special.log_ndtr(mean - y)}
        found = pooled(arrays, 2000, (4, 2), False)
        assert found["reliable"] and abs(found["elpd"] - exact.logpdf(y)) < 1
        z.append((found["pvalue"] - exact.sf(y)) / found["mcse"])
    assert abs(np.mean(z)) < 0.4 and 0.72 < np.std(z) < 1.28  # four standard errors
