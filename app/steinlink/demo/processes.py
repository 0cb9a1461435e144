"""`steinlink` commands as child processes on loopback."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from steinlink_core.errors import TransportError

LOOPBACK = "127.0.0.1"
POLL_SECONDS = 0.05
_START_SECONDS = 120


@dataclass(frozen=True)
class Command:
    process: subprocess.Popen[bytes]
    log: Path

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None

    @property
    def output(self) -> str:
        return self.log.read_text(errors="replace")


@contextmanager
def started(*arguments: object, log: Path) -> Iterator[Command]:
    """`steinlink ARGUMENTS`, stopped when the block ends if it has not ended by itself."""
    # Many run side by side, so one thread each; and a proxy could not reach this machine's loopback.
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "no_proxy": LOOPBACK}
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "steinlink", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
        )
    try:
        yield Command(process, log)
    finally:
        process.terminate()
        process.wait()


def wait_for_port(server: Command) -> int:
    """The port on which `aggregator serve` says that it listens."""
    deadline = time.monotonic() + _START_SECONDS
    while not (found := re.search(r'"event": "serving".*"port": (\d+),', server.output)):
        if not server.is_running or time.monotonic() > deadline:
            raise TransportError(f"The aggregator did not start:\n{server.output}", "Check that loopback is usable.")
        time.sleep(POLL_SECONDS)
    return int(found[1])
