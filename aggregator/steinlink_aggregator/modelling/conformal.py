"""Prediction intervals from the errors that the model made on rows it had not seen."""

import math
from collections.abc import Sequence

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.errors import InputError

# Enough for levels in steps of 0.1%, and keeps the model file small.
MAX_MARGINS = 999


def calibrate(errors: Floats) -> tuple[float, ...]:
    """Rising margins: of m margins, the i-th covers a new row with probability about i / (m + 1) or more."""
    count = min(len(errors), MAX_MARGINS)
    ranks = np.ceil(np.arange(1, count + 1) * (len(errors) + 1) / (count + 1)).astype(int)
    return tuple(np.sort(np.abs(errors))[ranks - 1].tolist())


def margin_at(margins: Sequence[float], level: float) -> float:
    if not 0 < level < 1:
        raise InputError(
            f"An interval's level must lie between 0 and 1, not {level:g}.", "For a 90% interval, give 0.9."
        )
    if not margins:
        raise InputError(
            "This model has no intervals, because it was not cross-validated.",
            "Fit it again with validation, on ten rows or more.",
        )
    # Rounding keeps 0.9 × 60 from landing just above 54.
    rank = max(math.ceil(round(level * (len(margins) + 1), 9)), 1)
    if rank > len(margins):
        highest = math.floor(1000 * len(margins) / (len(margins) + 1)) / 1000
        raise InputError(
            f"This model's held-out errors support intervals up to level {highest:g}, not {level:g}.",
            "Ask for a lower level." if len(margins) == MAX_MARGINS else "Ask for less, or fit on more rows.",
        )
    return margins[rank - 1]
