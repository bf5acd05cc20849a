"""Pairwise masks that cancel in a sum, as in Bonawitz et al. (2017).

Two neighbours agree on a secret by X25519, and derive a ChaCha20 stream from it for each epoch. The LC whose name sorts
first adds the stream, and the other subtracts it. Masks are never revealed: a sum that lacks a term is abandoned.
"""

import os
from collections.abc import Mapping

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..codec import MalformedMessage, encode
from ..messages import MaskingGroup
from .neighbour_graph import neighbour_graph_of

_NONCE_BYTES = 12


class ExposureRisk(Exception):
    """The LC refuses to go on, because that could reveal its plan."""


def _derive_key(secret: bytes, *purpose: object) -> bytes:
    return HKDF(SHA256(), 32, salt=None, info=encode(["microdispatch", *purpose])).derive(secret)


class Masks:
    """One LC's mask generator. `trusted` holds the other LCs' public keys, which never come from the coordinator."""

    def __init__(
        self, name: str, secret: bytes, trusted: Mapping[str, bytes], nonce: bytes, min_group_size: int
    ) -> None:
        self._name, self._trusted, self._nonce, self._min_group_size = name, trusted, nonce, min_group_size
        self._secret = X25519PrivateKey.from_private_bytes(secret)
        self._sealing_cipher = ChaCha20Poly1305(_derive_key(secret, "seal"))
        self.private_seed = _derive_key(secret, "draws", nonce)
        self.digest_key = _derive_key(secret, "digest")
        self._shared_secrets: dict[str, bytes] = {}
        self._used_epochs: set[int] = set()

    def begin_epoch(self, epoch: int, group: MaskingGroup) -> None:
        """Check the epoch's group, and start a new mask stream for each neighbour in it.

        No mask is ever used twice, since every stream's key depends on this LC's nonce and on the epoch, and an epoch
        that was already used is refused.
        """
        if epoch in self._used_epochs:
            raise MalformedMessage
        graph = neighbour_graph_of(tuple(group.members))
        members = set(group.members)
        if len(members) < self._min_group_size:
            request = f"it was asked for a sum over {len(members)} LCs"
            raise ExposureRisk(f"{request}, and takes no fewer than {self._min_group_size}")
        if unknown := members.difference(self._trusted, [self._name]):
            raise ExposureRisk(f"its keys hold no public key of {min(unknown)!r}; add it with `keys --trust`")
        has_duplicates = len(members) < len(group.members)
        if has_duplicates or self._name not in members or graph.neighbours(self._name) - group.nonces.keys():
            raise MalformedMessage
        adding, subtracting = [], []
        for other in graph.neighbours(self._name):
            pair = sorted([(self._name, self._nonce), (other, group.nonces[other])])
            key = _derive_key(self._shared_secret(other), "mask", epoch, graph.digest, pair)
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
            (adding if self._name < other else subtracting).append(stream.update)
        # The streams change only once all are made, so that a refused epoch leaves the previous one fully masked.
        self._adding, self._subtracting = adding, subtracting
        self._used_epochs.add(epoch)

    def _shared_secret(self, other: str) -> bytes:
        if other not in self._shared_secrets:
            try:
                public_key = X25519PublicKey.from_public_bytes(self._trusted[other])
                self._shared_secrets[other] = self._secret.exchange(public_key)
            except ValueError:
                raise ExposureRisk(f"the public key of {other!r} is not a sound one") from None
        return self._shared_secrets[other]

    def hide(self, term: int, size: int) -> int:
        """Return `term` with the masks added. Each call consumes the next `size` bytes of every stream."""
        zeros = bytes(size)
        for draw in self._adding:
            term += int.from_bytes(draw(zeros), "little")
        for draw in self._subtracting:
            term -= int.from_bytes(draw(zeros), "little")
        return term

    def seal(self, data: bytes, context: bytes) -> bytes:
        """Encrypt data for the coordinator to keep. Only this LC's key opens it, and only in the same `context`."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._sealing_cipher.encrypt(nonce, data, context)

    def unseal(self, data: bytes, context: bytes) -> bytes | None:
        """Return what was sealed, or None unless this LC sealed it in this `context`."""
        try:
            return self._sealing_cipher.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], context)
        except (InvalidTag, ValueError):
            return None
