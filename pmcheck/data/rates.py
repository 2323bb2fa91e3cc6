"""The rate of each stratum, from the table itself or from outside, and the expected counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import pdtr, pdtrc

from pmcheck.data.columns import NumberReader
from pmcheck.data.formats.cells import as_text, loose
from pmcheck.data.formats.registry import load_table
from pmcheck.data.formats.table import Request
from pmcheck.data.hidden import is_hidden
from pmcheck.data.layout import Labels
from pmcheck.data.places import describe_range
from pmcheck.data.rows import Rows, name_strata
from pmcheck.data.sums import LOW, ROUNDING, SIZE, is_known
from pmcheck.errors import PmcheckError, name_some, warn

# Where every count may be zero, the likeliest rate is zero. Half a case is Jeffreys's prior.
_LEAST_CASES = 0.5
_TINY = 1e-290  # Below this, a ratio of probabilities has lost its digits.
_WIDEST = 1e3  # With no upper bounds, a stratum has at most this many times its known cases.


def area_expected(
    rows: Rows, ranges: np.ndarray, keep: np.ndarray, rates: np.ndarray | None
) -> np.ndarray:
    """Give the expected counts, of shape `rows.shape`, by indirect standardisation.

    Without `rates`, shape (rows,), those of the areas in `keep`, shape (areas,), are estimated
    from the bounds of the counts in `ranges`, shape (rows, 2). All periods share them.
    """
    used = keep[rows.area]
    people = np.where(used, rows.sizes["population"], 0)
    if rates is not None:
        return rows.by_cell(np.where(people > 0, people * rates, 0))
    # An area that lacks one count gets no p-value, so its other counts do not set the rates.
    counted = used & ~np.isnan(rows.by_cell(ranges[:, 0])).flat[rows.cell]
    informed = np.bincount(rows.stratum, people * counted)[rows.stratum] > 0
    bounds = np.where((counted | (used & ~informed))[:, None], ranges, np.nan)
    if not np.nansum(bounds[:, 1]) or not people[counted].any():
        raise PmcheckError(
            "The counts or their populations are all zero, so there is no overall rate. Check the "
            "columns, or give expected counts with expected=."
        )
    expected = people * internal_rates(bounds, people, rows.stratum, rows.strata)
    if is_hidden(bounds).any():
        expected = _to_own_total(expected, people, ranges[used], rows)
    return rows.by_cell(expected)


def _to_own_total(
    expected: np.ndarray, people: np.ndarray, ranges: np.ndarray, rows: Rows
) -> np.ndarray:
    """Scale expected counts to the table's own total, if it has one, and say what was done."""
    hidden = f"{is_hidden(ranges).sum():,} of {len(ranges):,} counts are hidden"
    same_people = np.isclose(rows.totals[:, SIZE], people.sum(), rtol=ROUNDING)
    totals = rows.totals[same_people & is_known(rows.totals), LOW]
    low, high = np.nansum(ranges[:, 0]), np.nan_to_num(ranges[:, 1], nan=np.inf).sum()
    if totals.size and low <= totals[0] <= high and totals[0] > 0:
        warn(
            f"{hidden}, and are taken as censored. The expected counts add up to the table's own "
            f"total of {totals[0]:,.0f} cases."
        )
        return expected * (totals[0] / expected.sum())
    conflict = ""
    if totals.size:
        conflict = (
            f" The table's own total of {totals[0]:,.0f} was not used, since the counts and ranges "
            f"allow {describe_range(low, high)}: check the ranges."
        )
    warn(
        f"{hidden}, and are taken as censored. The expected counts come from the rates that make "
        f"the visible counts and the ranges most likely, and add up to {expected.sum():,.1f}."
        f"{conflict}"
    )
    return expected


def internal_rates(
    bounds: np.ndarray, people: np.ndarray, stratum: np.ndarray, strata: list[str]
) -> np.ndarray:
    """Give each row its stratum's rate of greatest Poisson likelihood, with shape (rows,).

    `bounds` has shape (rows, 2), and rows where it is NaN are not used. With no hidden counts, the
    rate is the cases over the people. With some, the likelihood is greatest at the rate r for which

        r * people = known cases + sum over hidden rows of E[y | low <= y <= high; mean r * n],

    and there is only one, since the probability of a range is log-concave in log r.
    """
    known = ~np.isnan(bounds[:, 0])

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(stratum, np.where(known, values, 0), len(strata))

    least, at_risk = total(bounds[:, 0]), total(people)
    undefined = (at_risk == 0) & ((least > 0) | (np.bincount(stratum, people, len(strata)) > 0))
    if undefined.any():
        raise PmcheckError(
            "No rate can be estimated for strata that have cases but no people, or people but no "
            f"known count: {name_some(np.array(strata)[undefined])}. Correct them, merge them "
            "with others, give the range of hidden counts with suppressed=, or give rates=."
        )
    hidden = is_hidden(bounds) & (people > 0)
    cases = least
    if hidden.any():
        shares = people[hidden] / at_risk[stratum[hidden]]
        visible = total(np.where(hidden, 0, bounds[:, 0]))
        cases = _censored_cases(visible, bounds[hidden], shares, stratum[hidden], strata)
    return (cases / np.where(at_risk > 0, at_risk, 1))[stratum]


