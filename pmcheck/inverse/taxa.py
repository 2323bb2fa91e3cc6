"""The response model of Bhattacharya & Haslett (section 6): taxon counts along a gradient."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike, NDArray

from pmcheck.errors import PmcheckError, name_some, require_count

_LEAST = 1e-200  # far from its optimum a curve underflows, and a Dirichlet cannot take zero


class Taxa(NamedTuple):
    """Simulated counts by site and taxon, each site's x, and each taxon's true parameters."""

    counts: pd.DataFrame
    x: pd.Series
    parameters: pd.DataFrame


def _curve(x: Any, alpha: Any, beta: Any, gamma: Any) -> Any:
    return alpha * np.exp(-(((beta - x[:, None]) / gamma) ** 2)) + _LEAST


def _read(counts: Any, x: Any) -> tuple[pd.DataFrame, NDArray]:
    if np.ndim(counts) != 2 or min(np.shape(counts)) < 2 or np.shape(x) != np.shape(counts)[:1]:
        raise PmcheckError(
            f"counts has shape {np.shape(counts)} and x has shape {np.shape(x)}. Give a row of "
            "counts and one x for each site, with at least two sites and two taxa."
        )
    table = pd.DataFrame(counts)
    if isinstance(x, pd.Series):
        if not isinstance(counts, pd.DataFrame):
            table.index = x.index
        elif not x.index.equals(table.index):
            raise PmcheckError("counts and x have different indexes. Pass x.loc[counts.index].")
    for kind, labels in (("site", table.index), ("taxon", table.columns)):
        if labels.has_duplicates:
            repeated = name_some(labels[labels.duplicated()].unique())
            raise PmcheckError(f"The {kind} label {repeated} is repeated. Make the labels unique.")
    y = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := np.argwhere(~(np.isfinite(y) & (y >= 0) & (y == y.round())))).size:
        cells = (f"{table.iat[i, k]} ({table.columns[k]}, site {table.index[i]})" for i, k in bad)
        raise PmcheckError(
            f"Counts must be whole numbers, zero or more, and there is {name_some(cells, 3)}. "
            "Round half counts, and drop columns that are not counts."
        )
    values = pd.to_numeric(pd.Series(np.asarray(x)), errors="coerce").to_numpy(float)
    if (unusable := ~np.isfinite(values) | (y.sum(axis=1) == 0)).any():
        raise PmcheckError(
            f"Site {name_some(table.index[unusable])} has no counts, or no number for x. Drop it."
        )
    if np.ptp(values) == 0:
        raise PmcheckError("x is the same at every site. Give sites that span a gradient.")
    return pd.DataFrame(y.astype(np.int64), table.index, table.columns), values


def taxa_model(counts: pd.DataFrame | ArrayLike, x: pd.Series | ArrayLike) -> pm.Model:
    """Build the Dirichlet-multinomial model in which each taxon has a bell-shaped response to x.

    Taxon k has the Dirichlet parameter ``alpha[k] * exp(-((beta[k] - x) / gamma[k])**2)``.
    With m and s the mean and standard deviation of x, the priors are ``alpha ~ LogNormal(0, 1.5)``,
    ``beta ~ Normal(m, 2 s)`` and ``gamma ~ LogNormal(log(2 s), 0.5)``.

    Parameters
    ----------
    counts : DataFrame or array
        Whole numbers, with a row for each site and a column for each taxon.
    x : Series or array
        Each site's place on the gradient, such as its July temperature.

    Returns
    -------
    pymc.Model
        With the data ``x``, the scale ``alpha``, optimum ``beta`` and tolerance ``gamma``, the
        observed ``y``, and the dimensions ``site`` and ``taxon``.

    Examples
    --------
    >>> lakes = pmcheck.simulate_taxa(30, 8, random_seed=1)
    >>> model = pmcheck.taxa_model(lakes.counts, lakes.x)
    """
    table, values = _read(counts, x)
    y, mean, spread = table.to_numpy(), values.mean(), 2 * values.std()
    with pm.Model(coords={"site": table.index, "taxon": table.columns}, model=None) as model:
        gradient = pm.Data("x", values, dims="site")
        alpha = pm.LogNormal("alpha", 0, 1.5, dims="taxon")
        beta = pm.Normal("beta", mean, spread, dims="taxon")
        gamma = pm.LogNormal("gamma", np.log(spread), 0.5, dims="taxon")
        curves = _curve(gradient, alpha, beta, gamma)
        pm.DirichletMultinomial("y", y.sum(axis=1), curves, observed=y, dims=("site", "taxon"))
    return model


def simulate_taxa(
    sites: int = 62, taxa: int = 52, *, total: int = 200, random_seed: Any = None
) -> Taxa:
    """Simulate from `taxa_model`, with x like a July temperature between 8 and 16 degrees.

    Parameters
    ----------
    sites, taxa : int
        By default, the size of the chironomid data in Bhattacharya & Haslett.
    total : int
        The individuals counted at each site.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Taxa
        A named tuple of ``counts``, ``x`` and the true ``parameters``.

    Examples
    --------
    >>> counts, x, parameters = pmcheck.simulate_taxa(random_seed=1)
    """
    require_count("sites", sites, 2)
    require_count("taxa", taxa, 2)
    require_count("total", total)
    rng = np.random.default_rng(random_seed)
    x = pd.Series(rng.uniform(8, 16, sites), pd.RangeIndex(1, sites + 1, name="site"), name="x")
    truth = {
        "alpha": rng.lognormal(0.5, 0.7, taxa),
        "beta": 6 + 12 * (np.arange(taxa) + rng.random(taxa)) / taxa,
        "gamma": rng.lognormal(np.log(4), 0.25, taxa),
    }
    counts = [rng.multinomial(total, rng.dirichlet(a)) for a in _curve(x.to_numpy(), **truth)]
    names = pd.Index([f"taxon {k + 1}" for k in range(taxa)], name="taxon")
    return Taxa(pd.DataFrame(counts, x.index, names), x, pd.DataFrame(truth, names))
