"""A user's fit, read and checked: where every call that needs the model begins."""

from dataclasses import dataclass

import pymc as pm

from pmcheck.graph.posterior import Posterior
from pmcheck.groups import Idata
from pmcheck.likelihood.joint import JointDensity
from pmcheck.models.lookup import find_model


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, its draws, and its joint density divided about the variable under check."""

    model: pm.Model
    posterior: Posterior
    joint: JointDensity


def read_fit(idata: Idata, model: pm.Model | None, var_name: str | None) -> Fit:
    """Find the model, and check that the draws are its own."""
    model = find_model(idata, model)
    posterior = Posterior(idata, model)
    return Fit(model, posterior, JointDensity(posterior.graph, posterior.reference, var_name))
