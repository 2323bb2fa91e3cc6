import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pmcheck
from pmcheck.plots.labels import label_points
from tests.plots.drawn import by_hand, readable


def crowd(count):
    _, ax = plt.subplots()
    ax.set(xlim=(-1, 1), ylim=(-1, 1))
    spots = np.random.default_rng(0).normal(0, 0.1, (count, 2))
    label_points(ax, spots, [f"District {k}" for k in range(count)])
    return ax


def test_labels_stay_apart_when_the_figure_changes():
    ax = crowd(10)
    assert len(readable(ax)) == 10
    ax.figure.set(size_inches=(1.6, 1.2), dpi=200)
    assert 0 < len(readable(ax)) < 10
    ax.figure.set_size_inches(6.4, 4.8)
    assert len(readable(ax)) == 10


def test_the_first_labels_are_kept_where_there_is_no_room_for_all():
    shown = readable(crowd(80))
    assert len(shown) < 80
    assert shown[:5] == [f"District {k}" for k in range(5)]


def test_labels_can_be_removed_zoomed_away_and_pickled():
    ax = crowd(2)
    ax.texts[0].remove()
    assert readable(pickle.loads(pickle.dumps(ax))) == ["District 1"]
    ax.set_xlim(5, 6)
    assert readable(ax) == []


@pytest.mark.parametrize(("name", "leaves"), [("94", False), ("Kilmacolm and Quarriers", True)])
def test_only_a_long_label_goes_far_to_leave_the_land(name, leaves):
    _, ax = plt.subplots(figsize=(9, 9))
    ax.set(xlim=(-2, 2), ylim=(-2, 2))
    land = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 100)] * 2), (2, -1)).T
    label_points(ax, [(0, 0)], [name], land=land)
    assert readable(ax) == [name]
    corners = ax.transData.inverted().transform(ax.texts[0].get_window_extent().get_points())
    assert (np.abs(corners.mean(axis=0)).max() > 1) == leaves


@pytest.mark.parametrize("plot", ["map", "pvalues", "residuals", "khat"])
def test_dollar_signs_stay_text(plot):
    name = r"$\nonsense$ & $5_^"
    idata = by_hand([0.01, 0.4, 0.6], names=[name, "b", "c"], edges=[(0, 1)], pareto_k=[1, 0, 0])
    ax = getattr(pmcheck, f"plot_{plot}")(idata)
    assert len(readable(ax)) == 1
    literal = ax.figure.text(0, 0, name, parse_math=False, fontsize="small")
    assert ax.texts[0].get_window_extent().width == pytest.approx(literal.get_window_extent().width)
