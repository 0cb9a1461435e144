"""How good a model is on rows that it has not seen."""

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.errors import InputError


def held_out_r2(y: Floats, predicted: Floats) -> float:
    """1 − mean squared error / variance. For a yes/no outcome, `predicted` is the probability of yes."""
    if len(y) == 0 or np.ptp(y) == 0:
        raise InputError(
            "All held-out rows have the same outcome, so no model can be scored on them.",
            "Choose a target with more varied outcomes, or train on fewer of its rows.",
        )
    return float(1 - np.mean((y - predicted) ** 2) / np.var(y))
