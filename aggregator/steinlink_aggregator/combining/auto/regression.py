"""Bayesian regression of the target's outcome, around a guess at its index.

The coefficients are the guess times a free slope, plus a small change in every coordinate, plus a
large change in a few. The size of the small changes and the set of large ones are averaged over by
their marginal likelihood. Without a guess this is the target-only model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from steinlink_aggregator.combining.auto.sparsity import log_normal, spike_and_slab
from steinlink_core.arrays import Floats
from steinlink_core.stein.ridge import NEGLIGIBLE

# The variance that the small changes add to the outcome, over the noise's.
_SPREADS = np.geomspace(1e-3, 1e7, 24)
# Without a guess, the features are not expected to explain less than this, over the noise.
_LEAST_SIGNAL = 0.03
# The variance of a large change, as a share of the outcome's.
_LARGE = 0.05
# The search for large changes ends at this many, or this many nats below its best.
_MOST_CHANGES = 60
_PATIENCE = 5.0
# In nats: the first large change has this against it beforehand, the second half of it, and so on.
_STEP_COST = 2.0
# In nats: what a spike-and-slab prior pays for having been fitted.
_SPARSE_COST = 2.0


@dataclass(frozen=True)
class Guess:
    coefficients: Floats
    drift: float
    """How far the target's index may well lie from it: a variance, as a share of the positions' own."""
    doubt: Floats
    """For each coordinate, how much of the sources' weight stood against it."""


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
    rest: float
    """The part of the outcome's sum of squares that no coefficients can reach."""
    rows: int
    unit: float
    """The prior variance of one small change at spread one."""
    sizes: Floats
    """What small changes of spread one add to the variance of each rotated row; ascending."""

    @classmethod
    def rotate(cls, x: Floats, y: Floats) -> Self:
        """`x` and `y` are centred, and `y` has variance one."""
        rows = len(y) - 1
        is_wide = len(x) <= x.shape[1]
        squares, axes = np.linalg.eigh(x @ x.T if is_wide else x.T @ x)
        kept = squares > NEGLIGIBLE * squares[-1]
        squares, axes = squares[kept], axes[:, kept]
        if is_wide:
            rotated_x, rotated_y = axes.T @ x, y @ axes
        else:
            rotated_x, rotated_y = np.ascontiguousarray((axes * np.sqrt(squares)).T), y @ x @ axes / np.sqrt(squares)
        rest, unit = max(float(y @ y - rotated_y @ rotated_y), 0.0), rows / float(squares.sum())
        return cls(rotated_x, rotated_y, rest, rows, unit, unit * squares)


