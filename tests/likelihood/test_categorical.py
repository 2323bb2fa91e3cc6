import numpy as np
import pymc as pm
import pytest
from scipy import special

from pmcheck.crossval.fit import read_fit
from pmcheck.likelihood.families.categorical import Categorical
from tests.draws import as_idata

pytestmark = pytest.mark.usefixtures("any_draws")
LEVELS = np.random.default_rng(0).normal(size=40)
CUTS = np.array([-1.0, 0.2, 1.5])
TABLE = np.array([[0, 3, 1], [2, 2, 0]])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("y", "x"),
    [
        (TABLE[0], np.array(1.0)),
        (TABLE[0], np.array([0.5, -1, 2])),
        (TABLE, np.array([0.5, -1, 2])),
        (TABLE, np.array([[1.0], [-2.0]])),
        (np.array([3, np.nan, 1]), np.array([0.5, -1, 2])),
    ],
    ids=["one law", "a law each", "by column", "by row", "with a gap"],
)
def test_the_tails_are_those_of_the_ordered_logistic(y, x):
    with pm.Model() as model:
        pm.OrderedLogistic("y", pm.Normal("level") * x, CUTS, observed=y, compute_p=False)
    fit = read_fit(as_idata({"level": LEVELS}), model, None)
    target, draws = fit.joint.target, fit.posterior.thinned()
    assert isinstance(target.family, Categorical) and target.family.discrete

    seen = ~np.isnan(y)
    eta, category = LEVELS[:, None] * np.broadcast_to(x, y.shape)[seen], y[seen].astype(int)
    edges = np.concatenate([[-np.inf], CUTS, [np.inf]])
    less = special.expit(edges[category] - eta)
    greater = special.expit(eta - edges[category + 1])
    found = target.family.tails_at(target.inputs_at(draws))
    np.testing.assert_allclose(np.exp(found), [less, 1 - less - greater, greater], atol=1e-14)
    last = target.family.tails_at(target.inputs_at(draws), [len(category) - 1])
    np.testing.assert_array_equal(last, np.array(found)[..., -1:])
