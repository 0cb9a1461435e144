"""The score of a Gaussian with a shrunk covariance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from steinlink_core.arrays import Floats

# The indicators of one category are exactly collinear; this share of the mean variance keeps them solvable.
_LEAST_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A covariance matrix by its eigenvalues (ascending) and eigenvectors, so that any ridge is cheap."""

    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, covariance: Floats) -> Self:
        values, vectors = np.linalg.eigh(covariance)
        return cls(np.maximum(values, 0.0), vectors)

    def solve(self, right: Floats, ridge: float) -> Floats:
        """(covariance + ridge·I)⁻¹ `right`, for a vector or a matrix."""
        return (self.vectors / (self.values + ridge)) @ (self.vectors.T @ right)


@dataclass(frozen=True, eq=False)
class GaussianScore:
    mean: Floats
    precision: Floats

    def __call__(self, x: Floats) -> Floats:
        return (x - self.mean) @ self.precision


def fit_gaussian(x: Floats) -> GaussianScore:
    """The ridge is Ledoit and Wolf's (2004): it needs no outcome, and fades as rows are added."""
    from sklearn.covariance import ledoit_wolf_shrinkage

    mean = x.mean(axis=0)
    centred = x - mean
    covariance = centred.T @ centred / len(x)
    variance = float(covariance.diagonal().mean()) or 1.0
    shrinkage = max(float(ledoit_wolf_shrinkage(centred, assume_centered=True)), _LEAST_RIDGE)
    spectrum = Spectrum.of((1 - shrinkage) * covariance)
    return GaussianScore(mean, spectrum.solve(np.eye(len(mean)), shrinkage * variance))
