"""A table whose header row has been found, so that its columns can be named and read as numbers.

Real files have titles, notes and rows of units above their data, and totals below it. `load_frame` looks for the header
among the first rows and keeps only the rows of data.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from ..errors import did_you_mean, format_list
from .formats.loading import encoding_containing, load_table
from .number_parsing import Numbers, is_missing, is_number, missing_cause, parse_numbers
from .spec import Column, Label, TableFile, TimedFile
from .table import Table, columns_named, filled_width, has_label, most_common, quoted
from .timestamps.parsing import parse_timestamp

T = TypeVar("T")

HEADER_SEARCH_ROWS = 100
_MAX_UNIT_ROWS = 3
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?):?", re.I)


@dataclass(frozen=True)
class Frame:
    """The column names of a table, and its rows of data.

    `names` is empty if there is no header, and `body` holds the rows under the header. After `where`, `unfiltered` is
    the frame before it. If `where` listed several labels, `groups` numbers each row by the labels that it matched. If
    `is_row_per_day`, the file had a row for each day, and the last two columns are the header and the value of a cell
    in such a row.
    """

    names: list[str]
    body: Table
    unfiltered: "Frame | None" = None
    groups: list[int] | None = None
    is_row_per_day: bool = False

    def header(self, column: int) -> str:
        """Return a column's name, or "" if it has none."""
        return self.names[column] if column < len(self.names) else ""

    def label(self, *columns: int) -> str:
        """Return what messages call a column or a sum of columns, such as "column 'day' + 'night'"."""
        names = [quoted(self.header(c)) if self.header(c) else str(self.position(c)) for c in columns]
        return "column " + " + ".join(names)

    def full_label(self, *columns: int) -> str:
        """Return the label of the columns with the table's name, such as "column 'kW' of load.csv"."""
        return f"{self.label(*columns)} of {self.body.name}"

    def cell_label(self, row: int, columns: Sequence[int]) -> str:
        """Return what messages call the column of a cell, as it stands in the file."""
        return f"column {quoted(self.body.rows[row][-2])}" if self.is_row_per_day else self.label(*columns)

    def position(self, column: int) -> int:
        """Return a column's position as users count it: from 1, with the empty columns on the left."""
        return self.body.margin + column + 1

    def key(self, column: int) -> Column:
        """Return what a case file would call the column: its name if that is unique, or else its position."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else self.position(column)

    def find(self, name: Column, key: str | None = None) -> int:
        """Return the index of the column that a header or a position names. Refuse an unknown or ambiguous one.

        `key` is the case file's key that gave `name`, for hints, if that key also takes a position.
        """
        if isinstance(name, int):
            first, last = self.position(0), self.position(len(self.names) - 1)
            if not first <= name <= last:
                raise self.body.error(None, f"has no column {name}; its columns are {first} to {last}")
            if columns_named(self.names, str(name)) not in ([], [name - first]):
                cause = f"{name} could be a position or a header"
                raise self.body.error(None, f'{cause}; name the column in quotation marks, as in {key} = "{name}"')
            return name - first
        found = columns_named(self.names, name)
        if not found:
            hint = did_you_mean(name, filter(None, self.names)) + self.body.encoding_hint
            raise self.body.error(None, f"has no column {name!r}; {hint}")
        if len(found) > 1:
            choices = format_list(
                [f"{quoted(self.names[column])} (column {self.position(column)})" for column in found]
            )
            positions = " or ".join(f"{key} = {self.position(column)}" for column in found[:4])
            other = f"its position, as in {positions}" if key else "rename one"
            raise self.body.error(None, f"{name!r} could be {choices}; give the full name, or {other}")
        return found[0]

    def where(self, conditions: Mapping[str, Label | list[Label]]) -> "Frame":
        """Return the frame of the rows that have, in each named column, one of the given labels."""
        if not conditions:
            return self
        body = self.body
        groups = [0] * len(body.rows)
        for name, wanted in conditions.items():
            cells = body.column(self.find(name))
            distinct = dict.fromkeys(cells)
            labels = as_list(wanted)
            matching: dict[str, int] = {}
            for number, label in enumerate(labels):
                if not (found := [cell for cell in distinct if has_label(cell, label)]):
                    hint = did_you_mean(str(label), list(distinct)[:1000]) + body.encoding_hint
                    raise body.error(None, f"`where` matches no row: {name!r} is never {label!r}; {hint}")
                matching |= dict.fromkeys(found, number)
            kept = [row for row, cell in enumerate(cells) if cell in matching]
            body = body.select(kept)
            groups = [groups[row] * len(labels) + matching[cells[row]] for row in kept]
        return replace(self, body=body, unfiltered=self, groups=groups if len(set(groups)) > 1 else None)

    def is_empty(self, columns: Sequence[int]) -> np.ndarray:
        """Return, for each row, whether all of its cells in these columns are empty."""
        return np.array([not any(cells) for cells in zip(*map(self.body.column, columns), strict=True)])

    def total(self, columns: Sequence[int], spec: TimedFile) -> Numbers:
        """Return each row's sum of the columns.

        An empty cell counts as 0 if another has a value, unless the values are a meter's readings.
        """
        if len(columns) == 1:
            return self.numbers(columns[0], spec)
        total = np.zeros(len(self.body.rows))
        invalid = {}
        for column in columns:
            numbers = self.numbers(column, spec)
            total += np.where(self.is_empty([column]) & (spec.values != "meter"), 0, numbers.values)
            invalid |= numbers.invalid
        total[self.is_empty(columns)] = total[list(invalid)] = np.nan
        return Numbers(total, invalid)

    def sum_rows(
        self, columns: Sequence[int], numbers: Numbers, by_time: list[list[int]], spec: TimedFile
    ) -> tuple[list[int], Numbers]:
        """Add up the rows that a list of labels in `where` gives for each time. `by_time` lists those rows.

        Return one row to stand for each time, and numbers in which that row has the sum. Where a missing or invalid
        cell leaves the sum unknown, that cell's row stands for the time, so that a message can name it.
        """
        groups = self.groups or [0] * len(numbers.values)
        cells = numbers.values.tolist()
        empty = self.is_empty(columns).tolist()
        sums = Numbers(numbers.values.copy(), dict(numbers.invalid))
        chosen = []
        # An absent meter reading is not a reading of 0.
        needed = len(set(groups)) if spec.values == "meter" else 1
        for rows in by_time:
            by_group: dict[int, int] = {}
            for row in (row for row in rows if not empty[row]):
                first = by_group.setdefault(groups[row], row)
                if first != row and cells[row] != cells[first]:
                    cause = f"{self.body.line(first)} has the same time and another value"
                    sums.invalid.setdefault(row, f"{cause}; narrow `where`, or remove one")
            bad = [row for row in rows if row in sums.invalid] or [r for r in by_group.values() if np.isnan(cells[r])]
            chosen.append((bad or rows)[0])
            is_complete = not bad and len(by_group) >= needed
            sums.values[chosen[-1]] = sum(cells[row] for row in by_group.values()) if is_complete else np.nan
        return chosen, sums

    def missing(self, row: int, columns: Sequence[int]) -> str:
        """Return what a message says of a row that has no value in these columns."""
        cells = [self.body.cell(row, column) for column in columns]
        return f"{self.cell_label(row, columns)}: {missing_cause(max(filter(is_missing, cells), default=''))}"

    def numbers(self, column: int, spec: TableFile) -> Numbers:
        """Return the numbers in a column. A cell is also invalid if its row's cells may have shifted."""
        numbers = parse_numbers(self.body.column(column), self.body, spec)
        for row, cause in self._shifted_rows(column).items():
            numbers.values[row] = float("nan")
            numbers.invalid[row] = cause
        return numbers

    def _shifted_rows(self, column: int) -> dict[int, str]:
        """Return, with the cause, the rows in which a separator too many or too few may have shifted the column."""
        rows = self.body.rows
        if self.body.sheet is not None or self.body.is_headed:
            return {}
        usual = most_common(map(len, rows))
        width = len(self.names) or usual
        # Some programs omit the empty cells that end a row, which a file shows by having many such rows.
        full = [row for row in rows if len(row) >= usual]
        ends_vary = 4 * len(full) < 3 * len(rows) or usual < min(width, max(map(len, rows)) - 1)
        min_width = 0 if ends_vary or not all(row[usual - 1] for row in full) else usual
        shifted = {}
        for index, row in enumerate(rows):
            if len(row) > width and filled_width(row) > width:
                hint = "; a number with a comma in it needs quotation marks" if self.body.separator == "," else ""
                shifted[index] = f"the row has {filled_width(row)} cells, but the table has {width} columns{hint}"
            elif column < len(row) < min_width:
                shifted[index] = f"the row has {len(row)} cells, but the others have {usual}"
        return shifted


