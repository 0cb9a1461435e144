"""A site's index without privacy noise."""

from functools import partial

import numpy as np

from steinlink_core.index import Index
from steinlink_core.rows import Rows
from steinlink_core.stein.gaussian import thresholded_moment
from steinlink_core.stein.ridge import Estimate
from steinlink_core.stein.sums import GaussianSums, gaussian_sums
from steinlink_core.stein.thresholds import hard_threshold
from steinlink_core.study import Study


def estimate_plain_index(
    study: Study, rows: Rows, *, score: str = "gaussian", unlabelled: Rows | None = None
) -> Index:
    """The hard-thresholded unit index; all zeros where the rows show no signal."""
    sums = GaussianSums(*rows.total(partial(gaussian_sums, study.outcome)))
    estimate, has_signal = thresholded_moment(sums, hard_threshold)
    if not has_signal:
        estimate = Estimate(np.zeros(study.dimension), estimate.errors)
    direction, errors = estimate.normalised()
    count = float(sums.folds[:, -1, -1].sum())
    return Index(study_hash=study.hash, direction=direction, errors=errors, rows=count, score=score)
