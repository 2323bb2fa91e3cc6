"""Looks for observations that enter the model in a second place.

Leaving an observation out removes its own factor of the joint density. If it is also a regressor,
or stands in a Potential, the rest of the model has still seen it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorType

from pmcheck import reasons
from pmcheck.graph.program import Program, constant_value
from pmcheck.graph.traverse import op_name, upstream
from pmcheck.likelihood.joint import JointDensity
from pmcheck.reasons import Doubt

_SELECTING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape"}
_SELECTING |= {"Cast", "Identity", "ViewOp", "SpecifyShape"}
_MOST_LAG = 12  # a year of months
_FEWEST_CHANGES = 6  # of direction in a series, so that a match is no coincidence
_FEWEST_VALUES = 20  # where there are only two different ones
_MATCHING_SHARE = 0.75


def doubt_about_reuse(joint: JointDensity) -> Doubt | None:
    """Say where the target's data enter a second time, if they do."""
    graph, observed = joint.graph, joint.target.observed
    # All that is computed from data, other than each observed variable's own value.
    elsewhere = {rv.name: list(dist.owner.inputs) for rv, dist in graph.dists.items()}
    for factor, density in graph.log_densities.items():
        elsewhere.setdefault(factor.name, [density])
    for other in graph.observed:
        if other is not observed:
            elsewhere[other.rv.name].append(other.data)

    for root in _data_roots([observed.data]):
        users = {name: x for name, x in elsewhere.items() if root in upstream(x)}
        for name, graphs in users.items():
            if _feeds(joint, root, graphs):
                where = root.name or observed.name
                return Doubt(reasons.REUSED, f"the observed values in {where} also feed {name}")

    # The same array, given to PyMC twice, makes two unrelated constants. So compare the values.
    y: NDArray = joint.target.y
    if observed.positions is not None:
        y = np.where(observed.positions >= 0, y[observed.positions], np.nan)
    else:
        y = y.reshape(joint.target.shape)
    for root in _data_roots(upstream(joint.target.inputs)):
        if lag := _lag_of_copy(y, constant_value(root)):
            where = root.name or "a constant"
            return Doubt(reasons.REUSED, f"{where} holds {observed.name} at a lag of {lag}")
    return None


def _data_roots(graphs: list[Variable]) -> list[Variable]:
    """List the arrays of data on which some graphs depend."""
    return [
        variable
        for variable in upstream(graphs)
        if isinstance(variable, Constant | SharedVariable)
        and isinstance(variable.type, TensorType)
        and variable.ndim > 0
    ]


def _feeds(joint: JointDensity, root: Variable, graphs: list[Variable]) -> bool:
    """Say whether some graphs change with the elements of ``root`` that the target observes."""
    values = constant_value(root).astype(float)[None]
    changed = values.copy()
    changed.flat[_observed_elements(joint.target.observed.data, root, values.shape)] += 1
    example = joint.first | {root: values.astype(root.dtype)}
    program = Program([x for x in graphs if isinstance(x.type, TensorType)], example)
    try:
        after = program(example | {root: changed.astype(root.dtype)}, np.random.default_rng(0))
    except IndexError:  # the data serve as an index
        return True
    before = program(example, np.random.default_rng(0))
    return not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(before, after, strict=True))


def _observed_elements(data: Variable, root: Variable, shape: tuple[int, ...]) -> NDArray:
    """Give the flat positions in ``root`` that reach ``data``, by selecting from the positions."""
    order, selections = upstream([data]), {root}
    for variable in order:
        if op_name(variable) in _SELECTING and variable.owner.inputs[0] in selections:
            selections.add(variable)
    consumed = [x for v in order if v.owner and v not in selections for x in v.owner.inputs]
    last = [v for v in dict.fromkeys([data, *consumed]) if v in selections]
    positions = {root: np.arange(np.prod(shape)).reshape(shape).astype(root.dtype)}
    picked = Program(last, positions)(positions)
    return np.unique(np.concatenate([x.ravel() for x in picked])).astype(int)


def _lag_of_copy(y: NDArray, x: NDArray) -> int:
    """Give the lag at which ``x``, or a column of it, is a rescaled copy of ``y`` or its log."""
    with np.errstate(all="ignore"):
        versions = [y.astype(float), np.log(y), np.log1p(y)]
    for column in _columns_like(y, x.astype(float)):
        for axis, length in enumerate(y.shape):
            for lag in range(1, min(_MOST_LAG, length // 2) + 1):
                later = column.take(np.arange(lag, length), axis)
                earlier = [each.take(np.arange(length - lag), axis) for each in versions]
                if any(_same_series(later.ravel(), each.ravel()) for each in earlier):
                    # A seasonal series repeats itself, and so does a covariate that follows it.
                    return 0 if _same_series(column.ravel(), versions[0].ravel()) else lag
    return 0


def _columns_like(y: NDArray, x: NDArray) -> Iterator[NDArray]:
    if x.size == y.size:
        yield x.reshape(y.shape)
    elif x.ndim == 2 and y.ndim == 1 and len(y) in x.shape and min(x.shape) < len(y) // 2:
        # Indicator columns are many, and are not lagged data.
        columns = x.T if len(x) == len(y) else x
        yield from (column for column in columns if 4 * np.count_nonzero(column) > len(y))


def _same_series(a: NDArray, b: NDArray) -> bool:
    """Say whether two irregular series are linear in each other.

    A lag within each of several series leaves a few first values that do not match, so it is
    enough that most of their steps are in one ratio.
    """
    a, b = a[:400], b[:400]
    with np.errstate(all="ignore"):
        known = np.isfinite(a) & np.isfinite(b)
        step_a, step_b = np.diff(a[known]), np.diff(b[known])
        moves = step_b != 0
        turns = np.count_nonzero(np.diff(np.sign(step_b[moves])))
        if turns < _FEWEST_CHANGES or not step_a.any():
            return False
        slope = np.median(step_a[moves] / step_b[moves])
        agrees = np.abs(step_a - slope * step_b) <= 1e-6 * np.abs(step_a).max()
    if len(np.unique(b[known])) < 4:  # few values agree by chance, so ask for all of many
        return bool(slope != 0 and agrees.all() and moves.sum() >= _FEWEST_VALUES)
    return bool(slope != 0 and agrees.mean() >= _MATCHING_SHARE and agrees[moves].sum() >= 8)
