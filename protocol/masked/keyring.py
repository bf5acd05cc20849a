"""The keys with which an LC makes its masks: the same X25519 keys that CurveZMQ uses."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from zmq.utils import z85

from ..keys import load_keys, load_roster


class Keyring(NamedTuple):
    """Raw keys of 32 bytes. `trusted` holds the public keys of the LCs, by name."""

    secret: bytes
    trusted: Mapping[str, bytes]


def load_keyring(folder: Path, name: str) -> Keyring:
    """`folder` is the LC's own, or the one that holds every party's."""
    keys = load_keys(folder, name, [])
    return Keyring(z85.decode(keys.secret), load_roster(keys.folder, name, keys.public))


def make_keyrings(roster: list[str], seed: int) -> dict[str, Keyring]:
    """For an inline run, in which nothing is secret and a seed must replay exactly."""
    import hashlib

    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    secrets = {name: hashlib.sha256(f"{seed} {name}".encode()).digest() for name in roster}
    trusted = {
        name: X25519PrivateKey.from_private_bytes(key).public_key().public_bytes_raw() for name, key in secrets.items()
    }
    return {name: Keyring(secret, trusted) for name, secret in secrets.items()}
