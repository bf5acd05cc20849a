"""CurveZMQ key files.

Each party has a folder with its own secret key (secret.toml) and the public keys of the parties that it talks to
(peers.toml). An LC's folder also has the public keys of all LCs (roster.toml), for masked runs.
"""

import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import tomli_w
import zmq
from zmq.utils import z85

from ..casefile.errors import CaseError
from ..casefile.files import make_folder, read_toml, write_atomically
from ..casefile.party import COORDINATOR
from ..casefile.validation import Record, convert, require_format

T = TypeVar("T")
KEY_FORMAT = 1
SECRET_FILE, PEERS_FILE, ROSTER_FILE = "secret.toml", "peers.toml", "roster.toml"
PUBLIC_SUFFIX = ".public.toml"
_ADD_KEY_HINT = "add it with `microdispatch keys --trust`"
_SHARED_KEY_ERROR = "two names share a key, so one could answer for the other"
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
# The LCs' roster files are hard links to one file, so a process that serves many LCs reads it only once.
_roster_cache: dict[object, dict[str, bytes]] = {}


class _SecretFile(Record, frozen=True):
    format: int
    name: str
    secret_key: str


class _PeersFile(Record, frozen=True):
    format: int
    public_keys: dict[str, str]


@dataclass(frozen=True)
class Keys:
    """One party's key pair and its peers' public keys, all as Z85 text, with the folder that they came from."""

    folder: Path
    secret: bytes
    public: bytes
    peers: dict[str, bytes]


def make_keys(roster: Sequence[str], out: Path, *, durable: bool = True) -> list[str]:
    """Give every party a key folder under `out`, keeping existing keys. Return the names that got a new key."""
    names = (COORDINATOR, *roster)
    if any(out.glob("*" + PUBLIC_SUFFIX)) and not all((out / name / SECRET_FILE).exists() for name in names):
        cause = "was made by `keys --own`, and new secrets for the others would replace the keys that it trusts"
        raise CaseError.at(out, "", f"{cause}; use `keys --trust`, or another --out")
    made = [name for name in names if make_secret(out / name, name, durable=durable)]
    write_trusted({name: read_public_key(out, name) for name in names}, names, out)
    return made


def make_secret(folder: Path, name: str, *, durable: bool = True) -> bool:
    """Write a new secret key into `folder` unless it has one, and return whether a key was written."""
    make_folder(folder)
    if (folder / SECRET_FILE).exists():
        return False
    secret = {"format": KEY_FORMAT, "name": name, "secret_key": zmq.curve_keypair()[1].decode()}
    write_atomically(folder / SECRET_FILE, tomli_w.dumps(secret), mode=0o600, durable=durable)
    return True


def write_trusted(public: Mapping[str, str], owners: Sequence[str], out: Path) -> None:
    """Write into the folder of each of `owners` the public keys that it needs. `public` holds every party's."""
    roster = _format_peers_file({name: key for name, key in public.items() if name != COORDINATOR})
    coordinator = _format_peers_file({COORDINATOR: public[COORDINATOR]})
    written = None
    for name in owners:
        write_atomically(out / name / PEERS_FILE, roster if name == COORDINATOR else coordinator)
        path = out / name / ROSTER_FILE
        if name != COORDINATOR and not (written and _hard_link(written, path)):
            write_atomically(path, roster)
            written = path


def _format_peers_file(public: Mapping[str, str]) -> str:
    return tomli_w.dumps({"format": KEY_FORMAT, "public_keys": public})


def _hard_link(source: Path, path: Path) -> bool:
    """Try to link `path` to `source`. Each folder is then complete, yet n folders store one roster and not n."""
    try:
        path.unlink(missing_ok=True)
        path.hardlink_to(source)
    except OSError:
        return False
    return True


def load_keys(folder: Path, name: str, peers: Sequence[str]) -> Keys:
    """Return the keys of `name` and its `peers`. `folder` is the party's own, or the one that holds every party's."""
    if (folder / name / SECRET_FILE).exists():
        folder /= name
    secret, public = read_secret(folder, name)
    path = folder / PEERS_FILE
    file = read_key_file(path, _PeersFile)
    for peer in peers:
        if not _Z85_KEY.fullmatch(file.public_keys.get(peer, "")):
            raise CaseError.at(path, "public_keys", f"has no valid key for {peer!r}; {_ADD_KEY_HINT}")
    keys = {peer: file.public_keys[peer].encode() for peer in peers}
    if len(set(keys.values())) < len(keys):
        raise CaseError.at(path, "public_keys", _SHARED_KEY_ERROR)
    return Keys(folder, secret, public, keys)


def load_roster(folder: Path, name: str, public: bytes) -> Mapping[str, bytes]:
    """Return the raw public keys of the LCs that `name` may share masks with. `folder` and `public` are its own."""
    path = folder / ROSTER_FILE
    if not path.exists():
        raise CaseError.at(path, "", f"no such file, and masking needs it; {_ADD_KEY_HINT}")
    status = path.stat()
    identity = (status.st_dev, status.st_ino or path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if (roster := _roster_cache.get(identity)) is None:
        listed = read_key_file(path, _PeersFile).public_keys
        roster = {other: decode_public(key, path, f"public_keys.{other}") for other, key in listed.items()}
        if len(set(roster.values())) < len(roster):
            raise CaseError.at(path, "public_keys", _SHARED_KEY_ERROR)
        _roster_cache.clear()
        _roster_cache[identity] = roster
    if roster.get(name) != z85.decode(public):
        raise CaseError.at(path, "public_keys", f"lacks the key that {name!r} has now; {_ADD_KEY_HINT}")
    return roster


def decode_public(text: str, path: Path, location: str) -> bytes:
    """Return the 32 bytes of a Z85 public key, or raise a CaseError at `path` and `location`."""
    # Five characters can spell a number beyond four bytes.
    with suppress(struct.error):
        if _Z85_KEY.fullmatch(text):
            return z85.decode(text.encode())
    raise CaseError.at(path, location, "is not a CurveZMQ key of 40 characters")


def read_key_file(path: Path, schema: type[T]) -> T:
    """Read a key file as `schema`, after checking the version of its format."""
    data = read_toml(path)
    require_format(data.get("format"), KEY_FORMAT, path)
    return convert(data, schema, path)


def read_public_key(out: Path, name: str) -> str:
    """Return the public key of the party `name`, whose folder is under `out`."""
    return read_secret(out / name, name)[1].decode()


def read_secret(folder: Path, name: str) -> tuple[bytes, bytes]:
    """Return the secret key in `folder`, which must belong to `name`, and the public key derived from it."""
    path = folder / SECRET_FILE
    file = read_key_file(path, _SecretFile)
    if file.name != name:
        raise CaseError.at(path, "name", f"wrong key: it belongs to {file.name!r}, not to {name!r}")
    with suppress(zmq.ZMQError):
        if _Z85_KEY.fullmatch(file.secret_key):
            return file.secret_key.encode(), zmq.curve_public(file.secret_key.encode())
    raise CaseError.at(path, "secret_key", "is not a CurveZMQ key of 40 characters")
