"""A role's SQLite file: versioned, durable, and safe to share between threads and processes."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from steinlink_core.errors import FormatError, StorageError
from steinlink_core.files import write_file

SCHEMA_VERSION = 1
_LOCK_WAIT_SECONDS = 60


class Database:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.RLock()
        with self._explained():
            self._connection = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode=rw",
                uri=True,
                timeout=_LOCK_WAIT_SECONDS,
                isolation_level=None,
                check_same_thread=False,
            )
        # A commit must outlast a power cut, and an erased secret must leave the file.
        self.execute("PRAGMA synchronous = EXTRA")
        self.execute("PRAGMA secure_delete = ON")
        if (version := self.value("PRAGMA user_version")) != SCHEMA_VERSION:
            raise FormatError(
                f"{path} has format version {version}, and this steinlink reads version {SCHEMA_VERSION}.",
                "Upgrade steinlink." if version > SCHEMA_VERSION else "Restore the folder from a backup.",
            )

    @classmethod
    def create(cls, path: Path, schema: str) -> "Database":
        with closing(sqlite3.connect(":memory:")) as template:
            template.executescript(f"{schema}; PRAGMA user_version = {SCHEMA_VERSION};")
            write_file(path, template.serialize(), private=True)
        return cls(path)

    def execute(self, statement: str, *parameters: object) -> list[Any]:
        with self._lock, self._explained():
            return self._connection.execute(statement, parameters).fetchall()

    def value(self, statement: str, *parameters: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.execute(statement, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, one writer at a time. An inner transaction is part of the outer one."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self.execute("BEGIN IMMEDIATE")
            try:
                yield
                self.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self.execute("ROLLBACK")

    def copy_to(self, path: Path) -> None:
        """A consistent copy, even while another process writes."""
        write_file(path, b"", private=True)
        with self._lock, self._explained(), closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StorageError(
                f"Cannot use {self.path}: {error}.",
                "Check free disk space and permissions, then try again. If the file is damaged, restore a backup.",
            ) from error
