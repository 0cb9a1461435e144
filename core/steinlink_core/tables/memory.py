"""Arrays and data frames as rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from steinlink_core.rows import Batch, BatchRows, Rows
from steinlink_core.study import CategoryFeature, Study


def named_columns(X: Any) -> dict[str, NDArray[Any]]:
    if hasattr(X, "columns"):
        return {str(name): np.asarray(X[name]) for name in X.columns}
    return {f"x{position}": column for position, column in enumerate(np.asarray(X).T)}


def rows_from_data(
    study: Study, X: Any, y: Any = None, *, person: Any = None, tolerant: bool = False
) -> Rows:
    columns = named_columns(X)
    values = []
    for feature in study.features:
        column = columns[feature.name]
        if isinstance(feature, CategoryFeature):
            codes = {level: float(position) for position, level in enumerate(feature.levels)}
            column = np.array([codes.get(value, np.nan) for value in column])
        values.append(column.astype(float))
    x = study.encoding.encode(np.column_stack(values))
    outcome = np.full(len(x), np.nan) if y is None else np.asarray(y, dtype=float)
    people = None if person is None else np.asarray(person).astype(str).astype(object)
    return BatchRows(Batch(x, outcome, person=people))
