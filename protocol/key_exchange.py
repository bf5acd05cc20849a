"""Key exchange, in which each party makes its keys on its own machine and shares only a public file."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from ..casefile.errors import CaseError
from ..casefile.files import write_atomically
from ..casefile.party import COORDINATOR, check_roster
from ..casefile.validation import Record
from . import keys

_FINGERPRINT_DIGITS = 32


class _PublicFile(Record, frozen=True):
    format: int
    name: str
    public_key: str


def make_own_key(name: str, out: Path) -> tuple[Path, str]:
    """Make the key pair of `name` unless it exists, and return the path of its public file and its public key."""
    _check_name(name, "--own", "")
    if (out / keys.SECRET_FILE).exists():
        raise CaseError.at(out, "", "is one party's folder; give the folder above it as --out")
    keys.make_secret(out / name, name)
    path = out / (name + keys.PUBLIC_SUFFIX)
    public = keys.read_public_key(out, name)
    write_atomically(path, tomli_w.dumps({"format": keys.KEY_FORMAT, "name": name, "public_key": public}))
    return path, public


def trust(files: Sequence[Path], out: Path) -> dict[str, str]:
    """Make the parties in `out` trust each other and these public files, and no one else. Return the trusted keys."""
    own = sorted(path.parent.name for path in out.glob(f"*/{keys.SECRET_FILE}"))
    if not own:
        raise CaseError.at(out, "", "holds no party's folder; give the --out of `microdispatch keys --own NAME`")
    public = {name: keys.read_public_key(out, name) for name in own}
    owners = {key: name for name, key in public.items()}
    for path in files:
        file = keys.read_key_file(path, _PublicFile)
        _check_name(file.name, path, "name")
        keys.decode_public(file.public_key, path, "public_key")
        if public.setdefault(file.name, file.public_key) != file.public_key:
            source = f"the secret in {out / file.name}" if file.name in own else "an earlier file"
            raise CaseError.at(path, "public_key", f"{file.name!r} has another key, by {source}")
        if (owner := owners.setdefault(file.public_key, file.name)) != file.name:
            raise CaseError.at(path, "public_key", f"is also the key of {owner!r}, so one could answer for the other")
    if COORDINATOR not in public:
        raise CaseError(f"--trust: give the coordinator's file too, {COORDINATOR}{keys.PUBLIC_SUFFIX}")
    if len(public) == 1:
        raise CaseError("--trust: give the LCs' public files too")
    public = dict(sorted(public.items()))
    keys.write_trusted(public, own, out)
    return public


def fingerprint(public: Mapping[str, str]) -> str:
    """Return a hash of some names and their public keys that is short enough to read aloud."""
    text = "".join(f"{name}\n{key}\n" for name, key in sorted(public.items()))
    digits = hashlib.sha256(text.encode()).hexdigest()
    return " ".join(digits[start : start + 4] for start in range(0, _FINGERPRINT_DIGITS, 4))


def _check_name(name: str, file: object, key: str) -> None:
    """Raise a CaseError at `file` and `key` unless `name` is valid for a party."""
    if name != COORDINATOR:
        try:
            check_roster([name], "")
        except CaseError as error:
            raise CaseError.at(file, key, str(error).partition("agents: ")[2]) from None
