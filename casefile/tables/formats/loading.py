"""Loading a table from a file: unpack it, detect its format, parse it, and choose one of its tables.

The format is detected from the content. The last few parsed files are cached, since many series may read one file.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ...errors import CaseError, did_you_mean, format_list
from ...files import decode_text, read_bytes
from ...limits import MAX_DATA_BYTES
from ..spec import Column, TableFile
from ..table import Table, as_toml
from .archives import ZIP_MARKS, unpack
from .delimited import read_delimited
from .epw import is_epw, read_epw
from .green_button import is_green_button, read_green_button
from .json_tables import JsonDocument, is_json, read_json
from .meter_data import MeterData
from .nem12 import is_nem12, nem12_separator, read_nem12

Content = list[Table] | JsonDocument | MeterData
"""What a file holds, before the keys of a case choose from it."""

# As rows of text, a file takes some ten times its size in memory.
_MAX_CACHED_BYTES = 16 * 2**20
_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1251", "cp1253", "cp1254")
_SAVE_AGAIN = "save the table as CSV or .xlsx"
# Formats that are not read, by the bytes that their files begin with.
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    rb"PAR1": "a Parquet file",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file",
    rb"%PDF": "a PDF file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"GRIB...[\x01\x02]": "a GRIB file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\{\\rtf": "an RTF document",
    rb"(UNA.{6}\s*)?UNB\+UNO": "an EDIFACT message, such as MSCONS",
}
_OTHER_ARCHIVES = {
    rb"7z\xbc\xaf": "a 7z",
    rb"BZh\d1AY": "a bzip2",
    rb"\xfd7zXZ": "an xz",
    rb"\x28\xb5\x2f\xfd": "a Zstandard",
    rb"Rar!\x1a": "a RAR",
    rb".{257}ustar[\0 ]": "a tar",
}
_HTML = re.compile(r"<(!doctype html|html|head|body|table)[\s>]", re.IGNORECASE)


def load_table(spec: TableFile, folder: Path, suits: Callable[[Table], bool], columns: Sequence[Column] = ()) -> Table:
    """Return the file's table. Of several, return the one that `spec` names, or else the only one that `suits`.

    `columns` are those that will be read.
    """
    if spec.text is None:
        path = folder / spec.file
        content = _content(path, spec.separator, spec.encoding)
    else:
        path = Path(spec.file)
        content = _parse_text(spec.text, path, spec.separator)
    if isinstance(content, JsonDocument):
        tables = content.tables(spec.path)
    elif content and spec.path is not None:
        raise CaseError.at(path, "", "is not JSON, and `path` is a place in a JSON file; remove `path`")
    elif isinstance(content, MeterData):
        tables = [content.table(spec, columns)]
    else:
        tables = [read_epw(table, spec) if is_epw(table) else table for table in content]
    if not tables:
        raise CaseError.at(path, "", "is empty")
    if spec.sheet is not None:
        return _sheet(tables, spec.sheet, path)
    if len(tables) > 1:
        tables = [table for table in tables if suits(table)] or tables
    if len(tables) > 1:
        key, plural = ("path", "tables") if isinstance(content, JsonDocument) else ("sheet", "sheets")
        names = [table.sheet or table.json_path or "." for table in tables]
        cause = f"has the {plural} {format_list(list(map(repr, names)))}; choose one, as in {key} = {as_toml(names[0])}"
        raise CaseError.at(tables[0].path, "", cause)
    return tables[0]


def encoding_containing(name: str, path: Path) -> str | None:
    """Return the first common code page in which the top of the file contains `name`, or None."""
    top = unpack(read_bytes(path, MAX_DATA_BYTES), path)[0][:100_000]
    return next((page for page in _CODE_PAGES if name.casefold() in top.decode(page, "replace").casefold()), None)


def _sheet(tables: list[Table], name: str, path: Path) -> Table:
    """Return the sheet that has this name, in any letter case."""
    if tables[0].sheet is None:
        raise CaseError.at(path, "", "is not a workbook, so it has no sheets; remove `sheet`")
    for table in tables:
        if str(table.sheet).strip().casefold() == name.strip().casefold():
            return table
    hint = did_you_mean(name, [str(table.sheet) for table in tables])
    raise CaseError.at(tables[0].path, "", f"has no sheet {name!r} with data in it; {hint}")


def _content(path: Path, separator: str | None, encoding: str | None) -> Content:
    """Return the parsed file, from the cache if the file is small and has not changed."""
    try:
        status = path.stat()
    except OSError:
        # Reading the file gives the message.
        return _parse(path, separator, encoding)
    except ValueError:
        raise CaseError.at(repr(str(path)), "", "is not a file name") from None
    if status.st_size > _MAX_CACHED_BYTES:
        return _parse(path, separator, encoding)
    return _parse_once(path, separator, encoding, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _parse_once(path: Path, separator: str | None, encoding: str | None, version: tuple[int, ...]) -> Content:
    """Return the parsed file. `version` serves only as part of the cache's key."""
    return _parse(path, separator, encoding)


