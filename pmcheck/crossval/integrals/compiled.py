"""Integrals that a family does itself, in a kernel or in closed form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pmcheck.crossval.heldout import HeldOut
from pmcheck.crossval.integrals.integral import Arrays, Integral
from pmcheck.graph.draws import Draws, count_draws
from pmcheck.latent.gaussian.conditional import Gaussian, NormalShifts
from pmcheck.likelihood.family import ALL, Parameters, Parametric, transposed, with_rows
from pmcheck.likelihood.observed import Likelihood
from pmcheck.numerics.scatter import add_up
from pmcheck.numerics.weights import Tails

_SHRINK = 64  # a predictor is evaluated this much nearer zero; a power of two adds no error
_LINEAR_TOLERANCE = 1e-8
_TOTAL_TOLERANCE = 1e-6


class LinearLocation:
    """A family's location as a linear function of its effect's shift, if it is one."""

    def __init__(self, target: Likelihood, conditional: Gaussian) -> None:
        joint = conditional.joint
        assert isinstance(target.family, Parametric)
        self.family, self.conditional, self._reference = target.family, conditional, joint.reference
        self._inputs = joint.inputs_with(conditional.node, [target])

    def at(self, shifts: NormalShifts) -> tuple[Parameters, NDArray]:
        """Give the parameters as drawn, and each location's slope in t: (draws, observations)."""
        inputs = self._inputs(shifts.draws)

        def parameters(node: NDArray) -> Parameters:
            return self.family.parameters(inputs(node.reshape(-1, *self.conditional.shape))[0])

        # Near a predictor of zero, no link is saturated and so no digits are lost.
        at_zero = parameters(np.zeros_like(shifts.loading[:1]))["location"]
        at_one = parameters(shifts.loading)["location"]
        shrunk = parameters(shifts.predictor / _SHRINK)
        with np.errstate(invalid="ignore"):
            location = at_zero + _SHRINK * (shrunk["location"] - at_zero)
            return shrunk | {"location": location}, np.nan_to_num(at_one - at_zero)

    def holds(self) -> bool:
        """Say whether the location is linear in the shift, which drives no other parameter."""
        shifts, effect = self.conditional.at(self._reference), self.conditional.effect_of[0]
        given, slope = self.at(shifts)
        inputs = self._inputs(shifts.draws)
        for z in (-5, 0, 5):
            t = shifts.mean + z * shifts.sd
            actual = self.family.parameters(inputs(shifts.node_value(t[None]))[0])
            claimed = given | {"location": given["location"] + slope * t[:, effect]}
            saturated = np.abs(claimed["location"]) > self.family.saturation
            for name, value in actual.items():
                agrees = np.isclose(value, claimed[name], _LINEAR_TOLERANCE, _LINEAR_TOLERANCE)
                if not (agrees | saturated).all():
                    return False
        return True


class ClosedForm(Integral):
    """A parametric family at the drawn values. The first pass gives just its parameters."""

    def __init__(self, target: Likelihood) -> None:
        assert isinstance(target.family, Parametric)
        self.target, self.family, self.y = target, target.family, target.y

    def parameters(self, draws: Draws) -> Parameters:
        """Give the family's parameters, each as (draws or 1, observations)."""
        return self.family.parameters(self.target.inputs_at(draws))

    def prepare(self, draws: Draws, rng: np.random.Generator, units: Any = ALL) -> Arrays:
        """Give the parameters of some units."""
        given = with_rows(self.parameters(draws), count_draws(draws))
        return {name: array[:, units] for name, array in given.items()}

    def tails(self, arrays: Arrays, units: Any) -> tuple[Tails, NDArray]:
        """Have the family find the tails."""
        tails = self.family.averaged_tails(self.y[units], arrays)
        return tails, tails.density

    def replicates(self, arrays: Arrays, picks: NDArray, rng: np.random.Generator) -> NDArray:
        """Draw a location, from evenly spread normal quantiles, and then an observation."""
        given = {
            name: array if array.shape[1] == 1 else np.take_along_axis(array, picks, 1)
            for name, array in arrays.items()
        }
        count = picks.shape[1]
        z = rng.permutation(special.ndtri((np.arange(count) + 0.5) / count))
        given["location"] = np.broadcast_to(given["location"], picks.shape) + given.get("sd", 0) * z
        return self.family.simulate(given, rng)


