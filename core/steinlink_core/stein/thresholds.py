"""Choosing a threshold for the Stein moment by cross-validation."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE, Estimate
from steinlink_core.stein.sums import Moments

Rule: TypeAlias = Callable[[Floats, Floats], Floats]

# Candidate thresholds, in standard errors of each coordinate.
_LEVELS = np.arange(0, 5.01, 0.25)


def candidate_levels(estimate: Estimate) -> Floats:
    """Thresholds by coordinates, from none upward. Each keeps at least one coordinate."""
    levels = _LEVELS[:, None] * estimate.errors
    keeps = (np.abs(estimate.moment) > levels).any(axis=1) | (_LEVELS == 0)
    return np.asarray(levels[keeps])


def held_out_fit(candidates: Sequence[Floats], held_out: Sequence[Moments]) -> Floats:
    """Folds by candidates: in proportion to each direction's correlation with the held-out outcome.

    A correlation, not a squared error: the link will rescale whatever a threshold shrinks.
    """
    fits = []
    for directions, moments in zip(candidates, held_out, strict=True):
        variance = ((directions @ moments.covariance) * directions).sum(axis=1)
        fits.append(moments.rows * (directions @ moments.cross) / np.sqrt(np.maximum(variance, NEGLIGIBLE)))
    return np.array(fits)


def clear_winner(fits: Floats) -> int:
    """The best candidate after each is marked down by the standard error of its lead over the first.

    Chance alone should not zero a coordinate: pooling can average noise away, but cannot bring that back.
    """
    leads = fits - fits[:, :1]
    return int(np.argmax(leads.mean(axis=0) - leads.std(axis=0, ddof=1) / np.sqrt(len(fits))))
