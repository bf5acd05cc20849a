"""Parsing numbers as people and spreadsheets write them: 1,234.5, 1.234,5, (12) or €3.

A cell such as 1,234 has one value if the decimal mark is a point and another if it is a comma. The cells that are
numbers under only one mark therefore vote on the mark of the whole column. If the vote is not clear, the ambiguous
cells are invalid, and the message asks for `decimal`.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..limits import MAX_MAGNITUDE
from .spec import TableFile
from .table import Table, TypedNumber, quoted

_MISSING = {"", "-", "--", "–", "—", "?", "nan", "na", "n/a", "n.a.", "n/e", "#n/a", "#nv", "null", "none"}
_MISSING |= {"unavailable", "unknown"}  # Home Assistant's states for a sensor that gives no value
_PLAIN_SIGNS = str.maketrans("−–\u00a0\u202f\u2009’", "--   '", "€$£¥¢")
_PLAIN_SIGNS |= str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
# For each decimal mark, the pattern of a number. Its group is the thousands separator.
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_SIMPLE_CHARACTERS = re.compile(r"[0-9eE+\-.,\n]*")


@dataclass(frozen=True)
class Numbers:
    """The numbers in a column of cells.

    `values` is NaN where a cell is missing or invalid. `invalid` gives the cause for each invalid cell, by its index.
    """

    values: NDArray[np.float64]
    invalid: dict[int, str]

    def first_unusable(self, cells: Sequence[str]) -> tuple[int, str] | None:
        """Return the index of the first of the parsed `cells` that is missing or invalid, and the cause; or None."""
        if not np.isnan(self.values).any():
            return None
        index = int(np.isnan(self.values).argmax())
        return index, self.invalid.get(index) or missing_cause(cells[index])


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or marks a missing value, as "n/a" does."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return bool(_values_by_mark(cell))


def missing_cause(cell: str) -> str:
    """Return what a message says of a cell for which `is_missing` holds."""
    return f"{quoted(cell)} marks a missing value" if cell else "the cell is empty"


def parse_numbers(cells: Sequence[str], table: Table, spec: TableFile) -> Numbers:
    """Return the numbers in cells of `table`, under the decimal mark of `spec`, or else the one that is detected."""
    if (values := _parse_simple(cells, spec.decimal)) is not None:
        return Numbers(values, {})
    readings = {cell: _values_by_mark(cell) for cell in {cell for cell in cells if not isinstance(cell, TypedNumber)}}
    mark = spec.decimal or _decimal_mark(cells, readings, table)
    values = np.full(len(cells), np.nan)
    invalid: dict[int, str] = {}
    for index, cell in enumerate(cells):
        options = {mark or ".": float(cell)} if isinstance(cell, TypedNumber) else readings[cell]
        if mark:
            value = options.get(mark, math.nan)
        else:
            distinct = set(options.values())
            value = distinct.pop() if len(distinct) == 1 else math.nan
        if abs(value) <= MAX_MAGNITUDE:
            values[index] = value
        elif not is_missing(cell):
            invalid[index] = _cause(cell, options, mark, value)
    return Numbers(values, invalid)


def _cause(cell: str, options: dict[str, float], mark: str | None, value: float) -> str:
    """Return why a cell is invalid. `options` holds its value under each decimal mark that makes it a number."""
    if not options and cell.startswith("="):
        return f"{quoted(cell)} is a formula with no saved result; open the file in a spreadsheet program and save it"
    if not options:
        return f"{quoted(cell)} is not a number"
    if not math.isnan(value):
        return f"{quoted(cell)} lies beyond ±{MAX_MAGNITUDE:g}"
    if mark:
        return f'{quoted(cell)} is not a number when the decimal mark is "{mark}"; correct it, or set `decimal`'
    with_point = f'{options["."]:.15g} with decimal = "."'
    return f'{quoted(cell)} is {with_point} and {options[","]:.15g} with decimal = ","; set one'


def _parse_simple(cells: Sequence[str], given: str | None) -> NDArray[np.float64] | None:
    """Parse all cells at once with NumPy, if they are valid and do not group thousands. Otherwise return None."""
    text = "\n".join(cells)
    marks = [mark for mark in ".," if mark in text]
    if len(marks) > 1 or not _SIMPLE_CHARACTERS.fullmatch(text):
        return None
    if marks and given != marks[0] and (given or _votes(cells[:1000])[marks[0]] == 0):
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n") if marks == [","] else cells, dtype=float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and (np.abs(values) <= MAX_MAGNITUDE).all() else None


def _values_by_mark(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    text = cell.translate(_PLAIN_SIGNS).removeprefix("'").strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    # Two ways in which accounts write a negative.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    readings = {}
    for mark, form in _NUMBER_PATTERNS.items():
        if match := form.fullmatch(text):
            ungrouped = text.replace(match[1], "") if match[1] else text
            readings[mark] = float(ungrouped.replace(",", "."))
    return readings


def _votes(cells: Iterable[str], known: dict[str, dict[str, float]] | None = None) -> Counter[str]:
    """Count, for each decimal mark, the cells that are numbers under that mark only.

    A cell that has both marks counts twice. `known` holds the cells' values under each mark, if they are already
    parsed.
    """
    votes: Counter[str] = Counter()
    for cell, count in Counter(cell for cell in cells if not isinstance(cell, TypedNumber)).items():
        readings = known[cell] if known else _values_by_mark(cell)
        if len(readings) == 1:
            votes[next(iter(readings))] += count * (2 if "." in cell and "," in cell else 1)
    return votes


def _decimal_mark(cells: Sequence[str], readings: dict[str, dict[str, float]], table: Table) -> str | None:
    """Return the decimal mark that the cells, or else the rest of the table, show. Return None if it is unclear."""
    ambiguous = {"." if "." in cell else "," for cell, options in readings.items() if len(set(options.values())) > 1}
    votes = _votes(cells, readings)
    if not ambiguous:
        return votes.most_common(1)[0][0] if votes else None
    if not votes:
        if ambiguous == {"."} and table.separator in (",", " "):
            return "."
        votes = _votes(cell for row in table.sample().rows for cell in row[:200])
    if not votes:
        return None
    mark, count = votes.most_common(1)[0]
    # One stray cell must not turn 1.234 into 1234.
    needed = 1 if ambiguous == {mark} else 2
    return mark if count >= max(needed, 10 * (votes.total() - count)) else None
