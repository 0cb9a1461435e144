"""What a group of sources agrees on, coordinate by coordinate.

A source's weight rests in equal parts on its stated errors, its stated rows and its measured distance
from the others. It cannot fake the third, so no claim gets it more than three times an honest weight.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from steinlink_aggregator.combining.auto.sparsity import spike_and_slab
from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE

# An entry this many deviations from the others is as likely as not the site's own peculiarity.
_OUTLIER = 3.5
# A source this many times further (in squared distance) from the others than its errors explain is left out.
_DISSENT = 6.0
# Distance alone sets the weight once it is this many times what the blend says.
_SLACK = 1.5
# Bounds the rescaling of a source that has next to nothing in common with the others.
_LEAST_AGREEMENT = 0.2
# When entries are judged, nobody's errors are taken for less than this share of the usual variance.
_LEAST_CLAIM = 1 / 3
# The mean square of a normal variable without its largest twentieth.
_KEPT, _KEPT_MEAN_SQUARE = 0.95, 0.76
_ROUNDS = 3


@dataclass(frozen=True)
class Panel:
    """Sources with a signal, each scaled so that its positions on the target's rows have variance one."""

    directions: Floats
    variances: Floats
    rows: Floats
    metric: Floats
    """`direction @ metric` has the length of the direction's positions."""
    floor: float
    """Added to the metric's square, for differences that the target's few rows happen not to show."""

    def __getitem__(self, chosen: NDArray[np.intp]) -> Self:
        return type(self)(self.directions[chosen], self.variances[chosen], self.rows[chosen], self.metric, self.floor)

    def placed(self, directions: Floats) -> Floats:
        """Vectors whose inner products are the covariances of the directions' positions."""
        return np.concatenate([directions @ self.metric, np.sqrt(self.floor) * directions], axis=-1)


@dataclass(frozen=True)
class Consensus:
    mean: Floats
    variance: Floats
    doubt: Floats
    """For each coordinate, the share of the weight that was set aside, beyond what one stray source has."""
    scatter: float | None
    """The usual squared distance of one source's positions from the others'; None for a single source."""
    weights: Floats
    """For each source; they add up to one, and are zero for a dissenter."""
    signs: Floats
    """For each source, what turned it to the side of `mean`."""
    strays: NDArray[np.intp]
    """For each source, how many of its entries were set aside."""

    def sparse(self) -> Floats:
        """The mean, with entries that noise would explain shrunk toward zero."""
        kept, _ = spike_and_slab(self.mean, self.variance, float(np.mean(self.mean**2)))
        return kept * self.mean


def pool(panel: Panel) -> Consensus:
    count, dimension = panel.directions.shape
    if count == 1:
        one = np.ones(1)
        return Consensus(panel.directions[0], panel.variances[0], np.zeros(dimension), None, one, one, np.zeros(1, int))
    places = panel.placed(panel.directions)
    centre, mean, weights = _main_axis(places), None, np.full(count, 1 / count)
    for _ in range(_ROUNDS):
        # Noise shortens the true part of a unit vector; dividing by the agreement restores it.
        agreement = places @ centre / max(float(np.linalg.norm(centre)), NEGLIGIBLE)
        scale = np.copysign(np.maximum(np.abs(agreement), _LEAST_AGREEMENT), agreement)[:, None]
        values, claimed = panel.directions / scale, panel.variances / scale**2
        residuals = values - (np.median(values, axis=0) if mean is None else mean)
        variances = _credible_variances(residuals, claimed)
        belief = 1 / (1 + np.exp(np.minimum((residuals**2 / variances - _OUTLIER**2) / 2, _OUTLIER**2)))
        # Dividing by the others' share gives the distance from their mean, which a source cannot pull.
        others = np.maximum(1 - weights, 1 / count)
        distances = (panel.placed(belief * residuals) ** 2).sum(axis=1) / others**2 + NEGLIGIBLE
        typical = _high_median(claimed.T)
        weights = _weights(distances, typical, panel.rows)
        # A site that could hardly see a coordinate has less say in it.
        profile = claimed / typical[:, None]
        say = weights[:, None] / (1 + profile / _high_median(profile))
        shares = belief * say / (belief * say).sum(axis=0)
        mean = (shares * values).sum(axis=0)
        centre = panel.placed(mean)
    assert mean is not None
    doubt = np.maximum(weights @ (1 - belief) - 1 / 3, 0)
    # Stated errors cover the bias of a site's shrinkage too; only the noise that shows as scatter can be removed.
    shown = weights @ np.mean(belief * residuals**2 / variances, axis=1) / max(1 - weights @ weights, 1 / count)
    variance, strays = min(shown + NEGLIGIBLE, 1) * (shares**2 * variances).sum(axis=0), (belief < 0.5).sum(axis=1)
    return Consensus(mean, variance, doubt, float(_high_median(distances)), weights, np.sign(scale[:, 0]), strays)


def _main_axis(places: Floats) -> Floats:
    """The direction that most sources share, whatever their signs: a few power iterations."""
    axis = np.where(places @ places[0] < 0, -1.0, 1.0) @ places
    for _ in range(5):
        axis = (places @ axis) @ places / len(places)
        axis /= np.linalg.norm(axis)
    return np.asarray(axis)


def _credible_variances(residuals: Floats, claimed: Floats) -> Floats:
    """The stated variances, raised where the bulk of a source's entries scatter more than they allow."""
    claimed = np.maximum(claimed, _LEAST_CLAIM * _high_median(claimed))
    kept = max(1, int(_KEPT * claimed.shape[1]))
    ratios = np.partition(residuals**2 / claimed, kept - 1, axis=1)[:, :kept].mean(axis=1) / _KEPT_MEAN_SQUARE
    return np.asarray(claimed * np.maximum(ratios, 1)[:, None])


def _weights(distances: Floats, claimed: Floats, rows: Floats) -> Floats:
    measured, stated, small = (values / _high_median(values) for values in (distances, claimed, 1 / rows))
    weights = 1 / np.maximum((measured + stated + small) / 3, measured / _SLACK)
    weights[measured > _DISSENT * np.maximum(stated, 1)] = 0
    return np.asarray(weights / weights.sum())


def _high_median(values: Floats) -> Floats:
    """Along the first axis. Of two middle values the larger, so that one liar of two does not set the scale."""
    middle = len(values) // 2
    return np.asarray(np.partition(values, middle, axis=0)[middle])
