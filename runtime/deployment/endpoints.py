"""A port and a token for the HTTP face of each party that operates in a container."""

import os
import secrets
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from ...casefile.files import make_folder, write_atomically
from ...casefile.party import COORDINATOR
from ..case import Case
from . import layout

FIRST_PORT = 8700
_COORDINATORS_PORT = 5555
Keys = Mapping[str, Mapping[str, Any]]


def keys_of(case: Case) -> Keys:
    """For each party, the table that may hold `http` and `token_file`."""
    own = {file.name: file.read() for file in case.agent_files}
    return {COORDINATOR: case.grid_file.read().get("operation", {}), **own}


def ports(keys: Keys) -> dict[str, int]:
    """The port of a party's `http` if no earlier party has it, and otherwise the next that is free."""
    owners: dict[int, str] = {}
    for name, table in keys.items():
        port = table.get("http", "").rpartition(":")[2]
        if port.isdecimal() and len(port) <= 5 and 0 < int(port) <= 65535 and int(port) != _COORDINATORS_PORT:
            owners.setdefault(int(port), name)
    chosen = {name: port for port, name in owners.items()}
    free = (port for port in count(FIRST_PORT) if port not in owners)
    return {name: chosen.get(name) or next(free) for name in keys}


def make_tokens(keys: Keys, project: Path) -> list[str]:
    """Those that are there are kept. Returns warnings."""
    folder = project / layout.TOKENS
    make_folder(folder)
    # A container's user has to read its token, so it is the folder that keeps others out.
    folder.chmod(0o700)
    for name in keys:
        if not os.path.lexists(path := folder / layout.plain_name(name)):
            write_atomically(path, secrets.token_hex(24) + "\n")
            path.chmod(0o644)
    return [
        f"{name}'s `token_file` is not used in its container; its token is in {layout.TOKENS}/{layout.plain_name(name)}"
        for name, table in keys.items()
        if "token_file" in table
    ]
