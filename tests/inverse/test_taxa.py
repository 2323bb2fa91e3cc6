import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcheck
from pmcheck import PmcheckError
from pmcheck.inverse.problem import Problem


def curves(x, parameters):
    alpha, beta, gamma = parameters.to_numpy().T
    return alpha * np.exp(-(((beta - np.asarray(x)[:, None]) / gamma) ** 2))


@pytest.mark.parametrize("taxa", [4, 6])  # as many taxa as sites must not confuse the axes
def test_each_site_has_a_dirichlet_multinomial_likelihood(taxa):
    counts, x, parameters = pmcheck.simulate_taxa(6, taxa, total=6, random_seed=1)
    problem = Problem(pmcheck.taxa_model(counts, x), "x", pm.Normal.dist(12, 3), None)
    held = problem.likelihood.hold({v: parameters[v.name].values[None] for v in problem.reference})
    moved = x.to_numpy()[::-1]
    ours = problem.likelihood.at(held, np.zeros(6, int), np.arange(6))(moved)
    expected = stats.dirichlet_multinomial.logpmf(counts.to_numpy(), curves(moved, parameters), 6)
    np.testing.assert_allclose(ours, expected)


def test_a_site_is_computed_without_the_others():
    model = pmcheck.taxa_model(*pmcheck.simulate_taxa(9, 4, random_seed=1)[:2])
    assert Problem(model, "x", pm.Normal.dist(12, 3), None).likelihood._single is not None


def test_the_simulator_has_the_models_mean_and_variance():
    counts, x, parameters = pmcheck.simulate_taxa(4000, 5, total=50, random_seed=1)
    a = curves(x, parameters)
    mean, variance = stats.dirichlet_multinomial.mean(a, 50), stats.dirichlet_multinomial.var(a, 50)
    for errors in (counts.to_numpy() - mean, (counts.to_numpy() - mean) ** 2 - variance):
        np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 4 * stats.sem(errors))
    assert counts.equals(pmcheck.simulate_taxa(4000, 5, total=50, random_seed=1).counts)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, x: (y - 1000, x), r"zero or more.*\(taxon 1, site 1\)"),
        (lambda y, x: (y.assign(name="Lake"), x), r"Lake \(name, site 1\)"),
        (lambda y, x: (y, x[::-1]), "different indexes"),
        (lambda y, x: (y, x[:3]), "one x for each site"),
        (lambda y, x: (y, x.where(x.index != 2)), "Site 2"),
        (lambda y, x: (y.mul(y.index != 3, axis=0), x), "Site 3"),
        (lambda y, x: (y, 0 * x), "same at every site"),
        (lambda y, x: (y.set_axis(list("aab"), axis=1), x), "label a is repeated"),
    ],
)
def test_bad_tables(spoil, message):
    with pytest.raises(PmcheckError, match=message):
        pmcheck.taxa_model(*spoil(*pmcheck.simulate_taxa(5, 3, random_seed=1)[:2]))


def test_the_pollen_counts_need_rounding(data_dir):
    data = pd.read_csv(data_dir / "pollen_july" / "data.csv", index_col="id")
    with pytest.raises(PmcheckError, match="Round half counts"):
        pmcheck.taxa_model(data.loc[:, "acerx":], data["july_temp"])
    model = pmcheck.taxa_model(data.loc[:, "acerx":].round(), data["july_temp"])
    assert (len(model.coords["site"]), len(model.coords["taxon"])) == (152, 16)
