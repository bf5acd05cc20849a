"""Reading the sheets of an .xlsx workbook as tables of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from ...errors import CaseError
from ...limits import MAX_DATA_BYTES, MAX_SAMPLE_VALUES
from ..table import MAX_ROWS, Table, TypedNumber, filled_width

# A formula in a sheet's XML that no saved value follows.
_NO_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*/>)\s*(?!\s|<(?:\w+:)?v>[^<])")


def read_workbook(data: bytes, path: Path) -> list[Table]:
    """Return a table for each sheet. `archives.unpack` has checked the unpacked size."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            lacks_results = False
            for name in archive.namelist():
                with archive.open(name) as member:
                    content = member.read(MAX_DATA_BYTES)
                # Dropping the zero bytes shows the mark in UTF-16 too.
                if name.endswith((".xml", ".rels")) and b"<!ENTITY" in content.replace(b"\0", b""):
                    raise CaseError.at(path, "", "declares XML entities, which are not expanded; save it again")
                if "sheet" in name and _NO_RESULT.search(content):
                    lacks_results = True
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not bear on values.
            warnings.simplefilter("ignore")
            sheets = _open_sheets(data, results=True)
            if lacks_results:
                contents = map(_results_or_formulas, sheets, _open_sheets(data, results=False))
            else:
                contents = (sheet.iter_rows(values_only=True) for sheet in sheets)
            return [_table(sheet, rows, path) for sheet, rows in zip(sheets, contents, strict=True)]
    except CaseError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML layers raise
        raise CaseError.at(path, "", "is not a readable .xlsx workbook; save the table again as CSV or .xlsx") from None


def _open_sheets(data: bytes, results: bool) -> list[Any]:
    """Return the worksheets. A formula's cell holds its saved result if `results` is set, or else the formula."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    sheets: list[Any] = book.worksheets
    for sheet in sheets:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    return sheets


def _results_or_formulas(results: Any, formulas: Any) -> Iterator[list[object]]:
    """Yield the rows of a sheet, with the formula in each cell that has no saved result.

    A formula that was never calculated must not pass for an empty cell. One whose result is empty text is an empty
    cell.
    """
    for cells, written in zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield [
            getattr(formula, "text", formula) if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(cells, written, strict=True)
        ]


def _table(sheet: Any, rows: Iterable[Sequence[object]], path: Path) -> Table:
    """Return a table of the sheet's rows that are not blank."""
    table = Table(path, [], [], sheet=sheet.title)
    # Day 0 of the workbook's calendar. That of 1900 counts a 29 February that never was.
    epoch = max(sheet.parent.epoch, datetime(1899, 12, 31))
    cells = 0
    for line, values in enumerate(rows, start=1):
        cells += len(values)
        if line > MAX_ROWS or cells > MAX_SAMPLE_VALUES:
            raise table.error(None, f"is over the limit of {MAX_ROWS:,} rows or {MAX_SAMPLE_VALUES:,} cells")
        row = ["" if value is None else _text(value, epoch) for value in values]
        if width := filled_width(row):
            table.rows.append(row[:width])
            table.lines.append(line)
    return table


def _text(value: object, epoch: datetime) -> str:
    """Return a cell's value as text, with dates and times in ISO 8601 and rounded to the second."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(repr(value))
    # 24:00 is stored as day 1.
    if isinstance(value, datetime) and abs(value - epoch) < timedelta(days=2):
        value -= epoch
    # Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.997.
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()
