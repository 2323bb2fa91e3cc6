"""Checks a conditional against the model's own joint log density before it is used."""

import numpy as np
import pytensor.tensor as pt

from pmcheck.latent.conditional import Conditional
from pmcheck.latent.gaussian import NormalLine
from pmcheck.latent.program import count, rows_of
from pmcheck.latent.reading import Reading
from pmcheck.latent.separable import SeparableLine

_CELLS, _DRAWS = 6, 3
TOLERANCE = 1e-4


def mismatch(reading: Reading, conditional: Conditional) -> float:
    """Move a few cells at a few draws, and compare the change in the joint log density.

    The change should be that of the conditional plus that of the cell's own observations,
    evaluated as the estimators evaluate them. So this also tests that no other observation moves.
    Gives the largest relative difference.
    """
    rows = np.unique(np.linspace(0, count(reading.reference) - 1, _DRAWS).astype(int))
    draws = rows_of(reading.reference, rows)
    line = conditional.at(draws)
    if isinstance(line, NormalLine):
        if not (
            np.isfinite(line.mean).all() and (line.sd > 0).all() and np.isfinite(line.sd).all()
        ):
            return np.inf
        points = line.mean + line.sd * np.array([-3.0, 0.5, 3.0])[:, None, None]
    else:
        points = line.sample(3, np.random.default_rng(0))
    points = np.concatenate([np.zeros_like(points[:1]), points])

    used = np.unique(conditional.cells[0][conditional.cells[0] >= 0])
    chosen = used[np.unique(np.linspace(0, len(used) - 1, _CELLS).astype(int))]
    leaves = reading.leaves_with(conditional.node, reading.likelihoods)(draws)(
        line.node_value(points)
    )
    expected = line.log_prior(points)[..., chosen]
    for likelihood, values, cell in zip(
        reading.likelihoods, leaves, conditional.cells, strict=True
    ):
        members = np.flatnonzero(np.isin(cell, chosen))
        if len(members):
            own = likelihood is reading.target
            density = (
                likelihood.terms(values, members).density
                if own
                else likelihood.log_density(values)[:, members]
            )
            for k, each in enumerate(chosen):
                expected[..., k] += (
                    density[:, cell[members] == each].sum(axis=1).reshape(len(points), -1)
                )

    joint = reading.program([pt.add(*(term.sum() for term in reading.graph.terms.values()))])
    repeated = conditional.at(rows_of(draws, np.arange(len(points) * len(rows)) % len(rows)))
    actual = np.stack([joint(repeated.move(k, points[..., k].ravel()))[0] for k in chosen], axis=-1)
    actual = actual.reshape(expected.shape)
    if isinstance(line, SeparableLine):  # its density is of the unconstrained value
        actual += line.log_jacobian(points)[..., chosen]
    with np.errstate(invalid="ignore"):
        expected, actual = expected[1:] - expected[0], actual[1:] - actual[0]
        errors = np.abs(actual - expected) / (1 + np.abs(expected))
    # Where the estimators would give a point no weight, the model need only agree.
    negligible = ~(expected > -30) & ~(actual > -30)
    return (
        float(np.nan_to_num(np.where(negligible, 0, errors), nan=np.inf).max())
        if not negligible.all()
        else 0.0
    )
