"""Expected counts from populations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.cells import NumberReader
from pmcheck.data.ids import as_ids, as_text, loose
from pmcheck.data.tables import Table, load_table, says_total
from pmcheck.errors import PmcheckError, name_some, warn


def expected_counts(
    strata: Any,
    *,
    id: str,
    cases: str | None,
    population: str,
    by: str | Sequence[str],
    rates: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """Compute each area's expected count by indirect standardisation.

    The expected count is the sum, over strata, of the area's population times the stratum's rate.
    Without `rates`, a stratum's rate is its cases over its population in all areas together, so
    that expected and observed cases have the same total. A stratum with no people adds nothing.

    Parameters
    ----------
    strata : path or pandas.DataFrame
        A row for each area and stratum, in any form of table that `read_areas` takes. Rows of
        the same area and stratum are added up.
    id, cases, population : str
        Names of columns. With `rates`, `cases` is not used and may be None.
    by : str or sequence of str
        The columns that define a stratum, such as age and sex.
    rates : mapping, pandas.Series, pandas.DataFrame, path or str, optional
        External rates, in cases a person: by stratum (a tuple in the order of `by` where there are
        several columns), as a table with the `by` columns and ``rate``, or a column of `strata`.
    encoding, decimal : str, optional
        As in `read_areas`.

    Returns
    -------
    pandas.Series
        Expected counts by id, in order of first appearance.

    References
    ----------
    Stern and Cressie (2000), Statistics in Medicine 19, 2377-2397, equations 2 and 3.

    Examples
    --------
    >>> strata = pd.DataFrame(
    ...     {"id": list("aabb"), "age": [0, 65, 0, 65], "y": [1, 5, 3, 1], "n": [100, 50, 300, 10]}
    ... )
    >>> expected_counts(strata, id="id", cases="y", population="n", by="age").to_dict()
    {'a': 6.0, 'b': 4.0}
    """
    by = [by] if isinstance(by, str) else list(by)
    table = load_table(strata, [id, population, *by], encoding)
    table = table.without_totals(says_total(table.column(id, "id")))
    ids, stratum = as_ids(table.labels(id, "id")), _strata(table, by)
    numbers = NumberReader(table, [population, cases or population], decimal)
    people = numbers.read(population, "population", whole=True)
    _require_amounts(table, population, people)
    if rates is not None:
        rate = _external_rates(rates, numbers, stratum, by, people > 0, encoding)
    elif cases is None:
        raise PmcheckError("Name the column of cases with cases=, or give external rates=.")
    else:
        counts = numbers.read(cases, "cases", whole=True, counts=True)
        _require_amounts(table, cases, np.where(np.isnan(counts), 0, counts))
        rate = _internal_rates(counts, people, stratum)
    expected = pd.Series(np.where(people > 0, people * rate, 0.0), name="expected")
    return expected.groupby(pd.Index(ids, name=id), sort=False).sum()


def _strata(table: Table, by: list[str]) -> np.ndarray:
    """Name the stratum of each row."""
    for name in by:
        totals = says_total(table.column(name, "by"), perhaps=True)
        if totals.any() and not totals.all():
            raise PmcheckError(
                f"{table.source}, {table.place(int(totals.argmax()))}: the column {name!r} has "
                "totals among its strata, which would count people twice. Remove those rows."
            )
    columns = [table.labels(name, "by") for name in by] or [["all"] * len(table)]
    return np.array([_stratum(key) for key in zip(*columns, strict=True)], dtype=object)


def _stratum(key: Any) -> str:
    return " / ".join(loose(as_text(part)) for part in (key if isinstance(key, tuple) else (key,)))


def _require_amounts(table: Table, name: str, values: np.ndarray) -> None:
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        raise PmcheckError(
            f"{table.source}: the column {name!r} is missing, negative or infinite in "
            f"{name_some(map(table.place, bad))}. Give a number of zero or more."
        )


def _internal_rates(counts: np.ndarray, people: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    known = ~np.isnan(counts)
    totals = pd.DataFrame({"cases": counts, "people": people * known}).groupby(stratum)
    cases, at_risk = totals.transform("sum").to_numpy().T
    undefined = (at_risk == 0) & ((cases > 0) | (people > 0))
    if undefined.any():
        raise PmcheckError(
            "No rate can be estimated for strata that have cases but no people, or people but no "
            f"known count: {name_some(dict.fromkeys(stratum[undefined]))}. Correct them, merge "
            "them with others, or give rates=."
        )
    if not known.all():
        warn(
            f"{(~known).sum():,} of {len(known):,} counts are blank or suppressed, so the rates "
            "come from the other rows. If small counts were suppressed, the rates are too high."
        )
    return cases / np.where(at_risk > 0, at_risk, 1)


def _external_rates(
    rates: Any,
    numbers: NumberReader,
    stratum: np.ndarray,
    by: list[str],
    needed: np.ndarray,
    encoding: str | None,
) -> np.ndarray:
    if isinstance(rates, str) and numbers.table.has(rates):
        rate = numbers.read(rates, "rates")
    else:
        if isinstance(rates, pd.Series) and by and set(rates.index.names) == set(by):
            rates = rates.rename("rate").reset_index()
        if isinstance(rates, Mapping | pd.Series):
            keys = [_stratum(key) for key, _ in rates.items()]
            table = load_table(pd.DataFrame({"key": keys, "rate": [v for _, v in rates.items()]}))
        else:
            table = load_table(rates, [*by, "rate"], encoding)
            keys = list(_strata(table, by))
        given = pd.Series(NumberReader(table, [], numbers.decimal).read("rate", "rates"), keys)
        if given.index.has_duplicates:
            twice = name_some(given.index[given.index.duplicated()])
            raise PmcheckError(f"rates gives these strata more than once: {twice}. Keep one each.")
        rate = given.reindex(stratum).to_numpy()
    bad = needed & ~(np.isfinite(rate) & (rate >= 0))
    if bad.any():
        raise PmcheckError(
            f"rates is missing, negative or infinite for {name_some(dict.fromkeys(stratum[bad]))}. "
            f"Give a rate for every stratum of {' / '.join(by)} that has people."
        )
    if (rate[needed] > 1).any():
        warn("Some rates exceed one case a person. If they are per 100,000, divide them by that.")
    return rate
