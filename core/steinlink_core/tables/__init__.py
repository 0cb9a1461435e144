"""The one reader behind every command and the Python API."""

from steinlink_core.tables.memory import rows_from_data
from steinlink_core.tables.reading import Profile, TableRows, open_rows, read_frame
from steinlink_core.tables.source import TableSource

__all__ = ["Profile", "TableRows", "TableSource", "open_rows", "read_frame", "rows_from_data"]
