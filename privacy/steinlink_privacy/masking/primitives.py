"""Masks, shares and the channels that carry them, put together from library primitives."""

from collections.abc import Mapping

import numpy as np
from Cryptodome.Protocol.SecretSharing import Shamir
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from steinlink_core.errors import TrustError
from steinlink_privacy.masking.cohort import Cohort
from steinlink_privacy.masking.fixed_point import Words
from steinlink_protos.v1.masking_pb2 import Advert

# The size of secret that the library's Shamir scheme takes; 128 bits, like X25519's strength.
SEED_BYTES = 16
SEALED_SHARES_BYTES = 2 * SEED_BYTES + 16
# Each channel key is for one direction of one study, and encrypts one message.
_NONCE = bytes(12)
_STOP = "This site goes no further in the study. Tell the aggregator's operator."


def mask_key(cohort: Cohort, key_seed: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(_derive(key_seed, cohort.context("mask key")))


def commitment(cohort: Cohort, self_seed: bytes) -> bytes:
    return _derive(self_seed, cohort.context("seed commitment"))


def self_mask(cohort: Cohort, self_seed: bytes) -> Words:
    return _expand(_derive(self_seed, cohort.context("self mask")), cohort.words)


def pair_mask(cohort: Cohort, site: str, key: X25519PrivateKey, peer: Advert) -> Words:
    """What `site` adds for `peer`; the peer adds its negative."""
    secret = _agree(key, peer.mask_key, peer.site)
    mask = _expand(_derive(secret, cohort.context("pair mask", *sorted([site, peer.site]))), cohort.words)
    return mask if site < peer.site else np.negative(mask)


def split(seed: bytes, threshold: int, holders: int) -> list[bytes]:
    """One share for each holder, in order."""
    return [share for _, share in Shamir.split(threshold, holders, seed, False)]


def combine(shares: Mapping[int, bytes]) -> bytes:
    """The seed, from shares keyed by their holder's position."""
    return Shamir.combine([(position + 1, share) for position, share in shares.items()], False)


def seal_shares(cohort: Cohort, site: str, key: X25519PrivateKey, peer: Advert, shares: bytes) -> bytes:
    return _channel(cohort, key, peer, site, peer.site).encrypt(_NONCE, shares, None)


def open_shares(cohort: Cohort, site: str, key: X25519PrivateKey, peer: Advert, sealed: bytes) -> bytes:
    try:
        shares = _channel(cohort, key, peer, peer.site, site).decrypt(_NONCE, sealed, None)
    except InvalidTag:
        shares = b""
    if len(shares) != 2 * SEED_BYTES:
        raise TrustError(f"The shares said to come from {peer.site} are not genuine.", _STOP)
    return shares


def _channel(cohort: Cohort, key: X25519PrivateKey, peer: Advert, sender: str, recipient: str) -> ChaCha20Poly1305:
    secret = _agree(key, peer.channel_key, peer.site)
    return ChaCha20Poly1305(_derive(secret, cohort.context("channel", sender, recipient)))


def _agree(key: X25519PrivateKey, public: bytes, owner: str) -> bytes:
    try:
        return key.exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError:
        raise TrustError(f"{owner} published an unusable masking key.", _STOP) from None


def _derive(secret: bytes, context: bytes) -> bytes:
    return HKDF(hashes.SHA256(), 32, salt=None, info=context).derive(secret)


def _expand(key: bytes, words: int) -> Words:
    stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor().update(bytes(8 * words))
    return np.frombuffer(stream, dtype="<u8").astype(np.uint64)
