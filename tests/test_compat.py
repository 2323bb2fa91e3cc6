"""Each private or undocumented thing that pmcheck uses. A failure here is a change upstream."""

import ctypes
import re

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

from pmcheck.compat import for_arviz, for_numba, for_nutpie, for_pymc, for_pytensor
from pmcheck.graph.ops import perform
from pmcheck.graph.traverse import upstream

PYTHON = pytensor.compile.Mode("py", None)


def changed(what):
    return f"{what} has changed in this version. Mend its function in pmcheck/compat."


def node_of(output, name):
    return next(
        v.owner for v in upstream([output]) if v.owner and name in type(v.owner.op).__name__
    )


def test_default_transforms():
    message = changed("PyMC's table of default transforms")
    assert for_pymc.default_transform(pm.HalfNormal.dist()).name == "log", message
    assert for_pymc.default_transform(pm.Normal.dist()) is None, message
    assert for_pymc.is_zero_sum(for_pymc.default_transform(pm.ZeroSumNormal.dist(shape=3))), message


def test_distributions_are_recognised_and_named():
    dist, message = pm.Poisson.dist(2.0), changed("PyMC's marking of distributions")
    assert for_pymc.is_distribution(dist) and not for_pymc.is_distribution(pt.scalar() + 1), message
    assert for_pymc.distribution_name(dist) == "Poisson", message


def test_a_partly_observed_variable_keeps_its_whole_distribution():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.MvNormal("y", np.zeros(2), np.eye(2), observed=[[1, np.nan], [0, 1]])
    whole = for_pymc.whole_distribution(model["y_observed"])
    assert whole.ndim == 2, changed("PyMC's PartialObservedRV")


def test_zero_inflation_is_a_mixture_with_a_point_mass():
    parts = for_pymc.point_mass_mixture(pm.ZeroInflatedPoisson.dist(0.7, 2.0))
    message = changed("The layout of PyMC's mixtures")
    assert parts is not None, message
    assert parts[0].eval(mode=PYTHON)[1] == 0.7 and parts[1].eval(mode=PYTHON) == 0, message
    assert for_pymc.distribution_name(parts[2]) == "Poisson", message


def test_a_censored_distribution_holds_its_base_and_bounds():
    parts = for_pymc.censored_parts(pm.Censored.dist(pm.Poisson.dist(2.0), 3, None))
    message = changed("The layout of PyMC's CensoredRV")
    assert parts is not None, message
    assert for_pymc.distribution_name(parts[0]) == "Poisson", message
    assert [bound.eval(mode=PYTHON) for bound in parts[1:]] == [3, np.inf], message


def test_a_truncated_distribution_names_its_base():
    op = pm.Truncated.dist(pm.Gamma.dist(2, 1), 1, 3).owner.op
    assert type(for_pymc.truncated_base(op)).__name__ == "GammaRV", changed("PyMC's TruncatedRV")


def test_tails_of_stock_and_custom_distributions():
    custom = pm.CustomDist.dist(0.0, logcdf=lambda y, mu: -pt.softplus(mu - y))
    for dist in (pm.Logistic.dist(), custom):
        tails = [f(dist, pt.constant(1.0)) for f in (for_pymc.log_cdf, for_pymc.log_survival)]
        np.testing.assert_allclose(
            [tail.eval(mode=PYTHON) for tail in tails],
            [stats.logistic.logcdf(1), stats.logistic.logsf(1)],
            rtol=1e-6,
            err_msg=changed("PyMC's dispatch of logcdf"),
        )


def test_densities_in_terms_of_values():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        x = pm.Normal("x", 0, scale)
    values = {scale: pt.constant(2.0, dtype=float), x: pt.constant(1.0, dtype=float)}
    plain, message = dict.fromkeys(values), changed("PyMC's substitution of values")
    density = for_pymc.log_densities([scale, x], values, plain)[1]
    assert density.eval(mode=PYTHON) == pytest.approx(stats.norm.logpdf(1, 0, 2)), message
    assert for_pymc.in_terms_of_values([scale + x], values, plain)[0].eval(mode=PYTHON) == 3, (
        message
    )
    starts = for_pymc.jittered_start(model)
    assert len(starts) == 2 and starts[0].eval(mode=PYTHON) > 0, changed("PyMC's initial points")


def test_new_distributions_can_register_a_density_and_a_start():
    class Marker:
        pass

    for register in (for_pymc.register_logp, for_pymc.register_support_point):
        assert register(Marker)(len) is len, changed("PyMC's dispatch of logp and support_point")


def test_a_blockwise_node_gives_its_core():
    node = node_of(pt.linalg.det(pt.tensor3()), "Blockwise")
    (det,) = perform(for_pytensor.core_node(node), [2 * np.eye(2)])
    assert det == pytest.approx(4), changed("PyTensor's Blockwise")


