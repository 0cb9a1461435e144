"""What every method hands back, and how it is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from steinlink.evaluation.scoring import held_out_r2
from steinlink.simulation import Sample, Simulation
from steinlink_core.arrays import Floats, unit

Run: TypeAlias = dict[str, Any]
"""One repetition's figures, by method."""


class Fitted(NamedTuple):
    index: Floats
    """In the columns' own units, of any length."""
    predict: Callable[[Floats], Floats]

    def r2(self, test: Sample) -> float:
        return held_out_r2(test.y, self.predict(test.x))


def index_errors(estimate: Floats, truth: Floats) -> dict[str, float]:
    """Distances between unit vectors and their angle in degrees; the sign does not count."""
    cosine = float(unit(estimate) @ truth)
    difference = np.copysign(1, cosine) * unit(estimate) - truth
    return {
        "l2": float(np.linalg.norm(difference)),
        "l1": float(np.abs(difference).sum()),
        "angle": float(np.degrees(np.arccos(min(abs(cosine), 1.0)))),
    }


def judged(fits: dict[str, Fitted], world: Simulation) -> Run:
    return {name: {**index_errors(fit.index, world.index), "r2": fit.r2(world.test)} for name, fit in fits.items()}
