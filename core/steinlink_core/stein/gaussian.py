"""From one pass's sums to a thresholded Stein moment."""

from dataclasses import replace

import numpy as np

from steinlink_core.stein.ridge import NEGLIGIBLE, Estimate, fit_ridge, solve_ridge
from steinlink_core.stein.sums import GaussianSums, Moments
from steinlink_core.stein.thresholds import Rule, candidate_levels, held_out_fit


def thresholded_moment(sums: GaussianSums, rule: Rule) -> tuple[Estimate, bool]:
    total = sums.folds.sum(axis=0)
    moments = Moments.from_gram(total)
    if moments.rows < 3 or moments.variance < NEGLIGIBLE:
        return Estimate(np.zeros_like(moments.cross), np.ones_like(moments.cross)), False
    ridge = fit_ridge(moments)
    levels = candidate_levels(ridge.estimate)
    candidates = []
    for gram in sums.folds:
        rest = Moments.from_gram(total - gram)
        candidates.append(rule(solve_ridge(rest.covariance, rest.cross, ridge.penalty), levels))
    fit = held_out_fit(candidates, [Moments.from_gram(gram) for gram in sums.folds])
    moment = rule(ridge.estimate.moment, levels[np.argmax(fit)])
    return replace(ridge.estimate, moment=moment), ridge.evidence > 3
