"""Rows of text that remember where they came from."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import CaseError

MAX_ROWS = 2_000_000


class TypedNumber(str):
    """A number that its file stored as one, so that its decimal mark is beyond doubt."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Trimmed cells, in rows of any length but never blank. `lines` has each row's number in the file.

    `path` names the file in messages, with the member if it is an archive. `json_path` is the table's place in a JSON
    file. `margin` counts the empty columns that were dropped on the left. If `is_headed`, the format settles that the
    first row is the header and all others are data. If `has_one_series`, the last column holds the only values.
    If `is_interval_data`, the format rules out that the values are a meter's cumulative readings.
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
        return f"{self.path.name}, {self._part}" if self._part else self.path.name

    @property
    def _part(self) -> str:
        if self.sheet is not None:
            return f"sheet {self.sheet!r}"
        return f"path {self.json_path!r}" if self.json_path else ""

    @property
    def line_word(self) -> str:
        if self.json_path is not None:
            return "record"
        return "line" if self.sheet is None else "row"

    @property
    def encoding_hint(self) -> str:
        """To end a message about text that was not found."""
        return (
            ' (the file is not UTF-8: if its letters look wrong, set `encoding`, such as "cp932")'
            * self.encoding_guessed
        )

    def line(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def span(self, first: int = 0, last: int = -1) -> str:
        low, high = sorted((self.lines[first], self.lines[last]))
        return self.line(first) if low == high else f"{self.line_word}s {low} to {high}"

    def error(self, row: int | None, cause: str) -> CaseError:
        places = [self._part, "" if row is None else self.line(row)]
        return CaseError.at(self.path, ", ".join(filter(None, places)), cause)

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def select(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return replace(self, rows=[self.rows[row] for row in kept], lines=[self.lines[row] for row in kept])

    def sample(self, size: int = 100) -> "Table":
        """The first rows and others from throughout. The stride is odd, so as not to meet one time of day only."""
        count = len(self.rows)
        return self.select(sorted({*range(min(count, 10)), *range(0, count, count // size | 1)}))


def filled_width(row: list[str]) -> int:
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def as_toml(value: object) -> str:
    """Text, a number or a list of them, as it would be written in a case file."""
    return json.dumps(value, ensure_ascii=False)


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:60] + "…")
