"""What the two kinds of chain record. Neither holds data, an index or a secret."""

from typing import Literal

from pydantic import Field

from steinlink_core.records import Digest, Name, PublicKey, Record
from steinlink_privacy.identity.signatures import Signed
from steinlink_privacy.ledger.chain import Link
from steinlink_privacy.mechanism import Plan

LEDGER_ENTRY = "ledger-entry"
STUDY_ENTRY = "study-entry"


class Started(Record):
    kind: Literal["started"] = "started"


class Cap(Record):
    """The most that the node may spend in its lifetime, earlier releases included."""

    kind: Literal["cap"] = "cap"
    epsilon: float = Field(gt=0)
    delta: float = Field(gt=0, lt=1)


class Spend(Record):
    """A release, recorded before it exists."""

    kind: Literal["release"] = "release"
    study: Name
    study_hash: Digest
    recipient: PublicKey
    score: Name
    plan: Plan | None
    """None for a release without noise, whose privacy loss is unbounded."""

    @property
    def epsilon(self) -> float | None:
        return self.plan.epsilon if self.plan else None

    @property
    def delta(self) -> float | None:
        return self.plan.delta if self.plan else None


class LedgerEntry(Link):
    node: Name
    event: Started | Cap | Spend = Field(discriminator="kind")


class Opened(Record):
    kind: Literal["opened"] = "opened"


class Closed(Record):
    kind: Literal["closed"] = "closed"


class Witnessed(Record):
    """A message and the node's ledger entry that came with it.

    "received" is the node's receipt. "conflict" is a message refused because its ledger contradicts
    one that the node showed earlier.
    """

    kind: Literal["received", "conflict"]
    node: Name
    message: Digest
    ledger_entry: Signed


class StudyEntry(Link):
    study: Name
    study_hash: Digest
    event: Opened | Closed | Witnessed = Field(discriminator="kind")
