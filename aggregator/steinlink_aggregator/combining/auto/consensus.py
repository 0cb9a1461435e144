"""What a group of sources agrees on, coordinate by coordinate."""

from dataclasses import dataclass

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE

PRECISION_CAP = 3.0
_OUTLIER = 3.5
_DISSENT = 4.0
_LEAST_AGREEMENT = 0.2
_ROUNDS = 4
_RESCALE = 1.0


@dataclass(frozen=True)
class Consensus:
    mean: Floats
    variance: Floats
    doubt: Floats
    weights: Floats


def pool(directions, errors, positions):
    """directions scaled so that positions (K x r) have unit length; aligned."""
    count, dimension = directions.shape
    if count == 1:
        return Consensus(directions[0], errors[0] ** 2, np.zeros(dimension), np.ones(1))
    weights = np.full(count, 1 / count)
    mean = None
    for _ in range(_ROUNDS):
        centre = weights @ positions
        agreement = positions @ centre / max(np.linalg.norm(centre), NEGLIGIBLE)
        scale = np.maximum(agreement, _LEAST_AGREEMENT)[:, None] ** _RESCALE
        values, claimed = directions / scale, (errors / scale) ** 2
        claimed = np.maximum(claimed, _low_median(claimed) / PRECISION_CAP)
        if mean is None:
            mean = np.median(values, axis=0)
        squares = (values - mean) ** 2
        kept = max(1, int(0.95 * dimension))
        ratios = np.partition(squares / claimed, kept - 1, axis=1)[:, :kept]
        typical = np.median(claimed, axis=1)
        excess = np.maximum(ratios.mean(axis=1) / 0.76 - 1, 0) * typical
        usual = _low_median(excess)
        variance = claimed + np.maximum(excess, usual)[:, None]
        dissent = (typical + excess > _DISSENT * (typical + usual)) | (agreement < 0.3 * np.median(agreement))
        belief = 1 / (1 + np.exp(np.minimum((squares / variance - _OUTLIER**2) / 2, 7)))
        precision = ~dissent[:, None] / variance
        trusted = belief * precision
        total = trusted.sum(axis=0)
        mean = (trusted * values).sum(axis=0) / total
        weights = (trusted / total).mean(axis=1)
    doubt = np.maximum(1 - total / precision.sum(axis=0) - 0.34, 0)
    return Consensus(mean, 1 / precision.sum(axis=0), doubt, weights)


def _low_median(values):
    middle = (len(values) - 1) // 2
    return np.partition(values, middle, axis=0)[middle]


def sparsify(mean, variance):
    share, slab = 0.5, 2 * float(np.mean(mean**2))
    for _ in range(10):
        gain = slab / (slab + variance)
        odds = np.log(share / (1 - share)) + 0.5 * (np.log1p(-gain) + gain * mean**2 / variance)
        present = np.exp(-np.logaddexp(0, -odds))
        second = (gain * mean) ** 2 + gain * variance
        share = (present.sum() + 1) / (len(mean) + 2)
        slab = float(present @ second / present.sum())
    shrunk = present * gain * mean
    return shrunk, present * second - shrunk**2
