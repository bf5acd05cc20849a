"""Keeping a value up to date with files that another program may rewrite at any time."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from ..casefile.errors import CaseError

T = TypeVar("T")
# The first bytes of JSON, XML, zip and gzip. Such a file that is cut short cannot be parsed,
# so it needs no line end.
_SELF_DELIMITING = (b"{", b"[", b"<?xml", b"PK\x03\x04", b"\x1f\x8b")


class WatchedFiles(Generic[T]):
    """The latest `value` that could be read from some files. Only the first read may raise an error.

    After a later read fails, the value stays as it was, and `warnings` says why.
    """

    def __init__(self, paths: Sequence[Path], read: Callable[[], T]) -> None:
        self._paths = paths
        self._versions = [*map(_version, paths)]
        self._terminated = [*filter(_has_final_line_end, paths)]
        self.value = read()
        self.warnings: list[str] = []

    def refresh(self, read: Callable[[], T]) -> None:
        """Call `read` if a file has changed, and take its value unless it fails or a file seems half-written."""
        versions = [*map(_version, self._paths)]
        if versions == self._versions:
            return
        self._versions = versions
        try:
            value = read()
            terminated = [*filter(_has_final_line_end, self._paths)]
            for path, version in zip(self._paths, versions, strict=True):
                # A number that is cut short still reads as a number.
                if path in self._terminated and path not in terminated:
                    raise CaseError.at(path, "", "seems half-written, since its last line has no line end")
                if _version(path) != version:
                    raise CaseError.at(path, "", "is still being written")
        except CaseError as error:
            self.warnings = [f"the earlier values are kept until its file is mended: {error}"]
        else:
            self.value = value
            self._terminated = terminated
            self.warnings = []


def _version(path: Path) -> tuple[int, ...]:
    """Return a tuple that changes whenever the file does. It is empty if the file cannot be found."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    # The time of the last change of status tells when a file has become readable again.
    return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


def _has_final_line_end(path: Path) -> bool:
    """Return whether a file is of a format that is read line by line, and ends with a line end."""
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
