"""The target's side of the Python API: scikit-learn estimators over the code that the commands run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from steinlink_aggregator.modelling import fit_model
from steinlink_core.arrays import Floats
from steinlink_core.index import Index
from steinlink_core.study import Study
from steinlink_core.tables import rows_from_data


class _TransferEstimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        study: Study | None = None,
        sources: Sequence[Index] | None = None,
        method: str = "auto",
        *,
        top_k: int | None = None,
        baseline: str = "stein",
        random_state: Any = 0,
    ) -> None:
        self.study = study
        self.sources = sources
        self.method = method
        self.top_k = top_k
        self.baseline = baseline
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        study = self.study or Study.from_data(X, y)
        fit = fit_model(
            study,
            rows_from_data(study, X, y).collect(),
            self.sources or (),
            method=self.method,
            top_k=self.top_k,
            baseline=self.baseline,
            seed=self.random_state,
        )
        self._model = fit.model
        self.study_, self.sources_, self.validation_ = study, fit.sources, fit.validation
        self.index_ = study.encoding.in_own_units(fit.model.direction)
        return self

    def save(self, path: str | Path) -> None:
        self._model.save(Path(path))

    def _encode(self, X: Any) -> Floats:
        return rows_from_data(self.study_, X).collect().x


class TransferRegressor(RegressorMixin, _TransferEstimator):  # type: ignore[misc]
    def predict(self, X: Any) -> Floats:
        return self._model.predict(self._encode(X))

    def predict_interval(self, X: Any, level: float = 0.9) -> Floats:
        return np.column_stack(self._model.interval(self._encode(X), level))


class TransferClassifier(ClassifierMixin, _TransferEstimator):  # type: ignore[misc]
    def predict_proba(self, X: Any) -> Floats:
        yes = self._model.predict(self._encode(X))
        return np.column_stack([1 - yes, yes])

    def predict(self, X: Any) -> Any:
        return self.predict_proba(X).argmax(axis=1)
