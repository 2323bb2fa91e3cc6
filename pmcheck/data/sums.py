"""Whether some rows are the sum of others, and how easily that could be chance.

Each row, or set of rows, is five numbers that add up over rows: its size (the population, or else
the expected count), the least and the most cases it can have, how many of its counts have no upper
bound, and how many rows it is. Arrays of these have shape (..., 5).

The *luck* of a match is roughly the probability that unrelated rows would agree as closely. Three
areas of 1,000, 2,000 and 3,000 people prove nothing, but 4,117 + 9,803 = 13,920 does.
"""

from dataclasses import dataclass

import numpy as np

SIZE, LOW, HIGH, OPEN, ROWS = range(5)

CERTAIN = 1e-3  # With less luck than this, rows are taken for totals.
DOUBTFUL = 2e-2  # With less than this, they are named in a warning.

EXACT = 1e-9  # The share by which floats may differ and still be the same number.
ROUNDING = 1e-3  # The share by which sizes may differ because each was rounded.
REVISED = 2e-2  # And if the cases add up exactly, because they are of another year's estimates.
_INEXACT = 20  # Whole numbers of people add up exactly this many times more often than not.
_UNPLACED = 0.1  # The share of a total's cases that may belong to none of its parts.
_ROUNDED_CASES = 0.05  # The largest share of the cases that rounding is allowed to explain.
_USUAL = 0.75  # Numbers count as rounded to a step if this share of them is.
_POWERS = range(9, -7, -1)  # The powers of ten that are tried as steps.


def amounts(sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Give the five numbers of each row, from sizes (rows,) and bounds of counts (rows, 2)."""
    low = np.nan_to_num(bounds[:, 0]).clip(0)
    unbounded = ~np.isfinite(bounds[:, 1])
    high = np.where(unbounded, low, bounds[:, 1]).clip(0)
    return np.column_stack([np.nan_to_num(sizes).clip(0), low, high, unbounded, np.ones(len(low))])


def add_up(values: np.ndarray, groups: np.ndarray, count: int = 0) -> np.ndarray:
    """Sum the rows of `values` within groups numbered from 0, giving shape (groups, columns)."""
    return np.array([np.bincount(groups, column, count) for column in values.T]).T


@dataclass(frozen=True)
class Scale:
    """How finely one table's numbers are written, which decides what a match is worth."""

    size_step: float
    count_step: float
    ties: float  # The chance that two rows have the same size, if that is common.
    dispersion: float  # The counts' variance as a share of Poisson's, at most 1.

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        """Measure the rows of an array of shape (rows, 5)."""
        sizes, repeats = np.unique(values[:, SIZE], return_counts=True)
        ties = 0.0
        if len(sizes) < len(values) / 2:
            ties = float(((repeats / len(values)) ** 2).sum())
        known = values[is_known(values) & (values[:, SIZE] > 0)]
        dispersion = 0.0
        if known[:, LOW].any():
            mean = known[:, SIZE] / known[:, SIZE].sum() * known[:, LOW].sum()
            excess = np.minimum(np.abs(known[:, LOW] - mean), np.sqrt(mean) * len(known))
            dispersion = min(1.0, float(np.mean(excess**2 / np.maximum(mean, EXACT))))
        return cls(_step(sizes), max(1.0, _step(known[:, LOW])), ties, dispersion)

    def luck(self, total: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Give the luck with which each total is the sum of its parts, or infinity if it is not.

        Both arguments have shape (..., 5), and the result has shape (...).
        """
        size = np.maximum(total[..., SIZE], EXACT)
        miss = np.abs(total[..., SIZE] - parts[..., SIZE])
        enough = self.has_enough_cases(total, parts)
        surplus = np.where(parts[..., OPEN] > 0, 0, total[..., LOW] - parts[..., HIGH])
        matches = (miss <= REVISED * size) & (total[..., LOW] == parts[..., LOW])
        matches |= (miss <= self._rounding(parts)) & enough & (surplus <= self._slack(total, parts))
        matches |= (miss <= EXACT * size) & enough & (surplus <= _UNPLACED * total[..., LOW])
        of_size = np.clip((2 * miss + self.size_step) / size, max(self.ties, EXACT), 1)
        luck = of_size * self.count_luck(total, parts)
        if self.size_step >= 1:
            luck = np.where(miss > EXACT * size, luck * _INEXACT, luck)
        return np.where(matches & (total[..., SIZE] > 0), luck, np.inf)

    def count_luck(self, total: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Give the luck with which the cases agree as closely, given that the sizes do."""
        miss = np.abs(total[..., LOW] - parts[..., LOW])
        # The difference of two Poisson counts is about normal, with twice the variance of one.
        spread = np.sqrt(2 * np.pi * 2 * self.dispersion * np.abs(total[..., LOW]))
        return np.minimum(1, (2 * miss + self.count_step) / np.maximum(spread, 1))

    def has_enough_cases(self, total: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Tell whether each total can have as many cases as its parts, rounding apart."""
        reached = total[..., HIGH] + self._slack(total, parts) >= parts[..., LOW]
        return reached | (total[..., OPEN] > 0)

    def contains(self, total: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Tell whether each total is large enough, in size and in cases, to include its parts."""
        large = total[..., SIZE] + self._rounding(parts) >= parts[..., SIZE]
        return large & self.has_enough_cases(total, parts)

    def _rounding(self, parts: np.ndarray) -> np.ndarray:
        """Give the size by which a sum may be off, more so if its parts have few decimals."""
        last_digits = min(self.size_step, 1) * np.sqrt(np.abs(parts[..., ROWS]))
        return np.clip(last_digits, ROUNDING * parts[..., SIZE], REVISED * parts[..., SIZE])

    def _slack(self, total: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Give the cases by which a sum may be off if each count is a rounded mean."""
        rounding = self.count_step * np.sqrt(np.abs(parts[..., ROWS]))
        return np.minimum(rounding, _ROUNDED_CASES * total[..., LOW])


def is_known(values: np.ndarray) -> np.ndarray:
    """Mark the rows, or sets of rows, in which no count is hidden or missing."""
    return (values[..., LOW] == values[..., HIGH]) & (values[..., OPEN] == 0)


def _step(numbers: np.ndarray) -> float:
    """Find the unit of which most numbers are multiples, such as 100, 5 or 0.01."""
    numbers = numbers[(numbers > 0) & (numbers < 1 / EXACT**2)]
    for power in _POWERS if numbers.size else ():
        units = numbers / 10.0**power
        whole = (np.abs(units - np.round(units)) < EXACT * units) & (units < 1 / EXACT**2)
        if whole.mean() >= _USUAL:
            return 10.0**power * float(np.gcd.reduce(np.round(units[whole]).astype(np.int64)))
    return 0.0
