"""The table of text cells that every file format is read into, and functions that match and quote its cells."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import CaseError
from .spec import Label

MAX_ROWS = 2_000_000
_SPACING = re.compile("[ _]")


class TypedNumber(str):
    """The text of a number that its file stored as a number, so that its decimal mark is known to be a point."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Rows of trimmed text cells, with the place of each row in its file.

    Rows may differ in length, but none is blank. `lines` has each row's number in the file.

    `path` names the file in messages, with the member if it is an archive. `json_path` is the table's place in a JSON
    file. `margin` counts the empty columns that were dropped on the left. If `is_headed`, the format settles that the
    first row is the header and all others are data. If `has_one_series`, the last column holds the only values. If
    `is_interval_data`, the format rules out that the values are a meter's cumulative readings.
    """

    path: Path
    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    sheet: str | None = None
    margin: int = 0
    encoding_guessed: bool = False
    json_path: str | None = None
    is_headed: bool = False
    has_one_series: bool = False
    is_interval_data: bool = False

    @property
    def name(self) -> str:
        """Return the table's name for messages: its file, and its sheet or JSON path if it has one."""
        return f"{self.path.name}, {self._part}" if self._part else self.path.name

    @property
    def _part(self) -> str:
        """Return the sheet or the JSON path as messages give it, or "" if the table is the whole file."""
        if self.sheet is not None:
            return f"sheet {self.sheet!r}"
        return f"path {self.json_path!r}" if self.json_path else ""

    @property
    def line_word(self) -> str:
        """Return what messages call a row in this file format."""
        if self.json_path is not None:
            return "record"
        return "line" if self.sheet is None else "row"

    @property
    def encoding_hint(self) -> str:
        """Return the hint that ends a message about text that was not found, or "" if the encoding is certain."""
        hint = ' (the file is not UTF-8: if its letters look wrong, set `encoding`, such as "cp932")'
        return hint if self.encoding_guessed else ""

    def line(self, row: int) -> str:
        """Return a row's place in the file, such as "line 12"."""
        return f"{self.line_word} {self.lines[row]}"

    def span(self, first: int = 0, last: int = -1) -> str:
        """Return the place in the file of the rows from `first` to `last`, such as "lines 2 to 25"."""
        low, high = sorted((self.lines[first], self.lines[last]))
        return self.line(first) if low == high else f"{self.line_word}s {low} to {high}"

    def error(self, row: int | None, cause: str) -> CaseError:
        """Return an error that names the file, and the line of `row` unless that is None."""
        places = [self._part, "" if row is None else self.line(row)]
        return CaseError.at(self.path, ", ".join(filter(None, places)), cause)

    def cell(self, row: int, column: int) -> str:
        """Return one cell, or "" if its row is too short to have it."""
        return self.rows[row][column] if column < len(self.rows[row]) else ""

    def column(self, index: int) -> list[str]:
        """Return the cells of a column, with "" for each row that is too short to have one."""
        return [row[index] if index < len(row) else "" for row in self.rows]

    def select(self, rows: Iterable[int]) -> "Table":
        """Return a table of the given rows, in the given order."""
        kept = list(rows)
        return replace(self, rows=[self.rows[row] for row in kept], lines=[self.lines[row] for row in kept])

    def sample(self, size: int = 100) -> "Table":
        """Return a table of the first ten rows and about `size` others from throughout.

        The stride is odd, so that the sample does not hold one time of day only.
        """
        count = len(self.rows)
        return self.select(sorted({*range(min(count, 10)), *range(0, count, count // size | 1)}))


def filled_width(row: list[str]) -> int:
    """Return the number of cells in a row, without the empty ones at its end."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def most_common(counts: Iterable[int]) -> int:
    """Return the number that occurs most often. Of several that do, return the first."""
    return Counter(counts).most_common(1)[0][0]


def as_toml(value: object) -> str:
    """Return text, a number or a list of them as it would be written in a case file."""
    return json.dumps(value, ensure_ascii=False)


def quoted(cell: str) -> str:
    """Return a cell in quotation marks for a message, shortened if it is long."""
    return repr(cell if len(cell) <= 60 else cell[:60] + "…")


def normalised(text: str) -> str:
    """Return the text in lower case, with its letters and spaces in one form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def has_label(cell: str, wanted: Label) -> bool:
    """Return whether the cell holds this text, in any letter case, or this number."""
    if isinstance(wanted, str):
        return normalised(cell) == normalised(wanted)
    try:
        return float(cell.replace(",", ".")) == wanted
    except ValueError:
        return False


def columns_named(row: list[str], name: str) -> list[int]:
    """Return the columns with this name: exactly, or else in any letter case, before a bracket, or without spaces."""
    wanted = normalised(name)
    cells = [normalised(cell).removeprefix("# ") for cell in row]
    return (
        [column for column, cell in enumerate(row) if cell == name]
        or [column for column, cell in enumerate(cells) if cell == wanted]
        or [column for column, cell in enumerate(cells) if re.split(r" ?[\[(]", cell)[0] == wanted]
        or [column for column, cell in enumerate(cells) if _SPACING.sub("", cell) == _SPACING.sub("", wanted) != ""]
    )
