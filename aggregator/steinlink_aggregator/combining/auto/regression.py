"""Bayesian regression of the target's outcome, around a guess at its index.

The coefficients are the guess times a free slope, plus a small change in every coordinate, plus a
large change in a few. The size of the small changes and the set of large ones are averaged over by
their marginal likelihood. Without a guess this is the target-only model.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE

# The variance that the small changes add to the outcome, over the noise's; equally likely beforehand.
_SPREADS = np.geomspace(1e-2, 1e6, 25)
# The variance of a large change, as a share of the outcome's.
_LARGE = 0.05
# The search for large changes ends at this many, or this many nats below its best.
_MOST_CHANGES = 60
_PATIENCE = 6.0
_STEP_COST = 0.7
_SLOPE = 1.0
_DECAY = 0.0


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    evidence: float
    """The log marginal likelihood, up to a constant that is the same for all guesses."""


@dataclass(frozen=True)
class Design:
    """Centred rows, rotated so that the small changes act on each of them independently."""

    x: Floats
    y: Floats
    """Scaled to variance one."""
    rest: float
    """The part of the outcome's sum of squares that no coefficients can reach."""
    rows: int
    shape: Floats
    """Each coordinate's share of the small changes' variance."""
    variances: Floats
    """Of each rotated row under the prior, for each spread, over the noise's variance."""

    @classmethod
    def rotate(cls, x: Floats, y: Floats, shape: Floats) -> Self:
        """`x` and `y` are centred, and `y` has variance one."""
        rows = len(y) - 1
        shape = shape / max(float(np.einsum("ij,ij->j", x, x) @ shape) / rows, NEGLIGIBLE)
        scaled = x * np.sqrt(shape)
        if len(x) <= x.shape[1]:
            sizes, axes = np.linalg.eigh(scaled @ scaled.T)
            rotated_x, rotated_y = axes.T @ x, axes.T @ y
        else:
            sizes, axes = np.linalg.eigh(scaled.T @ scaled)
            kept = sizes > NEGLIGIBLE * rows
            sizes, axes = sizes[kept], axes[:, kept]
            rotated_x = (axes * np.sqrt(sizes)).T / np.sqrt(shape)
            rotated_y = axes.T @ (y @ scaled) / np.sqrt(sizes)
        rest = max(float(y @ y - rotated_y @ rotated_y), 0.0)
        return cls(rotated_x, rotated_y, rest, rows, shape, 1 + np.outer(_SPREADS, np.maximum(sizes, 0)))


class _Fits:
    """One Gaussian model for each spread, to which columns with free coefficients are added."""

    def __init__(self, design: Design, guess: Floats | None) -> None:
        self.design = design
        self.precision = 1 / design.variances
        self.corrections: list[Floats] = []
        """The outcome's precision matrix is diag(precision) less the outer square of each of these."""
        self.free: list[tuple[Floats, float]] = []
        self.weighted_y = self.precision * design.y
        self.misfit = self.weighted_y @ design.y + design.rest + NEGLIGIBLE
        self.log_volume = np.log(design.variances).sum(axis=1) + 2 * _DECAY * np.log(1 + _SPREADS)
        self.large = np.zeros(design.x.shape[1])
        self.slope_term = np.zeros(design.x.shape[1])
        self.slope_column = np.zeros(len(design.y))
        if guess is not None:
            column = design.x @ guess
            size = max(float(column @ column) / design.rows, NEGLIGIBLE)
            explained = float(column @ design.y) ** 2 / size / design.rows**2
            variance = max(_SLOPE, explained / max(1 - explained, NEGLIGIBLE)) / size
            self.slope_term, self.slope_column = variance * guess, column
            self.add(column, variance)

    def weigh(self, column: Floats) -> Floats:
        weighted = self.precision * column
        if self.corrections:
            corrections = np.stack(self.corrections, axis=1)
            weighted -= ((corrections @ column)[:, None, :] @ corrections)[:, 0]
        return weighted

    def add(self, column: Floats, variance: float) -> Floats:
        weighted = self.weigh(column)
        size = np.maximum(weighted @ column, 0) + 1 / variance
        correction = weighted / np.sqrt(size)[:, None]
        gain = correction @ self.design.y
        self.corrections.append(correction)
        self.weighted_y = self.weighted_y - correction * gain[:, None]
        self.misfit = np.maximum(self.misfit - gain**2, NEGLIGIBLE)
        self.log_volume = self.log_volume + np.log(size * variance)
        return correction

    def evidence(self) -> Floats:
        return -0.5 * (self.design.rows * np.log(self.misfit) + self.log_volume)

    def mean(self, weighted_y: Floats) -> Floats:
        """The coefficients, summed over spreads, for already averaged dual weights."""
        dual = weighted_y.sum(axis=0)
        small = self.design.shape * ((_SPREADS @ weighted_y) @ self.design.x)
        return small + self.large * (dual @ self.design.x) + self.slope_term * (dual @ self.slope_column)


def quick_evidence(design: Design, guess: Floats | None) -> float:
    return float(np.logaddexp.reduce(_Fits(design, guess).evidence()))


def regress(design: Design, guess: Floats | None, doubt: Floats | None = None) -> Posterior:
    fits, x = _Fits(design, guess), design.x
    dimension = x.shape[1]
    evidence = fits.evidence()
    total = float(np.logaddexp.reduce(evidence))
    shares = np.exp(evidence - total)
    found = [Posterior(fits.mean(shares[:, None] * fits.weighted_y), total)]
    noise = max(float(shares @ fits.misfit) / design.rows, 1e-6)
    variance = _LARGE / noise
    sizes = fits.precision @ x**2 - sum((correction @ x) ** 2 for correction in fits.corrections)
    odds = np.zeros(dimension) if doubt is None else np.log1p(dimension * doubt)
    prior = 0.0
    for count in range(min(dimension, _MOST_CHANGES, design.rows // 2)):
        prior += np.log((count + 1) / (dimension - count)) - _STEP_COST / (count + 1)
        size, pull = np.maximum(sizes, 0) + 1 / variance, fits.weighted_y @ x
        misfit = np.maximum(fits.misfit[:, None] - pull**2 / size, NEGLIGIBLE)
        evidence = -0.5 * (design.rows * np.log(misfit) + fits.log_volume[:, None] + np.log(size * variance))
        evidence += prior + odds
        top = evidence.max()
        shares = np.exp(evidence - top)
        total = top + np.log(shares.sum())
        shares /= shares.sum()
        changes = shares * pull / size
        moved = changes @ x.T
        weighted = fits.precision * moved
        for correction in fits.corrections:
            weighted -= correction * (correction * moved).sum(axis=1, keepdims=True)
        mean = fits.mean(shares.sum(axis=1, keepdims=True) * fits.weighted_y - weighted) + changes.sum(axis=0)
        found.append(Posterior(mean, float(total)))
        if total < max(p.evidence for p in found) - _PATIENCE:
            break
        best = int(shares.sum(axis=0).argmax())
        prior += odds[best]
        odds[best] = -np.inf
        fits.large[best] = variance
        sizes = sizes - (fits.add(x[:, best], variance) @ x) ** 2
    return average(found)


def average(posteriors: list[Posterior]) -> Posterior:
    evidence = np.array([posterior.evidence for posterior in posteriors])
    total = float(np.logaddexp.reduce(evidence))
    return Posterior(np.exp(evidence - total) @ np.array([p.mean for p in posteriors]), total)
