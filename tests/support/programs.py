"""Real programs that some tests need."""

import os
import shutil

import pytest


def require_program(name, search_path=None):
    """Its path. A developer without it skips the test; CI fails, so that a skip cannot hide there."""
    found = shutil.which(name, path=search_path)
    if found is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{name} is not installed")
    return found
