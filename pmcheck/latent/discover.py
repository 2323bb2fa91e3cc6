"""Chooses what to integrate out, from the model alone or with the user's help."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.errors import PmcheckError, name_some
from pmcheck.latent import gaussian
from pmcheck.latent.conditional import Block, Conditional
from pmcheck.latent.predictor import Field, last_linear_node, noise
from pmcheck.latent.program import Draws, count, rows_of, upstream
from pmcheck.latent.reading import Reading
from pmcheck.latent.separable import separable
from pmcheck.latent.sites import Moments, find_sites, site_slopes
from pmcheck.latent.support import restricted_by
from pmcheck.latent.verify import TOLERANCE, mismatch

# A variable that divides the observations into fewer cells is a parameter, not a latent effect.
_FEWEST_CELLS = 3
_REMEDY = (
    'Use methods=["nis"] for plain smoothed importance sampling, or pmcheck.refit_pvalues for '
    "exact refits."
)


@runtime_checkable
class NormalConditional(Protocol):
    """What ``latent=`` accepts as a user's own conditional."""

    var_name: str

    def moments(self, draws: Mapping[str, NDArray]) -> tuple[Any, Any]:
        """Give the mean and sd of each element of ``var_name``, given everything else but data."""


def _blocks(reading: Reading, rv: Variable) -> list[Block]:
    """List a variable whole and then, for a matrix such as intercepts and slopes, by first line."""
    value = reading.graph.values[rv]
    if reading.graph.constraints.get(rv) or not rv.dtype.startswith("float"):
        return []
    places = np.arange(reading.first[value].size).reshape(reading.first[value].shape[1:])
    lines = (
        [places.take(0, np.argmin(places.shape))]
        if places.ndim == 2 and min(places.shape) > 1
        else []
    )
    return [Block(value, index.ravel()) for index in [places, *lines]]


def _layout(reading: Reading, block: Block) -> tuple[Field, NDArray, list[NDArray] | None]:
    """Give a block's predictor, the cell of each of its elements, and of each observation."""
    field = Field(reading, [block], last_linear_node(reading, block))
    cell, pairs = field.partition(), []
    if cell.max() < 1:
        return field, cell, None
    for row in (0, -1):
        draw = rows_of(reading.reference, [row])
        moved = field.shift(draw, np.outer([0, 0.7], field.scale * noise(field.size, seed=-row)))
        pairs.append((draw, *np.split(reading.program([field.node])(moved)[0], 2)))
    return field, cell, reading.cells_of(field.node, cell, pairs)


def _candidates(
    reading: Reading, rv: Variable, allowed: list[Variable]
) -> Iterator[Conditional | str]:
    """Offer conditionals for one variable, best first, and reasons why others cannot be had."""
    others = [
        blocks[0] for other in allowed if other is not rv and (blocks := _blocks(reading, other))
    ]
    for block in _blocks(reading, rv):
        field, cell, cells = _layout(reading, block)
        if not field.is_gaussian():
            break
        if cells is None:
            yield "an observation depends on several of its elements, and not through their sum"
        else:
            reason = "it cannot move one unit's predictor and leave the others' alone"
            if rv in reading.graph.planes:
                reason += " without an intercept that has a normal or flat prior"
            if cell.max() + field.size >= gaussian.DENSE_LIMIT:
                reason += f" within a dense system of {gaussian.DENSE_LIMIT:,} unknowns"
            yield reason
            if cell.max() < 2 * field.size:  # with far more cells than elements, do not even try
                yield from gaussian.conditionals(field, cell, cells, others)
    yield separable(reading, rv)


def _fineness(conditional: Conditional) -> int:
    cell = conditional.cells[0]
    return len(np.unique(cell[cell >= 0]))


def _matches(conditional: Conditional, group: NDArray) -> bool:
    """Say whether each group of observations has at most one cell, and no cell two groups."""
    used = conditional.cells[0] >= 0
    pairs = np.unique(np.stack([conditional.cells[0][used], group[used]]), axis=1)
    return all(len(np.unique(row)) == len(row) for row in pairs)


def _first_valid(
    reading: Reading, rv: Variable, allowed: list[Variable], group: NDArray | None
) -> Conditional | str:
    reason = ""
    for candidate in _candidates(reading, rv, allowed):
        if isinstance(candidate, str):
            reason = reason or candidate
        elif _fineness(candidate) < _FEWEST_CELLS:
            reason = f"it divides the observations into fewer than {_FEWEST_CELLS} sets"
        elif group is not None and not _matches(candidate, group):
            return "it does not have one value for each group"
        else:
            try:
                if mismatch(reading, candidate) < TOLERANCE:
                    return candidate
            except np.linalg.LinAlgError:
                continue
            reason = "the conditional derived for it disagrees with the model's joint density"
    return reason


