from dataclasses import replace

import numpy as np
import pytest

from pmcheck import Areas, PmcheckError

NONE = [np.nan, np.nan]


def make(suppressed, observed=(12, np.nan, np.nan), expected=(9, 4, 5)):
    return Areas(list("abc"), observed, expected, np.zeros((3, 3)), suppressed=suppressed)


def test_no_count_is_hidden_by_default():
    areas = make(None)
    assert areas.suppressed.shape == (3, 2)
    assert np.isnan(areas.suppressed).all()
    assert "Hidden" not in areas.describe()


def test_hidden_counts_are_copied_and_counted_apart_from_missing_ones():
    given = np.array([NONE, [1, 9], NONE])
    areas = replace(make(given), names=list("ABC"))
    given[1] = 0
    np.testing.assert_array_equal(areas.suppressed, [NONE, [1, 9], NONE])
    assert "Missing counts  1: C (c)\nHidden counts   1: B (b)\n" in areas.describe()
    assert "Hidden cases    1 to 9" in areas.describe()
    assert "Hidden cases    10 or more" in make([NONE, [10, np.inf], NONE]).describe()


@pytest.mark.parametrize(
    ("suppressed", "message"),
    [
        ((0, 9), r"shape \(2,\), not \(3, 2\)"),
        ([NONE, ["few", 9], NONE], "must hold numbers"),
        ([NONE, [1, np.nan], NONE], "only one end in 1 area: b"),
        ([NONE, [5, 4], NONE], "not a range of counts in 1 area: b"),
        ([NONE, [-1, 4], NONE], "not a range"),
        ([NONE, [0, 4.5], NONE], "not a range"),
        ([NONE, [np.inf, np.inf], NONE], "not a range"),
        ([[0, 20], NONE, NONE], "both a count and a suppressed range in 1 area: a"),
        ([NONE, NONE, [1, 4]], "hidden cases but zero expected cases in 1 area: c"),
    ],
)
def test_bad_ranges_are_refused(suppressed, message):
    with pytest.raises(PmcheckError, match=message):
        make(suppressed, expected=(9, 4, 0))
