"""The names of the parties, and the file of each, which is read only by whoever needs its content."""

from pathlib import Path
from typing import Any

import msgspec

from .errors import CaseError
from .files import read_toml
from .limits import MAX_AGENTS, MAX_NAME_BYTES

COORDINATOR = "coordinator"
_RESERVED = {"grid": "grid.toml is the coordinator's file", COORDINATOR: "it names the coordinator's keys"}


def check_roster(names: Any, file: object) -> list[str]:
    """Return the `agents` of grid.toml, or raise CaseError unless they are distinct names fit for files."""
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise CaseError.at(file, "agents", 'is required, as a list of names such as ["gen1", "load1"]')
    if not 1 <= len(names) <= MAX_AGENTS:
        raise CaseError.at(file, "agents", f"lists {len(names):,} LCs; it must list 1 to {MAX_AGENTS:,}")
    seen: set[str] = set()
    for name in names:
        folded = name.casefold()
        if not name.isprintable() or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            cause = f"must be 1 to {MAX_NAME_BYTES} bytes of printable text"
        elif name.startswith(".") or "/" in name or "\\" in name:
            cause = "is used as a file name, so it cannot hold a slash or begin with a dot"
        elif folded in _RESERVED:
            cause = f"is reserved: {_RESERVED[folded]}"
        elif folded in seen:
            cause = "is a duplicate name (letter case does not count)"
        else:
            seen.add(folded)
            continue
        raise CaseError.at(file, "agents", f"{name[:MAX_NAME_BYTES]!r} {cause}")
    return names


class PartyFile(msgspec.Struct, frozen=True):
    """The TOML file of an LC or of the coordinator, not yet read.

    `content` takes the place of the file when the case is built or changed in code. The files that it names are then
    still relative to `path`.
    """

    path: Path
    content: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        """The file's name without its suffix, which for an LC is its name."""
        return self.path.stem

    def read(self) -> dict[str, Any]:
        """Return the keys, from `content` or else from the file."""
        return read_toml(self.path) if self.content is None else self.content
