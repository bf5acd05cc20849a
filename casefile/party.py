"""The file of one party, read only by whoever needs its content."""

from pathlib import Path
from typing import Any

import msgspec

from .files import read_toml


class PartyFile(msgspec.Struct, frozen=True):
    """`content` stands in for the file when the case is built or changed in code; `path` still anchors its tables."""

    path: Path
    content: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        return self.path.stem

    def read(self) -> dict[str, Any]:
        return read_toml(self.path) if self.content is None else self.content
