import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pmcheck
from pmcheck import PmcheckError, groups
from tests.inverse.problems import Linear, Poisson, run


@pytest.fixture(scope="module")
def group():
    problem = Poisson()
    labels = ["$a_$ lake", *"bcdefghij"]
    return run(problem.fit(400), problem, prob=0.5).assign_coords(lake=labels)


@pytest.fixture
def idata(group, tmp_path):
    groups.save(groups.build({"inverse_integrated": group}), tmp_path / "result.nc")
    return az.from_netcdf(tmp_path / "result.nc")


def marks(ax, label):
    return next(c.get_offsets() for c in ax.collections if c.get_label().startswith(label))


def test_all_cases_against_the_truth(idata, group):
    given = plt.subplots()[1]
    ax = pmcheck.plot_inverse(idata, ax=given)
    ax.figure.canvas.draw()
    points, covered = np.column_stack([group["observed"], group["median"]]), group["covered"].values
    assert ax is given and "50% interval" in ax.get_ylabel()
    np.testing.assert_allclose(marks(ax, "Interval covers"), points[covered])
    np.testing.assert_allclose(marks(ax, "Interval misses"), points[~covered])
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, np.column_stack([group["lower"], group["upper"]])[covered])


def test_one_case_is_its_density_and_a_dollar_stays_text(idata):
    ax = pmcheck.plot_inverse(idata, "$a_$ lake")
    ax.figure.canvas.draw()  # as mathematics, the label would not parse
    heights, edges, _ = ax.patches[0].get_data()
    exact = Poisson().exact.cdf(edges[:, None])[:, 0]
    np.testing.assert_allclose(np.cumsum(heights * np.diff(edges)), exact[1:], atol=0.03)


def test_a_refit_replaces_an_unreliable_case(group):
    doubtful = group.assign(reliable=group["reliable"] & (group["lake"] != "c"))
    idata = groups.build({"inverse_integrated": doubtful})
    assert len(marks(pmcheck.plot_inverse(idata), "Unreliable")) == 1
    refits = group.copy(deep=True).assign_attrs(method="refit")
    for name in ("samples", "pvalue", "ess", "lower", "mean"):
        refits[name] = refits[name].where(refits["lake"] == "c")
    groups.put(idata, {"inverse_refit": refits})
    assert "(refit)" in pmcheck.plot_inverse(idata, "c").get_legend_handles_labels()[1][0]
    assert "Unreliable (1)" not in pmcheck.plot_inverse(idata).get_legend_handles_labels()[1]
    with pytest.raises(PmcheckError, match="has not been refitted"):
        pmcheck.plot_inverse(idata, "d", method="refit")


def test_a_component_must_be_chosen():
    problem = Linear()
    idata = problem.fit()
    run(idata, problem, n_draws=400)
    with pytest.raises(PmcheckError, match="warmth, rain"):
        pmcheck.plot_inverse(idata)
    assert pmcheck.plot_inverse(idata, 3, component="rain").get_xlabel() == "x: rain"


def test_refusals_open_no_figure(idata):
    for options, message in [
        ({"case": "z"}, "No cases have"),
        ({"method": "irmcmc"}, "inverse_crossval"),
        ({"component": 0}, "no components"),
    ]:
        with pytest.raises(PmcheckError, match=message):
            pmcheck.plot_inverse(idata, **options)
    assert not plt.get_fignums()
