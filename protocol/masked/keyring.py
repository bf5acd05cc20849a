"""The keys with which an LC makes its masks: the same X25519 keys that CurveZMQ uses."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from zmq.utils import z85

from ..keys import load_keys, load_roster


class Keyring(NamedTuple):
    """An LC's secret key and the public keys of the LCs that it trusts, by name. Each key is 32 raw bytes."""

    secret: bytes
    trusted: Mapping[str, bytes]


def load_keyring(folder: Path, name: str) -> Keyring:
    """Return the keyring of the LC `name`. `folder` is the LC's own, or the one that holds every party's."""
    keys = load_keys(folder, name, [])
    return Keyring(z85.decode(keys.secret), load_roster(keys.folder, name, keys.public))


def make_keyrings(roster: list[str], seed: int) -> dict[str, Keyring]:
    """Return keyrings derived from `seed`, for an inline run, where nothing is secret and runs must be repeatable."""
    import hashlib

    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    secrets = {name: hashlib.sha256(f"{seed} {name}".encode()).digest() for name in roster}
    keys = {name: X25519PrivateKey.from_private_bytes(secret) for name, secret in secrets.items()}
    trusted = {name: key.public_key().public_bytes_raw() for name, key in keys.items()}
    return {name: Keyring(secret, trusted) for name, secret in secrets.items()}
