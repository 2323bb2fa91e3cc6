"""A model compiled once, and sampled many times with parts of it switched through data."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from threading import Event, Lock
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.step_methods import NUTS, CompoundStep, metropolis
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pmcheck import compat, reasons
from pmcheck.graph.draws import Draws, count_draws, take_draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.numerics.weights import split_rhat
from pmcheck.refit.settings import MAX_DIVERGENT, MAX_RHAT
from pmcheck.sampling import TARGET_ACCEPT, quiet_backends


class Run(NamedTuple):
    """The draws of one refit, with chains end to end."""

    draws: Draws
    rhat: float
    divergences: int

    @property
    def reason(self) -> str:
        """Give the reason that the refit's own diagnostics fail, or ""."""
        if self.divergences > MAX_DIVERGENT * count_draws(self.draws):
            return reasons.DIVERGED
        return "" if self.rhat <= MAX_RHAT else reasons.NOT_MIXED


class Sampler:
    """NUTS on an edited log density of ``model``, which is itself left as it is.

    ``densities`` are the log densities to sample from: those of the model's `ModelGraph`, with any
    changes. ``switches`` are shared variables in them, which each run sets, and ``transforms``
    replaces some of the model's. Chains start from ``starts``, draws of the full fit.
    ``extra`` are further unknowns in them, real or whole and unbounded. ``starts`` has them.
    """

    def __init__(
        self,
        model: pm.Model,
        densities: Iterable[Variable],
        switches: Sequence[SharedVariable],
        starts: Draws,
        transforms: Mapping[Variable, Any] | None = None,
        extra: Sequence[Variable] = (),
    ) -> None:
        graph, self._starts, self._switches = graph_of(model), starts, list(switches)
        self._free = [*graph.free, *extra]
        chosen = (
            dict(model.rvs_to_transforms) | dict(transforms or {}) | dict.fromkeys(graph.zero_sum)
        )
        forward, jacobians, self._points = [], [], {}
        backward: dict[Variable, Variable] = {}
        for rv, value in (graph.values | {value: value for value in extra}).items():
            transform = chosen.get(rv)
            inputs = graph.dists[rv].owner.inputs if transform else []
            forward.append(transform.forward(value, *inputs) if transform else value)
            point = self._points[rv] = forward[-1].type()
            if transform:
                inputs = graph_replace(inputs, backward, strict=False)
                jacobians.append(transform.log_jac_det(point, *inputs))
                point = transform.backward(point, *inputs)
            backward[value] = value.type.filter_variable(point)
        densities = graph_replace(list(densities), backward, strict=False)

        example = starts | {switch: np.asarray(switch.get_value())[None] for switch in switches}
        self._forward = Program(forward, example)
        first = self._forward(take_draws(example, slice(1)))
        example |= dict(zip(self._points.values(), first, strict=True))
        self._backward = Program(list(backward.values()), example)
        self._shapes = {rv: value.shape[1:] for rv, value in zip(self._free, first, strict=True)}
        self._discrete = [rv for rv in self._free if not rv.dtype.startswith("float")]
        self._values = list(backward)
        self._flat = self._flatten(pt.add(*(density.sum() for density in [*densities, *jacobians])))
        self._lock = Lock()
        with quiet_backends():
            if self._discrete:
                self._step = CompoundStep(_steps(self._flat))
                self._fresh = self._step.sampling_state
            else:
                self._compiled = nutpie.compile_pymc_model(self._flat)

    def _flatten(self, total: Variable) -> pm.Model:
        """Declare the log density on one flat vector, with the user's data frozen."""
        sizes = {
            rv: int(np.prod(shape))
            for rv, shape in self._shapes.items()
            if rv not in self._discrete
        }
        ends = np.cumsum([0, *sizes.values()])
        self._parts = {rv: slice(a, b) for rv, a, b in zip(sizes, ends, ends[1:], strict=False)}
        new = {
            variable: pt.constant(variable.get_value())
            for variable in graph_inputs([total])
            if isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType)
        }
        with pm.Model(model=None) as flat:
            x: Any = pm.Flat("x", shape=int(ends[-1])) if sizes else None
            for k, switch in enumerate(self._switches):
                new[switch] = pm.Data(f"switch{k}", switch.get_value())
            for k, (rv, point) in enumerate(self._points.items()):
                shape = self._shapes[rv]
                value = (
                    _stand_in(f"z{k}", rv, shape)
                    if rv in self._discrete
                    else x[self._parts[rv]].reshape(shape)
                )
                new[point] = value.astype(point.dtype)
            new = {old: old.type.filter_variable(value) for old, value in new.items()}
            pm.Potential("logp", graph_replace(total, new, strict=False))
        return flat

    def run(
        self,
        switches: Sequence[NDArray],
        seed: int,
        draws: int,
        tune: int,
        chains: int,
        cores: int = 1,
        stop: Event | None = None,
    ) -> Run:
        """Sample with the switches set. A seed gives the same draws, in any order of runs."""
        given = {
            switch: np.asarray(value)[None]
            for switch, value in zip(self._switches, switches, strict=True)
        }
        rows = count_draws(self._starts)
        starts = [
            np.broadcast_to(x, (rows, *x.shape[1:])) for x in self._forward(self._starts | given)
        ]
        by_rv = dict(zip(self._free, starts, strict=True))
        flat = np.concatenate(
            [np.zeros((rows, 0)), *(by_rv[rv].reshape(rows, -1) for rv in self._parts)], axis=1
        )
        data = {f"switch{k}": value for k, value in enumerate(switches)}
        if self._discrete:
            picks = np.random.default_rng(seed).integers(rows, size=chains)
            initial = {
                f"z{k}": by_rv[rv] for k, rv in enumerate(self._free) if rv in self._discrete
            }
            initial |= {"x": flat} if self._parts else {}
            trace = self._compound(
                data, [{k: x[row] for k, x in initial.items()} for row in picks], seed, draws, tune
            )
        else:
            used = compat.data_names(self._compiled)
            compiled = self._compiled.with_data(**{k: x for k, x in data.items() if k in used})
            compiled = compat.starting_from(compiled, lambda seed: flat[seed % rows].copy())
            trace = _nutpie(
                compiled, stop, seed=seed, draws=draws, tune=tune, chains=chains, cores=cores
            )
        x = trace["posterior"]["x"].values if self._parts else np.zeros((chains, draws, 0))
        if x.shape[1] != draws or x.shape[0] != chains:  # samplers keep what they have on Ctrl-C
            raise KeyboardInterrupt
        points = {
            point: (
                x[:, :, self._parts[rv]]
                if rv in self._parts
                else trace["posterior"][f"z{k}"].values
            ).reshape(chains * draws, *self._shapes[rv])
            for k, (rv, point) in enumerate(self._points.items())
        }
        stats = trace["sample_stats"]
        by_chain = [values.reshape(chains, draws, -1) for values in points.values()]
        return Run(
            dict(zip(self._values, self._backward(points | given), strict=True)),
            float(np.nanmax(split_rhat(np.concatenate(by_chain, axis=2)), initial=1.0)),
            int(stats["diverging"].sum()) if "diverging" in stats else 0,
        )

    def _compound(
        self,
        data: dict[str, NDArray],
        starts: list[dict[str, NDArray]],
        seed: int,
        draws: int,
        tune: int,
    ) -> Any:
        """Sample with PyMC's own step methods, which discrete variables need."""
        with self._lock, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pm.set_data(data, model=self._flat)
            self._step.sampling_state = self._fresh
            return pm.sample(
                draws,
                tune=tune,
                chains=len(starts),
                cores=1,
                step=self._step,
                initvals=starts,
                random_seed=seed,
                model=self._flat,
                quiet=True,
                compute_convergence_checks=False,
            )


