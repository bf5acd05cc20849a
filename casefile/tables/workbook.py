"""The sheets of an .xlsx file, as rows of text."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from ..errors import CaseError
from ..limits import MAX_DATA_BYTES, MAX_SAMPLE_VALUES
from .table import MAX_ROWS, Table, TypedNumber, filled_width


def read_workbook(data: bytes, path: Path) -> list[Table]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_DATA_BYTES:
            cause = f"unpacks to {size / 2**20:.0f} MiB; the limit is {MAX_DATA_BYTES / 2**20:g} MiB"
            raise CaseError.at(path, "", cause)
        with warnings.catch_warnings():
            # They concern styles and extensions, which do not bear on values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return [_sheet(sheet, path) for sheet in book.worksheets]
    except CaseError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML layers raise
        raise CaseError.at(path, "", "is not a readable .xlsx workbook; save the table again as CSV or .xlsx") from None


def _sheet(sheet: Any, path: Path) -> Table:
    table = Table(path, [], [], sheet=sheet.title)
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells += len(values)
        if line > MAX_ROWS or cells > MAX_SAMPLE_VALUES:
            raise table.error(None, f"is over the limit of {MAX_ROWS:,} rows or {MAX_SAMPLE_VALUES:,} cells")
        row = ["" if value is None else _text(value) for value in values]
        if width := filled_width(row):
            table.rows.append(row[:width])
            table.lines.append(line)
    return table


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(repr(value))
    # Times are stored as fractions of a day, so 01:00 may come back as 00:59:59.997.
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()
