"""Which rows count when the guarantee is for a person."""

import hashlib
import secrets
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from steinlink_core.errors import PrivacyError
from steinlink_core.rows import Batch, Rows

_DIGEST_BYTES = 16
_BUCKETS = 8


@dataclass(frozen=True)
class Selection:
    """One bit for each position in the table: small enough to send to a cluster's workers."""

    bits: NDArray[np.uint8]

    def of(self, batch: Batch) -> NDArray[np.bool_]:
        first, offset = divmod(batch.start, 8)
        end = offset + len(batch.y)
        return np.unpackbits(self.bits[first : first + end // 8 + 1], count=end)[offset:].astype(bool)


def select_rows(rows: Rows, cap: int) -> Selection:
    """Each person's first `cap` rows, those with an outcome before those without.

    The choice among a person's rows looks at nobody else's. A row without an id could be anyone's, so it never counts.
    """
    key, digests, named, labelled = secrets.token_bytes(32), bytearray(), [], []
    for batch in rows.batches():
        if batch.person is None:
            raise PrivacyError("The plan protects people, but the rows have no ids.", "Name the id column.")
        for person in batch.person:
            text = (person or "").encode(errors="surrogatepass")
            digests += hashlib.blake2b(text, key=key, digest_size=_DIGEST_BYTES).digest()
        named.append(batch.person.astype(bool))
        labelled.append(~np.isnan(batch.y))
    people = np.frombuffer(digests, dtype=f"S{_DIGEST_BYTES}")
    counts, unlabelled = np.concatenate(named), ~np.concatenate(labelled)
    # All of a person's rows fall in one bucket, and a bucket's sort needs little memory.
    buckets = np.frombuffer(digests, dtype=np.uint8)[::_DIGEST_BYTES] % _BUCKETS
    for bucket in range(_BUCKETS):
        positions = np.flatnonzero((buckets == bucket) & counts)
        positions = positions[np.lexsort((unlabelled[positions], people[positions]))]
        # In sorted order, a row is past the cap exactly when the row `cap` places before it is the same person's.
        counts[positions[cap:][people[positions[cap:]] == people[positions[:-cap]]]] = False
    return Selection(np.packbits(counts))
