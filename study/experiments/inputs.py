"""The files behind a study's cases: their fingerprints, and copies for machines that do not have them."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from ...casefile.errors import CaseError
from ...casefile.files import read_bytes
from ...casefile.limits import MAX_DATA_BYTES
from ...casefile.party import PartyFile
from ...runtime.case import Case
from ...runtime.named_files import rename_files


def fingerprint(value: Any) -> str:
    """Return a hash of bytes, or of any value that JSON can hold, whatever the order of its keys."""
    data = value if isinstance(value, bytes) else msgspec.json.encode(value, order="sorted")
    return hashlib.sha256(data).hexdigest()[:32]


def named_files(case: Case) -> set[Path]:
    """Return the paths of the data files that the case's TOML files name."""
    paths = set()
    for party in (case.grid_file, *case.agent_files):
        rename_files(party.read(), lambda name, folder=party.path.parent: paths.add(folder / name) or name)
    return paths


def with_copied_files(case: Case, copies: Mapping[Path, bytes], folder: Path) -> Case:
    """Write `copies` into `folder`, and return the same case with its tables read from there."""
    new_paths = {path: folder / f"{number}-{path.name}" for number, path in enumerate(copies)}
    for path, new_path in new_paths.items():
        new_path.write_bytes(copies[path])

    def moved(party: PartyFile) -> PartyFile:
        content = rename_files(party.read(), lambda name: new_paths[party.path.parent / name].name)
        return PartyFile(folder / party.path.name, content)

    return Case(moved(case.grid_file), tuple(map(moved, case.agent_files)))


class Inputs:
    """The files that a study has read. TOML files are held in memory, and tables on disk are watched for change."""

    def __init__(self) -> None:
        self.fingerprints: dict[str, str] = {}
        self._versions: dict[Path, tuple[int, int] | None] = {}

    def hold(self, party: PartyFile) -> PartyFile:
        """Record the file's fingerprint, and return a copy of the file that is held in memory."""
        content = party.read()
        self.fingerprints[str(party.path.absolute())] = fingerprint(content)
        return PartyFile(party.path.absolute(), content)

    def identify(self, party: PartyFile) -> dict[str, Any]:
        """Return a party's content with fingerprints for file names, so that a moved case keeps its identity."""
        return rename_files(party.read(), lambda name: self._watch(party.path.parent / name))

    def require_unchanged(self) -> None:
        """Raise CaseError if the content of a table has changed since it was first read."""
        for path, version in self._versions.items():
            if (current := _version(path)) != version:
                if fingerprint(read_bytes(path, MAX_DATA_BYTES)) != self.fingerprints[str(path)]:
                    raise CaseError.at(path, "", "changed while the study ran; restore it to resume")
                self._versions[path] = current

    def _watch(self, path: Path) -> str:
        """Start to watch a table for changes, and return its fingerprint."""
        if path not in self._versions:
            self._versions[path] = _version(path)
            self.fingerprints[str(path)] = fingerprint(read_bytes(path, MAX_DATA_BYTES))
        return self.fingerprints[str(path)]


def _version(path: Path) -> tuple[int, int] | None:
    """Return a file's time of change and its size, or None if it cannot be read."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
