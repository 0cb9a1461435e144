"""The Lasso, and the transfer methods of Tian and Feng (2023), which see every source's rows."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

from benchmarks.paper.measures import Fitted
from steinlink.simulation import Sample
from steinlink_core.arrays import Floats

_FOLDS = 5
_PENALTIES = 30
_LEAST_PENALTY = 1e-3
# Trans-GLM keeps a source whose loss exceeds the target's own by at most C₀·max(spread over folds, 0.01).
_DETECTION_FOLDS = 3
_DETECTION_MARGIN = 2.0
_LEAST_SPREAD = 0.01


def lasso(sample: Sample) -> Fitted:
    """On standardised columns, with the penalty of least cross-validated error.

    It gives what scikit-learn's `LassoCV` gives, which spends most of its time checking its input anew.
    """
    scaler = StandardScaler().fit(sample.x)
    x, y = scaler.transform(sample.x), sample.y - sample.y.mean()
    penalties = np.abs(y @ x).max() / len(y) * np.geomspace(1, _LEAST_PENALTY, _PENALTIES)
    errors = np.zeros(_PENALTIES)
    for kept, held_out in KFold(_FOLDS, shuffle=True, random_state=0).split(x):
        training = x[kept]
        centre, level = training.mean(axis=0), y[kept].mean()
        path = _path(training - centre, y[kept] - level, penalties)
        errors += np.mean(((x[held_out] - centre) @ path + level - y[held_out, None]) ** 2, axis=0)
    weights = _path(x, y, penalties[: errors.argmin() + 1])[:, -1] / scaler.scale_
    return Fitted(weights, lambda rows: (rows - scaler.mean_) @ weights + sample.y.mean())


def _path(x: Floats, y: Floats, penalties: Floats) -> Floats:
    """Weights by penalties, for centred `x` and `y`."""
    with warnings.catch_warnings():
        # Only the smallest penalties on nearly collinear columns fall short, and they are not chosen.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return lasso_path(x, y, alphas=penalties, precompute=x.T @ x, Xy=y @ x, check_input=False)[1]


def a_trans_glm(target: Sample, sources: Sequence[Sample]) -> Fitted:
    """A Lasso on the pooled rows, then a Lasso on what that leaves unexplained at the target."""
    pooled = lasso(_pool([target, *sources]))
    correction = lasso(Sample(target.x, target.y - pooled.predict(target.x)))
    return Fitted(pooled.index + correction.index, lambda x: pooled.predict(x) + correction.predict(x))


def detect_sources(target: Sample, sources: Sequence[Sample]) -> tuple[Floats, float]:
    """Each source's loss on held-out target rows when pooled with the rest, and the most that is accepted."""
    losses = []
    for kept, held_out in KFold(_DETECTION_FOLDS, shuffle=True, random_state=0).split(target.x):
        own = Sample(target.x[kept], target.y[kept])
        fits = [lasso(own), *(lasso(_pool([own, source])) for source in sources)]
        losses.append([np.mean((target.y[held_out] - fit.predict(target.x[held_out])) ** 2) for fit in fits])
    alone, pooled = np.array(losses)[:, 0], np.array(losses)[:, 1:]
    return pooled.mean(axis=0), alone.mean() + _DETECTION_MARGIN * max(alone.std(ddof=1), _LEAST_SPREAD)


def _pool(samples: Sequence[Sample]) -> Sample:
    return Sample(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))
