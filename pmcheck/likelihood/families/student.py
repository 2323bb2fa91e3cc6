"""Student's t family."""

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor.random.basic import StudentTRV
from scipy import special

from pmcheck.likelihood.family import Parameters, Parametric
from pmcheck.numerics.weights import Tails

_SMALLEST_TAIL = 1e-300  # keeps the log finite where SciPy's tail underflows


class StudentT(Parametric):
    """`pm.StudentT`."""

    op = StudentTRV
    names = ("nu", "location", "scale")
    discrete = False
    tail_error = _SMALLEST_TAIL

    def tails(self, y: NDArray, given: Parameters) -> Tails:
        """Give the logs of P(Y < y), the density at y, and P(Y > y)."""
        nu, scale = given["nu"], given["scale"]
        z = (y - given["location"]) / scale
        density = -0.5 * ((nu + 1) * np.log1p(z * z / nu) + np.log(nu)) - np.log(scale)
        density -= special.betaln(nu / 2, 0.5)
        tail = np.maximum(special.stdtr(nu, -np.abs(z)), _SMALLEST_TAIL)
        near, far = np.log1p(-tail), np.log(tail)
        return Tails(np.where(z < 0, far, near), density, np.where(z < 0, near, far))

    def simulate(self, given: Parameters, rng: np.random.Generator) -> NDArray:
        """Draw observations."""
        location = np.nan_to_num(given["location"])
        return location + given["scale"] * rng.standard_t(given["nu"], location.shape)

    def moments(self, given: Parameters) -> tuple[NDArray, NDArray]:
        """Give the location and the squared scale, since the variance may not exist."""
        return given["location"], given["scale"] ** 2
