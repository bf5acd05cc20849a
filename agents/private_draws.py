"""Pseudo-random numbers from a keyed hash, which an LC can repeat and no one else can predict."""

import hashlib

from ..protocol.codec import encode


def private_draw(secret: bytes, *purpose: object) -> float:
    """Return a number that is uniform in [0, 1), and the same for the same secret and purpose."""
    digest = hashlib.blake2s(encode(list(purpose)), key=secret, digest_size=6).digest()
    return int.from_bytes(digest) / 2**48
