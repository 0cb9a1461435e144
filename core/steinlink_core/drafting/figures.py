"""The coarse figures that a drafted study publishes about a numeric column."""

import math
from typing import NamedTuple

import numpy as np

from steinlink_core.arrays import Floats

_REACH = 4


class Figures(NamedTuple):
    centre: float
    scale: float
    lower: float
    upper: float


def coarse_figures(values: Floats) -> Figures:
    """Centre, scale and bounds from finite values. Bounds never come from the least or greatest row."""
    mean = float(np.mean(values))
    spread = float(np.std(values)) or abs(mean) or 1.0
    digits = -math.floor(math.log10(spread / 2))
    centre, scale = round(mean, digits), round(spread, digits)
    return Figures(
        centre, scale, round(centre - _REACH * scale, digits), round(centre + _REACH * scale, digits)
    )
