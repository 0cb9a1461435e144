"""One item for each study that the node has begun to answer. Everything is stored before it is shown or sent."""

from dataclasses import astuple, dataclass
from enum import StrEnum

from steinlink_core.database import Database
from steinlink_privacy.identity.signatures import Signed
from steinlink_privacy.ledger.entries import STUDY_ENTRY

OUTBOX_SCHEMA = """
CREATE TABLE outbox (
    study_hash TEXT PRIMARY KEY,
    study TEXT NOT NULL,
    signed_study BLOB NOT NULL,
    position INTEGER NOT NULL,  -- of the ledger entry that pays for it
    state TEXT NOT NULL,
    unattended INTEGER NOT NULL,
    wire_index BLOB,
    masking BLOB,
    message BLOB,
    receipt BLOB,
    note TEXT NOT NULL
);
"""


class State(StrEnum):
    PAID = "paid"
    """The budget is spent, and no index has been stored, shown or sent yet."""
    HELD = "held"
    """The index is stored, and the operator has not agreed to send it."""
    QUEUED = "queued"
    WRITTEN = "written"
    """Handed over as a file."""
    DELIVERED = "delivered"
    ENDED = "ended"
    """Refused, or its masked study went on without it or failed; the note says which."""


@dataclass(frozen=True)
class Item:
    study_hash: str
    study: str
    signed_study: bytes
    position: int
    state: State
    unattended: bool
    """Begun by `run`, which may finish it. What a person began stays theirs to send."""
    wire_index: bytes | None = None
    masking: bytes | None = None
    message: bytes | None = None
    receipt: bytes | None = None
    note: str = ""


@dataclass(frozen=True)
class Outbox:
    database: Database

    def find(self, study_hash: str) -> Item | None:
        return next(iter(self._items("WHERE study_hash = ?", study_hash)), None)

    def get(self, study_hash: str) -> Item:
        return self._items("WHERE study_hash = ?", study_hash)[0]

    def items(self, state: State | None = None) -> list[Item]:
        return self._items("WHERE state = coalesce(?, state) ORDER BY position", state)

    def put(self, item: Item) -> Item:
        self.database.execute("REPLACE INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *astuple(item))
        return item

    def receipts(self) -> list[Signed]:
        return [Signed.parse(item.receipt, STUDY_ENTRY, "A stored receipt") for item in self.items() if item.receipt]

    def _items(self, clause: str, *parameters: object) -> list[Item]:
        return [
            Item(study_hash, study, signed_study, position, State(state), *rest)
            for study_hash, study, signed_study, position, state, *rest in self.database.execute(
                f"SELECT * FROM outbox {clause}", *parameters
            )
        ]
