"""The paper's two thresholds, and their choice by cross-validation."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE, Estimate
from steinlink_core.stein.sums import Moments

Rule: TypeAlias = Callable[[Floats, Floats | float], Floats]

# Candidate thresholds, in standard errors of each coordinate.
_LEVELS = np.arange(0, 5.01, 0.25)


def hard_threshold(values: Floats, level: Floats | float) -> Floats:
    return np.where(np.abs(values) > level, values, 0.0)


def soft_threshold(values: Floats, level: Floats | float) -> Floats:
    return np.sign(values) * np.maximum(np.abs(values) - level, 0.0)


def candidate_levels(estimate: Estimate) -> Floats:
    """Thresholds by coordinates, from none upward. Each keeps at least one coordinate."""
    levels = _LEVELS[:, None] * estimate.errors
    keeps = (np.abs(estimate.moment) > levels).any(axis=1)
    keeps[0] = True
    return np.asarray(levels[keeps])


def held_out_fit(candidates: Sequence[Floats], held_out: Sequence[Moments]) -> Floats:
    """The correlation with the outcome of each candidate direction, pooled over folds.

    A correlation, not a squared error: the link will rescale whatever a threshold shrinks.
    """
    agreement = np.zeros(len(candidates[0]))
    for directions, moments in zip(candidates, held_out, strict=True):
        variance = ((directions @ moments.covariance) * directions).sum(axis=1)
        agreement += moments.rows * (directions @ moments.cross) / np.sqrt(np.maximum(variance, NEGLIGIBLE))
    rows = sum(moments.rows for moments in held_out)
    outcome_variance = sum(moments.rows * moments.variance for moments in held_out) / rows
    return np.asarray(agreement / rows / np.sqrt(max(outcome_variance, NEGLIGIBLE)))
