"""One private release, from rows to an index."""

from functools import partial

import numpy as np

from steinlink_core.arrays import unit
from steinlink_core.errors import PrivacyError
from steinlink_core.index import Index
from steinlink_core.rows import Batch, Rows, Sums
from steinlink_core.study import Outcome, Study
from steinlink_privacy.mechanism.calibration import plan_release
from steinlink_privacy.mechanism.plan import Plan
from steinlink_privacy.mechanism.sums import grid
from steinlink_privacy.mechanism.sums.noise import add_noise
from steinlink_privacy.mechanism.sums.people import Selection, select_rows


def release_index(study: Study, rows: Rows, plan: Plan, *, reference: Rows | None = None) -> Index:
    """The index, computed from noisy sums alone. Each call spends the plan's budget again."""
    settings = {
        "epsilon": plan.epsilon,
        "delta": plan.delta,
        "score": plan.score,
        "max_rows_per_person": plan.max_rows_per_person,
    }
    if plan != plan_release(study, **settings, public_reference=reference is not None):
        raise PrivacyError("The plan is not the one that these settings give.", "Plan the release again.")
    selection = select_rows(rows, plan.max_rows_per_person) if plan.max_rows_per_person else None
    count, gram = rows.total(partial(_sums, study.outcome, selection))
    query, width = plan.routes[0].queries[0], study.dimension + 2
    count = max(float(add_noise(count, plan.survey.scale)[0]) / grid.SENSITIVITY, 0.0)
    gram = grid.read_gram(add_noise(gram, query.scale), width)
    noise = query.scale / query.sensitivity
    values, axes = np.linalg.eigh(gram[:-1, :-1])
    values = np.maximum(values, 0) + noise * np.sqrt(width)
    moment = (axes @ (axes.T @ gram[-1, :-1] / values))[:-1]
    spread = np.sqrt(axes**2 @ (noise**2 / values**2 + 1 / width / values))[:-1]
    errors = np.minimum(spread / max(np.linalg.norm(moment), 1e-12), 1)
    return Index(
        study_hash=study.hash,
        direction=unit(moment),
        errors=errors,
        rows=count,
        score=plan.score,
        epsilon=plan.epsilon,
        delta=plan.delta,
    )


def _sums(outcome: Outcome, selection: Selection | None, batch: Batch) -> Sums:
    counts = ~np.isnan(batch.y) & (selection.of(batch) if selection else True)
    ones = np.ones(int(counts.sum()))
    z = np.column_stack([batch.x[counts], ones, outcome.standardise(batch.y[counts])])
    return grid.cross_sum(ones[:, None], ones).astype(object), grid.gram_sum(z / np.sqrt(z.shape[1])).astype(object)
