"""What was read from files that another program may rewrite."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from ..casefile.errors import CaseError

T = TypeVar("T")
# How JSON, XML, zip and gzip begin. One that is cut short cannot be parsed, so it needs no line end.
_SELF_DELIMITING = (b"{", b"[", b"<?xml", b"PK\x03\x04", b"\x1f\x8b")


class WatchedFiles(Generic[T]):
    """`value` is the latest that could be read. Only the first read may fail."""

    def __init__(self, paths: Sequence[Path], read: Callable[[], T]) -> None:
        self._paths = paths
        self._versions = [*map(_version, paths)]
        self._ended = [*filter(_ends_its_line, paths)]
        self.value = read()
        self.warnings: list[str] = []

    def refresh(self, read: Callable[[], T]) -> None:
        if (versions := [*map(_version, self._paths)]) == self._versions:
            return
        self._versions = versions
        try:
            value, ended = read(), [*filter(_ends_its_line, self._paths)]
            for path, version in zip(self._paths, versions, strict=True):
                # A number that is cut short still reads as a number.
                if path in self._ended and path not in ended:
                    raise CaseError.at(path, "", "seems half-written, since its last line has no line end")
                if _version(path) != version:
                    raise CaseError.at(path, "", "is still being written")
        except CaseError as error:
            self.warnings = [f"the earlier values are kept until its file is mended: {error}"]
        else:
            self.value, self._ended, self.warnings = value, ended, []


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    # The time of the last change of status tells when a file has become readable again.
    return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _ends_its_line(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            if file.read(16).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_SELF_DELIMITING):
                return False
            file.seek(-1, os.SEEK_END)
            return file.read() in (b"\n", b"\r")
    except (OSError, ValueError):
        return False
