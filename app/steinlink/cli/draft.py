"""`steinlink aggregator draft`."""

from pathlib import Path
from typing import Annotated

import typer

from steinlink.cli.common import DataOption, Mapping, Query, Sheet, example, say
from steinlink.cli.folders import check_output

EXAMPLE = example("aggregator draft --data rows.csv --outcome readmitted --name readmission --out study.toml")


def draft(
    data: DataOption,
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="The column to predict.")],
    name: Annotated[str, typer.Option(metavar="STUDY", help="The study's name.")],
    out: Annotated[Path, typer.Option(metavar="STUDY.toml", help="Where to write the draft.")],
    query: Query = None,
    sheet: Sheet = None,
    mapping: Mapping = None,
) -> None:
    """Propose a study from the target's table, as TOML to read and edit."""
    from steinlink_core.drafting import draft_from_data, study_toml
    from steinlink_core.files import write_file
    from steinlink_core.tables import TableSource, read_frame

    check_output(out, data, mapping)
    frame = read_frame(TableSource(data, query=query, sheet=sheet, mapping=mapping))
    write_file(out, study_toml(draft_from_data(frame.drop(outcome), frame[outcome], name=name)))
    say(f"Wrote {out}.")
