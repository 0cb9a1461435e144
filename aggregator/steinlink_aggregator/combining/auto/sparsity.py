"""Shrinking noisy entries under a spike-and-slab prior that is fitted to those very entries."""

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE

_ROUNDS = 10


def spike_and_slab(values: Floats, variances: Floats, mean_square: float) -> tuple[Floats, float]:
    """The share of each entry that its posterior mean keeps, and the log likelihood of all.

    The prior is fitted by expectation-maximisation, starting from `mean_square` for the true entries.
    """
    share, slab = 0.5, 2 * mean_square + NEGLIGIBLE**2
    if_absent = log_normal(values, variances)
    for _ in range(_ROUNDS):
        if_present = np.log(share) + log_normal(values, variances + slab)
        either = np.logaddexp(if_present, np.log1p(-share) + if_absent)
        present, gain = np.exp(if_present - either), slab / (slab + variances)
        share = (float(present.sum()) + 1) / (len(values) + 2)
        slab = float(present @ (gain * (gain * values**2 + variances)) / present.sum())
    return present * gain, float(either.sum())


def log_normal(values: Floats, variances: Floats) -> Floats:
    """The log density of a centred normal, up to a constant."""
    return -0.5 * (np.log(variances) + values**2 / variances)
