"""One case's log likelihood as a function of its predictor, read from a PyMC model."""

from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType

from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws, count_draws, take_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import downstream, upstream

_WRAPPERS = ("All", "MakeVector", "ScalarFromTensor")


def _conditions(densities: list[Variable]) -> list[Variable]:
    """List the parameter checks, element by element. PyMC joins them into one for all cases."""
    checks = [
        v.owner for v in upstream(densities) if v.owner and isinstance(v.owner.op, CheckAndRaise)
    ]
    stack, found = [condition for node in checks for condition in node.inputs[1:]], []
    while stack:
        condition = stack.pop()
        if condition.owner and type(condition.owner.op).__name__ in _WRAPPERS:
            stack.extend(condition.owner.inputs)
        else:
            found.append(condition)
    return found


def _dependent(cause: str) -> NoReturn:
    raise PmcheckError(
        f"The cases are not independent given the parameters: {cause}. Each case needs a term of "
        "its own, along the first axis, that takes only its own predictor. Centre or scale the "
        "predictor with fixed numbers, write any correlation as a latent effect, and drop cases "
        "with missing responses."
    )


class Likelihood:
    """The factors of a model that take the predictor, case by case.

    A latent variable whose distribution takes the predictor is such a factor too, like the
    proportions in equation 22 of Bhattacharya & Haslett.
    """

    def __init__(self, graph: ModelGraph, data: Variable, reference: Draws, names: list[str]):
        self._data, self._x = data, np.array(data.get_value(), dtype=float)
        self.factors = [
            f for f, density in graph.log_densities.items() if data in upstream([density])
        ]
        if not self.factors:
            raise PmcheckError(
                f"No distribution in the model depends on the values of {data.name}. Build the "
                "likelihood from the pm.Data itself, not from the array that it was given."
            )
        self._kind = float if data.dtype.startswith("float") else np.int64
        n, densities = len(self._x), [graph.log_densities[factor] for factor in self.factors]
        checks = [c for c in _conditions(densities) if data in upstream([c])]
        example = take_draws(reference, slice(3)) | {data: self._x[None].astype(self._kind)}
        shapes = [value.shape[1:] for value in Program(densities + checks, example)(example)]
        for factor, shape in zip(self.factors, shapes, strict=False):
            if shape[:1] != (n,):
                _dependent(
                    f"{data.name} has {n} cases, and the log density of {factor.name} has shape "
                    f"{shape}"
                )
        checks = [c for c, s in zip(checks, shapes[len(densities) :], strict=True) if s[:1] == (n,)]
        outputs = densities + checks
        after = downstream(upstream(outputs), [data])
        feeds = [
            parent
            for v in upstream(outputs)
            if v in after and v.owner
            for parent in upstream([v], v.owner.inputs)
            if parent not in after and isinstance(parent.type, TensorType)
        ]
        self._held, self._density_count = list(dict.fromkeys(feeds)), len(densities)
        self._before = Program(self._held, example, reference)
        self._whole = Program(outputs, example, [data, *self._held])
        held = self.hold(example)
        self._require_independence(held, names)
        self._single: Program | None = None
        self._axes: dict[Variable, int] = {}
        self._narrow(outputs, example, held)

    def hold(self, draws: Draws) -> Draws:
        """Compute, once for some draws, all that does not depend on the predictor."""
        return dict(zip(self._held, self._before(draws), strict=True))

    def _total(self, outputs: list[NDArray], cases: int, invalid: float = -np.inf) -> NDArray:
        parts = [value.reshape(len(value), cases, -1) for value in outputs]
        with np.errstate(all="ignore"):
            total = sum(part.sum(axis=2) for part in parts[: self._density_count])
        valid = total < np.inf
        for part in parts[self._density_count :]:
            valid = valid & part.all(axis=2)
        return np.where(valid, total, invalid)

    def of_all(self, held: Draws, x: NDArray, invalid: float = -np.inf) -> NDArray:
        """Give every case's log likelihood, for rows of values of the whole predictor.

        ``invalid`` stands where a parameter is out of its range.
        """
        given = held | {self._data: x.reshape(-1, *self._x.shape).astype(self._kind, copy=False)}
        return self._total(self._whole(given), len(self._x), invalid)

    def at(self, held: Draws, rows: NDArray, cases: NDArray) -> Callable[[NDArray], NDArray]:
        """Give the log likelihood of pairs of a draw and a case, as a function of their x.

        ``cases`` is as long as ``rows``, or has one element.
        """
        picked = {}
        for variable, value in held.items():
            if (axis := self._axes.get(variable)) is None:
                picked[variable] = value[rows] if len(value) > 1 else value
            else:
                chosen = np.moveaxis(value, axis, 1)[rows if len(value) > 1 else 0, cases]
                picked[variable] = np.expand_dims(chosen, axis)

        def evaluate(x: NDArray) -> NDArray:
            x = x.reshape(len(x), 1, *self._x.shape[1:]).astype(self._kind, copy=False)
            if self._single is not None:
                return self._total(self._single(picked | {self._data: x}), 1)[:, 0]
            return self.of_all(picked, x.repeat(len(self._x), 1))[np.arange(len(x)), cases]

        return evaluate

    def _require_independence(self, held: Draws, names: list[str]) -> None:
        """Move some cases' predictors and watch the others. Each pair is told apart once."""
        n = len(self._x)
        base = self.of_all(held, self._x)
        shares = np.random.default_rng(0).uniform(0.1, 0.5, self._x.shape)
        target = np.where(self._x > self._x.mean(axis=0), self._x.min(axis=0), self._x.max(axis=0))
        moved = self._x + np.where(target == self._x, 0.01, target - self._x) * shares
        moved = moved if self._kind is float else target
        for bit in range((n - 1).bit_length()):
            for side in (0, 1):
                still = (np.arange(n) >> bit) & 1 == side
                x = moved.copy()
                x[still] = self._x[still]
                same = np.isclose(self.of_all(held, x), base, 1e-10, 1e-10).all(axis=0)
                if (changed := np.flatnonzero(still & ~same)).size:
                    _dependent(
                        f"the likelihood of case {name_some((names[i] for i in changed), 3)} "
                        f"changes with other cases' values of {self._data.name}"
                    )

    def _narrow(self, outputs: list[Variable], example: Draws, held: Draws) -> None:
        """Cut the graph down to one case, if that can be shown to give the same numbers.

        Otherwise `at` computes every case to read one, which is as exact and n times slower.
        """
        n, draws = len(self._x), count_draws(held)
        rows, cases = np.arange(draws).repeat(n), np.tile(np.arange(n), draws)
        x = np.roll(self._x, 1, axis=0)
        expected = self.of_all(held, x)[rows, cases]
        axes = {v: a.shape.index(n, 1) for v, a in held.items() if n in a.shape[1:]}
        cut = {v: a.take([0], axes[v]) if v in axes else a for v, a in held.items()}
        cut[self._data] = x[None, :1].astype(self._kind)
        lengths = {
            v: np.where(a == n, 1, a)
            for v, a in held.items()
            if v not in axes and a.dtype.kind == "i" and len(a) == 1 and a.ndim <= 2
        }
        # A whole number that equals n is most often the length of an axis, but may be data.
        for fixed in (lengths, {}):
            with suppress(ValueError, IndexError, AssertionError, TypeError):
                inputs = [v for v in cut if v not in fixed]
                self._single, self._axes = Program(outputs, example | cut | fixed, inputs), axes
                if np.allclose(self.at(held, rows, cases)(x[cases]), expected, 1e-10, 1e-10):
                    return
        self._single, self._axes = None, {}
