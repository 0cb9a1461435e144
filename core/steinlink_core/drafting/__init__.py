"""Proposing a study from the target's own table."""

from typing import Any

import numpy as np

from steinlink_core.drafting.figures import coarse_figures
from steinlink_core.drafting.study_file import read_study, study_toml
from steinlink_core.study import Study
from steinlink_core.tables.memory import named_columns

__all__ = ["draft_from_data", "read_study", "study_toml"]


def draft_from_data(X: Any, y: Any, *, name: str = "study") -> Study:
    features: list[dict[str, Any]] = []
    for column, values in named_columns(X).items():
        if values.dtype.kind in "fiub":
            numbers = values[np.isfinite(values)].astype(float)
            if numbers.size:
                figures = coarse_figures(numbers)
                features.append(
                    {"kind": "number", "name": column, "fill": figures.centre, **figures._asdict()}
                )
        elif texts := [value for value in values if isinstance(value, str)]:
            levels, counts = np.unique(texts, return_counts=True)
            shares = np.round(counts / counts.sum(), 1).tolist()
            features.append({"kind": "category", "name": column, "levels": levels.tolist(), "shares": shares})
    outcome_name = str(getattr(y, "name", None) or "y")
    y = np.asarray(y, dtype=float)
    outcome: dict[str, Any]
    if set(y) <= {0, 1}:
        outcome = {"kind": "binary", "levels": ["0", "1"], "centre": min(max(round(y.mean(), 1), 0.1), 0.9)}
    else:
        outcome = {"kind": "continuous", **coarse_figures(y)._asdict()}
    return Study.model_validate(
        {"version": 1, "name": name, "outcome": {"name": outcome_name, **outcome}, "features": features}
    )
