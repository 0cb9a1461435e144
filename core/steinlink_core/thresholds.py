"""The two ways to make a noisy vector sparse. `level` may be one number or one for each entry."""

import numpy as np

from steinlink_core.arrays import Floats


def hard_threshold(values: Floats, level: float | Floats) -> Floats:
    """Entries larger than `level` in size are kept as they are; the rest become zero."""
    return np.where(np.abs(values) > level, values, 0.0)


def soft_threshold(values: Floats, level: float | Floats) -> Floats:
    """Every entry moves toward zero by `level`, and stops there."""
    return values - np.clip(values, -level, level)
