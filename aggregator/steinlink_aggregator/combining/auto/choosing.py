"""The default combiner from end to end: a linear fit around the sources' consensus, then steps through the link."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from steinlink_aggregator.combining.auto.consensus import sparsify
from steinlink_aggregator.combining.auto.reasons import explain
from steinlink_aggregator.combining.auto.regression import Design, Posterior, average, regress
from steinlink_aggregator.combining.auto.selection import Group, best_group, seat
from steinlink_aggregator.combining.choice import Choice, Offers
from steinlink_core.arrays import Floats, unit
from steinlink_core.rows import Batch
from steinlink_core.stein.ridge import NEGLIGIBLE


@dataclass(frozen=True)
class Tangent:
    """A fitted link at each row, in the outcome's own units."""

    residual: Floats
    slope: Floats
    weight: Floats
    """In proportion to the inverse of the outcome's variance."""


Curve: TypeAlias = Callable[[Floats, Floats], Tangent]
"""Fits a link to positions and outcomes."""

# The prior odds that sources who answer the same study have something to offer.
_SOURCE_ODDS = 9.0
# Below this posterior probability of that, the sources are dropped altogether.
_LEAST_BELIEF = 0.2
_STEPS = 1
_SHAPED = True
_SPARSE = True
_OPT = 1.0


def choose_automatically(target: Batch, offers: Offers, considered: NDArray[np.intp], curve: Curve) -> Choice:
    """`considered` numbers the sources that may be used."""
    x = target.x - target.x.mean(axis=0)
    heard = considered[offers.directions[considered].any(axis=1)]
    line = _Line.through(x, np.zeros(len(x)), Tangent(target.y, np.ones(len(x)), np.ones(len(x))))
    if line is None:
        return Choice(np.zeros(x.shape[1]), explain(offers, heard, None, 0.0), target.y)
    group = None
    if heard.size:
        group = best_group(line.design, seat(line.design, offers.directions[heard], offers.errors[heard], offers.rows[heard]))
    coefficients, slope = line.solve(group)
    for _ in range(_STEPS):
        position = x @ coefficients
        step = _Line.through(x, position, curve(position, line.without_optimism(target.y, coefficients)), target.y - line.without_optimism(target.y, coefficients))
        if step is None:
            break
        line = step
        coefficients, slope = line.solve(group)
    return Choice(unit(coefficients), explain(offers, heard, group, slope), line.without_optimism(target.y, coefficients))


@dataclass(frozen=True)
class _Line:
    """The weighted linear problem that the link's tangent makes of the target's rows (a Gauss-Newton step)."""

    x: Floats
    y: Floats
    scale: float
    root: Floats
    """The root of each row's weight."""
    design: Design

    @classmethod
    def through(cls, x, position, tangent, extra=0.0):
        root = np.sqrt(tangent.weight)
        lever = root * tangent.slope
        if not lever.any():
            return None
        size = np.sqrt(np.mean(lever**2))
        lever, root = lever / size, root / size
        x, y = lever[:, None] * x, lever * position + root * (tangent.residual + extra)
        x -= np.outer(lever, lever @ x / len(x))
        y -= lever * (lever @ y / len(y))
        scale = float(np.sqrt(y @ y / (len(y) - 1)))
        if scale == 0 or np.abs(x).max() < NEGLIGIBLE:
            return None
        return cls(x, y / scale, scale, root, Design.rotate(x, y / scale, np.ones(x.shape[1])))

    def solve(self, group: Group | None) -> tuple[Floats, float]:
        """The coefficients, and the sign with which the group's consensus enters them: 0 if it does not."""
        alone = regress(self.design, None)
        if group is None:
            return self.scale * alone.mean, 0.0
        helped = self._with_sources(group)
        odds = _SOURCE_ODDS * np.exp(group.prior)
        if helped.evidence + np.log(odds) - alone.evidence < np.log(_LEAST_BELIEF / (1 - _LEAST_BELIEF)):
            return self.scale * alone.mean, 0.0
        mean = average([helped, alone], [odds, 1.0]).mean
        return self.scale * mean, 1.0 if (self.x @ mean) @ (self.x @ group.consensus.mean) >= 0 else -1.0

    def _with_sources(self, group: Group) -> Posterior:
        sparse, variance = sparsify(group.consensus.mean, group.consensus.variance)
        fits = [regress(self.design, group.guess)]
        if _SPARSE:
            design = Design.rotate(self.x, self.y, variance + 0.1 * variance.mean() + NEGLIGIBLE) if _SHAPED else self.design
            fits.append(regress(design, replace(group.guess, coefficients=sparse)))
        return average(fits, 1 / len(fits))

    def without_optimism(self, y: Floats, coefficients: Floats) -> Floats:
        """The outcome, less the extra slope that these rows show only because the coefficients were fitted to them."""
        fitted = self.x @ coefficients
        if not fitted.any():
            return y
        excess = self.scale * float(fitted @ self.y) / float(fitted @ fitted) - 1
        return np.asarray(y - _OPT * excess * fitted / self.root)
