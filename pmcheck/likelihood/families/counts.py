"""What the Poisson, the binomial and the negative binomial share: one compiled integral."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pmcheck.likelihood.family import Parameters, Parametric
from pmcheck.numerics.counts import count_tails
from pmcheck.numerics.weights import Tails

LARGEST_LOG_MEAN = 36  # NumPy draws Poisson counts up to a mean of about 1e18
LOGIT_SATURATION = 15  # beyond it, one minus a probability has under nine digits left


class Counts(Parametric):
    """A family of `pmcheck.numerics.counts`. Its ``"size"`` is the trials, or the shape."""

    kernel: ClassVar[int]
    discrete = True
    has_integral = True

    def tails(self, y: NDArray, given: Parameters) -> Tails:
        """Give the logs of P(Y < y), P(Y = y) and P(Y > y)."""
        return self.integrate(y, given, 0.0)

    def integrate(self, y: NDArray, given: Parameters, sd: Any) -> Tails:
        """Give `tails`, averaged over a normal location."""
        size = given.get("size", 1.0)
        return Tails(*count_tails(self.kernel, y[:, 0], size, given["location"], sd))

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest count."""
        return 0, np.inf