def as_list(given: T | list[T]) -> list[T]:
    """Return a list as it is, and anything else as a list of one."""
    return given if isinstance(given, list) else [given]


def load_frame(spec: TableFile, folder: Path, columns: Sequence[Column]) -> Frame:
    """Load the file's table, and find the header that has the first of the named `columns`."""
    names = [column for column in columns if isinstance(column, str)]

    def suits(table: Table) -> bool:
        if not names:
            return has_numbers(table)
        if table.is_headed:
            return bool(columns_named(table.rows[0], names[0]))
        return _named_header(table, names[0]) is not None

    table = load_table(spec, folder, suits, columns)
    if table.is_headed:
        return frame_under(table, 0, spec)
    if table.encoding_guessed and not suits(table) and names and not names[0].isascii():
        encoding = encoding_containing(names[0], folder / spec.file)
        table = load_table(msgspec.structs.replace(spec, encoding=encoding), folder, suits)
    if spec.header is False:
        if names:
            raise table.error(None, f"with header = false there is no column {names[0]!r}; remove `header`")
        header = None
    else:
        header = _named_header(table, names[0]) if names else None
        if header is None:
            header = _plain_header(table)
        if header is None and spec.header:
            header = 0
    if header is None and names:
        cause = f"there is no header row, so no column {names[0]!r}"
        raise table.error(0, f"{cause}; add a row of names above the data, or give the column's position")
    frame = frame_under(table, header, spec)
    if header is None and columns:
        return replace(frame, names=[""] * most_common(map(len, frame.body.rows)))
    return frame


