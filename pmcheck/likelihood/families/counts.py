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

    def within(self, low: NDArray, high: NDArray, given: Parameters, sd: Any) -> Tails:
        """Give `integrate` for ranges: P(Y < low), P(low <= Y <= high) and P(Y > high), in logs.

        The ends have shape (units, 1), and ``high`` may be infinite. The chance of a range is
        P(Y <= high) - P(Y < low), and also P(Y >= low) - P(Y > high). The difference of the smaller
        two is taken, so it keeps its digits far out in either tail.
        """
        less, density, greater = self.integrate(low, given, sd)
        endless = np.isinf(high[:, 0])
        density[endless] = np.logaddexp(density[endless], greater[endless])
        greater[endless] = -np.inf

        rows = np.flatnonzero((low < high)[:, 0] & ~endless)
        some = {name: np.broadcast_to(x, less.shape)[rows] for name, x in given.items()}
        top = self.integrate(high[rows], some, np.broadcast_to(sd, less.shape)[rows])
        up_to_high = np.logaddexp(top.less, top.density)
        from_low = np.logaddexp(density[rows], greater[rows])
        whole = np.minimum(up_to_high, from_low)
        outside = np.where(up_to_high < from_low, less[rows], top.greater)
        difference = whole + np.log(-np.expm1(outside - whole))
        # Rounding must not take a range below the masses at its two ends.
        density[rows] = np.fmax(difference, np.logaddexp(density[rows], top.density))
        greater[rows] = top.greater
        return Tails(less, density, greater)

    def support(self, given: Parameters) -> tuple[float, float]:
        """Give the least and the greatest count."""
        return 0, np.inf
