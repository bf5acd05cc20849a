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
    data = value if isinstance(value, bytes) else msgspec.json.encode(value, order="sorted")
    return hashlib.sha256(data).hexdigest()[:32]


def named_files(case: Case) -> set[Path]:
    paths = set()
    for party in (case.grid_file, *case.agent_files):
        names: list[str] = []
        rename_files(party.read(), lambda name, names=names: names.append(name) or name)
        paths.update(party.path.parent / name for name in names)
    return paths


def with_copied_files(case: Case, copies: Mapping[Path, bytes], folder: Path) -> Case:
    """The same case, reading its tables from `folder`, into which the `copies` are written."""
    places = {path: folder / f"{number}-{path.name}" for number, path in enumerate(copies)}
    for path, place in places.items():
        place.write_bytes(copies[path])

    def moved(party: PartyFile) -> PartyFile:
        content = rename_files(party.read(), lambda name: places[party.path.parent / name].name)
        return PartyFile(folder / party.path.name, content)

    return Case(moved(case.grid_file), tuple(map(moved, case.agent_files)))


class Inputs:
    """What a study has read. TOML files are held in memory from then on; tables stay on disk, and are watched."""

    def __init__(self) -> None:
        self.fingerprints: dict[str, str] = {}
        self._versions: dict[Path, tuple[int, int] | None] = {}

    def hold(self, party: PartyFile) -> PartyFile:
        content = party.read()
        self.fingerprints[str(party.path.absolute())] = fingerprint(content)
        return PartyFile(party.path.absolute(), content)

    def identify(self, party: PartyFile) -> dict[str, Any]:
        """A party's content with fingerprints in place of file names, so that a case that is moved stays the same."""
        return rename_files(party.read(), lambda name: self._watch(party.path.parent / name))

    def require_unchanged(self) -> None:
        for path, version in self._versions.items():
            if (current := _version(path)) != version:
                if fingerprint(read_bytes(path, MAX_DATA_BYTES)) != self.fingerprints[str(path)]:
                    raise CaseError.at(path, "", "changed while the study ran; restore it to resume")
                self._versions[path] = current

    def _watch(self, path: Path) -> str:
        if path not in self._versions:
            self._versions[path] = _version(path)
            self.fingerprints[str(path)] = fingerprint(read_bytes(path, MAX_DATA_BYTES))
        return self.fingerprints[str(path)]


def _version(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
