"""A model compiled once, and sampled many times with parts of it switched through data."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from threading import Event, Lock
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.step_methods import NUTS, CompoundStep, metropolis
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pmcheck import reasons
from pmcheck.graph.draws import Draws, count_draws
from pmcheck.graph.mixing import MAX_DIVERGENT
from pmcheck.graph.traverse import is_real
from pmcheck.numerics.weights import split_rhat
from pmcheck.refit.settings import MAX_RHAT
from pmcheck.sampling import TARGET_ACCEPT, quiet_backends
from pmcheck.sampling.density import Density
from pmcheck.sampling.nuts import Chains, Nuts, Settings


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
        self._density = Density(model, densities, switches, starts, transforms, extra)
        self._starts, self._switches = starts, list(switches)
        self._sampler: Nuts | _Compound
        if all(map(is_real, self._density.points)):
            self._sampler = self._density.compile()
        else:
            self._sampler = _Compound(self._density)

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
        density, settings = self._density, Settings(draws, tune, chains, cores)
        given = {
            switch: np.asarray(value)[None]
            for switch, value in zip(self._switches, switches, strict=True)
        }
        rows = count_draws(self._starts)
        starts = [
            np.broadcast_to(x, (rows, *x.shape[1:])) for x in density.forward(self._starts | given)
        ]
        if isinstance(self._sampler, _Compound):
            found = self._sampler.run(given, starts, seed, settings)
        else:
            flat = np.concatenate([x.reshape(rows, -1) for x in starts], axis=1, dtype=float)
            found = self._sampler.run(given, lambda n: flat[n % rows].copy(), seed, settings, stop)
        points, rhats = {}, [np.ones(1)]
        for point, array in zip(density.points.values(), found.points, strict=True):
            points[point] = array.reshape(chains * draws, *array.shape[2:])
            rhats.append(split_rhat(array.reshape(chains, draws, -1)))
        return Run(
            dict(zip(density.values, density.backward(points | given), strict=True)),
            float(np.nanmax(np.concatenate(rhats))),
            int(np.sum(found.statistics.get("diverging", 0))),
        )


class _Compound:
    """PyMC's own step methods, which discrete variables need, on a model that holds the density.

    That model has the real points end to end in ``x``, and a stand-in for each discrete one.
    """

    def __init__(self, density: Density) -> None:
        self._shapes = density.shapes
        self._parts: dict[Variable, slice] = {}
        size = 0
        for rv in filter(is_real, density.points):
            self._parts[rv] = slice(size, size + math.prod(density.shapes[rv]))
            size = self._parts[rv].stop
        new = {  # the user's data are frozen
            variable: pt.constant(variable.get_value())
            for variable in graph_inputs([density.total])
            if isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType)
        }
        with pm.Model(model=None) as self._model:
            x: Any = pm.Flat("x", shape=size) if self._parts else None
            for k, switch in enumerate(density.switches):
                new[switch] = pm.Data(f"switch{k}", switch.get_value())
            for k, (rv, point) in enumerate(density.points.items()):
                if rv in self._parts:
                    value = x[self._parts[rv]].reshape(density.shapes[rv])
                else:
                    value = _stand_in(f"z{k}", rv, density.shapes[rv])
                new[point] = value.astype(point.dtype)
            new = {old: old.type.filter_variable(value) for old, value in new.items()}
            pm.Potential("logp", graph_replace(density.total, new, strict=False))
        with quiet_backends():
            self._step = CompoundStep(_steps(self._model))
        self._fresh = self._step.sampling_state
        self._lock = Lock()

    def run(self, switches: Draws, starts: list[NDArray], seed: int, settings: Settings) -> Chains:
        """Sample, starting each chain from one row of the points in ``starts``."""
        by_rv = dict(zip(self._shapes, starts, strict=True))
        initial = {f"z{k}": by_rv[rv] for k, rv in enumerate(by_rv) if rv not in self._parts}
        rows = len(starts[0])
        if self._parts:
            initial["x"] = np.hstack([by_rv[rv].reshape(rows, -1) for rv in self._parts])
        picks = np.random.default_rng(seed).integers(rows, size=settings.chains)
        data = {f"switch{k}": value[0] for k, value in enumerate(switches.values())}
        with self._lock, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pm.set_data(data, model=self._model)
            self._step.sampling_state = self._fresh
            trace = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=1,
                step=self._step,
                initvals=[{name: x[row] for name, x in initial.items()} for row in picks],
                random_seed=seed,
                model=self._model,
                quiet=True,
                compute_convergence_checks=False,
            )
        posterior, stats = trace["posterior"], trace["sample_stats"]
        leading = settings.chains, settings.draws
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != leading:
            raise KeyboardInterrupt  # PyMC keeps what it has on Ctrl-C
        points = []
        for k, (rv, shape) in enumerate(self._shapes.items()):
            if rv in self._parts:
                points.append(posterior["x"].values[..., self._parts[rv]].reshape(*leading, *shape))
            else:
                points.append(posterior[f"z{k}"].values)
        return Chains(points, {name: stats[name].values for name in stats.data_vars})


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
