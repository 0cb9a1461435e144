"""The one reader behind every command and the Python API."""

from steinlink_core.tables.frames import read_frame, read_typed
from steinlink_core.tables.memory import rows_from_data
from steinlink_core.tables.profile import Profile
from steinlink_core.tables.reading import TableRows, open_rows
from steinlink_core.tables.source import TableSource

__all__ = ["Profile", "TableRows", "TableSource", "open_rows", "read_frame", "read_typed", "rows_from_data"]
