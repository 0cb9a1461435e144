"""The one reader behind every command and the Python API."""

from steinlink_core.tables.memory import rows_from_data

__all__ = ["rows_from_data"]
