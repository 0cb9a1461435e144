"""Options and output that several commands share."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

AsJson: TypeAlias = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
TABLE_HELP = "A CSV, TSV, Excel or Parquet file, a Parquet folder, or a database URL with --query."
DataOption: TypeAlias = Annotated[str, typer.Option("--data", metavar="FILE", help=TABLE_HELP)]
DataArgument: TypeAlias = Annotated[str, typer.Argument(metavar="FILE", help=TABLE_HELP)]
Query: TypeAlias = Annotated[str | None, typer.Option(metavar="SQL", help="The query for a database URL.")]
Sheet: TypeAlias = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of an Excel file.")]
Mapping: TypeAlias = Annotated[
    Path | None,
    typer.Option(metavar="FILE.toml", help="Maps this site's column names, codes and units onto the study's."),
]


def example(*commands: str) -> str:
    """An epilog for `--help`; the leading \\b stops the lines from being re-wrapped."""
    return "\b\nExample:\n" + "\n".join(f"  steinlink {command}" for command in commands)


def group(purpose: str, *examples: str) -> typer.Typer:
    # Plain help: rich's takes longer to import than all the rest.
    return typer.Typer(
        help=purpose,
        epilog=example(*examples),
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    )


def printable(text: str) -> str:
    """Names come from other sites and from files: they must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def notify(text: str) -> None:
    """Notices go to standard error, so that `--json` output stays parseable."""
    print(printable(text), file=sys.stderr, flush=True)


def print_json(fields: Any) -> None:
    print(json.dumps(fields, indent=2, allow_nan=False), flush=True)


def report(as_json: bool, fields: Any, text: str) -> None:
    if as_json:
        print_json(fields)
    else:
        say(text)


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns that are never cut to the terminal's width."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines
    )
