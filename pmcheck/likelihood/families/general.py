"""The general family: any elementwise distribution, through PyMC's own graphs."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from pmcheck.compat import for_pymc
from pmcheck.errors import PmcheckError
from pmcheck.graph.draws import count_draws, evenly_spaced, take_draws
from pmcheck.graph.program import Program
from pmcheck.graph.traverse import is_real, op_name
from pmcheck.likelihood.distribution import Distribution, Inputs
from pmcheck.likelihood.family import ALL, Family
from pmcheck.numerics.weights import Tails

# An upper tail is usually one minus the lower, and runs out of digits at about 1e-16.
_LOG_SMALLEST_TAIL = np.log(1e-17)
_SIMULATIONS = 100  # for a mean and a variance
_LEAST_COUNT_VARIANCE = 0.01  # that of 100 simulated counts of which one differs
_CHECKED_DRAWS = 3
_TOLERANCE = 1e-3  # relative, between a mass or density and the change in the distribution function
_STRICT = 1e-6  # the same, to tell masses from a density, which is nearly its own unit step
_NOISE = 1e-10  # absolute, of a distribution function
_JUST_BELOW, _SMALLEST_STEP = 1e-12, 1e-200  # relative; and at zero
_SLOPE_STEPS = 10.0 ** -np.arange(2, 8)  # as shares of the probability
_MOST_SUMMED = 20_000  # counts beyond the data, in search of the rest of the mass
_FAR = 1e12


class General(Family):
    """Whatever has a ``logp`` and a ``logcdf``; for counts, ``logp`` is enough.

    Whether it is discrete, and which observations have mass, is found from those functions and
    not from the dtype. They must describe one distribution, or it is refused.
    """

    tail_error = 1e-15

    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution)
        self._y, reference = distribution.y, distribution.reference
        rows = evenly_spaced(count_draws(reference), _CHECKED_DRAWS)
        self._checked = distribution.inputs_at(take_draws(reference, rows))
        self._lower, self._upper = self._tail_programs()
        whole = bool((self._y == np.round(self._y)).all())
        if self._lower is None:
            self._require_masses_that_sum_to_one(whole)
            self.discrete = True
        else:
            self.discrete = whole and self._steps_by_its_masses() and not self._is_flat_density()
        self._atoms = np.full(distribution.size, self.discrete)
        self._below = self._y - 1  # the greatest value under each that the distribution can take
        if not self.discrete:
            if not is_real(distribution.value):
                self._refuse("the steps of its logcdf are not the masses of its logp")
            self._find_atoms()
        if self._lower is not None:
            self._require_total_of_one()

    @property
    def has_mass(self) -> NDArray:
        """Mark the (observations,) that have a probability, and not a density."""
        return self._atoms

    def _tail_programs(self) -> tuple[Program | None, Program | None]:
        """Give log P(Y <= y), and log P(Y > y) where that may have digits of its own."""
        own = self.distribution
        try:
            lower = own.program([for_pymc.log_cdf(own.dist, own.value)])
            survival = for_pymc.log_survival(own.dist, own.value)
        except (NotImplementedError, TypeError):  # the latter where logcdf takes only a scalar
            return None, None
        if op_name(survival) == "Log1mexp":
            return lower, None
        return lower, own.program([survival])

    # What is assumed of the distribution, checked at a few draws

    def _refuse(self, cause: str) -> NoReturn:
        own = self.distribution
        raise PmcheckError(
            f"The likelihood of {own.name} ({own.label}) is not a probability distribution: "
            f"{cause}. A p-value needs one. Remove any weights or tempering, and keep every "
            "normalising constant; for frequency weights, repeat the rows."
        )

    def _cdf(self, y: NDArray) -> NDArray:
        assert self._lower is not None
        return np.exp(self.distribution.run(self._lower, self._checked, y)[0])

    def _density(self, y: NDArray) -> NDArray:
        return np.exp(self.distribution.log_density(self._checked, y))

    def _steps_by_its_masses(self) -> bool:
        """Say whether F(k) - F(k - 1) is exp(logp(k)), at the data and just above them."""
        with np.errstate(all="ignore"):
            for y in (self._y, self._y + 1):
                step, mass = self._cdf(y) - self._cdf(y - 1), self._density(y)
                # A logcdf may be written for its support alone.
                step = np.where(np.isnan(step), self._cdf(y), step)
                if not (np.isclose(step, mass, _STRICT, _NOISE) | np.isnan(step + mass)).all():
                    return False
        return True

    def _is_flat_density(self) -> bool:
        """Say whether F rises steadily between whole numbers, as a uniform or a wide law does."""
        if not is_real(self.distribution.value):
            return False
        with np.errstate(all="ignore"):
            slope = (self._cdf(self._y + 0.5) - self._cdf(self._y)) / 0.5
            return bool(np.isclose(slope, self._density(self._y), 10 * _STRICT, 0).mean() > 0.5)

    def _find_atoms(self) -> None:
        """Mark the data at which the logcdf jumps by exp(logp); elsewhere that is its slope."""
        y = self._y
        just_below = y - np.maximum(_JUST_BELOW * np.abs(y), _SMALLEST_STEP)
        with np.errstate(all="ignore"):
            density, cdf = self._density(y), self._cdf(y)
            jump = cdf - np.nan_to_num(self._cdf(just_below))
            self._atoms = (np.isclose(jump, density, _TOLERANCE, 0) & (density > 0)).any(axis=0)
            self._below = np.where(self._atoms, just_below, y)
            agrees = self._atoms | ~(np.minimum(cdf, 1 - cdf) > _NOISE**0.5)
            # No one step suits every scale, kink and bound, so any of several may agree.
            width = np.minimum(cdf, 1 - cdf) / density
            width = np.nan_to_num(np.median(width, axis=0), nan=1, posinf=1)
            for share in _SLOPE_STEPS:
                for step in (share * width, -share * width):
                    if not agrees.all():
                        slope = (self._cdf(y + step) - cdf) / step
                        agrees = agrees | np.isclose(slope, density, _TOLERANCE, 0)
        if not agrees.all():
            where = int(np.flatnonzero(~agrees.all(axis=0))[0])
            self._refuse(f"its logcdf and its logp disagree at the value {y[where]:g}")

    def _require_total_of_one(self) -> None:
        with np.errstate(all="ignore"):
            largest = np.fmax(self._cdf(self._y), 0).max()
            if not self.discrete:  # a count's logcdf may sum the masses, one by one
                far = _FAR * (1 + np.abs(self._y))
                top, farther = self._cdf(far), self._cdf(_FAR * far)
                # Only a distribution function that has levelled off shows its total.
                level = top[np.isclose(top, farther, 1e-9, 0) & (top > 0)]
                if (np.abs(level - 1) > _TOLERANCE).any():
                    self._refuse(
                        f"its total probability is {level[np.abs(level - 1).argmax()]:.3g}"
                    )
        if largest > 1 + _TOLERANCE:
            self._refuse(f"its distribution function reaches {largest:.3g}")

    def _require_masses_that_sum_to_one(self, whole: bool) -> None:
        own = self.distribution
        with np.errstate(all="ignore"):
            is_count = whole and not (self._density(np.full(own.size, -1)) > 0).any()
            if is_count:
                total, last = self._summed_masses()
                # A heavy tail may have a little mass left beyond the last count summed.
                short = (total < 1 - _TOLERANCE) & (last * _MOST_SUMMED < 1 - total)
                wrong = total[short | (total > 1 + _TOLERANCE)]
                if not len(wrong):
                    return
                if not is_real(own.value):
                    self._refuse(f"its masses sum to {wrong[0]:.3g}")
        raise PmcheckError(
            f"The distribution of {own.name} ({own.label}) has no logcdf, and a p-value is a tail "
            "probability. Give it one, as in pm.CustomDist(logcdf=...). For counts, a logp whose "
            "masses sum to one is enough; one with weights is not."
        )

    def _summed_masses(self) -> tuple[NDArray, NDArray]:
        """Give the (draws, observations) sum of the masses from zero up, and the last of them."""
        total: Any = 0.0
        for value in range(int(self._y.max()) + _MOST_SUMMED):
            mass = np.nan_to_num(self._density(np.full(len(self._y), value)))
            total = total + mass
            settled = (total > 1 - _TOLERANCE / 10) | (mass < _NOISE * total)
            if value > self._y.max() and settled.all() and mass.max() < _TOLERANCE / 10:
                break
        return total, mass

    # The family's work

    def tails_at(self, inputs: Inputs, columns: Any = ALL) -> Tails:
        """Give the log density and both log tails at some of the observations."""
        own = self.distribution
        density = own.log_density(inputs)
        with np.errstate(all="ignore"):
            if self._lower is None:
                less = self._summed_below(inputs, density.shape)
                up_to = np.logaddexp(less, density)
            else:
                less = up_to = own.run(self._lower, inputs, self._below)[0]
                if self._atoms.any():
                    less = np.where(np.isnan(less) & self._atoms, -np.inf, less)
                    if self._upper is None:
                        up_to = own.run(self._lower, inputs)[0]
            # Rounding can lift a logcdf just past zero, at the top of a bounded support.
            if self._upper is None:
                greater = np.log(-np.expm1(np.minimum(up_to, 0)))
            else:
                greater = own.run(self._upper, inputs)[0]
                greater = np.where(np.isnan(greater) & np.isfinite(density), -np.inf, greater)
            less = np.minimum(less, 0)
        if not self.discrete:
            less = np.where(np.isinf(less), _LOG_SMALLEST_TAIL, less)
            greater = np.where(np.isinf(greater), _LOG_SMALLEST_TAIL, greater)
        return Tails(*(x[:, columns] for x in np.broadcast_arrays(less, density, greater)))

    def _density_of(self, inputs: Inputs, value: float) -> NDArray:
        """Give the log density with every observation set to one value."""
        return self.distribution.log_density(inputs, np.full(self.distribution.size, value))

    def _summed_below(self, inputs: Inputs, shape: tuple[int, ...]) -> NDArray:
        less = np.full(shape, -np.inf)
        for value in range(int(self._y.max())):
            mass = np.where(value < self._y, self._density_of(inputs, value), -np.inf)
            less = np.logaddexp(less, mass)
        return less

    def density_at(self, inputs: Inputs, column: int, values: NDArray) -> NDArray:
        """Give one observation's log density at other values than its own: (values, draws)."""
        return np.array([self._density_of(inputs, value)[:, column] for value in values])

    @cached_property
    def _sampler(self) -> Program | None:
        try:
            return self.distribution.program([self.distribution.dist])
        except (NotImplementedError, TypeError):  # a CustomDist without `random`
            return None

    def simulate_at(self, inputs: Inputs, rng: np.random.Generator, rows: int) -> NDArray:
        """Draw ``rows`` new data sets. They are NaN if the distribution cannot be drawn from."""
        if self._sampler is None:
            return np.full((rows, self.distribution.size), np.nan)
        return self.distribution.run(self._sampler, inputs, rng=rng, rows=rows)[0].astype(float)

    def moments_at(
        self, inputs: Inputs, rng: np.random.Generator, rows: int
    ) -> tuple[NDArray, NDArray]:
        """Estimate the mean and the variance by simulation."""
        simulated = np.array([self.simulate_at(inputs, rng, rows) for _ in range(_SIMULATIONS)])
        return simulated.mean(axis=0), simulated.var(axis=0) + _LEAST_COUNT_VARIANCE * self.discrete
