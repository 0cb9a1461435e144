"""The whole fit: combine the indices, train the link, validate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from steinlink_aggregator.combining.auto import choose_automatically
from steinlink_aggregator.combining.baseline import baseline_index
from steinlink_aggregator.combining.choice import Choice
from steinlink_aggregator.combining.ranking import align_signs, contrasts, rank_sources
from steinlink_aggregator.combining.tuning import choose_as_published
from steinlink_aggregator.modelling.checks import check_settings, check_sources, labelled_rows
from steinlink_aggregator.modelling.conformal import calibrate
from steinlink_aggregator.modelling.link import Link
from steinlink_aggregator.modelling.model import Model
from steinlink_aggregator.modelling.results import Fit, SourceVerdict
from steinlink_aggregator.modelling.validation import LEAST_ROWS, cross_validate
from steinlink_core.arrays import Floats
from steinlink_core.index import Index
from steinlink_core.rows import Batch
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
    """Fit the target's model with the help of the sources' indices.

    Args:
        study: The coordinate system of `target` and of every index.
        target: The target's encoded rows; those without an outcome are left out.
        sources: Any number of indices, none included.
        method: "auto", or one of the paper's: "base" (no sources), "sae" or "occe".
        top_k: Consider only this many sources, those of least contrast.
        baseline: The target's own index, for contrasts and the paper's methods: "stein" or "lasso".
        seed: Fixes the folds; nothing else is random.
        validate: Cross-validate, which also calibrates the prediction intervals.
        pooled: `sources` is the one mean of a masked cohort.
    """
    check_settings(method=method, top_k=top_k, baseline=baseline, pooled=pooled)
    check_sources(study, sources)
    target = labelled_rows(study, target)
    shape = len(sources), study.dimension
    directions = np.array([index.direction for index in sources], dtype=np.float64).reshape(shape)
    errors = np.array([index.errors for index in sources], dtype=np.float64).reshape(shape)
    fitter = _Fitter(study, directions, errors, method, top_k, baseline, seed)

    choice = fitter.choose(target)
    model, validation = fitter.model(target, choice), None
    if validate and len(target.y) >= LEAST_ROWS:
        alone = replace(fitter, directions=directions[:0], errors=errors[:0])
        has_help = method != "base" and directions.any()
        validation = cross_validate(target, fitter.fit, alone.fit if has_help else None, seed=seed)
        if study.outcome.kind == "continuous":
            model = replace(model, margins=calibrate(target.y - validation.held_out))
    verdicts = _verdicts(sources, choice, fitter.own_index(target), directions) if sources else ()
    return Fit(model=model, method=method, rows=len(target.y), sources=verdicts, validation=validation)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Everything but the target's rows, so that each fold can redo every choice."""

    study: Study
    directions: Floats
    errors: Floats
    method: str
    top_k: int | None
    baseline: str
    seed: int

    def fit(self, rows: Batch) -> Model:
        return self.model(rows, self.choose(rows))

    def own_index(self, rows: Batch) -> Floats:
        return baseline_index(self.baseline, self.study.outcome, rows)

    def choose(self, rows: Batch) -> Choice:
        if self.method != "auto":
            return choose_as_published(
                self.method, self.own_index, rows, self.directions, top_k=self.top_k, seed=self.seed
            )
        allowed = None
        if self.top_k is not None and len(self.directions):
            base = self.own_index(rows)
            allowed = rank_sources(base, align_signs(base, self.directions)[0], self.top_k)
        curve = partial(_train_link, self.study)
        return choose_automatically(self.study.outcome, rows, self.directions, self.errors, allowed, curve)

    def model(self, rows: Batch, choice: Choice) -> Model:
        return Model(self.study, choice.direction, _train_link(self.study, rows.x @ choice.direction, choice.outcome))


def _train_link(study: Study, position: Floats, y: Floats) -> Link:
    from steinlink_aggregator.modelling.training import train_link  # Loads torch.

    return train_link(position, y, study.outcome)


def _verdicts(sources: Sequence[Index], choice: Choice, base: Floats, directions: Floats) -> tuple[SourceVerdict, ...]:
    aligned, _ = align_signs(base, directions)
    contrast = contrasts(base, aligned).tolist()
    verdicts = []
    for number in rank_sources(base, aligned).tolist():
        index, part = sources[number], choice.parts[number]
        verdicts.append(
            SourceVerdict(
                site=index.site or f"source {number + 1}",
                contrast=contrast[number] if index.has_signal else None,
                weight=part.weight,
                flipped=part.flipped,
                used=part.weight > 0,
                reason=part.reason,
                epsilon=index.epsilon,
                rows=index.rows,
            )
        )
    return tuple(verdicts)
