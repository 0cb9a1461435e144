"""What a node has spent and sent."""

from pathlib import Path
from typing import Annotated

import typer

from steinlink.cli.common import AsJson, report, say, text_table
from steinlink.cli.folders import Folder, check_output, open_node
from steinlink_core.errors import InputError

# Room for ten releases at the default δ.
_DEFAULT_DELTA_CAP = 1e-5


def budget(
    folder: Folder,
    set_epsilon: Annotated[float | None, typer.Option(metavar="E", help="The lifetime cap on ε.")] = None,
    set_delta: Annotated[float | None, typer.Option(metavar="D", help="The lifetime cap on δ; at first 1e-5.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show what has been spent, or set the lifetime cap."""
    from steinlink_core.records import parse_record
    from steinlink_privacy.ledger.budget import describe_budget
    from steinlink_privacy.ledger.entries import Cap, Spend

    with open_node(folder) as home:
        if set_epsilon is not None or set_delta is not None:
            earlier = home.ledger.budget().cap
            fields = earlier.model_dump() if earlier else {"delta": _DEFAULT_DELTA_CAP}
            fields |= {key: new for key, new in [("epsilon", set_epsilon), ("delta", set_delta)] if new is not None}
            cap = parse_record(Cap, fields, "The cap", "Give --set-epsilon above 0, and --set-delta between 0 and 1.")
            home.ledger.set_cap(cap, home.keys.signing)
        total, entries = home.ledger.budget(), home.ledger.entries()
        releases = [
            (
                entry.position,
                f"{entry.time:%Y-%m-%d %H:%M}",
                spend.study,
                describe_budget(spend.epsilon, spend.delta),
            )
            for entry in entries
            if isinstance(spend := entry.event, Spend)
        ]
        lines = [
            f"{home.name} ({home.fingerprint})",
            f"Spent: {total.describe_spent()}",
            f"Cap:   {total.describe_cap()}",
        ]
        if releases:
            lines.append(text_table(["entry", "time (UTC)", "study", "cost"], releases))
        report(
            as_json,
            {"node": home.name, "fingerprint": home.fingerprint, **total.to_fields()},
            "\n".join(lines),
        )


def outbox(
    folder: Folder,
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="Show this answer in full.")] = None,
    as_json: AsJson = False,
) -> None:
    """List this node's answers, or show exactly what one of them holds."""
    from steinlink_node.answering.preview import Preview

    with open_node(folder) as home:
        items = home.outbox.items()
        if study is None:
            rows = [{"study": item.study, "state": item.state, "note": item.note} for item in items]
            table = text_table(["study", "state", "note"], [list(row.values()) for row in rows])
            return report(as_json, rows, table if rows else "This node has answered no study.")
        made = [item for item in items if item.study == study and item.wire_index is not None]
        if not made:
            raise InputError(f"This node has made no index for {study}.", "Leave the name out to list its answers.")
        item, preview = made[-1], Preview.of(home, made[-1])
        return report(
            as_json,
            {**preview.to_fields(), "state": item.state},
            f"{preview.describe()}\nState: {item.state}",
        )


def export(folder: Folder, out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write it.")]) -> None:
    """Write the signed ledger for an auditor. It holds no data, index or secret."""
    from steinlink_core.files import write_file

    check_output(out)
    with open_node(folder) as home:
        write_file(out, home.export())
        say(f"Wrote the ledger of {home.name} ({home.fingerprint}) to {out}.")
