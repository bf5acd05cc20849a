"""The case that an importer produces, and writing it as a case folder."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..errors import CaseError
from ..files import make_empty_folder, write_atomically
from ..limits import MAX_AGENT_SLOTS, MAX_AGENTS, MAX_NAME_BYTES
from ..party import COORDINATOR

_WINDOWS_DEVICES = {"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(1, 10))}
_SUFFIX_BYTES = 8


@dataclass(frozen=True)
class ImportedCase:
    """A case that was read from another format, and is ready to be written.

    `grid` holds the keys of grid.toml that vary. `generators` pairs each unit's name with the keys of its file.
    `summary` and `remarks` tell the user what was kept and left out.
    """

    grid: dict[str, Any]
    generators: list[tuple[str, dict[str, Any]]]
    summary: str
    remarks: list[str]


def check_unit_count(units: int, slots: int, source: Path) -> None:
    """Refuse a case that has no units, or more than a case of this many slots may have."""
    limit = min(MAX_AGENTS, MAX_AGENT_SLOTS // slots)
    if not 1 <= units <= limit:
        raise CaseError.at(source, "", f"has {units:,} units in service; a case must have 1 to {limit:,}")


def write_case(case: ImportedCase, source: Path, out: Path) -> None:
    """Write a file for each generator, and grid.toml, into `out`, which must be new or empty."""
    names = _file_names(name for name, _ in case.generators)
    make_empty_folder(out)
    for name, (_, keys) in zip(names, case.generators, strict=True):
        write_atomically(out / f"{name}.toml", tomli_w.dumps({"kind": "generator", "share_cost": True, **keys}))
    grid = {"format": 1, "slot_minutes": 60, **case.grid, "agents": names, "units": {"power": "MW", "money": "$"}}
    # Last, so that a folder cut short is not taken for a case.
    write_atomically(out / "grid.toml", f"# Imported from {source.name!r}\n{tomli_w.dumps(grid)}")


def _file_names(wanted: Iterable[str]) -> list[str]:
    """Return a file name for each unit's name, such that any file system accepts them and tells them apart."""
    taken = {"grid", COORDINATOR, *_WINDOWS_DEVICES}
    copies: dict[str, int] = {}
    names = []
    for original in wanted:
        stem = re.sub(r"[^\w-]+", "_", original.strip()).lstrip("-")
        name = stem = stem.encode()[: MAX_NAME_BYTES - _SUFFIX_BYTES].decode(errors="ignore") or "unit"
        while name.casefold() in taken:
            copy = copies[stem.casefold()] = copies.get(stem.casefold(), 1) + 1
            name = f"{stem}_{copy}"
        taken.add(name.casefold())
        names.append(name)
    return names
