"""CurveZMQ keys. Each party's folder holds its own secret key and the public keys of those it talks to."""

import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import tomli_w
import zmq
from zmq.utils import z85

from ..casefile.errors import CaseError
from ..casefile.files import make_folder, read_toml, write_atomically
from ..casefile.party import COORDINATOR
from ..casefile.validation import Record, convert, require_format

KEY_FORMAT = 1
SECRET_FILE, PEERS_FILE, ROSTER_FILE = "secret.toml", "peers.toml", "roster.toml"
PUBLIC_SUFFIX = ".public.toml"
_SHARED_KEY = "two names share a key, so one could answer for the other"
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
# The LCs of one process have links to one file, which is so read once.
_last_roster: dict[object, dict[str, bytes]] = {}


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


def make_keys(roster: Sequence[str], out: Path, *, durable: bool = True) -> list[str]:
    """Keep the keys that exist, make those that do not, and return the names of the latter."""
    names = (COORDINATOR, *roster)
    if any(out.glob("*" + PUBLIC_SUFFIX)) and not all((out / name / SECRET_FILE).exists() for name in names):
        cause = "was made by `keys --own`, and new secrets for the others would replace the keys that it trusts"
        raise CaseError.at(out, "", f"{cause}; use `keys --trust`, or another --out")
    made = [name for name in names if make_secret(out / name, name, durable=durable)]
    write_trusted({name: read_secret(out / name, name)[1].decode() for name in names}, names, out)
    return made


def make_secret(folder: Path, name: str, *, durable: bool = True) -> bool:
    """False if there is one already."""
    make_folder(folder)
    if (folder / SECRET_FILE).exists():
        return False
    secret = {"format": KEY_FORMAT, "name": name, "secret_key": zmq.curve_keypair()[1].decode()}
    write_atomically(folder / SECRET_FILE, tomli_w.dumps(secret), mode=0o600, durable=durable)
    return True


def write_trusted(public: Mapping[str, str], owners: Sequence[str], out: Path) -> None:
    """Give each of `owners` the keys that it needs of `public`, which holds every party's."""
    roster = _listed({name: key for name, key in public.items() if name != COORDINATOR})
    coordinator, written = _listed({COORDINATOR: public[COORDINATOR]}), None
    for name in owners:
        write_atomically(out / name / PEERS_FILE, roster if name == COORDINATOR else coordinator)
        path = out / name / ROSTER_FILE
        if name != COORDINATOR and not (written and _link(written, path)):
            write_atomically(written := path, roster)


def _listed(public: Mapping[str, str]) -> str:
    return tomli_w.dumps({"format": KEY_FORMAT, "public_keys": public})


def _link(source: Path, path: Path) -> bool:
    """A hard link keeps each folder whole by itself, while n folders take the room of one roster and not of n."""
    try:
        path.unlink(missing_ok=True)
        path.hardlink_to(source)
    except OSError:
        return False
    return True


def load_keys(folder: Path, name: str, peers: Sequence[str]) -> Keys:
    """`folder` is the party's own, or the one that holds every party's."""
    if (folder / name / SECRET_FILE).exists():
        folder /= name
    secret, public = read_secret(folder, name)
    path = folder / PEERS_FILE
    file = convert(read_versioned(path), _PeersFile, path)
    for peer in peers:
        if not _Z85_KEY.fullmatch(file.public_keys.get(peer, "")):
            raise CaseError.at(
                path, "public_keys", f"has no valid key for {peer!r}; add it with `microdispatch keys --trust`"
            )
    keys = {peer: file.public_keys[peer].encode() for peer in peers}
    if len(set(keys.values())) < len(keys):
        raise CaseError.at(path, "public_keys", _SHARED_KEY)
    return Keys(folder, secret, public, keys)


def load_roster(folder: Path, name: str, public: bytes) -> Mapping[str, bytes]:
    """The raw public keys of the LCs with which this one may share masks. `folder` and `public` are its own."""
    path = folder / ROSTER_FILE
    if not path.exists():
        raise CaseError.at(path, "", "no such file, and masking needs it; add it with `microdispatch keys --trust`")
    status = path.stat()
    identity = (status.st_dev, status.st_ino or path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if (roster := _last_roster.get(identity)) is None:
        listed = convert(read_versioned(path), _PeersFile, path).public_keys
        roster = {other: decode_public(key, path, f"public_keys.{other}") for other, key in listed.items()}
        if len(set(roster.values())) < len(roster):
            raise CaseError.at(path, "public_keys", _SHARED_KEY)
        _last_roster.clear()
        _last_roster[identity] = roster
    if roster.get(name) != z85.decode(public):
        raise CaseError.at(
            path, "public_keys", f"lacks the key that {name!r} has now; add it with `microdispatch keys --trust`"
        )
    return roster


def decode_public(text: str, path: Path, place: str) -> bytes:
    # Five characters can spell a number beyond four bytes.
    with suppress(struct.error):
        if _Z85_KEY.fullmatch(text):
            return z85.decode(text.encode())
    raise CaseError.at(path, place, "is not a CurveZMQ key of 40 characters")


def read_versioned(path: Path) -> dict[str, object]:
    data = read_toml(path)
    require_format(data.get("format"), KEY_FORMAT, path)
    return data


def read_secret(folder: Path, name: str) -> tuple[bytes, bytes]:
    path = folder / SECRET_FILE
    file = convert(read_versioned(path), _SecretFile, path)
    if file.name != name:
        raise CaseError.at(path, "name", f"wrong key: it belongs to {file.name!r}, not to {name!r}")
    try:
        if _Z85_KEY.fullmatch(file.secret_key):
            return file.secret_key.encode(), zmq.curve_public(file.secret_key.encode())
    except zmq.ZMQError:
        pass
    raise CaseError.at(path, "secret_key", "is not a CurveZMQ key of 40 characters")
