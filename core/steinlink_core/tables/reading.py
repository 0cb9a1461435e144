"""A table's rows in a study's coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from steinlink_core.rows import Batch, Rows
from steinlink_core.study import Study
from steinlink_core.tables.memory import rows_from_data
from steinlink_core.tables.source import TableSource


@dataclass(frozen=True)
class Profile:
    rows: int
    rows_used: int

    def warnings(self) -> list[str]:
        return []

    def describe(self) -> str:
        return f"{self.rows_used:,} of {self.rows:,} rows have an outcome."

    def to_fields(self) -> dict[str, Any]:
        return {"rows": self.rows, "rows_used": self.rows_used}


@dataclass(frozen=True)
class TableRows(Rows):
    batch: Batch

    def batches(self) -> Iterator[Batch]:
        yield self.batch

    def profile(self) -> Profile:
        return Profile(len(self.batch.y), int(np.isfinite(self.batch.y).sum()))


def read_frame(source: TableSource) -> pl.DataFrame:
    return pl.read_csv(source.location, infer_schema_length=None)


def open_rows(
    source: TableSource,
    study: Study,
    *,
    outcome: bool = True,
    person_column: str | None = None,
    tolerant: bool = False,
    dask_scheduler: str | None = None,
) -> TableRows:
    frame = read_frame(source)
    y = frame[study.outcome.name] if outcome else None
    return TableRows(rows_from_data(study, frame, y, person=frame[person_column] if person_column else None).collect())