def _parse(path: Path, separator: str | None, encoding: str | None) -> Content:
    """Read, unpack and parse a file of any format."""
    data, path = unpack(read_bytes(path, MAX_DATA_BYTES), path)
    if data.startswith(ZIP_MARKS):
        from .workbook import read_workbook

        tables = [_without_margin(table) for table in read_workbook(data, path) if table.rows]
        return read_nem12(tables[0]) if len(tables) == 1 and is_nem12(tables[0]) else tables
    _refuse_other_formats(data, path)
    text = _decode(data, encoding, path).rstrip("\0\x1a")
    if text[:1000].count("\0") > 3:
        raise CaseError.at(path, "", f"is not text; {_SAVE_AGAIN}")
    content = _parse_text(text, path, separator)
    if not isinstance(content, list):
        return content
    is_guess = not (encoding or _is_unicode(data))
    return [replace(_without_margin(table), encoding_guessed=is_guess) for table in content]


def _parse_text(text: str, path: Path, separator: str | None) -> Content:
    """Parse text as JSON, Green Button XML, NEM12 or a delimited table, whichever it is."""
    document = text.lstrip("\ufeff")
    if is_json(document, path):
        return read_json(document, path)
    top = document[:10_000].lstrip()
    # The header of a CSV file may be like <DATE>,<TIME>, but it closes no tag.
    if top.startswith(("<?xml", "<!")) or (top.startswith("<") and re.search(r"</\w|/>|xmlns", top)):
        if _HTML.search(top):
            raise CaseError.at(path, "", f"is a web page (HTML), which is not read; {_SAVE_AGAIN}")
        if is_green_button(document):
            return read_green_button(document, path)
        raise CaseError.at(path, "", f"is XML but not Green Button, the only kind that is read; {_SAVE_AGAIN}")
    table = read_delimited(text, path, separator or nem12_separator(top))
    if is_nem12(table):
        return read_nem12(table)
    return [table] if table.rows else []


def _refuse_other_formats(data: bytes, path: Path) -> None:
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, data, re.DOTALL):
            raise CaseError.at(path, "", f"is {kind}, which is not read; {_SAVE_AGAIN}")
    for mark, kind in _OTHER_ARCHIVES.items():
        if re.match(mark, data, re.DOTALL):
            raise CaseError.at(path, "", f"is {kind} archive, which is not read; unpack it, or use zip or gzip")


def _decode(data: bytes, encoding: str | None, path: Path) -> str:
    if encoding is None:
        return decode_text(data)
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise CaseError.at(path, f"line {line}", f"is not text in {encoding!r}; correct `encoding`") from None
    except (LookupError, ValueError):
        raise CaseError.at(path, "", f'encoding {encoding!r} is unknown; use a name such as "cp932"') from None


def _is_unicode(data: bytes) -> bool:
    """Return whether the bytes are ASCII, UTF-16 or valid UTF-8, so that no code page has to be guessed."""
    return data.isascii() or b"\0" in data[:200] or "\ufffd" not in data.decode(errors="replace")


def _without_margin(table: Table) -> Table:
    """Drop empty columns on the left, which spreadsheets often have."""
    margin = len(table.rows[0])
    for row in table.rows:
        margin = min(margin, next(index for index, cell in enumerate(row) if cell))
        if margin == 0:
            return table
    return replace(table, rows=[row[margin:] for row in table.rows], margin=margin)