def test_writes_can_be_turned_into_reads():
    x = pt.vector()
    for written, picked in [(x[[2, 0]].inc(1), [2, 0]), (x[1:].set(1), [1, 2])]:
        reader = for_pytensor.reading_node(written.owner)
        indices = [index.eval(mode=PYTHON) for index in reader.inputs[1:]]
        read = perform(reader, [np.arange(3.0), *indices])[0]
        assert read.tolist() == picked, changed("PyTensor's indexing ops")


def test_a_join_gives_its_axis():
    node = pt.concatenate([pt.ones((1, 2)), pt.ones((1, 3))], axis=1).owner
    axis, parts = for_pytensor.join_parts(node.op, [x.eval(mode=PYTHON)[None] for x in node.inputs])
    assert axis[0] == 1 and len(parts) == 2, changed("PyTensor's Join")


def test_a_scan_gives_its_lags():
    walk = pytensor.scan(
        lambda last: last + 1, outputs_info=[pt.zeros(())], n_steps=3, return_updates=False
    )
    assert for_pytensor.scan_taps(node_of(walk, "Scan").op) == ([(-1,)], 0), changed(
        "PyTensor's Scan"
    )


def test_a_model_lists_its_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", [1.0]), observed=[2.0])
    found = {k: {n: x.item() for n, x in v.items()} for k, v in for_pymc.model_data(model).items()}
    expected = {"constant_data": {"x": 1}, "observed_data": {"y": 2}}
    assert found == expected, changed("PyMC's gathering of data for ArviZ")


def test_an_op_with_an_inner_graph_of_its_own_making_is_recognised():
    x, message = pt.vector(shape=(3,)), changed("PyTensor's SymbolicOp")
    assert not for_pytensor.builds_own_graph(pytensor.compile.builders.OpFromGraph([x], [x + 1])), (
        message
    )
    op = pt.logsumexp(x).owner.op
    assert for_pytensor.builds_own_graph(op) == hasattr(op, "fgraph"), message


def test_a_numba_function_can_be_taken_out_of_pytensor():
    x = pt.vector()
    function = pytensor.function([x], [2 * x], mode="NUMBA")
    inner = for_pytensor.jitted(function)
    assert inner is not function.vm.jit_fn, changed("PyTensor's wrapper for its cache")
    (doubled,) = numba.njit(lambda x: inner(x))(np.ones(1))
    assert doubled == 2, changed("PyTensor's Numba linker")


def test_compiled_code_can_be_stored_and_loaded():
    message = changed("Numba's compiled functions")
    with for_numba.unique_symbols():
        first, code = for_numba.compile_callback(lambda x: x + 1, numba.int64(numba.int64))
    assert re.search(r"v\d{20}", first.owner.fndesc.mangled_name), message
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
    for callback in (first, for_numba.load_callback(code)):
        assert kind(callback.address)(4) == 5, message
    assert len(for_numba.processor()) == 3, message


def test_nutpie_runs_on_c_functions_and_hands_over_each_draw():
    def density(size, x, gradient, logp, table):
        logp[0], gradient[0] = -((x[0] - table[0]) ** 2) / 2, table[0] - x[0]
        return 0

    def recorder(size, stored, x, out, seen):
        seen[0] += 1
        seen[int(seen[0])] = out[0] = x[0]
        return 0

    size, doubles = numba.uint64, numba.types.CPointer(numba.float64)
    signatures = {density: [size, *[doubles] * 4], recorder: [size, size, *[doubles] * 3]}
    callbacks = [for_numba.compile_callback(f, numba.int64(*x))[0] for f, x in signatures.items()]
    mean, seen = np.array([7.0]), np.zeros(200)
    options = {"draws": 30, "tune": 40, "seed": 1, "maxdepth": 6} | for_nutpie.exact_normal_option()
    running = for_nutpie.start_chain(
        1, (callbacks[0], mean), (callbacks[1], seen), lambda _: np.zeros(1), **options
    )
    statistics, message = for_nutpie.chain_statistics(running.wait()), changed("nutpie's interface")
    assert seen[0] == 70 and statistics["tuning"].sum() == 40, message
    np.testing.assert_allclose(statistics["logp"], -((seen[1:71] - 7) ** 2) / 2, err_msg=message)


def test_arviz_prints_our_elpd():
    pointwise = xr.DataArray([-1.0, -2.5], dims="unit")
    data = for_arviz.elpd_data(pointwise, xr.zeros_like(pointwise), 0.5, 4000, 0.7)
    assert "-3.50" in str(data), changed("ArviZ's ELPDData")


def test_arviz_draws_on_our_axes():
    from matplotlib.figure import Figure

    first, second = Figure().subplots(2)
    for_arviz.draw_khat(np.array([0.1, 0.8]), 4000, 0.7, first, "C0", 10)
    for_arviz.draw_ecdf(np.linspace(0.05, 0.95, 10), 0.95, second, "C0", {"alpha": 0.2})
    assert first.collections, changed("ArviZ's plot_khat")
    assert second.lines and second.collections, changed("ArviZ's ECDF plot")
