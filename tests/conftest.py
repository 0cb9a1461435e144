import os

# Tests run two at a time, often with processes of their own; more threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# Everything here talks to loopback, which a developer's proxy could not reach.
os.environ.pop("https_proxy", None)
os.environ.pop("HTTPS_PROXY", None)

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture
def offline(tmp_path):
    """An aggregator that is not serving."""
    from tests.support.world import World

    with World(tmp_path) as world:
        yield world


@pytest.fixture
def world(offline):
    """An aggregator that serves on loopback."""
    with offline.serving():
        yield offline
