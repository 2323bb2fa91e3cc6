"""Many short Metropolis chains for x given θ, which advance together as one array."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pmcheck.numerics.weights import log_sum

_CANDIDATES, _TUNE, _SETTLE = 30, 60, 20
_CENTRES = 25
_WIDE = 1.5  # standard deviation of t in the proposal that looks for other modes


class Chains:
    """Chains with states of shape (cases, chains, components), in the prior's coordinates t.

    Random-walk steps alternate with independent proposals, which carry chains between modes.
    """

    def __init__(
        self, density: Callable[[NDArray], NDArray], start: NDArray, rng: np.random.Generator
    ) -> None:
        self._density, self._rng, self.t = density, rng, start.copy()
        self._height = self._evaluate(self.t)
        self._step = np.full(start.shape, 0.3)
        self._centres = np.zeros((len(start), 1, start.shape[2]))
        self._widths = np.full_like(self._centres, _WIDE)

    def _evaluate(self, t: NDArray) -> NDArray:
        return self._density(t.reshape(-1, t.shape[2])).reshape(t.shape[:2])

    def _move(self, proposal: NDArray, correction: NDArray | float = 0.0) -> NDArray:
        height = self._evaluate(proposal)
        with np.errstate(invalid="ignore"):
            taken = height - self._height + correction > -self._rng.exponential(size=height.shape)
        self.t[taken], self._height[taken] = proposal[taken], height[taken]
        return taken

    def _walk(self, rate: float = 0.0) -> None:
        """Step along each component in turn, tuning the step sizes at ``rate``."""
        for k in range(self.t.shape[2]):
            proposal = self.t.copy()
            proposal[..., k] += self._step[..., k] * self._rng.normal(size=self.t.shape[:2])
            self._step[..., k] *= np.exp(rate * (self._move(proposal) - 0.44))

    def _proposal_density(self, t: NDArray) -> NDArray:
        z = (t[:, :, None] - self._centres[:, None]) / self._widths[:, None]
        return log_sum(-(z**2).sum(axis=3) / 2 - np.log(self._widths).sum(axis=2)[:, None])

    def _jump(self) -> None:
        """Propose from the case's mixture of normals."""
        picks = self._rng.integers(self._centres.shape[1], size=self.t.shape[:2])
        index = np.arange(len(picks))[:, None], picks
        proposal = self._centres[index] + self._widths[index] * self._rng.normal(size=self.t.shape)
        self._move(proposal, self._proposal_density(self.t) - self._proposal_density(proposal))

    def warm_up(self) -> None:
        """Scatter the chains over the modes, tune their steps, and fit the mixture to them."""
        for _ in range(_CANDIDATES):
            self._jump()
        for sweep in range(_TUNE):
            self._walk(rate=1.5 * (1 - sweep / _TUNE) + 0.1)
        wide = max(min(self.t.shape[1], _CENTRES) // 6, 1)
        self._centres = np.hstack([self._centres.repeat(wide, 1), self.t[:, :_CENTRES]])
        self._widths = np.hstack([self._widths.repeat(wide, 1), self._step[:, :_CENTRES] / 2])
        self.run(_SETTLE)

    def run(self, steps: int) -> NDArray:
        """Give the next states, with shape (cases, chains, steps, components)."""
        states = []
        for step in range(steps):
            self._walk() if step % 2 else self._jump()
            states.append(self.t.copy())
        return np.stack(states, axis=2)
