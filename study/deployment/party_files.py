"""All the files that one party reads, gathered so that they fit in one folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import tomli_w

from ...casefile.files import read_bytes, read_toml
from ...casefile.limits import MAX_DATA_BYTES
from .layout import digest

# The keys of these tables are the user's own words, so a `file` among them is not a table file.
_FREE_TABLES = ("where", "parameters")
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
    modules, rewritten = [], False
    for table in _tables(data):
        if table.get("kind") == "custom":
            key, (written, colon, class_name) = "class", table["class"].rpartition(":")
            if not written.endswith(".py"):
                modules.append(written)
                continue
        elif "file" in table:
            key, written, colon, class_name = "file", table["file"], "", ""
        else:
            continue
        place = PurePath(written)
        if place.anchor or ".." in place.parts:
            place = PurePath("outside", digest(written), place.name)
        if place.as_posix() != written.removeprefix("./"):
            table[key], rewritten = place.as_posix() + colon + class_name, True
        named[place.as_posix()] = read_bytes(path.parent / written, MAX_DATA_BYTES)
    own = (_REWRITTEN + tomli_w.dumps(data)).encode() if rewritten else read_bytes(path, MAX_DATA_BYTES)
    return PartyFiles({file_name: own} | named, modules)


def _tables(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        for key, inner in value.items():
            if key not in _FREE_TABLES:
                yield from _tables(inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _tables(inner)
