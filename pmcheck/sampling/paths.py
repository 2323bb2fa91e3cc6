"""Suits the paths of NUTS to what is known of a built-in model's posterior. NUTS stays exact."""

import math
from typing import Any

import numpy as np

from pmcheck.compat import for_nutpie
from pmcheck.models.record import Source
from pmcheck.sampling.nuts import TARGET_ACCEPT

_LARGE = 500  # unknowns; with fewer, a field's scale is too uncertain for it to be near normal
_LEAPFROG_STEP = 1.3  # the step that TARGET_ACCEPT gives these models, times size**0.25
_LOWEST_CAP = 6  # on a tree's depth; leaves room for a parameter that the data hardly settle
_MOST_OF_THE_WAY = 0.75  # of a half turn; successive draws are then about independent
_LARGE_COUNT = 50  # Poisson noise on the log scale is then below that of a typical field
_RIDGE_DEPTH = 5  # with 4, the chains still disagree on kappa for Glasgow


def path_options(source: Source | None, size: int, target_accept: float) -> dict[str, Any]:
    """Give nutpie's settings for a model of ``size`` unknowns. A user's own model gets none."""
    if source is None:
        return {}
    ridge = _has_ridge(source)
    options: dict[str, Any] = {}
    if size >= _LARGE:
        options |= _cap(source, size, target_accept)
    if ridge:
        options["mindepth"] = _RIDGE_DEPTH
    elif size >= _LARGE and source.interaction is None:
        # Steps that follow a standard normal exactly can be about three times as long. They
        # diverge on the sd of an interaction, whose log is far from normal if it may be zero.
        options |= for_nutpie.exact_normal_option()
    return options


def _cap(source: Source, size: int, target_accept: float) -> dict[str, Any]:
    """Limit the trees for a posterior that the transforms have made close to standard normal.

    Leapfrog's steps are about ``1.3 / size**0.25`` long, and a path turns back after pi. A tree of
    twice that many steps is so never needed, except by a chain that is still far from the
    posterior. There deeper trees gain little, and on a large map they would take most of the run.

    A plain table over periods gets the shortest tree that goes most of the way to the turn. The
    next would come almost full circle: twice the work, for draws whose squares mix worse.
    """
    if target_accept > TARGET_ACCEPT:  # a higher target asks for shorter steps, and more of them
        return {}
    steps = math.pi / (_LEAPFROG_STEP / size**0.25)
    plain = source.likelihood in ("poisson", "binomial") and np.isnan(source.areas.suppressed).all()
    if source.interaction is not None and plain:
        return {"maxdepth": math.ceil(math.log2(_MOST_OF_THE_WAY * steps))}
    return {"maxdepth": max(math.ceil(math.log2(2 * steps)), _LOWEST_CAP)}


def _has_ridge(source: Source) -> bool:
    """Say whether the negative binomial's variance and a field's can trade along a narrow ridge.

    Large counts settle the sum of the two, and not its parts. The field's many elements end a path
    by turning back, long before it has gone along the ridge, so paths are made to go on.
    """
    has_own_effects = source.spatial not in ("icar", "none")
    if source.interaction is not None:
        has_own_effects = source.interaction != "none"
    if source.likelihood != "negative_binomial" or not has_own_effects:
        return False
    return bool(np.median(source.areas.expected.flat[source.counted]) >= _LARGE_COUNT)