def frame_under(table: Table, header: int | None, spec: TableFile) -> Frame:
    """Return the frame of the data below the row `header`, or of all the data if that is None."""
    titles = [] if header is None else table.rows[header]
    first = 0 if header is None else header + 1
    rows = list(range(first, len(table.rows))) if table.is_headed else data_rows(table, first, titles)
    body = table.select(rows[spec.skip_rows :] if isinstance(spec, TimedFile) else rows)
    if not body.rows:
        raise table.error(header, "there are no rows of data under the header")
    if header is not None and not table.is_headed:
        # A header of two rows may name the times in one and the values in the other.
        for other in table.rows[header + 1 : rows[0]][:1] + table.rows[:header][-1:]:
            if sum(map(bool, other)) > 1 and is_text_row(other):
                pairs = zip_longest(titles, other[: len(titles)], fillvalue="")
                titles = [name or (second if second not in titles else "") for name, second in pairs]
    return Frame(titles, body)


def data_rows(table: Table, first: int, header: list[str]) -> list[int]:
    """Return the rows from `first` on, less comments, repeated headers, rows of units, and closing notes and totals."""
    rows = table.rows
    kept = [row for row in range(first, len(rows)) if rows[row] != header and rows[row][0][:2] != "# "]
    # In a single column, a note cannot be told from an invalid value.
    if max(map(len, rows[first : first + HEADER_SEARCH_ROWS]), default=0) < 2:
        return kept
    for _ in range(_MAX_UNIT_ROWS):
        if header and len(kept) > 1 and is_text_row(rows[kept[0]]) and not all(map(is_missing, rows[kept[0]][1:])):
            del kept[0]
    for _ in range(HEADER_SEARCH_ROWS):
        if len(kept) < 2:
            break
        last = rows[kept[-1]]
        is_summary = _SUMMARY.fullmatch(last[0]) and not _SUMMARY.fullmatch(rows[kept[0]][0])
        if not (is_summary or (is_text_row(last) and filled_width(last) == 1)):
            break
        kept.pop()
    return kept


def has_numbers(table: Table) -> bool:
    """Return whether at least half of a sample of the rows have a number in them."""
    rows = table.sample().rows
    return 2 * sum(any(map(is_number, row[:50])) for row in rows) >= len(rows)


def is_text_row(row: list[str]) -> bool:
    """Return whether the row has words, and neither numbers nor times."""
    return not any(is_number(cell) or parse_timestamp(cell) for cell in row) and not all(map(is_missing, row))


def _named_header(table: Table, name: str) -> int | None:
    """Return the header row that has a column `name`. Of several, return the fullest, since a title may have it too."""
    rows = table.rows[:HEADER_SEARCH_ROWS]
    candidates = []
    for index, row in enumerate(rows):
        if not name or not columns_named(row, name) or any(map(parse_timestamp, row)):
            continue
        # A row of data may hold the name too, as a value. Such a row has numbers, and lies under one as wide.
        is_widest_yet = all(filled_width(above) < filled_width(row) for above in rows[:index])
        if is_text_row(row) or (is_widest_yet and not all(map(is_number, row))):
            candidates.append(index)

    def rank(index: int) -> tuple[int, bool]:
        return sum(map(bool, rows[index])), index + 1 < len(rows) and not is_text_row(rows[index + 1])

    return max(candidates, key=rank, default=None)


def _plain_header(table: Table) -> int | None:
    """Return the header row where no column is named: the fullest row of words above the data, or None."""
    rows = table.rows[:HEADER_SEARCH_ROWS]
    width = most_common(map(filled_width, table.sample().rows[::-1]))
    data = (index for index, row in enumerate(rows) if filled_width(row) >= width and not is_text_row(row))
    first_data = next(data, len(rows))
    above = [index for index in range(first_data) if is_text_row(rows[index])]
    has_number_below = first_data + 1 < len(rows) and is_number(rows[first_data + 1][0])
    # A header may have numbers, as in Year, Month, Day, Period, 1, 2, 3. With one word only, it is likelier bad data.
    if has_number_below and is_text_row(rows[first_data][:1]) and is_text_row(rows[first_data][1:2]):
        above.append(first_data)
    return max(above, key=lambda index: sum(map(bool, rows[index])), default=None)
