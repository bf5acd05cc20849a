"""Pairwise masks, as in Bonawitz et al. (2017). They are never opened: a sum that lacks a term is given up."""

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
    """Going on could show this LC's plan."""


def _derived(secret: bytes, *purpose: object) -> bytes:
    return HKDF(SHA256(), 32, salt=None, info=encode(["microdispatch", *purpose])).derive(secret)


class Masks:
    """One LC's. `trusted` are the other LCs' public keys, which never come from the coordinator."""

    def __init__(self, name: str, secret: bytes, trusted: Mapping[str, bytes], nonce: bytes, least_set: int) -> None:
        self._name, self._trusted, self._nonce, self._least_set = name, trusted, nonce, least_set
        self._secret = X25519PrivateKey.from_private_bytes(secret)
        self._seal = ChaCha20Poly1305(_derived(secret, "seal"))
        self.private_seed = _derived(secret, "draws", nonce)
        self.digest_key = _derived(secret, "digest")
        self._agreed: dict[str, bytes] = {}
        self._epochs: set[int] = set()

    def begin_epoch(self, epoch: int, circle: MaskingGroup) -> None:
        """Its own nonce and the epoch are in every key, and it takes no epoch twice. So no mask is ever made again."""
        if epoch in self._epochs:
            raise MalformedMessage
        ring, members = neighbour_graph_of(tuple(circle.members)), set(circle.members)
        if len(members) < self._least_set:
            raise ExposureRisk(
                f"it was asked for a sum over {len(members)} LCs, and takes no fewer than {self._least_set}"
            )
        if strangers := members.difference(self._trusted, [self._name]):
            raise ExposureRisk(f"its keys hold no public key of {min(strangers)!r}; add it with `keys --trust`")
        if (
            len(members) < len(circle.members)
            or self._name not in ring
            or ring.neighbours(self._name) - circle.nonces.keys()
        ):
            raise MalformedMessage
        adding, subtracting = [], []
        for other in ring.neighbours(self._name):
            pair = sorted([(self._name, self._nonce), (other, circle.nonces[other])])
            key = _derived(self._agreed_with(other), "mask", epoch, ring.digest, pair)
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
            (adding if self._name < other else subtracting).append(stream.update)
        # Only once all are made: an epoch that is refused must not leave the one before with fewer masks.
        self._adding, self._subtracting = adding, subtracting
        self._epochs.add(epoch)

    def _agreed_with(self, other: str) -> bytes:
        if other not in self._agreed:
            try:
                self._agreed[other] = self._secret.exchange(X25519PublicKey.from_public_bytes(self._trusted[other]))
            except ValueError:
                raise ExposureRisk(f"the public key of {other!r} is not a sound one") from None
        return self._agreed[other]

    def hide(self, term: int, size: int) -> int:
        """Each call uses up the next `size` bytes of every stream."""
        zeros = bytes(size)
        for draw in self._adding:
            term += int.from_bytes(draw(zeros), "little")
        for draw in self._subtracting:
            term -= int.from_bytes(draw(zeros), "little")
        return term

    def seal(self, data: bytes, context: bytes) -> bytes:
        """Encrypt data for the coordinator to keep. Only this LC's key opens it, and only in the same `context`."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._seal.encrypt(nonce, data, context)

    def unseal(self, data: bytes, context: bytes) -> bytes | None:
        """Return what was sealed, or None unless this LC sealed it in this `context`."""
        try:
            return self._seal.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], context)
        except (InvalidTag, ValueError):
            return None
