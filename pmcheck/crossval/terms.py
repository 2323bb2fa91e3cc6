"""Each unit's density and tails at each draw, with its latent value as drawn or integrated out.

The work has two stages, because the conditionals need all units of a draw and the estimates need
all draws of a unit. ``stage`` gives arrays of (draws, units) for a chunk of draws. ``terms`` and
``replicates`` take those arrays back as (units, draws), for a block of units.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pmcheck.latent.conditional import Conditional
from pmcheck.latent.families import Parameters
from pmcheck.latent.gaussian import Gaussian, NormalLine
from pmcheck.latent.likelihood import ALL, Likelihood
from pmcheck.latent.program import Draws, count
from pmcheck.latent.reading import Reading
from pmcheck.numerics.scatter import add_up
from pmcheck.numerics.weights import Terms

Arrays = dict[str, NDArray]


class Integral(Protocol):
    """One way of finding the terms."""

    def stage(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Do the part that needs whole draws."""

    def terms(self, arrays: Arrays, units: Any) -> tuple[Terms, NDArray]:
        """Give the terms, and the log density of all that is left out with each unit."""

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Give a new observation of each unit at each of its picked draws."""


def shared(reading: Reading, conditional: Conditional, group: NDArray | None = None) -> bool:
    """Say whether any cell holds observations that stay in when one of its units is left out."""
    own, *others = conditional.cells
    used = own[own >= 0]
    if any(np.isin(cells, used).any() for cells in others):
        return True
    return group is None and len(np.unique(used)) < len(used)


class Compiled:
    """A common family whose location is as drawn, or is linear in a normal latent value."""

    def __init__(self, reading: Reading, target: Likelihood, conditional: Gaussian | None) -> None:
        assert target.family is not None
        self._target, self._family, self._conditional = target, target.family, conditional
        if conditional is not None:
            self._leaves = reading.leaves_with(conditional.node, [target])
            self._cell, self._shared = conditional.cells[0], shared(reading, conditional)

    def _linear(self, line: NormalLine) -> tuple[Parameters, NDArray]:
        """Give the parameters as drawn, and the slope of each location in its cell's t."""
        leaves, shape = self._leaves(line.draws), line.conditional.shape
        # Near a predictor of zero, no link is saturated and so no digits are lost.
        nodes = np.zeros_like(line.loading[:1]), line.loading, line.predictor / 64
        zero, unit, drawn = (
            self._target.parameters(leaves(x.reshape(-1, *shape))[0]) for x in nodes
        )
        with np.errstate(invalid="ignore"):
            location = zero["location"] + 64 * (drawn["location"] - zero["location"])
            return drawn | {"location": location}, np.nan_to_num(
                unit["location"] - zero["location"]
            )

    def holds(self, reading: Reading) -> bool:
        """Say whether the location is linear in the latent value, which drives nothing else."""
        conditional = self._conditional
        assert conditional is not None
        alone = all((cells < 0).all() for cells in conditional.cells[1:])
        if not self._family.integrable or (
            self._shared and not (self._family.kind == "normal" and alone)
        ):
            return False
        line = conditional.at(reading.reference)
        given, slope = self._linear(line)
        for z in (-5, 0, 5):
            t = line.mean + z * line.sd
            actual = self._target.parameters(self._leaves(line.draws)(line.node_value(t[None]))[0])
            claimed = given | {"location": given["location"] + slope * t[:, self._cell]}
            # Far out on the logit scale, PyMC's own probability has rounded to 0 or 1.
            judged = ~(np.abs(claimed["location"]) > 15) | (
                self._family.kind in ("poisson", "normal")
            )
            if not all(
                (np.isclose(actual[k], claimed[k], 1e-8, 1e-8) | ~judged).all() for k in actual
            ):
                return False
        return True

    def stage(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the family's parameters, with the mean and sd of its location."""
        if self._conditional is None:
            arrays = self._target.parameters(self._target.leaves_at(draws))
        else:
            line = self._conditional.at(draws)
            arrays, slope = self._linear(line)
            mean, sd = line.mean, line.sd
            if self._shared:
                mean, sd = self._given_the_rest(line, arrays, slope)
            else:
                mean, sd = mean.take(self._cell, 1), sd.take(self._cell, 1)
            arrays |= {"location": arrays["location"] + slope * mean, "sd": np.abs(slope) * sd}
        arrays["location"] = np.broadcast_to(arrays["location"], (count(draws), self._target.size))
        return {name: array[:, units] for name, array in arrays.items()}

    def _given_the_rest(
        self, line: NormalLine, given: Parameters, slope: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Update each observation's t by the other normal observations of its cell."""

        def others(each: NDArray) -> NDArray:
            return add_up(each, self._cell, line.sd.shape[1])[:, self._cell] - each

        weight, prior = slope / given["scale"] ** 2, line.sd[:, self._cell] ** -2.0
        precision = prior + others(weight * slope)
        score = prior * line.mean[:, self._cell] + others(
            weight * (self._target.y - given["location"])
        )
        return score / precision, precision**-0.5

    def terms(self, arrays: Arrays, units: Any) -> tuple[Terms, NDArray]:
        """Integrate, in a kernel or in closed form."""
        terms = self._family.terms(self._target.y[units], arrays, arrays.get("sd", 0.0))
        return terms, terms.density

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Draw a location, and then an observation."""
        given = {
            k: x if x.shape[1] == 1 else np.take_along_axis(x, picks, 1) for k, x in arrays.items()
        }
        location = np.broadcast_to(given["location"], picks.shape)
        noise = rng.permutation(special.ndtri((np.arange(picks.shape[1]) + 0.5) / picks.shape[1]))
        given["location"] = location + given.get("sd", 0) * noise
        return self._family.simulate(given, rng)
