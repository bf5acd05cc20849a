"""Reading CSV and other text tables, whose cells are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import CaseError
from ...limits import MAX_SAMPLE_VALUES
from ..number_parsing import is_number
from ..table import MAX_ROWS, Table

_QUOTED = re.compile(r'"[^"]*"')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
# Stands for the separator of a file with one column.
_NO_SEPARATOR = "\x1f"


def read_delimited(text: str, path: Path, separator: str | None) -> Table:
    """Return the table in `text`. With no `separator`, use that of a `sep=` line, or else detect it."""
    if text.count("\n") > MAX_ROWS:
        raise CaseError.at(path, "", f"has more lines than the limit, {MAX_ROWS:,}")
    lines = (text if text.isascii() else _INVISIBLE.sub("", text)).split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator = separator or declared[1]
        lines[0] = ""
    separator = separator or _find_separator(lines)
    if separator and text.count(separator) > MAX_SAMPLE_VALUES:
        raise CaseError.at(path, "", f"has more cells than the limit, {MAX_SAMPLE_VALUES:,}")
    if separator == " ":
        lines = [line.strip() for line in lines]
    try:
        return _table(_records(lines, separator or _NO_SEPARATOR), path, separator)
    except csv.Error:
        # A stray quotation mark would swallow the lines after it. Read singly, it harms only its own.
        return _table(_single_lines(lines, separator or _NO_SEPARATOR, path), path, separator)


def _table(records: Iterable[tuple[int, list[str]]], path: Path, separator: str | None) -> Table:
    """Return a table of the records that are not blank. Each record comes with its line number."""
    table = Table(path, [], [], separator)
    for line, record in records:
        row = list(map(str.strip, record))
        if any(row):
            table.rows.append(row)
            table.lines.append(line)
    return table


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each CSV record with the number of its first line. A quoted cell may span several lines."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    for record in reader:
        yield line, record
        line = reader.line_num + 1


def _single_lines(lines: list[str], separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells, reading every line as a record of its own."""
    for number, line in enumerate(lines, start=1):
        try:
            yield number, next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise CaseError.at(path, f"line {number}", f"is not a row of a table: {error}") from None


def _find_separator(lines: list[str]) -> str | None:
    """Return the separator that a sample of the lines uses, or None if the table has a single column."""
    picked = lines[:30] + lines[30 :: len(lines) // 200 + 1]
    sample = [_QUOTED.sub("q", line) for line in picked if line.strip() and not line.startswith("# ")]
    if not sample:
        return None
    counts = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    # The comma comes last, because it is also a decimal mark.
    for mark in "\t;|":
        if counts[mark] >= min(2, len(sample)) and 2 * counts[mark] > max(counts.values()):
            return mark
    if counts[","]:
        return None if _is_one_column(sample) else ","
    is_even = len({len(line.split()) for line in sample}) == 1
    last_cells = sample[-1].split()
    return " " if is_even and len(last_cells) > 1 and all(map(is_number, last_cells)) else None


def _is_one_column(sample: list[str]) -> bool:
    """Return whether the commas lie within numbers, under a header of one name."""
    first = next((index for index, line in enumerate(sample) if is_number(line.strip())), 0)
    body = sample[first:]
    numbers = sum(is_number(line.strip()) for line in body)
    return first > 0 and "," not in sample[first - 1] and 2 * numbers > len(body)
