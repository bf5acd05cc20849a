"""All the files that one party reads, gathered so that they fit in one folder."""

from dataclasses import dataclass
from pathlib import Path, PurePath

import tomli_w

from ...casefile.files import read_bytes, read_toml
from ...casefile.limits import MAX_DATA_BYTES
from ..named_files import rename_files
from .layout import digest

_REWRITTEN = "# Copied by `microdispatch deploy`, with the paths that left the case's folder pointed at copies.\n"


@dataclass(frozen=True)
class PartyFiles:
    contents: dict[str, bytes]
    """By path within the case's folder. The party's own file is first."""
    modules: list[str]
    """Those that its custom devices import by name, and which the image therefore has to hold."""


def gather(path: Path, file_name: str) -> PartyFiles:
    """The party's file at `path`, to be called `file_name`, and those that it names. It has been validated."""
    data = read_toml(path)
    named: dict[str, bytes] = {}
    modules: list[str] = []

    def copy(written: str) -> str:
        place = PurePath(written)
        if place.anchor or ".." in place.parts:
            place = PurePath("outside", digest(written), place.name)
        named[place.as_posix()] = read_bytes(path.parent / written, MAX_DATA_BYTES)
        return written if place.as_posix() == written.removeprefix("./") else place.as_posix()

    moved = rename_files(data, copy, modules.append)
    own = read_bytes(path, MAX_DATA_BYTES) if moved == data else (_REWRITTEN + tomli_w.dumps(moved)).encode()
    return PartyFiles({file_name: own} | named, modules)
