"""A signed study as a node has it, fetched by name or read from a file."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from steinlink_core.errors import InputError, TrustError
from steinlink_core.files import read_file
from steinlink_core.records import NAME_PATTERN
from steinlink_core.study import Study
from steinlink_node.store.home import NodeHome
from steinlink_node.store.outbox import Item
from steinlink_privacy.identity.documents import read_study
from steinlink_privacy.identity.signatures import Signed
from steinlink_privacy.ledger.entries import LEDGER_ENTRY


@dataclass(frozen=True)
class Offer:
    study: Study
    signed: bytes
    open: bool = True
    answered: bool = False
    witnessed_entry: bytes = b""

    def check_answerable(self, home: NodeHome) -> None:
        """Whatever would make the aggregator refuse is found before any budget is spent."""
        name, masking = self.study.name, self.study.masking
        if self.witnessed_entry:
            home.ledger.check_holds(Signed.parse(self.witnessed_entry, LEDGER_ENTRY, "The witnessed ledger entry"))
        if masking is not None and masking.keys.get(home.name) != home.signing_key:
            raise InputError(f"{home.name} is not on the roster of {name}.", "Ask the aggregator's operator.")
        if self.answered:
            raise InputError(f"The aggregator already holds this node's answer to {name}.", "Nothing more is needed.")
        if not self.open:
            raise InputError(
                f"Study {name} takes no more answers.",
                "Ask the aggregator's operator whether a new one will be opened.",
            )


def find_offer(home: NodeHome, name_or_path: str) -> Offer:
    if Path(name_or_path).is_file() or not re.fullmatch(NAME_PATTERN, name_or_path):
        signed = read_file(Path(name_or_path))
        if not signed.lstrip().startswith(b"{"):
            raise InputError(
                f"{name_or_path} is not a signed study.",
                "Give the study's name, or the file written by `steinlink aggregator open --out`.",
            )
        return Offer(read_study(signed, name_or_path, aggregator_key=home.aggregator_key), signed)
    return fetch_offer(home, name_or_path)


def fetch_offer(home: NodeHome, name: str) -> Offer:
    from steinlink_node.network.client import Client

    reply = Client(home).get_study(name)
    study = read_study(reply.signed_study, f"Study {name}", aggregator_key=home.aggregator_key)
    if study.name != name:
        raise TrustError(f"Asked for {name}, the aggregator sent {study.name}.", "Tell its operator.")
    return Offer(study, reply.signed_study, reply.open, reply.answered, reply.witnessed_entry)


def study_of(home: NodeHome, item: Item) -> Study:
    return _stored_study(item.signed_study, item.study, home.aggregator_key)


@lru_cache(maxsize=16)
def _stored_study(signed: bytes, name: str, aggregator_key: str) -> Study:
    """Cached because a masked study is looked at on every poll."""
    return read_study(signed, f"The stored study {name}", aggregator_key=aggregator_key)
