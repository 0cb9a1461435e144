"""The paper's two combiners: SAE (Algorithm 1) and OCCE (Algorithm 2).

`base` is the target's own unit index. `sources` has one sign-aligned unit index in each row, and at least
one row. `gamma` is how far a source may pull any coordinate from `base`: 0 gives `base`, and 2 or more
leaves the sources as they are.
"""

import numpy as np

from steinlink_core.arrays import Floats, unit
from steinlink_core.thresholds import soft_threshold

# The direction's error is about the root of the gap, so this is far below any statistical error.
_GAP = 1e-10
# Bounds the time on nearly dependent sources; other problems reach the gap far sooner.
_STEPS_PER_SOURCE = 50
_LEAST_STEPS = 2_000


def sae(base: Floats, sources: Floats, gamma: float) -> tuple[Floats, Floats]:
    """The simple average estimator, and its (equal) weights."""
    return unit(_corrected(base, sources.mean(axis=0), gamma)), _equal_weights(len(sources))


def occe(base: Floats, sources: Floats, gamma: float | Floats) -> tuple[Floats, Floats]:
    """The optimal convex combination estimator, and its weights. `gamma` may differ by source."""
    corrected = _corrected(base, sources, np.reshape(gamma, (-1, 1)))
    candidates = np.array([unit(row) for row in corrected])
    weights = _closest_mixture(base, candidates) if base.any() else _equal_weights(len(sources))
    return unit(weights @ candidates), weights


def _corrected(base: Floats, sources: Floats, gamma: float | Floats) -> Floats:
    """The sources less their estimated contrasts."""
    return sources - soft_threshold(sources - base, gamma)


def _equal_weights(count: int) -> Floats:
    return np.full(count, 1 / count)


def _closest_mixture(base: Floats, candidates: Floats) -> Floats:
    """The weights on the simplex whose mixture has the greatest cosine with `base`.

    Pairwise Frank-Wolfe (Lacoste-Julien and Jaggi 2015): each step moves weight from the worst candidate
    in use to the best of all. Unlike the plain form it does not zig-zag near a face of the simplex, and
    with the Gram matrix at hand a step is linear in the number of candidates.
    """
    cosines, gram = candidates @ base, candidates @ candidates.T
    weights = np.zeros(len(candidates))
    weights[cosines.argmax()] = 1.0
    if cosines.max() <= 0:
        return weights  # Mixing only shortens the vector, which makes a negative cosine worse.
    overlaps = gram @ weights
    for _ in range(max(_LEAST_STEPS, _STEPS_PER_SOURCE * len(weights))):
        along, square = cosines @ weights, overlaps @ weights
        slopes = cosines - along / square * overlaps
        best, worst = slopes.argmax(), np.where(weights > 0, slopes, np.inf).argmin()
        if slopes[best] - slopes[worst] < _GAP:
            break
        change = gram[best] - gram[worst]
        # Along the step, the cosine is (along + t·gain) / sqrt(square + 2t·cross + t²·curve).
        gain, cross = cosines[best] - cosines[worst], overlaps[best] - overlaps[worst]
        bend = along * (change[best] - change[worst]) - gain * cross
        peak = (gain * square - along * cross) / bend if bend > 0 else np.inf
        step = min(peak, weights[worst])
        weights[best] += step
        weights[worst] -= step
        overlaps += step * change
    return weights
