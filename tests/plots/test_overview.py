import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import same_color

import pmcheck
from pmcheck import groups
from tests.plots.drawn import by_hand, legend, readable


def test_overview_of_a_result_from_disk(finished, tmp_path):
    groups.save(finished, tmp_path / "result.nc")
    axes = pmcheck.plot_overview(az.from_netcdf(tmp_path / "result.nc"), threshold=0.1)
    flagged = (pmcheck.summary(finished, threshold=0.1).flag != "").sum()
    assert isinstance(axes, np.ndarray) and axes.shape == (3,)
    assert axes[0].get_title() == f"{flagged} of 56 are flagged"
    assert axes[1].get_title().endswith("11.2")
    assert [len(readable(ax)) for ax in axes] == [10, 8, 0]


def test_overview_without_a_map_uses_the_given_axes_and_the_active_style():
    idata = by_hand([0.01, 0.5, 0.3, np.nan], reliable=[False, True, True, False])
    with plt.style.context("dark_background"):
        figure, given = plt.subplots(1, 3, figsize=(12, 4))
        axes = pmcheck.plot_overview(idata, ax=given)
    assert list(axes) == list(given) == figure.axes and len(plt.get_fignums()) == 1
    assert axes[0].get_xlabel() == "Predicted value"
    assert "Unreliable (1)" in legend(axes[1])
    assert same_color([axes[1].texts[0].get_color(), axes[1].lines[0].get_color()], ["w", "w"])
    assert groups.names(idata) == ["pvalues_iis"]
    with pytest.raises(pmcheck.PmcheckError, match="ax must hold 3"):
        pmcheck.plot_overview(idata, ax=given[:2])


def test_plots_change_neither_the_result_nor_the_style(finished, stored_groups):
    style = dict(plt.rcParams)
    for plot in ("overview", "methods", "residuals", "khat"):
        getattr(pmcheck, f"plot_{plot}")(finished)
    assert dict(plt.rcParams) == style
    assert set(groups.names(finished)) == set(stored_groups)
    unused = groups.build(stored_groups)
    for name in stored_groups:
        xr.testing.assert_identical(groups.get(finished, name), groups.get(unused, name))
