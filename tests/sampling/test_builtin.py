"""The fit of a built-in model through the cache is the fit that PyMC would give."""

import ctypes
import dataclasses
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmcheck
from benchmarks.released_posterior import moments
from pmcheck import groups
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.models.disease import LIKELIHOODS
from pmcheck.sampling import builtin, compiled, diagnose, paths
from tests.maps import random_map

SHORT = {"draws": 20, "tune": 40, "progressbar": False}
short_fit = pytest.mark.filterwarnings("ignore:The fit may not be trustworthy")


@pytest.fixture(scope="module")
def model(scotland):
    return pmcheck.disease_model(scotland, spatial="bym2")


def density_of(model):
    return builtin.whole_density(model, builtin.centre(model))


def test_code_compiled_for_one_map_gives_pymcs_density_on_another(model):
    rng, n = np.random.default_rng(0), 150
    expected = rng.gamma(2, 5, n)
    counts, x = rng.poisson(expected), {"x": rng.normal(size=n)}
    areas = pmcheck.Areas(np.arange(n), counts, expected, random_map(n), covariates=x)
    other = pmcheck.disease_model(areas, spatial="bym2")
    density = density_of(other)
    template, scottish = density.template(), density_of(model).template()
    assert template.key is not None and template.key == scottish.key

    shapes, arguments = list(density.shapes.values()), template.arguments(density.switches)
    table = compiled.density_table(shapes, arguments)
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
    function = kind(compiled.compile_density(scottish).address)

    def ours(position):
        gradient, logp = np.empty_like(position), np.empty(1)
        status = function(
            len(position), *(x.ctypes.data for x in (position, gradient, logp, table))
        )
        return status, logp[0], gradient

    position, step = rng.normal(size=(2, 2 * n + 4)) * [[1], [1e-6]]
    parts = np.split(position, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    point = dict(zip(other.value_vars, map(np.reshape, parts, shapes), strict=True))
    status, logp, gradient = ours(position)
    theirs = other.logp().eval(point, mode=pytensor.compile.Mode("py", None))
    assert status == 0 and logp == pytest.approx(theirs, rel=1e-9)
    slope = (ours(position + step)[1] - ours(position - step)[1]) / 2
    assert gradient @ step == pytest.approx(slope, rel=1e-5)
    assert ours(np.full_like(position, np.nan))[0] > 0


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_every_likelihood_can_be_cached_for_any_map(likelihood):
    keys = set()
    for n in (30, 41):
        x, population = np.arange(3, n + 3), np.full(n, 500)
        areas = pmcheck.Areas(x, x, x + 0.5, random_map(n), population=population)
        model = pmcheck.disease_model(areas, spatial="iid", likelihood=likelihood)
        keys.add(density_of(model).template().key)
    assert len(keys) == 1 and None not in keys


@pytest.mark.parametrize(("spatial", "large"), [("bym2", False), ("bym2", True), ("leroux", False)])
def test_the_posterior_is_that_of_the_first_release(scotland, monkeypatch, spatial, large):
    if large:  # NUTS is set otherwise for a large map
        monkeypatch.setattr(paths, "_LARGE", 0)
    model = pmcheck.disease_model(scotland, spatial=spatial)
    ours = moments(pmcheck.fit(model, random_seed=1, progressbar=False))
    theirs = pd.read_csv(Path(__file__).parent / "released_posterior.csv", index_col=[0, 1])
    theirs = theirs.loc[spatial]
    assert set(ours.index) == set(theirs.index)
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["error"], theirs["error"])
    assert z.abs().max() < stats.norm.isf(1e-4 / (2 * len(z)))


@short_fit
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(model):
    rng = np.random.default_rng(1)
    first, *others = (
        pmcheck.fit(model, random_seed=rng, cores=cores, **SHORT)["posterior"]["s"].values
        for cores in (1, 3, None)
    )
    for other in others:
        np.testing.assert_array_equal(other, first)
    assert len(set(first[:, 0, 0])) == 4
    assert (pmcheck.fit(model, random_seed=2, **SHORT)["posterior"]["s"].values != first).all()


