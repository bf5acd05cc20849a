"""From a file's name to its tables, parsed once however many columns are read."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ..errors import CaseError, did_you_mean, listing
from ..files import decode_text, read_bytes
from ..limits import MAX_DATA_BYTES
from .delimited import read_delimited
from .spec import TableFile
from .table import Table

# As rows of text, a file takes some ten times its size in memory.
_MOST_CACHED_BYTES = 16 * 2**20
_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1251", "cp1253", "cp1254")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}


def load_table(spec: TableFile, folder: Path, suits: Callable[[Table], bool]) -> Table:
    """The file's table. Of several sheets, it is the one that is named, or else the only one that `suits`."""
    if spec.text is None:
        tables = _tables(path := folder / spec.file, spec.separator, spec.encoding)
    else:
        table = read_delimited(spec.text, path := Path(spec.file), spec.separator)
        tables = [table] if table.rows else []
    if not tables:
        raise CaseError.at(path, "", "is empty")
    if spec.sheet is not None:
        if tables[0].sheet is None:
            raise CaseError.at(path, "", "is not a workbook, so it has no sheets; remove `sheet`")
        for table in tables:
            if str(table.sheet).strip().casefold() == spec.sheet.strip().casefold():
                return table
        hint = did_you_mean(spec.sheet, [str(table.sheet) for table in tables])
        raise CaseError.at(path, "", f"has no sheet {spec.sheet!r} with data in it; {hint}")
    if len(tables) > 1:
        tables = [table for table in tables if suits(table)] or tables
    if len(tables) > 1:
        sheets = listing([repr(table.sheet) for table in tables])
        raise CaseError.at(path, "", f'has the sheets {sheets}; choose one, as in sheet = "{tables[0].sheet}"')
    return tables[0]


def encoding_that_shows(name: str, path: Path) -> str | None:
    """The code page in which the top of the file has this text."""
    top = read_bytes(path, MAX_DATA_BYTES)[:100_000]
    return next((page for page in _CODE_PAGES if name.casefold() in top.decode(page, "replace").casefold()), None)


def _tables(path: Path, separator: str | None, encoding: str | None) -> list[Table]:
    try:
        status = path.stat()
    except OSError:
        return _parse(path, separator, encoding)
    except ValueError:
        raise CaseError.at(repr(str(path)), "", "is not a file name") from None
    if status.st_size > _MOST_CACHED_BYTES:
        return _parse(path, separator, encoding)
    return _parse_once(path, separator, encoding, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _parse_once(path: Path, separator: str | None, encoding: str | None, version: tuple[int, ...]) -> list[Table]:
    return _parse(path, separator, encoding)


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
    return data.isascii() or b"\0" in data[:200] or "\ufffd" not in data.decode(errors="replace")


def _parse(path: Path, separator: str | None, encoding: str | None) -> list[Table]:
    data = read_bytes(path, MAX_DATA_BYTES)
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook

        tables = read_workbook(data, path)
    else:
        kind = next((kind for mark, kind in _OTHER_FORMATS.items() if data.startswith(mark)), None)
        text = "" if kind else _decode(data, encoding, path).rstrip("\0\x1a")
        if kind or text[:1000].count("\0") > 3:
            raise CaseError.at(path, "", f"is {kind or 'not text'}; save the table as CSV or .xlsx")
        tables = [replace(read_delimited(text, path, separator), encoding_guessed=not (encoding or _is_unicode(data)))]
    return [_without_margin(table) for table in tables if table.rows]


def _without_margin(table: Table) -> Table:
    """Drop empty columns on the left, which spreadsheets often have."""
    margin = len(table.rows[0])
    for row in table.rows:
        margin = min(margin, next(index for index, cell in enumerate(row) if cell))
        if margin == 0:
            return table
    return replace(table, rows=[row[margin:] for row in table.rows], margin=margin)
