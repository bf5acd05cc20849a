"""CurveZMQ keys. Each party's folder holds its own secret key and the public keys of those it talks to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w
import zmq

from ..casefile.checking import Record, convert, require_format
from ..casefile.errors import CaseError
from ..casefile.files import make_folder, read_toml, write_whole
from ..casefile.names import COORDINATOR

KEY_FORMAT = 1
SECRET_FILE, PEERS_FILE, ROSTER_FILE = "secret.toml", "peers.toml", "roster.toml"
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


class _SecretFile(Record, frozen=True):
    format: int
    name: str
    secret_key: str


class _PeersFile(Record, frozen=True):
    format: int
    public_keys: dict[str, str]


@dataclass(frozen=True)
class Keys:
    """Keys are Z85 text."""

    folder: Path
    secret: bytes
    public: bytes
    peers: dict[str, bytes]


def make_keys(roster: Sequence[str], out: Path) -> list[str]:
    """Keep the keys that exist, make those that do not, and return the names of the latter."""
    public: dict[str, str] = {}
    made = []
    for name in (COORDINATOR, *roster):
        make_folder(out / name)
        if not (out / name / SECRET_FILE).exists():
            secret = {"format": KEY_FORMAT, "name": name, "secret_key": zmq.curve_keypair()[1].decode()}
            write_whole(out / name / SECRET_FILE, tomli_w.dumps(secret), mode=0o600, durable=True)
            made.append(name)
        public[name] = _read_secret(out / name, name)[1].decode()
    for name in public:
        peers = {peer: public[peer] for peer in (roster if name == COORDINATOR else [COORDINATOR])}
        write_whole(out / name / PEERS_FILE, tomli_w.dumps({"format": KEY_FORMAT, "public_keys": peers}))
    roster_text = tomli_w.dumps({"format": KEY_FORMAT, "public_keys": {name: public[name] for name in roster}})
    for name in roster:
        write_whole(out / name / ROSTER_FILE, roster_text)
    return made


def load_keys(folder: Path, name: str, peers: Sequence[str]) -> Keys:
    """`folder` is the party's own, or the one that holds every party's."""
    if (folder / name / SECRET_FILE).exists():
        folder /= name
    secret, public = _read_secret(folder, name)
    path = folder / PEERS_FILE
    file = convert(_read_versioned(path), _PeersFile, path)
    for peer in peers:
        if not _Z85_KEY.fullmatch(file.public_keys.get(peer, "")):
            raise CaseError.at(path, "public_keys", f"has no valid key for {peer!r}; run `microdispatch keys` again")
    keys = {peer: file.public_keys[peer].encode() for peer in peers}
    if len(set(keys.values())) < len(keys):
        raise CaseError.at(path, "public_keys", "two names share a key, so one could answer for the other")
    return Keys(folder, secret, public, keys)


def load_roster(folder: Path, name: str) -> dict[str, bytes]:
    """The public keys of the LCs with which this one may share masks."""
    path = (folder / name if (folder / name / SECRET_FILE).exists() else folder) / ROSTER_FILE
    if not path.exists():
        raise CaseError.at(path, "", "no such file, and masking needs it; run `microdispatch keys` again")
    return {other: key.encode() for other, key in convert(_read_versioned(path), _PeersFile, path).public_keys.items()}


def _read_versioned(path: Path) -> dict[str, object]:
    data = read_toml(path)
    require_format(data.get("format"), KEY_FORMAT, path)
    return data


def _read_secret(folder: Path, name: str) -> tuple[bytes, bytes]:
    path = folder / SECRET_FILE
    file = convert(_read_versioned(path), _SecretFile, path)
    if file.name != name:
        raise CaseError.at(path, "name", f"wrong key: it belongs to {file.name!r}, not to {name!r}")
    try:
        if _Z85_KEY.fullmatch(file.secret_key):
            return file.secret_key.encode(), zmq.curve_public(file.secret_key.encode())
    except zmq.ZMQError:
        pass
    raise CaseError.at(path, "secret_key", "is not a CurveZMQ key of 40 characters")