def _variables(reading: Reading, latent: Any) -> list[Variable]:
    names = [latent] if isinstance(latent, str) else latent
    if not isinstance(names, Sequence) or not names or not all(isinstance(x, str) for x in names):
        raise PmcheckError(
            "latent must be a variable's name, a list of names, or an object with var_name and "
            "moments (see 'Your own conditional' in the manual)."
        )
    if unknown := [name for name in names if name not in reading.graph.named]:
        raise PmcheckError(
            f"latent names {name_some(unknown)}, which the model lacks. Its variables are "
            f"{name_some(reading.graph.named, 20)}."
        )
    # A Deterministic stands for the free variables behind it.
    behind = set(upstream(reading.graph.named[name] for name in names))
    return [rv for rv, value in reading.graph.values.items() if value in behind]


def discover(
    reading: Reading, latent: Any = None, group: NDArray | None = None
) -> Conditional | None:
    """Find the finest latent structure that can be integrated out, and verify it.

    Gives None if the model has no latent effect at the level of the units (the observations, or
    their ``group``), and raises if it has one that cannot be handled. ``reading.declined`` then
    says why each vector was passed over.
    """
    if isinstance(latent, NormalConditional):
        return _supplied(reading, latent, group)
    values, reaching = reading.graph.values, set(upstream(reading.target.leaves))
    allowed = reading.graph.free if latent is None else _variables(reading, latent)
    size = {rv: reading.first[values[rv]].size for rv in allowed}
    units = reading.target.size if group is None else int(group.max()) + 1
    best: Conditional | None = None
    reasons = reading.declined
    # A discrete variable that the data restrict must be integrated, or the weights are wrong.
    needed = [rv for rv in allowed if "int" in rv.dtype and restricted_by(reading, rv).any()]
    # After those, larger first and, among equals, Gaussian before bounded or discrete.
    for rv in sorted(
        allowed, key=lambda rv: (rv not in needed, -size[rv], not _blocks(reading, rv))
    ):
        if values[rv] not in reaching or size[rv] + (rv in reading.graph.planes) < _FEWEST_CELLS:
            continue
        if (
            best is not None
            and _fineness(best) >= min(size[rv], units)
            and isinstance(best, gaussian.Gaussian)
        ):
            break
        try:
            found = _first_valid(reading, rv, allowed, group)
        except PmcheckError:
            raise
        except Exception as error:  # a user's own Op may fail in any way away from the draws
            found = f"evaluating the model around it raised {type(error).__name__}: {error}"
        if isinstance(found, str):
            reasons[rv] = found
        elif rv in needed:
            return found
        elif best is None or _rank(found) > _rank(best):
            best = found
    blocking = [rv for rv in reasons if group is None and size[rv] >= max(0.9 * units, 5)]
    if best is None and (blocking or latent is not None):
        why = "; ".join(f"{rv.name}: {reasons[rv]}" for rv in blocking or reasons)
        why = why or f"no vector in latent={latent!r} reaches {reading.target.name} directly"
        raise PmcheckError(f"The latent effects cannot be integrated out ({why}). {_REMEDY}")
    return best


def _rank(conditional: Conditional) -> tuple[int, bool]:
    return _fineness(conditional), isinstance(conditional, gaussian.Gaussian)


def _supplied(reading: Reading, given: NormalConditional, group: NDArray | None) -> Conditional:
    """Wrap and verify a user's conditional."""
    rv = next((rv for rv in reading.graph.free if rv.name == given.var_name), None)
    blocks = [] if rv is None else _blocks(reading, rv)
    if not blocks or blocks[0].value not in upstream(reading.target.leaves):
        raise PmcheckError(
            f"latent.var_name={given.var_name!r} must name a free, unbounded variable on which "
            f"{reading.target.name} depends directly."
        )
    field, cell, cells = _layout(reading, blocks[0])
    leaders, value = gaussian.leaders_of(cell), blocks[0].value
    sites = None if cells is None else find_sites(field, leaders)
    if cells is None or sites is None:
        raise PmcheckError(
            f"An observation depends on several elements of {given.var_name}. {_REMEDY}"
        )

    def moments(draws: Draws) -> Moments:
        named = {variable.name: array for variable, array in draws.items()}
        mean, sd, now = (
            np.broadcast_to(x, draws[value].shape).reshape(count(draws), -1)[:, sites[0]]
            for x in (*given.moments(named), draws[value])
        )
        slope = site_slopes(field, leaders, sites, draws)[:, 0]
        return (
            slope * (mean - now),
            np.abs(slope) * sd,
            lambda k: (np.arange(field.size) == sites[0, k]) / slope[:, [k]],
        )

    text = f"each unit's own element of {given.var_name}, by the conditional supplied (normal)"
    conditional = gaussian.Gaussian(field, cell, cells, moments, text)
    if group is not None and not _matches(conditional, group):
        raise PmcheckError(f"{given.var_name} does not have one value for each group. {_REMEDY}")
    if not (error := mismatch(reading, conditional)) < TOLERANCE:
        raise PmcheckError(
            f"The conditional supplied for {given.var_name} disagrees with the model's joint log "
            f"density (relative difference {error:.2g}). moments must give each element's mean and "
            "standard deviation given all other free variables, and not given the data."
        )
    return conditional
