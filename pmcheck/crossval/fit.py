"""A user's fit, read and checked: where every call that needs the model begins."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pmcheck.errors import name_some, warn
from pmcheck.graph.posterior import Posterior
from pmcheck.groups import Idata
from pmcheck.latent.conditional import Conditional
from pmcheck.latent.find import Search, find_conditional
from pmcheck.latent.verify import holds_at_all_draws
from pmcheck.likelihood.joint import JointDensity
from pmcheck.likelihood.reuse import doubt_about_reuse
from pmcheck.models.lookup import read_posterior
from pmcheck.reasons import Doubt, explain


@dataclass(eq=False)
class Fit:
    """A model, its draws, and its joint density divided about the variable under check."""

    model: pm.Model
    posterior: Posterior
    joint: JointDensity
    _default_search: Search | None = field(default=None, init=False, repr=False)

    @cached_property
    def reuse(self) -> Doubt | None:
        """Say where the data enter a second time. That spoils refits too."""
        return doubt_about_reuse(self.joint)

    @property
    def doubt(self) -> Doubt | None:
        """Give the reason, if there is one, that no leave-one-out estimate can be trusted."""
        return self.reuse or self.posterior.doubt

    def search(self, latent: Any, unit_of: NDArray | None = None) -> Search:
        """Find a conditional that holds at all the draws."""

        def holds(conditional: Conditional) -> bool:
            chunks = self.posterior.chunks(self.joint.target.size)
            return holds_at_all_draws(conditional, chunks)

        singly = unit_of is None or np.array_equal(unit_of, np.arange(self.joint.target.size))
        if latent is not None or not singly:
            return find_conditional(self.joint, latent, unit_of, holds)
        if self._default_search is None:  # buffers, patches and clusters all ask for it
            self._default_search = find_conditional(self.joint, None, None, holds)
        return self._default_search

    def warn_of_potentials(self) -> None:
        """Say so if some of the data seem to be in a Potential."""
        names = [potential.name for potential in self.joint.data_potentials]
        if names:
            warn(
                f"The Potential {name_some(names, 3)} takes the parameters of "
                f"{self.joint.target.name}, and looks like more likelihood. Its data stay in every "
                "prediction, but get no p-value and no elpd. If they are censored values, those "
                "left are a selected sample, so their p-values are lopsided even under a true "
                "model: observe them all through pm.Censored."
            )


def warn_of(doubt: Doubt | None) -> None:
    """Warn of a doubt about a result that has no units to mark."""
    if doubt is not None:
        warn(f"This result cannot be trusted. {explain([doubt.reason], [''], '', doubt)}")


def read_fit(idata: Idata, model: Any, var_name: str | None) -> Fit:
    """Find the model, and check that the draws are its own."""
    posterior = read_posterior(idata, model)
    joint = JointDensity(posterior.graph, posterior.reference, var_name)
    _ = joint.target.family  # a likelihood that is no distribution is the first thing to mend
    posterior.require_own_draws()
    return Fit(posterior.model, posterior, joint)
