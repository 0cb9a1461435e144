"""The whole fit: combine the indices, train the link, validate."""

from collections.abc import Sequence

import numpy as np

from steinlink_aggregator.modelling.conformal import calibrate
from steinlink_aggregator.modelling.model import Model
from steinlink_aggregator.modelling.results import Fit, SourceVerdict
from steinlink_aggregator.modelling.training import train_link
from steinlink_aggregator.modelling.validation import cross_validate
from steinlink_core.arrays import unit
from steinlink_core.index import Index
from steinlink_core.rows import Batch, BatchRows
from steinlink_core.stein import estimate_plain_index
from steinlink_core.study import Study


def fit_model(
    study: Study,
    target: Batch,
    sources: Sequence[Index],
    *,
    method: str = "auto",
    top_k: int | None = None,
    baseline: str = "stein",
    seed: int = 0,
    validate: bool = True,
    pooled: bool = False,
) -> Fit:
    known = ~np.isnan(target.y)
    target = Batch(target.x[known], target.y[known])

    def fit(rows: Batch, indices: Sequence[Index] = () if method == "base" else sources) -> Model:
        own = estimate_plain_index(study, BatchRows(rows)).direction
        direction = unit(own + sum(index.direction for index in indices))
        return Model(study, direction, train_link(rows.x @ direction, rows.y, study.outcome))

    model = fit(target)
    validation = cross_validate(target, fit, lambda rows: fit(rows, ()), seed=seed) if validate else None
    if validation:
        model = Model(study, model.direction, model.network, calibrate(target.y - validation.held_out))
    verdicts = tuple(
        SourceVerdict(
            site=index.site or f"source {number}",
            contrast=float(np.abs(index.direction - model.direction).max()) if index.has_signal else None,
            weight=1 / len(sources),
            flipped=False,
            used=True,
            reason="Averaged with the others.",
            epsilon=index.epsilon,
            rows=index.rows,
        )
        for number, index in enumerate(sources, 1)
    )
    return Fit(model=model, method=method, rows=len(target.y), sources=verdicts, validation=validation)
