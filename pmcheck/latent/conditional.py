"""What the estimators need to know of a latent structure.

The latent values are divided into *effects*, so that each observation depends on at most one.
An effect can be *shifted* by an amount t, along a line through latent space, without changing the
likelihood of any observation that does not depend on it. At a posterior draw, t is zero. The
*conditional* is the distribution of t given everything that the shift leaves alone, the effect's
own observations excepted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.graph.draws import Draws
from pmcheck.likelihood.joint import JointDensity


class Shifts(ABC):
    """The conditionals of all effects at some draws. Every t has shape (points, draws, effects)."""

    draws: Draws

    @abstractmethod
    def node_value(self, t: NDArray) -> NDArray:
        """Give the node with every effect shifted, as (points * draws, ...)."""

    @abstractmethod
    def log_prior(self, t: NDArray) -> NDArray:
        """Give the log conditional density, up to a constant for each draw and effect."""

    def log_jacobian(self, t: NDArray) -> NDArray:
        """Give the part of `log_prior` that is due to the scale on which t is measured."""
        return np.zeros(t.shape)

    @abstractmethod
    def grid(self, intervals: int) -> tuple[NDArray, NDArray]:
        """Give quadrature points and their log weights. An exact sum ignores ``intervals``."""

    @abstractmethod
    def sample(self, points: int, rng: np.random.Generator) -> NDArray:
        """Draw t from the conditional."""

    def trial_points(self) -> NDArray:
        """Give a few values of t at which to verify the conditional."""
        return self.sample(3, np.random.default_rng(0))

    @abstractmethod
    def move(self, effect: int, t: NDArray) -> Draws:
        """Give the free values with one effect shifted by t, which has shape (draws,)."""


class Conditional(ABC):
    """A latent structure that can be integrated out."""

    joint: JointDensity  # as divided for this conditional
    node: Variable  # the graph variable through which shifts reach the likelihoods
    effect_of: list[NDArray]  # for each likelihood, the effect of each observation, or -1
    description: str
    exact = False  # whether `Shifts.grid` is a finite sum

    @abstractmethod
    def at(self, draws: Draws) -> Shifts:
        """Find the conditionals at some draws."""

    @abstractmethod
    def regenerate(self, draws: Draws, rng: np.random.Generator) -> tuple[str, NDArray]:
        """Name the latent quantity, and give it as (draws, ...) with every effect drawn afresh."""

    @property
    @abstractmethod
    def has_hyperparameters(self) -> bool:
        """Say whether the conditional's spread is learnt from the data."""

    def frees(self, value: Variable) -> bool:
        """Say whether, once the effects are integrated, no observation can bound a free value."""
        return value is self.node

    @property
    def used(self) -> NDArray:
        """List the effects on which observations of the target depend."""
        return np.unique(self.effect_of[0][self.effect_of[0] >= 0])

    def effect_of_unit(self, unit_of: NDArray) -> NDArray:
        """Give each unit's effect, or -1, from each observation's unit."""
        effect = np.full(unit_of.max() + 1, -1)
        np.maximum.at(effect, unit_of, self.effect_of[0])
        return effect

    def suits(self, unit_of: NDArray) -> bool:
        """Say whether the units are single observations, or else groups with an effect each."""
        if unit_of.max() + 1 == len(unit_of):
            return True
        effect = self.effect_of[0]
        one_each = (effect < 0) | (effect == self.effect_of_unit(unit_of)[unit_of])
        return bool(one_each.all()) and not self.shared_by_units(unit_of)

    def shared_by_units(self, unit_of: NDArray) -> bool:
        """Say whether several units depend on one effect."""
        return bool((self.effect_of_unit(unit_of) >= 0).sum() > len(self.used))

    @property
    def shared_by_likelihoods(self) -> bool:
        """Say whether another likelihood depends on an effect that the target depends on."""
        return any(np.isin(effect, self.used).any() for effect in self.effect_of[1:])

    def is_shared(self, unit_of: NDArray) -> bool:
        """Say whether any effect keeps some observations when one of its units is held out."""
        return self.shared_by_likelihoods or self.shared_by_units(unit_of)


def stretched_grid(
    low: NDArray, high: NDArray, width: NDArray, intervals: int
) -> tuple[NDArray, NDArray]:
    """Give a trapezoid rule on [low, high] that is finest within ``width`` of zero.

    The drawn value (t = 0) lies where the effect's likelihood is, so this resolves a sharp
    likelihood, and still reaches across a wide or heavy-tailed conditional. With t = width sinh(u)
    and u evenly spaced, a point's weight is in proportion to dt/du, and so to cosh(u). Both results
    have shape (intervals + 1, draws, effects).
    """
    start, stop = np.arcsinh(low / width), np.arcsinh(high / width)
    u = start + (stop - start) * np.linspace(0, 1, intervals + 1)[:, None, None]
    return width * np.sinh(u), np.log(np.cosh(u))


@dataclass(frozen=True, eq=False)
class Block:
    """Some or all elements of a free value."""

    value: Variable
    index: NDArray  # flat positions

    def shift(self, draws: Draws, by: NDArray) -> NDArray:
        """Give the value with (rows, elements) added to these elements."""
        current = draws[self.value]
        if len(self.index) == current[0].size:
            return current + by.reshape(len(by), *current.shape[1:])
        step = np.zeros((len(by), current[0].size))
        step[:, self.index] = by
        return current + step.reshape(len(by), *current.shape[1:])
