"""One column of cells as a polars series: text, numbers, or both where each cell has a type of its own."""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np
import polars as pl

from steinlink_core.arrays import Floats


def mixed(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Cells that all have a text, and a number too where the source stores one, as spreadsheets do."""
    return pl.DataFrame({"text": text, "number": numbers}).to_struct()


def as_mixed(column: pl.Series) -> pl.Series:
    numbers, _ = split(column)
    return mixed(
        as_text(column), pl.Series(np.full(len(column), np.nan) if numbers is None else numbers).fill_nan(None)
    )


def from_objects(cells: Iterable[object]) -> pl.Series:
    """No cell's type or value can raise an error, or change how another is kept."""
    cells = list(cells)
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {float}:
        return pl.Series(cells, dtype=pl.Float64)
    if kinds <= {str}:
        with suppress(UnicodeEncodeError):
            return pl.Series(cells, dtype=pl.String)
    if kinds == {int} and max(abs(cell) for cell in cells if isinstance(cell, int)) < 2**63:
        return pl.Series(cells, dtype=pl.Int64)
    cells = [cell.real if isinstance(cell, complex) and not cell.imag else cell for cell in cells]
    numbers = pl.Series([_number(cell) for cell in cells], dtype=pl.Float64)
    # Floats are spelt by polars here too, or an id's text would depend on the types around it.
    return mixed(pl.Series([_text(cell) for cell in cells], dtype=pl.String).fill_null(as_text(numbers)), numbers)


def as_text(column: pl.Series) -> pl.Series:
    """Whole numbers lose their ".0", so that a code reads the same whatever type holds it."""
    if _is_mixed(column):
        return column.struct.field("text")
    if column.dtype.is_float() or column.dtype.is_decimal():
        text = column.fill_nan(None).cast(pl.String) if column.dtype.is_float() else column.cast(pl.String)
        return text.str.replace(r"\.0+$", "")
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return as_text(from_objects(column))
    return column.cast(pl.String)


def split(column: pl.Series) -> tuple[Floats | None, pl.Series | None]:
    """The cells that are stored as numbers (NaN elsewhere), and the others as text; None where there are none."""
    if is_numeric(column):
        return column.cast(pl.Float64).to_numpy(), None
    if column.dtype == pl.Object:
        return split(from_objects(column))
    if not _is_mixed(column):
        return None, as_text(column)
    rest = column.struct.unnest().select(pl.when(pl.col("number").is_null()).then("text")).to_series()
    return column.struct.field("number").to_numpy(), rest if rest.count() else None


def is_numeric(column: pl.Series) -> bool:
    return column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)


def _is_mixed(column: pl.Series) -> bool:
    return column.dtype == pl.Struct({"text": pl.String, "number": pl.Float64})


def _number(cell: object) -> float | None:
    if not isinstance(cell, Real | Decimal | np.bool_):
        return None
    try:
        return float(cell)
    except (ArithmeticError, TypeError, ValueError):
        return None


def _text(cell: object) -> str | None:
    if cell is None or isinstance(cell, float | np.floating):
        return None
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    try:
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    except ValueError:
        return "\ufffd"
    # Lone surrogates are not valid in a series.
    return text if text.isascii() else text.encode(errors="replace").decode()
