"""Which observations are neighbours: by the map of a built-in model, or by the latent prior."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pmcheck.crossval.fit import Fit
from pmcheck.data.places import label_cells
from pmcheck.errors import PmcheckError, name_some
from pmcheck.latent.gaussian import field as fields
from pmcheck.latent.gaussian.conditional import Gaussian
from pmcheck.latent.neighbours import neighbouring_effects
from pmcheck.models.record import Source, source_of


def _map_graph(source: Source, need: str) -> tuple[sparse.csr_array, NDArray]:
    graph = source.areas.adjacency
    if not graph.nnz:
        raise PmcheckError(
            f"{need} neighbours, and these areas have none. Give them to pmcheck.read_areas."
        )
    periods = sparse.eye_array(source.areas.observed.size // len(source.areas))
    return sparse.csr_array(sparse.kron(graph, periods) != 0), source.counted


def neighbourhood_graph(fit: Fit, need: str, remedy: str) -> tuple[sparse.csr_array, NDArray]:
    """Give a graph of places, and the (observations,) place of each observation, or -1.

    A place need have no observation. With periods, a place is an area in a period, and its
    neighbours are those of the same period. ``need`` and ``remedy`` go into a refusal.
    """
    source = source_of(fit.model)
    if source is not None and fit.joint.target.name == "y":
        return _map_graph(source, need)

    conditional = fit.search(None).conditional
    start = f"{need} neighbours, which pmcheck reads from the prior of a Gaussian latent effect."
    if not isinstance(conditional, Gaussian) or conditional.vector.size > fields.LARGEST:
        most = f"{fields.LARGEST:,}"
        raise PmcheckError(f"{start} It found no such effect, of up to {most} values. {remedy}")
    field = fields.find_field(conditional, fit.joint.graph.free)
    graph = neighbouring_effects(field or fields.Field(conditional, conditional.vector))
    if not graph.nnz:
        raise PmcheckError(f"{start} In this model the effects are independent. {remedy}")
    if np.median(np.diff(graph.indptr)) > graph.shape[0] / 2:
        raise PmcheckError(
            f"{start} This one links nearly all pairs, as a Gaussian process does. {remedy}"
        )
    return graph, conditional.effect_of[0]


def placement(place: NDArray, count: int) -> sparse.csr_array:
    """Mark each observation's place, as (observations, places)."""
    placed = np.flatnonzero(place >= 0)
    marks = np.ones(len(placed), bool)
    return sparse.csr_array((marks, (placed, place[placed])), (len(place), count))


def buffers(fit: Fit, order: int) -> sparse.csr_array:
    """Mark, as (observations, observations), those within ``order`` steps of each other."""
    remedy = "To leave out blocks of your own, pass groups= instead."
    return _within(*neighbourhood_graph(fit, f"buffer={order} needs", remedy), order)


def require_room(source: Source, order: int) -> None:
    """Refuse, before a built-in model is fitted, a buffer that its map cannot have."""
    near = _within(*_map_graph(source, f"buffer={order} needs"), order)
    names = label_cells(source.areas.names.astype(object), source.areas.periods).flat[
        source.counted
    ]
    refuse_whole_map(order, names[np.diff(near.indptr) == len(names)])


def require_buffer(order: object) -> None:
    """Refuse a value of the argument ``buffer`` that is no count."""
    if isinstance(order, bool) or not isinstance(order, Integral) or int(order) < 0:
        raise PmcheckError(
            f"buffer={order!r} must be a whole number: 0 for none, 1 to leave out a unit's "
            "neighbours too, 2 for theirs as well, and so on."
        )


def refuse_whole_map(order: int, names: NDArray) -> None:
    """Refuse a buffer, if for some named units it covers all the data."""
    if len(names):
        raise PmcheckError(
            f"buffer={order} leaves no data from which to predict {name_some(names, 3)}. Use a "
            "smaller buffer."
        )


def _within(graph: sparse.csr_array, place: NDArray, order: int) -> sparse.csr_array:
    at = placement(place, graph.shape[0])
    reached = at
    for _ in range(min(order, graph.shape[0])):
        reached = reached + reached @ graph
    return sparse.csr_array(reached @ at.T + sparse.eye_array(len(place), dtype=bool))
