"""The `steinlink` command."""

import os
import sys
from typing import Annotated

import typer

from steinlink import __version__
from steinlink.cli import aggregator, audit, demo, evaluate, node, predict
from steinlink.cli.common import group, notify
from steinlink_core.errors import SteinlinkError

app = group("Learn from other sites' data without seeing their rows.", "demo")
app.command(epilog=demo.EXAMPLE)(demo.demo)
app.command(epilog=evaluate.EXAMPLE)(evaluate.evaluate)
app.command(epilog=predict.EXAMPLE)(predict.predict)
app.add_typer(aggregator.app, name="aggregator")
app.add_typer(node.app, name="node")
app.add_typer(audit.app, name="audit")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"steinlink {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def main() -> None:
    # gRPC's own log would break up ours, and every failure it reports is diagnosed anyway.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="steinlink")
    except SteinlinkError as error:
        notify(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        notify(f"Error: {error}.\nCheck the path, its permissions and the free disk space.")
        sys.exit(1)
