"""Ways to see each observation's likelihood as a function of one number, its predictor."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pmcheck.crossval.integrals.compiled import LinearLocation
from pmcheck.graph.draws import Draws
from pmcheck.graph.traverse import is_real, upstream
from pmcheck.latent.gaussian.conditional import Gaussian, NormalShifts
from pmcheck.likelihood.family import Parameters, Parametric, transposed
from pmcheck.likelihood.observed import Likelihood
from pmcheck.numerics.weights import Tails

_MOST_OTHER_PARAMETERS = 2  # each multiplies the size of a table by a dozen
_MOST_ON_AN_ELEMENT = 32  # observations; each costs a simulation of all the data


class Predictor(ABC):
    """A predictor for each observation. Arrays are (draws, observations) unless stated.

    ``others`` are the free values, a number or two in all, that reach the likelihood another way.
    Observations with the same ``element`` have one predictor.
    """

    others: list[Variable]
    element: NDArray

    @abstractmethod
    def at(self, shifts: NormalShifts) -> tuple[NDArray, NDArray]:
        """Give the predictor as drawn, and its slope in the shift."""

    @abstractmethod
    def tails(self, x: NDArray, others: Draws) -> Tails:
        """Give the tails at (points, observations) predictors, for one value of the others."""

    @abstractmethod
    def simulate(self, x: NDArray, draws: Draws, rng: np.random.Generator) -> NDArray:
        """Draw each observation at its own predictor."""


class Location(Predictor):
    """The location of a parametric family whose other parameters are constants."""

    def __init__(self, target: Likelihood, location: LinearLocation, constants: Parameters) -> None:
        self._target, self._location, self._constants = target, location, constants
        self.others, self.element = [], np.arange(target.size)

    def at(self, shifts: NormalShifts) -> tuple[NDArray, NDArray]:
        """Give the location as drawn, and its slope in the shift."""
        given, slope = self._location.at(shifts)
        return given["location"], slope

    def tails(self, x: NDArray, others: Draws) -> Tails:
        """Give the tails at (points, observations) locations."""
        given = transposed(self._constants | {"location": x})
        return self._location.family.averaged_tails(self._target.y, given).transposed()

    def simulate(self, x: NDArray, draws: Draws, rng: np.random.Generator) -> NDArray:
        """Draw each observation at its own location."""
        return self._location.family.simulate(self._constants | {"location": x}, rng)


class NodeElement(Predictor):
    """The one element of the conditional's node on which an observation depends, for any link."""

    def __init__(
        self, target: Likelihood, conditional: Gaussian, element: NDArray, others: list[Variable]
    ) -> None:
        self._target, self._conditional = target, conditional
        self.element, self.others = element, others
        self._inputs = conditional.joint.inputs_with(conditional.node, [target])
        self._drawn = conditional.vector.predictor(conditional.joint.first)

    def at(self, shifts: NormalShifts) -> tuple[NDArray, NDArray]:
        """Give the element as drawn, and its slope in the shift."""
        return shifts.predictor[:, self.element], shifts.loading[:, self.element]

    def _inputs_at(self, x: NDArray, columns: NDArray, draws: Draws) -> list[NDArray]:
        """Give the likelihood's inputs, with the elements of some observations set from ``x``."""
        node = self._drawn.repeat(len(x), axis=0)
        node[:, self.element[columns]] = x[:, columns]
        return self._inputs(draws)(node.reshape(-1, *self._conditional.shape))[0]

    def tails(self, x: NDArray, others: Draws) -> Tails:
        """Give the tails at (points, observations) predictors, for one value of the others."""
        draw = self._conditional.joint.first | others
        return self._target.family.tails_at(self._inputs_at(x, np.arange(x.shape[1]), draw))

    def simulate(self, x: NDArray, draws: Draws, rng: np.random.Generator) -> NDArray:
        """Draw each observation at its own predictor, one to an element at a time."""
        simulated, pending = np.empty(x.shape), np.arange(x.shape[1])
        while len(pending):
            columns = pending[np.unique(self.element[pending], return_index=True)[1]]
            inputs = self._inputs_at(x, columns, draws)
            simulated[:, columns] = self._target.family.simulate_at(inputs, rng, len(x))[:, columns]
            pending = np.setdiff1d(pending, columns)
        return simulated


def find_predictor(target: Likelihood, conditional: Gaussian) -> Predictor | None:
    """Give a predictor through which the effects reach each observation, if there is one."""
    joint = conditional.joint
    if isinstance(target.family, Parametric):
        location = LinearLocation(target, conditional)
        if location.holds():
            constants = location.at(conditional.at(joint.reference))[0]
            del constants["location"]
            if all(len(value) == 1 for value in constants.values()):
                return Location(target, location, constants)

    around = upstream(target.inputs, [conditional.node])
    others = [v for v in around if v in joint.reference and v is not conditional.node]
    if any(joint.graph.values[rv] in others for rv in joint.graph.zero_sum):
        return None
    count = sum(joint.first[value].size for value in others)
    if count > _MOST_OTHER_PARAMETERS or not all(map(is_real, others)):
        return None
    # Even an element that no effect moves, such as a baseline's, differs from draw to draw.
    found = conditional.vector.elements_of_observations()
    if found is None or found.min() < 0 or np.bincount(found).max() > _MOST_ON_AN_ELEMENT:
        return None
    return NodeElement(target, conditional, found, others)