class Compiled(ClosedForm):
    """A parametric family whose location is normal, with mean ``"location"`` and ``"sd"``."""

    def __init__(self, target: Likelihood, location: LinearLocation) -> None:
        super().__init__(target)
        self._location, self._conditional = location, location.conditional
        self._effect = self._conditional.effect_of[0]

    def parameters(self, draws: Draws) -> Parameters:
        """Give the family's parameters, with the mean and sd of its location."""
        shifts = self._conditional.at(draws)
        given, slope = self._location.at(shifts)
        mean, sd = self._shift_moments(shifts, given, slope)
        return given | {"location": given["location"] + slope * mean, "sd": np.abs(slope) * sd}

    def _shift_moments(
        self, shifts: NormalShifts, given: Parameters, slope: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Give the mean and sd of t without each observation, as (draws, observations)."""
        return shifts.mean.take(self._effect, 1), shifts.sd.take(self._effect, 1)


class Conjugate(Compiled):
    """Observations that share an effect, and whose log density is quadratic in it."""

    def _shift_moments(
        self, shifts: NormalShifts, given: Parameters, slope: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Update t by the effect's other observations: precisions add, and so do scores."""

        def others(each: NDArray) -> NDArray:
            return add_up(each, self._effect, shifts.sd.shape[1])[:, self._effect] - each

        score, information = self.family.information(self.target.y, given)
        prior_precision = shifts.sd[:, self._effect] ** -2.0
        precision = prior_precision + others(information * slope**2)
        pull = prior_precision * shifts.mean[:, self._effect] + others(score * slope)
        return pull / precision, precision**-0.5


class CompiledTotal(Compiled):
    """The total of a group that has one effect, where the total is all that the effect acts on.

    The group's joint density is that of its total, times that of the observations given the total.
    The second factor is free of the shift if the total is sufficient, as for Poisson counts that
    move together. It is found at the drawn value, and comes out of the integral.
    """

    def __init__(self, target: Likelihood, location: LinearLocation, held_out: HeldOut) -> None:
        super().__init__(target, location)
        self._add, self.y = held_out.by_unit, held_out.by_unit(target.y)
        self._effect = self._conditional.effect_of_unit(held_out.unit_of)
        self._inputs = self._conditional.joint.inputs_with(self._conditional.node, [target])

    def _total_at(self, given: Parameters, change: NDArray | float) -> Parameters:
        return self.family.total(given | {"location": given["location"] + change}, self._add)

    def _given_total(self, inputs: list[NDArray], total: Parameters) -> NDArray:
        """Give the (draws, units) log density of the observations given their total."""
        density = self.family.averaged_tails(self.y, transposed(total)).density.T
        return self._add(self.target.log_density(inputs)) - density

    def parameters(self, draws: Draws) -> Parameters:
        """Give the total's parameters, with the mean and sd of its location."""
        shifts = self._conditional.at(draws)
        given, slopes = self._location.at(shifts)
        total = self._total_at(given, 0.0)
        slope = self._total_at(given, slopes)["location"] - total["location"]
        mean, sd = self._shift_moments(shifts, total, slope)
        return total | {
            "location": total["location"] + slope * mean,
            "sd": np.abs(slope) * sd,
            "given_total": self._given_total(self.target.inputs_at(draws), total),
        }

    def holds(self) -> bool:
        """Say whether the total's location is linear in the shift, and the total sufficient."""
        draws = self._conditional.joint.reference
        shifts, claimed = self._conditional.at(draws), self.parameters(draws)
        given, slopes = self._location.at(shifts)
        for z in (-3, 3):
            t = shifts.mean + z * shifts.sd
            total = self._total_at(given, slopes * t[:, self._conditional.effect_of[0]])
            inputs = self._inputs(draws)(shifts.node_value(t[None]))[0]
            distance = np.abs(total["location"] - claimed["location"])
            rest = self._given_total(inputs, total)
            linear = np.allclose(distance, abs(z) * claimed["sd"], 0, _TOTAL_TOLERANCE)
            if not linear or not np.allclose(rest, claimed["given_total"], 0, _TOTAL_TOLERANCE):
                return False
        return True

    def tails(self, arrays: Arrays, units: Any) -> tuple[Tails, NDArray]:
        """Give the total's tails, and the joint density of the group."""
        tails, density = super().tails(arrays, units)
        return tails, density + arrays["given_total"]
