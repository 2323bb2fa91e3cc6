"""NUTS on θ and one case's x together, compiled once for all cases."""

from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import graph_replace

from pmcheck import reasons
from pmcheck.errors import PmcheckError
from pmcheck.graph.draws import count_draws, take_draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.traverse import upstream
from pmcheck.inverse import quadrature
from pmcheck.inverse.problem import Problem
from pmcheck.inverse.results import SAMPLES, summarise
from pmcheck.numerics import weights
from pmcheck.refit.runner import Result
from pmcheck.refit.sampler import Run, Sampler
from pmcheck.refit.settings import CHAINS

DRAWS, COLD_TUNE = 4000, 600
MAX_MISSED = 0.02
_CHECKED_DRAWS = 12


@dataclass(eq=False)
class Job:
    """All that a worker needs. ``starts`` holds a few values of θ, by name."""

    model: pm.Model
    predictor: str
    prior: Any
    starts: dict[str, NDArray]
    draws: int  # of each chain
    tune: int
    prob: float

    def __call__(self) -> "Refitter":
        """Compile."""
        return Refitter(self)


def require_fixed_bounds(problem: Problem) -> None:
    """Refuse a parameter whose transform would have to follow the held-out x."""
    for rv, value in problem.graph.values.items():
        if (transform := problem.model.rvs_to_transforms[rv]) and rv not in problem.graph.zero_sum:
            moved = transform.forward(value, *problem.graph.dists[rv].owner.inputs)
            if problem.data in upstream([moved]):
                raise PmcheckError(
                    f"The bounds of {rv.name} depend on the predictor. Declare it with fixed "
                    "bounds, and shift or scale it in a Deterministic."
                )


class Refitter:
    """Samples the model with any one case's x unknown."""

    def __init__(self, job: Job) -> None:
        starts = {v: job.starts[v.name] for v in graph_of(job.model).values.values()}
        problem = Problem(job.model, job.predictor, job.prior, starts)
        self._job, self.problem = job, problem
        unknown = pytensor.shared(np.zeros(problem.n), shape=(problem.n,))
        origin = pytensor.shared(np.zeros(problem.width), shape=(problem.width,))
        # The unknown is the distance from the observed value: in u, or else in whole numbers.
        discrete = problem.prior.discrete
        self._offset = pt.tensor(dtype="int64" if discrete else "float64", shape=(problem.width,))
        self._unit = problem.prior.scale if discrete else 1.0
        x, prior = problem.prior.graph(origin + self._offset / self._unit)
        whole = pt.switch(unknown[:, None], x[None], problem.x)
        whole = (whole if problem.observed.ndim == 2 else whole[:, 0]).astype(problem.data.dtype)
        densities = graph_replace(
            list(problem.graph.log_densities.values()),
            {problem.data: problem.data.type.filter_variable(whole)},
        )
        offsets = np.random.default_rng(0).normal(0, 0.1, (count_draws(starts), problem.width))
        self._sampler = Sampler(
            job.model,
            [*densities, prior],
            [unknown, origin],
            starts | {self._offset: offsets.astype(self._offset.dtype)},
            extra=[self._offset],
        )

    def sample(
        self, case: int, seed: int, cores: int = 1, stop: Event | None = None
    ) -> tuple[Run, NDArray]:
        """Draw θ and x, given all but one case's x."""
        job, origin = self._job, self.problem.prior.starts[case]
        switches = [(np.arange(self.problem.n) == case).astype(float), origin]
        run = self._sampler.run(switches, seed, job.draws, job.tune, CHAINS, cores, stop)
        u = origin + run.draws.pop(self._offset) / self._unit
        return run, self.problem.prior(np.arcsinh(u))[0]

    def missed(self, run: Run, x: NDArray, case: int) -> float:
        """Give the mass of x given θ that lies where no chain went: a mode that NUTS missed."""
        if self.problem.width > quadrature.MAX_WIDTH:
            return np.nan
        rows = np.linspace(0, len(x) - 1, _CHECKED_DRAWS).astype(int)
        held = self.problem.likelihood.hold(take_draws(run.draws, rows))
        table = quadrature.tabulate(*quadrature.search(self.problem, held, len(rows), case))[0]
        half = self.problem.prior.discrete / 2
        seen = self.problem.prior.coordinates(np.array([x.min(0) - half, x.max(0) + half]))
        below = [np.interp(seen[:, k], edges, table.cdf(k)) for k, edges in enumerate(table.edges)]
        return float(max(low + 1 - high for low, high in below))

    def __call__(self, unit: int, seed: int, cores: int = 1, stop: Event | None = None) -> Result:
        """Refit, and summarise the draws of x."""
        run, x = self.sample(unit, seed, cores, stop)
        result = summarise(x, self.problem.x[unit], self._job.prob)
        w = np.full((1, len(x)), 1 / len(x))
        above = (x > self.problem.x[unit]).T
        mcse, ess = weights.error_of_mean(w * (above - result["pvalue"][:, None]), w, CHAINS)
        ranks = x.argsort(axis=0).argsort(axis=0).T.astype(float)
        ess = min(ess.min(), len(x) * weights.efficiency(ranks, CHAINS).min())
        missed = self.missed(run, x, unit)
        failures = [
            (reasons.MISSED_MODE, missed > MAX_MISSED),
            (reasons.FEW_DRAWS, not ess >= weights.MIN_ESS),
        ]
        result |= {
            "samples": x[np.linspace(0, len(x) - 1, SAMPLES).round().astype(int)].T,
            "mcse": np.hypot(mcse, 1 / ess),  # not zero, even if no draw reached the tail
            "ess": ess,
            "rhat": run.rhat,
            "divergences": run.divergences,
            "missed": missed,
            "reason": run.reason or reasons.first_that_applies(failures, 1)[0],
        }
        result["reliable"] = not result["reason"]
        return {name: np.asarray(value).tolist() for name, value in result.items()}
