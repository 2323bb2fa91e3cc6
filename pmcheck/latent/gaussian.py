"""Normal conditionals of a linear predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pmcheck.latent.conditional import Block, Line, stretched_grid
from pmcheck.latent.joint import Joint
from pmcheck.latent.predictor import Field, noise, passes_through
from pmcheck.latent.program import Draws, count, upstream
from pmcheck.latent.reading import spread_of
from pmcheck.latent.sites import Moments, Sites, find_sites, site_slopes

# Sizes of the dense system (latent values plus cells) up to which it is preferred to moving
# single sites, and up to which it is solved at all.
PREFERRED_LIMIT = 2500
DENSE_LIMIT = 8000


class Gaussian:
    """A conditional whose t is the change in a cell's predictor, and is normal."""

    exact = False

    def __init__(
        self,
        field: Field,
        cell: NDArray,
        cells: list[NDArray],
        moments: Callable[[Draws], Moments],
        description: str,
    ) -> None:
        self.field, self.node, self.cell, self.cells = field, field.node, cell, cells
        self.description, self._moments = description, moments
        self.leaders = leaders_of(cell)
        self.shape = field.reading.program([self.node])(field.reading.first)[0].shape[1:]
        self.spread = spread_of(field.predictor(field.reading.reference)[:, self.leaders])

    def at(self, draws: Draws) -> "NormalLine":
        """Find the conditionals at some draws."""
        mean, sd, direction = self._moments(draws)
        size = (count(draws), len(self.leaders))
        return NormalLine(
            self, draws, np.broadcast_to(mean, size), np.broadcast_to(sd, size), direction
        )

    def regenerated(self, line: Line, t: NDArray) -> tuple[str, NDArray]:
        """Give the one latent variable if each cell moves just its element, else the predictor."""
        assert isinstance(line, NormalLine)
        reading, inputs = self.field.reading, set(upstream([self.node]))
        direct = Field(reading, [b for b in self.field.blocks if b.value in inputs], self.node)
        sites = find_sites(direct, self.leaders) if len(direct.blocks) == 1 else None
        if sites is not None:
            by = np.zeros((t.shape[1], direct.size))
            by[:, sites[0]] = t[0] / site_slopes(direct, self.leaders, sites, line.draws)[:, 0]
            value = direct.blocks[0].value
            return value.name, direct.shift(line.draws, by)[value]
        named = [
            name
            for name, variable in reading.graph.named.items()
            if self.node in _aliases(variable)
        ]
        return (named or ["linear_predictor"])[0], line.node_value(t)


def _aliases(variable: object) -> list[object]:
    """Give a Deterministic and the expression that it names."""
    owner = getattr(variable, "owner", None)
    return [variable, *(owner.inputs if owner and getattr(owner.op, "view_map", None) else [])]


@dataclass(eq=False)
class NormalLine:
    """The mean and standard deviation of t, for each draw and cell."""

    conditional: Gaussian
    draws: Draws
    mean: NDArray
    sd: NDArray
    direction: Callable[[int], NDArray]

    @cached_property
    def predictor(self) -> NDArray:
        """Give the node as drawn: (draws, elements)."""
        return self.conditional.field.predictor(self.draws)

    @cached_property
    def loading(self) -> NDArray:
        """Give how far each element of the node moves when its cell moves by one."""
        field, cell, leaders = (
            self.conditional.field,
            self.conditional.cell,
            self.conditional.leaders,
        )
        if (cell >= 0).sum() == len(leaders):
            return (cell >= 0)[None].astype(float)
        response = field.response(self.draws, field.scale * noise(1, field.size))
        return np.where(cell >= 0, response / response[:, leaders[cell]], 0)

    def node_value(self, t: NDArray) -> NDArray:
        """Give the node with every cell moved."""
        moved = self.predictor + self.loading * t[..., self.conditional.cell]
        return moved.reshape(-1, *self.conditional.shape)

    def log_prior(self, t: NDArray) -> NDArray:
        """Give the log conditional density, up to a constant."""
        return -0.5 * ((t - self.mean) / self.sd) ** 2

    def grid(self, intervals: int) -> tuple[NDArray, NDArray]:
        """Cover the conditional and the drawn value, which an outlier puts far from it."""
        width = 2 * np.minimum(self.sd, self.conditional.spread)
        low, high = np.minimum(self.mean, 0) - 7 * self.sd, np.maximum(self.mean, 0) + 7 * self.sd
        return stretched_grid(low, high, width, intervals)

    def sample(self, points: int, rng: np.random.Generator) -> NDArray:
        """Draw t from the conditional."""
        return self.mean + self.sd * rng.standard_normal((points, *self.mean.shape))

    def move(self, cell: int, t: NDArray) -> Draws:
        """Give the free values with one cell moved."""
        return self.conditional.field.shift(self.draws, self.direction(cell) * t[:, None])


def leaders_of(cell: NDArray) -> NDArray:
    """Give the first element of each cell."""
    labels, firsts = np.unique(cell, return_index=True)
    return firsts[labels >= 0]


def _joined(field: Field, cell: NDArray, candidates: list[Block]) -> Field:
    """Add each block that keeps the field Gaussian and its cells as they are."""
    reading = field.reading
    for block in candidates:
        if passes_through(reading, block.value, field.node):
            wider = Field(reading, [*field.blocks, block], field.node)
            if wider.is_gaussian() and np.array_equal(wider.partition(), cell):
                field = wider
    return field


def _coupled(field: Field, block: Block) -> bool:
    """Say whether a block bears on the field: through the predictor, or through its prior."""
    reading = field.reading
    gradients = [reading.graph.gradient(reading.prior, each.value) for each in field.blocks]
    return block.value in upstream([field.node, *gradients])


def conditionals(
    field: Field, cell: NDArray, cells: list[NDArray], others: list[Block]
) -> Iterator[Gaussian]:
    """Offer conditionals for a Gaussian block, the widest that can be afforded first.

    Other effects of its own kind join it. Intercepts and slopes stay fixed, as in the published
    method, unless a sum-to-zero constraint leaves no other way to move one cell alone.
    """
    leaders = leaders_of(cell)
    large = [b for b in others if 2 * len(b.index) >= len(leaders) and _coupled(field, b)]
    fields = _joined(field, cell, large)
    site_fields = [(each, find_sites(each, leaders)) for each in dict.fromkeys([fields, field])]
    by_site = next(
        ((f, Sites(f, leaders, sites)) for f, sites in site_fields if sites is not None), None
    )

    def words(each: Field) -> str:
        return " and ".join(block.value.name for block in each.blocks)

    def dense(each: Field) -> Iterator[Gaussian]:
        order = each.size + len(leaders)
        if len(leaders) <= each.size and order <= (PREFERRED_LIMIT if by_site else DENSE_LIMIT):
            joint = Joint(each, leaders)
            if joint.quick or not by_site:
                text = f"each unit's linear predictor, moving {words(each)}, given the"
                yield Gaussian(each, cell, cells, joint.moments, f"{text} others (normal)")

    if len(fields.blocks) > 1 or not by_site:
        yield from dense(fields)
    pinned = by_site is not None and by_site[1].pinned()
    if pinned or not by_site:
        small = [b for b in others if b not in large and _coupled(fields, b)]
        levelled = _joined(fields, cell, small)
        if levelled is not fields:
            yield from dense(levelled)
    if by_site:
        text = f"each unit's own element of {words(by_site[0])}, given all other elements (normal)"
        if pinned and len(by_site[0].blocks) == 1:
            text += "; its sum is held so tightly that this gains little over nis"
        yield Gaussian(by_site[0], cell, cells, by_site[1].moments, text)
