"""Chooses the quickest integral that is right for a family, a conditional and what is held out."""

from pmcheck.crossval.heldout import GroupTotals, HeldOut
from pmcheck.crossval.integrals.compiled import ClosedForm, Compiled, Conjugate, LinearLocation
from pmcheck.crossval.integrals.integral import Integral
from pmcheck.crossval.integrals.pointwise import AsDrawn, Quadrature
from pmcheck.latent.conditional import Conditional
from pmcheck.latent.gaussian.conditional import Gaussian
from pmcheck.likelihood.family import Parametric
from pmcheck.likelihood.observed import Likelihood


def as_drawn(target: Likelihood, held_out: HeldOut) -> Integral:
    """Give the tails at the drawn values of the latent effects."""
    if isinstance(target.family, Parametric) and not isinstance(held_out, GroupTotals):
        return ClosedForm(target)
    return AsDrawn(target, held_out)


def integrated(target: Likelihood, conditional: Conditional, held_out: HeldOut) -> Integral:
    """Give the tails averaged over the conditional."""
    compiled = _compiled(target, conditional, held_out)
    return compiled or Quadrature(target, conditional, held_out)


def _compiled(target: Likelihood, conditional: Conditional, held_out: HeldOut) -> Integral | None:
    """Give the family's own integral, where it has one that applies."""
    family = target.family
    if not (isinstance(family, Parametric) and family.has_integral):
        return None
    if not isinstance(conditional, Gaussian) or conditional.shared_by_likelihoods:
        return None
    shared = conditional.shared_by_units(held_out.unit_of)
    if isinstance(held_out, GroupTotals) or (shared and not family.is_conjugate):
        return None
    location = LinearLocation(target, conditional)
    if not location.holds():
        return None
    return Conjugate(target, location) if shared else Compiled(target, location)
