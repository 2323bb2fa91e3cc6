import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmcheck
from pmcheck import groups
from tests.plots.drawn import layer, legend


@pytest.mark.filterwarnings("ignore:These p-values cannot be trusted")
def test_the_curves_have_the_tails_that_the_legend_quotes(finished):
    with pytest.warns(pmcheck.PmcheckWarning, match="another fit"):  # the draws are thinned
        pmcheck.compute_pvalues(finished, methods=["posterior", "iis"])
    ax = pmcheck.plot_predictive(finished, "Banff-Buchan", random_seed=1)
    assert ax.get_title() == "Banff-Buchan"
    assert layer(ax, "Observed").get_xdata()[0] == 39
    for label, method in [("Leave-one-out", "iis"), ("Posterior", "posterior")]:
        line, p = layer(ax, label), float(finished[f"pvalues_{method}"]["pvalue"][1])
        x, mass = line.get_data()
        assert mass[x > 39].sum() + mass[x == 39].sum() / 2 == pytest.approx(p, abs=0.003)
        assert line.get_label().endswith(f"p = {p:.3f}")


def test_weights_of_one_district(finished):
    ax = pmcheck.plot_weights(finished, 2)
    naive, integrated = (np.ptp(np.log(p.get_xy()[p.get_xy()[:, 1] > 0, 0])) for p in ax.patches)
    assert naive > integrated
    assert [text[:13] for text in legend(ax)] == ["nIS: Pareto k", "iIS: Pareto k"]
    with pytest.raises(pmcheck.PmcheckError, match="'nis', 'iis'"):
        pmcheck.plot_weights(finished, 2, methods="posterior")


def test_a_continuous_model_of_the_users_own():
    y = np.array([0.3, -0.2, 0.9, 0.1, 0.4])
    with pm.Model(coords={"site": ["$a$", *"bcde"]}) as model:
        pm.Normal("height", pm.Flat("mu"), 1, observed=y, dims="site")
    mu = np.random.default_rng(0).normal(y.mean(), 5**-0.5, (2, 1000))
    idata = groups.build({"posterior": xr.Dataset({"mu": (("chain", "draw"), mu)})})
    ax = pmcheck.plot_predictive(idata, "$a$", model=model, methods="nis", random_seed=1)
    x, density = layer(ax, "nIS").get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(x, y[1:].mean(), 1.25**0.5), atol=0.01)
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == (r"\$a\$", "height", "Density")
    with pytest.raises(pmcheck.PmcheckError, match="model="):
        pmcheck.plot_predictive(idata, "b")