def _censored_cases(
    visible: np.ndarray, bounds: np.ndarray, shares: np.ndarray, stratum: Any, strata: list[str]
) -> np.ndarray:
    """Solve for each stratum's cases, shape (strata,), given its hidden rows' shares of people."""

    def excess(cases: np.ndarray, unsolved: np.ndarray) -> np.ndarray:
        trial = np.ones(len(visible))
        trial[unsolved] = cases
        within = _mean_within(trial[stratum] * shares, *bounds.T)
        return (visible + np.bincount(stratum, within, len(visible)) - trial)[unsolved]

    partly = np.unique(stratum)
    least, most = (visible + np.bincount(stratum, end, len(visible)) for end in bounds.T)
    least = np.maximum(least, _LEAST_CASES)[partly]
    most = np.minimum(most[partly] + 1, np.maximum(_WIDEST * least, _WIDEST / shares.min()))
    unbounded = excess(most, partly) >= -ROUNDING
    if unbounded.any():
        raise PmcheckError(
            "No rate can be estimated where no count has an upper bound: "
            f"{name_some(np.array(strata)[partly[unbounded]])}. Give rates= or expected=."
        )
    roots = find_root(excess, (least, most), args=(partly,), tolerances={"xrtol": 1e-10})
    cases = visible.copy()
    cases[partly] = np.where(excess(least, partly) > 0, roots.x, least)
    return cases


def _mean_within(mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Give E[y | low <= y <= high] for Poisson y, which is mean * P(range - 1) / P(range)."""
    chance = _chance_within(mean, low, high)
    shifted = _chance_within(mean, low - 1, high - 1)
    # Far from the range, the count is at its nearer end.
    within = np.where(chance > _TINY, mean * shifted / np.maximum(chance, _TINY), mean)
    return np.clip(within, low, high)


def _chance_within(mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Give P(low <= y <= high), as a difference within the tail that keeps its digits."""
    before, high = np.maximum(low - 1, 0), np.minimum(high, 1 / _TINY)
    from_below = pdtr(high, mean) - np.where(low > 0, pdtr(before, mean), 0)
    return np.where(mean < low, pdtrc(before, mean) - pdtrc(high, mean), from_below)


def external_rates(
    rates: Any, numbers: NumberReader, rows: Rows, by: list[str], encoding: str | None
) -> np.ndarray:
    """Give each row its rate, shape (rows,), from any of the forms that `rates` can take."""
    if isinstance(rates, str) and numbers.table.has(rates):
        rate = numbers.read(rates, "rates")
    else:
        given = _rates_by_stratum(rates, by, numbers.decimal, encoding)
        if given.index.has_duplicates:
            twice = name_some(given.index[given.index.duplicated()])
            raise PmcheckError(f"rates gives these strata more than once: {twice}. Keep one each.")
        rate = given.reindex(rows.strata).to_numpy()[rows.stratum]
    needed = rows.sizes["population"] > 0
    bad = needed & ~(np.isfinite(rate) & (rate >= 0))
    if bad.any():
        strata = name_some(rows.strata[k] for k in np.unique(rows.stratum[bad]))
        raise PmcheckError(
            f"rates is missing, negative or infinite for {strata}. Give a rate for every stratum "
            f"of {' / '.join(by)} that has people."
        )
    if (rate[needed] > 1).any():
        warn("Some rates exceed one case a person. If they are per 100,000, divide them by that.")
    return rate


def _rates_by_stratum(
    rates: Any, by: list[str], decimal: str | None, encoding: str | None
) -> pd.Series:
    if isinstance(rates, pd.Series) and by and set(rates.index.names) == set(by):
        rates = rates.rename("rate").reset_index()
    if isinstance(rates, Mapping | pd.Series):
        parts = (key if isinstance(key, tuple) else (key,) for key, _ in rates.items())
        keys = [" / ".join(loose(as_text(part)) for part in key) for key in parts]
        frame = pd.DataFrame({"key": keys, "rate": [rate for _, rate in rates.items()]})
        table = load_table(frame, Request())
    else:
        table = load_table(rates, Request([*by, "rate"], encoding))
        labels = [Labels.of(table.column(name, "by"), exact=False) for name in by]
        stratum, names = name_strata(len(table), labels)
        keys = [names[k] for k in stratum]
    return pd.Series(NumberReader(table, [], decimal).read("rate", "rates"), keys)
