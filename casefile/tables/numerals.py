"""Numbers as people and spreadsheets write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..limits import MAX_MAGNITUDE
from .spec import TableFile
from .table import Table, TypedNumber, shown

_MISSING = {"", "-", "--", "–", "—", "?", "nan", "na", "n/a", "n.a.", "n/e", "#n/a", "#nv", "null", "none"}
_MISSING |= {"unavailable", "unknown"}  # Home Assistant's states for a sensor that gives no value
_PLAIN_SIGNS = str.maketrans("−–\u00a0\u202f\u2009’", "--   '", "€$£¥¢")
_PLAIN_SIGNS |= str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_FORMS = {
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
    """`values` is NaN where a cell is missing or damaged. `damage` gives the cause for the damaged ones, by index."""

    values: NDArray[np.float64]
    damage: dict[int, str]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def missing_cause(cell: str) -> str:
    return f"{shown(cell)} marks a missing value" if cell else "the cell is empty"


def parse_numbers(cells: Sequence[str], table: Table, spec: TableFile) -> Numbers:
    """Read cells of `table` with one decimal mark: the one given, or else the one that the table shows."""
    if (values := _parse_simple(cells, spec.decimal)) is not None:
        return Numbers(values, {})
    readings = {cell: _readings(cell) for cell in {cell for cell in cells if not isinstance(cell, TypedNumber)}}
    mark = spec.decimal or _decimal_mark(cells, readings, table)
    values = np.full(len(cells), np.nan)
    damage: dict[int, str] = {}
    for index, cell in enumerate(cells):
        options = {mark or ".": float(cell)} if isinstance(cell, TypedNumber) else readings[cell]
        distinct = set(options.values())
        value = options.get(mark, math.nan) if mark else distinct.pop() if len(distinct) == 1 else math.nan
        if abs(value) <= MAX_MAGNITUDE:
            values[index] = value
        elif not is_missing(cell):
            damage[index] = _cause(cell, options, mark, value)
    return Numbers(values, damage)


def _cause(cell: str, options: dict[str, float], mark: str | None, value: float) -> str:
    if not options and cell.startswith("="):
        return f"{shown(cell)} is a formula with no saved result; open the file in a spreadsheet program and save it"
    if not options:
        return f"{shown(cell)} is not a number"
    if not math.isnan(value):
        return f"{shown(cell)} lies beyond ±{MAX_MAGNITUDE:g}"
    if mark:
        return f'{shown(cell)} is not a number when the decimal mark is "{mark}"; correct it, or set `decimal`'
    return (
        f'{shown(cell)} is {options["."]:.15g} with decimal = "." and {options[","]:.15g} with decimal = ","; set one'
    )


def _parse_simple(cells: Sequence[str], given: str | None) -> NDArray[np.float64] | None:
    """The quick way, for sound cells with no grouping of thousands."""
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


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = cell.translate(_PLAIN_SIGNS).removeprefix("'").strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    # Two ways in which accounts write a negative.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    readings = {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            readings[mark] = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
    return readings


def _votes(cells: Iterable[str], known: dict[str, dict[str, float]] | None = None) -> Counter[str]:
    """How many cells are numbers under one decimal mark only. One that has both marks counts twice."""
    votes: Counter[str] = Counter()
    for cell, count in Counter(cell for cell in cells if not isinstance(cell, TypedNumber)).items():
        readings = known[cell] if known else _readings(cell)
        if len(readings) == 1:
            votes[next(iter(readings))] += count * (2 if "." in cell and "," in cell else 1)
    return votes


def _decimal_mark(cells: Sequence[str], readings: dict[str, dict[str, float]], table: Table) -> str | None:
    """None if the table leaves it open."""
    doubtful = {"." if "." in cell else "," for cell, options in readings.items() if len(set(options.values())) > 1}
    votes = _votes(cells, readings)
    if not doubtful:
        return votes.most_common(1)[0][0] if votes else None
    if not votes:
        if doubtful == {"."} and table.separator in (",", " "):
            return "."
        votes = _votes(cell for row in table.sample().rows for cell in row[:200])
    if not votes:
        return None
    mark, count = votes.most_common(1)[0]
    # One stray cell must not turn 1.234 into 1234.
    needed = 1 if doubtful == {mark} else 2
    return mark if count >= max(needed, 10 * (votes.total() - count)) else None
