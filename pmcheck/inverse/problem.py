"""An inverse problem: a model, the predictor to hold out, and its prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from pytensor.compile import SharedVariable

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws
from pmcheck.graph.model import graph_of
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import upstream
from pmcheck.inverse.likelihood import Likelihood
from pmcheck.inverse.prior import Prior
from pmcheck.likelihood.support import impossible_beyond_draws

_STARTS = 24


def _find(model: pm.Model, predictor: Any) -> SharedVariable:
    known = {v.name: v for v in model.data_vars if isinstance(v, SharedVariable)}
    name = predictor if isinstance(predictor, str) else getattr(predictor, "name", None)
    if name not in known or not (isinstance(predictor, str) or predictor is known[name]):
        given = repr(name) if isinstance(name, str) else f"a {type(predictor).__name__}"
        raise PmcheckError(
            f"The predictor, {given}, is not a pm.Data of the model, which has "
            f"{name_some(known) or 'none'}. Declare it as x = pm.Data('x', values), build the "
            "likelihood from x, and pass predictor='x'."
        )
    values = known[name].get_value()
    if values.ndim not in (1, 2) or len(values) < 2 or not values.size:
        raise PmcheckError(
            f"The predictor {name} has shape {values.shape}. It needs a value or a row for each "
            "of at least two cases."
        )
    if (rows := np.unique(np.nonzero(~np.isfinite(values))[0])).size:
        raise PmcheckError(
            f"The predictor {name} is not finite in row {name_some(rows)}. Drop those cases."
        )
    return known[name]


def _initial(model: pm.Model) -> Draws:
    """Give jittered starting points, as `pm.sample` chooses them."""
    points = for_pymc.jittered_start(model)
    values = Program(points, {})({}, np.random.default_rng(0), _STARTS)
    arrays = [np.broadcast_to(x, (_STARTS, *x.shape[1:])) for x in values]
    return graph_of(model).convert(dict(zip(model.free_RVs, arrays, strict=True)))


class Problem:
    """A validated problem. ``reference`` is a few draws of a full fit, if there is one."""

    def __init__(self, model: pm.Model, predictor: Any, prior: Any, reference: Draws | None):
        self.model, self.graph, self.data = model, graph_of(model), _find(model, predictor)
        self.observed = np.array(self.data.get_value(), dtype=float)
        self.x = self.observed.reshape(len(self.observed), -1)
        self.n, self.width = self.x.shape
        declared = model.named_vars_to_dims.get(self.data.name) or (None, None)
        self.coords = {}
        for dim, default, size in zip(
            declared, ("case", "component"), self.observed.shape, strict=False
        ):
            labels = model.coords.get(dim)
            labels = np.arange(size) if labels is None else pd.Index(labels, tupleize_cols=False)
            self.coords[dim or default] = np.array(
                [str(x) if isinstance(x, tuple) else x for x in labels]
            )
        self.names = [str(label) for label in next(iter(self.coords.values()))]
        self.prior = Prior(prior, model, self.observed, self.names)
        if not (self.prior.discrete or self.data.dtype.startswith("float")):
            raise PmcheckError(
                f"The predictor {self.data.name} holds {self.data.dtype}, and its prior is "
                "continuous. Give pm.Data the values with .astype(float), or give a discrete prior."
            )
        self.reference = _initial(model) if reference is None else reference
        self.likelihood = Likelihood(self.graph, self.data, self.reference, self.names)

    def restricting(self, draws: Draws) -> NDArray:
        """Mark the (cases,) whose predictor rules out parameter values near some draws."""

        def log_likelihood(moved: Draws) -> NDArray:
            return self.likelihood.of_all(self.likelihood.hold(moved), self.x, invalid=np.nan)

        found = np.zeros(self.n, bool)
        reaching = set(upstream([self.graph.log_densities[f] for f in self.likelihood.factors]))
        for rv, value in self.graph.values.items():
            if value in reaching and rv not in self.likelihood.factors:
                found |= impossible_beyond_draws(self.graph, draws, rv, log_likelihood)
        return found

    def responses(self) -> NDArray:
        """Give the observed values that depend directly on the predictor, a row for each case."""
        data = [o.data for o in self.graph.observed if o.rv in self.likelihood.factors]
        columns = [y.reshape(self.n, -1) for y in Program(data, {})({}) if y.size % self.n == 0]
        return np.hstack([np.zeros((self.n, 0)), *columns])

    def conditional(
        self, held: Draws, rows: NDArray, cases: NDArray
    ) -> Callable[[NDArray], NDArray]:
        """Give log π(x) p(y_i | x, θ) for pairs of a draw and a case, as a density of t."""
        likelihood = self.likelihood.at(held, rows, cases)

        def density(t: NDArray) -> NDArray:
            x, prior = self.prior(t)
            return prior + likelihood(x)

        return density