def _stand_in(name: str, rv: Variable, shape: tuple[int, ...]) -> Variable:
    """Declare a discrete variable with a constant prior, of a type that gets the right step."""
    op = rv.owner and rv.owner.op
    if isinstance(op, BernoulliRV):
        return pm.Bernoulli(name, 0.5, shape=shape)
    if isinstance(op, CategoricalRV) and (values := rv.owner.inputs[-1].type.shape[-1:])[0]:
        return pm.Categorical(name, np.full(values, 1 / values[0]), shape=shape)
    return pm.DiscreteUniform(name, -(2**30), 2**30, shape=shape)


def _steps(model: pm.Model) -> list[Any]:
    kinds = {
        BernoulliRV: metropolis.BinaryGibbsMetropolis,
        CategoricalRV: metropolis.CategoricalGibbsMetropolis,
    }
    with model:
        return [
            NUTS([rv], target_accept=TARGET_ACCEPT)
            if rv.name == "x"
            else kinds.get(type(rv.owner.op), metropolis.Metropolis)([rv])
            for rv in model.free_RVs
        ]


def _nutpie(compiled: Any, stop: Event | None, **options: Any) -> Any:
    """Run nutpie in the background, so that an interrupt ends it and returns no partial trace."""
    running = nutpie.sample(
        compiled,
        target_accept=TARGET_ACCEPT,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **options,
    )
    while not (stop and stop.is_set()):
        try:
            return running.wait(timeout=0.2)
        except TimeoutError:
            continue
    running.cancel()
    raise KeyboardInterrupt
