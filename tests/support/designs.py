"""Feature distributions whose scores are known in closed form."""

import numpy as np
from scipy.special import softmax


def correlations(dimension, rho):
    return rho ** np.abs(np.subtract.outer(range(dimension), range(dimension)))


class Gaussian:
    def __init__(self, dimension, rho=0.6):
        self.covariance = correlations(dimension, rho)

    def draw(self, rng, rows):
        return rng.multivariate_normal(np.zeros(len(self.covariance)), self.covariance, rows)

    def score(self, x):
        return np.linalg.solve(self.covariance, x.T).T


class StudentT:
    def __init__(self, dimension, freedom=5):
        self.core, self.freedom = Gaussian(dimension, 0.4), freedom

    def draw(self, rng, rows):
        return self.core.draw(rng, rows) / np.sqrt(rng.chisquare(self.freedom, (rows, 1)) / self.freedom)

    def score(self, x):
        solved = self.core.score(x)
        return solved * (self.freedom + x.shape[1]) / (self.freedom + (solved * x).sum(axis=1, keepdims=True))


class Mixture:
    """Two unit Gaussians of unequal weight, four apart along the first axis."""

    weights = np.array([0.3, 0.7])

    def __init__(self, dimension):
        self.means = np.outer([-2.0, 2.0], np.eye(dimension)[0])

    def draw(self, rng, rows):
        return self.means[rng.choice(2, rows, p=self.weights)] + rng.normal(size=(rows, self.means.shape[1]))

    def score(self, x):
        log_densities = np.log(self.weights) - ((x[:, None] - self.means) ** 2).sum(axis=2) / 2
        return x - softmax(log_densities, axis=1) @ self.means


def relative_error(score, design, rng):
    """Mean squared error on fresh rows, as a share of the true score's mean square."""
    x = design.draw(rng, 2_000)
    truth = design.score(x)
    return ((score(x) - truth) ** 2).sum() / (truth**2).sum()