@pytest.mark.slow
@short_fit
def test_pymc_samples_the_model_too_and_lays_it_out_alike(model):
    ours = pmcheck.fit(model, random_seed=1, **SHORT)
    theirs = pmcheck.fit(model, random_seed=1, discard_tuned_samples=True, **SHORT)
    assert (ours["posterior"]["s"].values != theirs["posterior"]["s"].values).all()  # another route
    assert set(groups.names(ours)) == set(groups.names(theirs))
    for name in ("constant_data", "observed_data"):
        xr.testing.assert_equal(groups.get(ours, name), groups.get(theirs, name))
    for name in ("posterior", "sample_stats"):
        first, second = groups.get(ours, name), groups.get(theirs, name)
        assert {k: (x.sizes, x.dtype) for k, x in first.items()} == {
            k: (x.sizes, x.dtype) for k, x in second.items()
        }
        xr.testing.assert_equal(first.coords.to_dataset(), second.coords.to_dataset())

    # Both store the log density of the draw that they return.
    density, graph = density_of(model), graph_of(model)
    for idata in (ours, theirs):
        values = graph.convert({rv: idata["posterior"][rv.name].values[-1] for rv in graph.free})
        points = density.forward(values | density.switches)
        given = dict(zip(density.points.values(), points, strict=True))
        (logp,) = Program([density.total], given)(given)
        np.testing.assert_allclose(logp, idata["sample_stats"]["logp"][-1], rtol=1e-8)


@pytest.mark.skipif(find_spec("jax") is None, reason="JAX is optional")
def test_jax_can_differentiate_the_kernels():
    script = """
import jax, numpy as np, pytensor, pytensor.tensor as pt
from pymc.sampling.jax import get_jaxified_graph
from pmcheck.models.kernels import Eliminate, Substitute
from pmcheck.numerics.elimination import plan_elimination
from tests.maps import random_map
_, weights, pattern = plan_elimination(random_map(9))
x, at = pt.vector(), np.linspace(0.5, 2, 9)
shares, pivots, _, pull, _ = Eliminate()(weights, x, x**2, *pattern)
total = Substitute()(shares, pull / pivots, *pattern[:2]).sum()
function = get_jaxified_graph([x], [total])
exact = pt.grad(total, x).eval({x: at}, mode=pytensor.compile.Mode("py", None))
print(abs(jax.grad(lambda x: function(x)[0])(at) - exact).max())
"""
    root = Path(__file__).parents[2]
    assert float(subprocess.check_output([sys.executable, "-c", script], cwd=root)) < 1e-10


def test_the_screen_finds_the_elements_that_arviz_finds_worst():
    draws = np.random.default_rng(0).normal(size=(4, 200, 300))
    draws[0, :, 17] += 1
    draws[1, :, 99] *= 4
    draws[:, :, 250] = np.repeat(draws[:, :10, 250], 20, axis=1)
    for without in ([], [17, 250], [17]):
        whole = xr.DataArray(np.delete(draws, without, 2), dims=("chain", "draw", "k"), name="x")
        few = diagnose.suspects(whole).to_dataset(name="x")
        assert few["x"].shape[-1] <= 24
        assert az.rhat(few)["x"].max() == az.rhat(whole.to_dataset())["x"].max()
    assert az.ess(few)["x"].min() == az.ess(whole.to_dataset())["x"].min()


def test_a_model_with_a_start_of_its_own_goes_to_pymc(scotland):
    model = pmcheck.disease_model(dataclasses.replace(scotland, covariates=None), spatial="none")
    assert builtin.is_plain(model)
    model.set_initval(model["alpha"], 3.0)
    assert not builtin.is_plain(model)
