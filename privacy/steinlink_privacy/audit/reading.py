"""One export, checked on its own: entries first, so that an error can name the one at fault."""

from dataclasses import dataclass
from datetime import datetime

from steinlink_core.errors import TrustError
from steinlink_core.records import parse_json, parse_record
from steinlink_privacy.identity.signatures import Signed
from steinlink_privacy.ledger.chain import L, read_chain
from steinlink_privacy.ledger.entries import (
    LEDGER_ENTRY,
    STUDY_ENTRY,
    LedgerEntry,
    Spend,
    StudyEntry,
    Witnessed,
)
from steinlink_privacy.ledger.exports import LEDGER_EXPORT, STUDY_EXPORT, Export


@dataclass(frozen=True)
class Witness:
    """A node's own signed entry, as an aggregator recorded it."""

    position: int
    is_conflict: bool
    signed: Signed
    entry: LedgerEntry


@dataclass(frozen=True)
class _Checked:
    file: str
    key: str
    time: datetime
    signed: tuple[Signed, ...]


@dataclass(frozen=True)
class LedgerExport(_Checked):
    node: str
    entries: list[LedgerEntry]
    receipts: list[tuple[Signed, StudyEntry]]

    @property
    def chain_id(self) -> str:
        return self.key


@dataclass(frozen=True)
class StudyExport(_Checked):
    study_hash: str
    witnesses: list[Witness]

    @property
    def chain_id(self) -> tuple[str, str]:
        return self.key, self.study_hash


def read_export(content: bytes, file: str) -> LedgerExport | StudyExport:
    if parse_json(content, file).get("format") == f"steinlink.{STUDY_EXPORT}":
        return _read_study(content, file)
    key, export, entries = _read(content, file, LEDGER_EXPORT, LedgerEntry, LEDGER_ENTRY)
    node = entries[0].node
    for entry in entries:
        if entry.node != node:
            raise TrustError(f"Entry {entry.position} of {file} is in the name of {entry.node}, not {node}.")
    receipts = [
        (signed, signed.read(StudyEntry, STUDY_ENTRY, f"Receipt {number} of {file}", signer=signed.signer))
        for number, signed in enumerate(export.receipts)
    ]
    return LedgerExport(file, key, export.time, export.entries, node, entries, receipts)


def _read_study(content: bytes, file: str) -> StudyExport:
    key, export, entries = _read(content, file, STUDY_EXPORT, StudyEntry, STUDY_ENTRY)
    study_hash, witnesses = entries[0].study_hash, []
    for entry in entries:
        if not isinstance(entry.event, Witnessed):
            continue
        where, signed = f"Entry {entry.position} of {file}", entry.event.ledger_entry
        paid = signed.read(LedgerEntry, LEDGER_ENTRY, f"{where} holds a ledger entry that", signer=signed.signer)
        spend = paid.event
        if not isinstance(spend, Spend) or (paid.node, spend.study_hash, spend.recipient) != (
            entry.event.node,
            study_hash,
            key,
        ):
            raise TrustError(f"{where} holds a ledger entry that does not pay for its message.")
        witnesses.append(Witness(entry.position, entry.event.kind == "conflict", signed, paid))
    return StudyExport(file, key, export.time, export.entries, study_hash, witnesses)


def _read(content: bytes, file: str, kind: str, record: type[L], entry_kind: str) -> tuple[str, Export, list[L]]:
    signed = Signed.parse(content, kind, file)
    export = parse_record(Export, signed.body, file)
    entries = read_chain(export.entries, record, entry_kind, signer=signed.signer, what=file)
    if len(entries) < export.length:
        raise TrustError(
            f"Entry {len(entries)} of {file} is missing: the export was signed with {export.length} entries."
        )
    signed.verified(kind, file, signer=signed.signer)
    return signed.signer, export, entries
