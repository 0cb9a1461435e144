"""`steinlink predict`."""

from pathlib import Path
from typing import Annotated

import typer

from steinlink.cli.common import DataArgument, Mapping, Query, Sheet, example
from steinlink.cli.folders import check_output

EXAMPLE = example("predict model.json new.csv --out predictions.csv")


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model from `aggregator fit`.")],
    data: DataArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")] = None,
    query: Query = None,
    sheet: Sheet = None,
    mapping: Mapping = None,
) -> None:
    """Predict the outcome for each row of a table, in order."""
    from steinlink_aggregator.modelling import Model
    from steinlink_core.files import write_file
    from steinlink_core.tables import TableSource, open_rows

    check_output(out, model, data, mapping)
    loaded = Model.load(model)
    rows = open_rows(TableSource(data, query=query, sheet=sheet, mapping=mapping), loaded.study, outcome=False)
    text = "prediction\n" + "".join(f"{value}\n" for value in loaded.predict(rows.collect().x))
    if out:
        write_file(out, text)
    else:
        print(text, end="")
