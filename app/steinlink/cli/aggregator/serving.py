"""Running the service."""

import signal
import threading
from typing import Annotated

import typer

from steinlink.cli.common import say
from steinlink.cli.folders import Folder, open_aggregator


def serve(
    folder: Folder,
    listen: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="HOST:PORT. Default: every interface, on the port from init."),
    ] = None,
    # A node that polls makes a call or two a second.
    rate_limit: Annotated[float, typer.Option(metavar="N", min=0.01, help="Calls a second for each node.")] = 20,
) -> None:
    """Take messages over mutual TLS until SIGTERM. Logs JSON lines to standard error."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())

    from steinlink_aggregator.service.server import serving
    from steinlink_core.events import log_to_stderr

    log_to_stderr()
    with open_aggregator(folder) as home, serving(home, listen, calls_per_second=rate_limit):
        # With a timeout, because the signal may be delivered to one of gRPC's threads.
        while not stop.wait(0.2):
            pass


def health(
    folder: Folder,
    address: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Default: this machine.")] = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, help="How long to wait for it.")] = 10,
) -> None:
    """Ask the running service's standard gRPC health check. Exits 1 unless it is serving."""
    from steinlink_aggregator.service.server import check_health

    with open_aggregator(folder) as home:
        check_health(home, address, wait_seconds=wait)
    say("SERVING")