class _Fits:
    """One Gaussian model for each spread (the first axis), in which columns can be given free coefficients.

    With P the outcome's precision matrix, `pull` is Xᵀ P y, `size` the diagonal of Xᵀ P X and `misfit` yᵀ P y.
    The last column of X is the guess's position.
    """

    def __init__(self, design: Design, guess: Guess | None) -> None:
        self.design = design
        self.guess = np.zeros(design.x.shape[1]) if guess is None else guess.coefficients
        position = design.x @ self.guess
        self.x = np.column_stack([design.x, position])
        self.precision = 1 / (1 + np.outer(_SPREADS, design.sizes))
        self.pull, self.size = (self.precision * design.y) @ self.x, self.precision @ self.x**2
        self.misfit = self.precision @ design.y**2 + design.rest + NEGLIGIBLE
        self.free = np.zeros(self.x.shape[1])
        self.updates = np.empty((len(_SPREADS), 0, self.x.shape[1]))
        length = max(float(position @ position) / design.rows, NEGLIGIBLE)
        explained = min(float(position @ design.y) ** 2 / length / design.rows**2, 1 - NEGLIGIBLE)
        signal = explained / (1 - explained)
        # Every order of magnitude of spread is equally likely: from a trifle up, or from the drift down.
        if guess is None:
            prior = np.log(np.minimum(_SPREADS / _LEAST_SIGNAL, 1))
        else:
            prior = -np.log1p(_SPREADS / (guess.drift * max(signal, _LEAST_SIGNAL)))
        self.prior = prior - np.logaddexp.reduce(prior) + 0.5 * np.log(self.precision).sum(axis=1)
        if guess is not None:
            self.set_free(-1, max(1.0, signal) / length)

    def times(self, coefficients: Floats) -> Floats:
        """Xᵀ P X times each spread's coefficients."""
        plain = (self.precision * (coefficients @ self.x.T)) @ self.x
        return np.asarray(plain - ((self.updates @ coefficients[..., None]).mT @ self.updates)[:, 0])

    def set_free(self, column: int, variance: float) -> None:
        chosen = np.zeros_like(self.pull)
        chosen[:, column] = 1
        size = np.maximum(self.size[:, column], 0) + 1 / variance
        update, gain = self.times(chosen) / np.sqrt(size)[:, None], self.pull[:, column] / np.sqrt(size)
        self.updates = np.concatenate([self.updates, update[:, None]], axis=1)
        self.pull -= update * gain[:, None]
        self.size -= update**2
        self.misfit = np.maximum(self.misfit - gain**2, NEGLIGIBLE)
        self.prior -= 0.5 * np.log(size * variance)
        self.free[column] = variance

    def evidence(self) -> Floats:
        return np.asarray(self.prior - 0.5 * self.design.rows * np.log(self.misfit))

    def mean(self, pull: Floats) -> Floats:
        """The coefficients, for pulls that already carry each spread's posterior probability."""
        free = self.free * pull.sum(axis=0)
        return np.asarray(self.design.unit * (_SPREADS @ pull[:, :-1]) + free[:-1] + free[-1] * self.guess)

    def with_one_more(self, variance: float, prior: Floats) -> tuple[Posterior, int]:
        """The average over every choice of one more large change, and the likeliest choice."""
        size = np.maximum(self.size, 0) + 1 / variance
        misfit = np.maximum(self.misfit[:, None] - self.pull**2 / size, NEGLIGIBLE)
        evidence = self.prior[:, None] + prior - 0.5 * (self.design.rows * np.log(misfit) + np.log(size * variance))
        shares, total = _normalised(evidence)
        changes = shares * self.pull / size
        mean = self.mean(shares.sum(axis=1, keepdims=True) * self.pull - self.times(changes))
        return Posterior(mean + changes.sum(axis=0)[:-1], total), int(shares.sum(axis=0).argmax())

    def with_sparse_changes(self, spread: int, total: float) -> Posterior | None:
        """The fit if many changes are zero, which a greedy search cannot find: one step of expectation propagation.

        Each coordinate's change is estimated with the others left to the Gaussian prior. A spike-and-slab
        prior fitted to those estimates gives every coordinate a variance of its own, and the gain in evidence.
        """
        noise, prior = self.misfit[spread] / self.design.rows, _SPREADS[spread] * self.design.unit
        size = np.maximum(self.size[spread, :-1], NEGLIGIBLE)
        change, variance = (
            self.pull[spread, :-1] / size / np.sqrt(noise),
            np.maximum(1 / size - prior, NEGLIGIBLE / size),
        )
        kept, evidence = spike_and_slab(change, variance, prior)
        gain = evidence - float(log_normal(change, variance + prior).sum()) - _SPARSE_COST
        if gain < 0:
            return None
        variances = np.append(variance * kept / np.maximum(1 - kept, NEGLIGIBLE), self.free[-1])
        dual = np.linalg.solve((self.x * variances) @ self.x.T + np.eye(len(self.x)), self.design.y)
        mean = variances * (dual @ self.x)
        return Posterior(mean[:-1] + mean[-1] * self.guess, total + gain)


def regress(design: Design, guess: Guess | None, *, search: bool = True) -> Posterior:
    """Large changes are searched for greedily; without `search` there are none."""
    fits, dimension = _Fits(design, guess), design.x.shape[1]
    shares, total = _normalised(fits.evidence())
    found = [Posterior(fits.mean(shares[:, None] * fits.pull), total)]
    if not search:
        return found[0]
    sparse = fits.with_sparse_changes(int(shares.argmax()), total)
    variance = _LARGE / max(float(shares @ fits.misfit) / design.rows, NEGLIGIBLE**0.5)
    odds = np.append(np.zeros(dimension) if guess is None else np.log1p(dimension * guess.doubt), -np.inf)
    prior = 0.0
    for count in range(min(dimension, _MOST_CHANGES, design.rows // 2)):
        prior += np.log((count + 1) / (dimension - count)) - _STEP_COST / (count + 1)
        posterior, best = fits.with_one_more(variance, prior + odds)
        found.append(posterior)
        if posterior.evidence < max(each.evidence for each in found) - _PATIENCE:
            break
        prior += odds[best]
        odds[best] = -np.inf
        fits.set_free(best, variance)
    return average(found if sparse is None else [*found, sparse])


def average(posteriors: Sequence[Posterior], log_priors: Floats | float = 0.0) -> Posterior:
    shares, total = _normalised(np.array([each.evidence for each in posteriors]) + log_priors)
    return Posterior(shares @ np.array([each.mean for each in posteriors]), total)


def _normalised(logs: Floats) -> tuple[Floats, float]:
    """Probabilities from log weights, and the log of the weights' sum."""
    top = float(logs.max())
    # Tiny numbers are slow to multiply.
    weights = np.exp(np.maximum(logs - top, -100))
    return weights / weights.sum(), top + float(np.log(weights.sum()))
