"""Reading and writing whole files, with errors that an operator can act on."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from steinlink_core.errors import FormatError, StorageError

MAX_DOCUMENT_BYTES = 256 * 2**20


def read_file(path: Path, *, limit: int = MAX_DOCUMENT_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.", "Check the path and its permissions.") from error
    if len(content) > limit:
        raise FormatError(f"{path} is larger than {limit:,} bytes.", "Check that it is the right file.")
    return content


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on disk. `private` gives mode 0600."""
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}.",
            "Check that the folder exists, is writable and has free space.",
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_file(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
