"""Which sources resemble the target: Algorithm 3 of the paper.

`base` is the target's own unit index, and `sources` has one unit index in each row.
"""

import numpy as np
from numpy.typing import NDArray

from steinlink_core.arrays import Floats


def align_signs(base: Floats, sources: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The sources turned to the side of `base`, and which of them were turned.

    A site whose link falls sends the negative of the index that a rising link would give.
    """
    flipped = sources @ base < 0
    return np.where(flipped[:, None], -sources, sources), flipped


def contrasts(base: Floats, sources: Floats) -> Floats:
    """Each source's largest difference from `base` in any one coordinate. Align the signs first."""
    largest: Floats = np.abs(sources - base).max(axis=1)
    return largest


def rank_sources(base: Floats, sources: Floats, top_k: int | None = None) -> NDArray[np.intp]:
    """Row numbers of the `top_k` sources (or all), smallest contrast first. Align the signs first.

    A source without signal comes last, although the zero vector is near a dense `base` in every coordinate.
    """
    silent = ~sources.any(axis=1)
    return np.lexsort((contrasts(base, sources), silent))[:top_k]
