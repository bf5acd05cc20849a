"""Unpacking the one table that a zip or gzip archive holds."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from ...errors import CaseError, format_list
from ...limits import MAX_DATA_BYTES

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP_MARK = b"\x1f\x8b"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json", ".jsonl", ".xml", ".epw")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)
_LIMIT = f"the limit is {MAX_DATA_BYTES / 2**20:g} MiB"


def unpack(data: bytes, path: Path) -> tuple[bytes, Path]:
    """Return the content of the table's file, and its name for messages.

    A workbook, and any file that is not an archive, comes back as it is.
    """
    if not _is_archive(data, path):
        return data, path
    data, path = _from_gzip(data, path) if data.startswith(_GZIP_MARK) else _from_zip(data, path)
    if _is_archive(data, path):
        raise CaseError.at(path, "", "holds an archive inside an archive; unpack the outer one")
    return data, path


def _is_archive(data: bytes, path: Path) -> bool:
    """Return False for a workbook, though it is a zip file too. Refuse a zip file that is unsafe to unpack."""
    if not data.startswith(ZIP_MARKS):
        return data.startswith(_GZIP_MARK)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except _DAMAGE:
        raise CaseError.at(path, "", "is not a readable .xlsx workbook or zip archive; it may be cut short") from None
    size = sum(member.file_size for member in members)
    if size > MAX_DATA_BYTES:
        raise CaseError.at(path, "", f"unpacks to {size / 2**20:.0f} MiB; {_LIMIT}")
    if any(member.flag_bits & 1 for member in members):
        raise CaseError.at(path, "", "is a zip archive with a password; unpack it")
    # With the other methods, zipfile cannot stop at the size that a member declares.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise CaseError.at(path, "", "is a zip archive that is not compressed by the usual method, Deflate; unpack it")
    names = {member.filename for member in members}
    for kind, name in (("an OpenDocument file (.ods)", "content.xml"), ("an .xlsb workbook", "xl/workbook.bin")):
        if name in names and not names.isdisjoint(("mimetype", "[Content_Types].xml")):
            raise CaseError.at(path, "", f"is {kind}, which is not read; save the table as CSV or .xlsx")
    return "[Content_Types].xml" not in names


def _from_gzip(data: bytes, path: Path) -> tuple[bytes, Path]:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as archive:
            content = archive.read(MAX_DATA_BYTES + 1)
    except _DAMAGE:
        raise CaseError.at(path, "", "is not a readable gzip archive; it may be cut short") from None
    if len(content) > MAX_DATA_BYTES:
        raise CaseError.at(path, "", f"is too large when it is unpacked; {_LIMIT}")
    return content, path


def _from_zip(data: bytes, path: Path) -> tuple[bytes, Path]:
    """Return the content of the archive's only table, and a name for messages that includes the member's."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [member for member in archive.infolist() if _is_users_file(member.filename)]
        # Downloads often come with notes, and weather files with their statistics.
        tables = [member for member in files if member.filename.lower().endswith(_TABLE_SUFFIXES)] or files
        if not tables:
            raise CaseError.at(path, "", "is a zip archive with no file in it")
        if len(tables) > 1:
            names = format_list([repr(member.filename) for member in tables])
            raise CaseError.at(path, "", f"holds several files, {names}; unpack the one that you need")
        name = path.with_name(f"{path.name}, member {PurePosixPath(tables[0].filename).name!r}")
        try:
            with archive.open(tables[0]) as member:
                return member.read(MAX_DATA_BYTES), name
        except _DAMAGE:
            raise CaseError.at(name, "", "is damaged, and cannot be unpacked") from None


def _is_users_file(name: str) -> bool:
    """Return False for folders, and for the hidden files that macOS and Office add."""
    return not name.endswith("/") and not PurePosixPath(name).name.startswith((".", "~$"))
