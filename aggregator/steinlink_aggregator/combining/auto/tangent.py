"""The weighted linear problem that a link's tangent makes of the target's rows: one Gauss-Newton step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from steinlink_aggregator.combining.auto.regression import Design
from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE


@dataclass(frozen=True)
class Tangent:
    """A link at each row's position, in the outcome's own units."""

    position: Floats
    fitted: Floats
    slope: Floats
    weight: Floats
    """In proportion to the inverse of the outcome's variance."""

    @classmethod
    def straight(cls, rows: int) -> Self:
        return cls(np.zeros(rows), np.zeros(rows), np.ones(rows), np.ones(rows))


@dataclass(frozen=True)
class Line:
    """`design` holds `x` and `y`, which are weighted and centred; `y` was then divided by `scale`."""

    x: Floats
    y: Floats
    scale: float
    root: Floats
    """What each row's residual was multiplied by."""
    design: Design

    @classmethod
    def along(cls, tangent: Tangent, x: Floats, y: Floats) -> Self | None:
        """None where nothing varies: the link, the outcome or the features."""
        root = np.sqrt(tangent.weight)
        size = float(np.sqrt(np.mean((root * tangent.slope) ** 2)))
        if size == 0:
            return None
        root = root / size
        lever = root * tangent.slope
        x, y = lever[:, None] * x, lever * tangent.position + root * (y - tangent.fitted)
        x -= np.outer(lever, lever @ x / len(x))
        y -= lever * (lever @ y / len(y))
        scale = float(np.sqrt(y @ y / (len(y) - 1)))
        if scale == 0 or np.vdot(x, x) < NEGLIGIBLE * len(x):
            return None
        return cls(x, y / scale, scale, root, Design.rotate(x, y / scale))

    def without_optimism(self, y: Floats, coefficients: Floats) -> Floats:
        """The outcome, less the slope that its rows show only because the coefficients were fitted to them.

        A posterior mean is already as steep as it should be. A link trained on `y` itself would undo its shrinkage.
        """
        fitted = self.x @ coefficients
        square = float(fitted @ fitted)
        if square == 0:
            return y
        return y - (self.scale * float(fitted @ self.y) / square - 1) * fitted / self.root
