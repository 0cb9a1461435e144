"""The default combiner from end to end."""

import numpy as np

from steinlink_aggregator.combining.auto.consensus import pool, sparsify
from steinlink_aggregator.combining.auto.regression import Design, average, regress
from steinlink_aggregator.combining.choice import NO_SIGNAL, Choice, Part
from steinlink_core.arrays import unit


def choose_automatically(outcome, target, directions, errors, allowed, curve):
    x, y = target.x - target.x.mean(axis=0), target.y - target.y.mean()
    parts = [Part(NO_SIGNAL)] * len(directions)
    if np.ptp(y) == 0 or not x.any():
        return Choice(np.zeros(x.shape[1]), tuple(parts), target.y)
    spread = y.std()
    design = Design.rotate(x, y / spread, np.ones(x.shape[1]))
    fits = [regress(design, None)]
    kept = np.flatnonzero(directions.any(axis=1))
    if kept.size:
        positions = np.hstack([directions[kept] @ design.x.T / np.sqrt(len(y)), 0.2 * directions[kept]])
        signs = np.where(positions @ np.linalg.svd(positions, full_matrices=False)[2][0] < 0, -1, 1)[:, None]
        length = np.linalg.norm(positions, axis=1, keepdims=True) * signs
        consensus = pool(directions[kept] / length, errors[kept] / np.abs(length), positions / length)
        fits.append(regress(design, sparsify(consensus.mean, consensus.variance)[0], consensus.doubt))
        for number, weight in zip(kept, consensus.weights, strict=True):
            parts[number] = Part("Pooled with the others." if weight else "It disagrees.", float(weight))
    mean = average(fits).mean * spread
    fitted = x @ mean
    return Choice(unit(mean), tuple(parts), target.y - (fitted @ y / (fitted @ fitted + 1e-300) - 1) * fitted)
