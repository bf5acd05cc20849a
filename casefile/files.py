"""Reading files within limits, and writing them whole or not at all."""

import codecs
import csv
import io
import os
import re
import stat
import sys
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import CaseError
from .limits import MAX_TOML_BYTES

PRIVATE_MODE = 0o600
"""The mode of a file that only its owner may read."""

# Web pages and word processors leave these in pasted text, where they look like a space or like nothing.
_ODD_SPACES = "\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff"
# Strings and comments are matched whole, so that nothing inside them is touched.
_TOML_TOKEN = (
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|#.*|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|"
    f"(?P<space>[{_ODD_SPACES}])|(?P<invisible>[{_INVISIBLE}])"
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a regular file of at most `limit` bytes, or raise CaseError."""
    try:
        status = path.stat()
        # A pipe or a device could block for ever.
        if not stat.S_ISREG(status.st_mode):
            raise CaseError.at(path, "", "is not a regular file")
        if status.st_size > limit:
            raise CaseError.at(path, "", f"is {status.st_size / 2**20:.1f} MiB; the limit is {limit / 2**20:g} MiB")
        return path.read_bytes()
    except FileNotFoundError:
        raise CaseError.at(path, "", "no such file") from None
    except OSError as error:
        raise CaseError.at(path, "", f"cannot be read: {error.strerror}") from None


def decode_text(data: bytes) -> str:
    """Decode Unicode in any form that editors save, or else Windows-1252. Line ends become \\n."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:200].count(0) > len(data[:200]) // 4:
        # UTF-16 with no byte order mark: every other byte of ASCII text is zero.
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(encoding, errors="replace")
        # Any sound multi-byte letter shows UTF-8 with a stray byte, rather than another encoding.
        if encoding == "utf-8-sig" and not data.startswith(codecs.BOM_UTF8) and text.replace("\ufffd", "").isascii():
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file, or raise CaseError."""
    text = decode_text(read_bytes(path, MAX_TOML_BYTES))
    try:
        data = tomllib.loads(text if text.isascii() else _with_plain_spaces(text))
    except ValueError as error:
        raise CaseError.at(path, "", f"is not valid TOML: {error}") from None
    except RecursionError:
        raise CaseError.at(path, "", "is nested too deeply") from None
    # Bytes that could not be decoded do no harm in a comment.
    if "\ufffd" in text and "\ufffd" in repr(data):
        raise CaseError.at(path, "", "a key or a value holds bytes of an unknown encoding; save the file as UTF-8")
    return data


def _with_plain_spaces(toml: str) -> str:
    """Outside strings and comments, turn unusual spaces into plain ones and remove invisible characters."""
    replacements = {"space": " ", "invisible": ""}
    return re.sub(_TOML_TOKEN, lambda token: replacements.get(token.lastgroup or "", token[0]), toml)


def make_folder(path: Path) -> None:
    """Make sure that a folder exists and is writable, or raise CaseError."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CaseError.at(path, "", f"cannot be made a folder: {error.strerror}") from None
    if not os.access(path, os.W_OK):
        raise CaseError.at(path, "", "is not writable")


def make_empty_folder(path: Path) -> None:
    """Make a folder, and refuse one that already holds anything."""
    make_folder(path)
    if any(path.iterdir()):
        raise CaseError.at(path, "", "is not empty; name a new folder, so that nothing is overwritten")


def make_private(path: Path) -> None:
    """Take all access to a file away from everyone but its owner, if the file exists."""
    # Only the owner can change a mode, and some file systems have none.
    with suppress(OSError):
        mode = path.stat().st_mode
        if stat.S_ISREG(mode):
            path.chmod(mode & stat.S_IRWXU)


def write_atomically(path: Path, content: str | bytes, *, mode: int = 0o666, durable: bool = False) -> None:
    """Write a file whole or not at all, by renaming a temporary one.

    `durable` waits for the disk, so that the file also outlasts a power cut.
    """
    temporary = path.with_name(f".{path.name}.partial")
    try:
        temporary.unlink(missing_ok=True)
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(temporary, path)
        if durable and os.name == "posix":
            # The new name is an entry of the folder, so the folder must reach the disk too.
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise CaseError.at(path, "", f"cannot be written: {error.strerror}") from None


def round_off(value: Any) -> Any:
    """Return a float without the digits that are only rounding error, so that 8.59e-15 reads as zero.

    Any other value is returned as it is.
    """
    return round(float(f"{value:.10g}"), 10) + 0.0 if isinstance(value, float) else value


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write rows as a CSV file, atomically, with no cell that a spreadsheet would run as a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_escape_formula(cell) for cell in row] for row in rows)
    write_atomically(path, text.getvalue())


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Return a context that keeps other runs out of a folder, or raise CaseError if one is using it.

    The system drops the lock with the process, however that ends. Windows cannot lock a folder.
    """
    make_folder(folder)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CaseError.at(folder, "", "another run is using this folder; wait for it, or name another") from None
        except OSError:
            # Some network file systems have no locks, which is no reason to refuse them.
            pass
        yield
    finally:
        os.close(handle)
