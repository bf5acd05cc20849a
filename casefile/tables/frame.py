"""A table with its header found: columns by name, and rows that hold data."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import did_you_mean, listing
from .loading import load_table
from .numerals import Numbers, is_missing, is_number, parse_numbers
from .spec import TableFile
from .stamps import parse_stamp
from .table import Table, filled_width, shown

HEADER_SEARCH_ROWS = 100
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?):?", re.I)


@dataclass(frozen=True)
class Frame:
    """`names` is empty if there is no header. `body` holds the rows under it."""

    names: list[str]
    body: Table

    def label(self, column: int) -> str:
        named = column < len(self.names) and self.names[column]
        return f"column {shown(self.names[column])}" if named else f"column {column + 1}"

    def find(self, name: str) -> int:
        found = _matches(self.names, name)
        if not found:
            raise self.body.error(None, f"has no column {name!r}; {did_you_mean(name, filter(None, self.names))}")
        if len(found) > 1:
            choices = listing([f"{shown(self.names[column])} (column {column + 1})" for column in found])
            raise self.body.error(None, f"{name!r} could be {choices}; give the full name, or rename one")
        return found[0]

    def where(self, conditions: Mapping[str, str | int | float]) -> "Frame":
        body = self.body
        for name, wanted in conditions.items():
            cells = body.column(self.find(name))
            distinct = dict.fromkeys(cells)
            matching = {cell for cell in distinct if _equal(cell, wanted)}
            if not matching:
                hint = did_you_mean(str(wanted), list(distinct)[:1000])
                raise body.error(None, f"`where` matches no row: {name!r} is never {wanted!r}; {hint}")
            body = body.select(row for row, cell in enumerate(cells) if cell in matching)
        return replace(self, body=body)

    def numbers(self, column: int, spec: TableFile) -> Numbers:
        numbers = parse_numbers(self.body.column(column), self.body, spec)
        for row, cause in self._shifted_rows(column).items():
            numbers.values[row] = float("nan")
            numbers.damage[row] = cause
        return numbers

    def _shifted_rows(self, column: int) -> dict[int, str]:
        """Rows in which a separator too many or too few may have moved another value into the column."""
        rows = self.body.rows
        if self.body.sheet is not None:
            return {}
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        most = len(self.names) or usual
        # Some programs omit the empty cells that end a row, which a file shows by having many such rows.
        full = [row for row in rows if len(row) >= usual]
        ends_vary = 4 * len(full) < 3 * len(rows) or usual < min(most, max(map(len, rows)) - 1)
        least = 0 if ends_vary or not all(row[usual - 1] for row in full) else usual
        shifted = {}
        for index, row in enumerate(rows):
            if len(row) > most and filled_width(row) > most:
                hint = "; a number with a comma in it needs quotation marks" if self.body.separator == "," else ""
                shifted[index] = f"the row has {filled_width(row)} cells, but the table has {most} columns{hint}"
            elif column < len(row) < least:
                shifted[index] = f"the row has {len(row)} cells, but the others have {usual}"
        return shifted


def load_frame(spec: TableFile, folder: Path, names: Sequence[str]) -> Frame:
    """The file's table, under the header that has the first of `names`."""

    def suits(table: Table) -> bool:
        return _named_header(table, names[0]) is not None if names else has_numbers(table)

    table = load_table(spec, folder, suits)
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
        raise table.error(0, f"there is no header row, so no column {names[0]!r}; add a row of names above the data")
    titles = [] if header is None else table.rows[header]
    body = table.select(data_rows(table, 0 if header is None else header + 1, titles))
    if not body.rows:
        raise table.error(header, "there are no rows of data under the header")
    return Frame(titles, body)


def data_rows(table: Table, first: int, header: list[str]) -> list[int]:
    """The rows from `first` on, less comments, repeated headers, a row of units, and closing notes and totals."""
    rows = table.rows
    kept = [row for row in range(first, len(rows)) if rows[row] != header and rows[row][0][:2] != "# "]
    # In a single column, a note cannot be told from a damaged value.
    if max(map(len, rows[first : first + HEADER_SEARCH_ROWS]), default=0) < 2:
        return kept
    if header and len(kept) > 1 and is_wordy(rows[kept[0]]) and not all(map(is_missing, rows[kept[0]][1:])):
        del kept[0]
    for _ in range(HEADER_SEARCH_ROWS):
        if len(kept) < 2:
            break
        last = rows[kept[-1]]
        is_summary = _SUMMARY.fullmatch(last[0]) and not _SUMMARY.fullmatch(rows[kept[0]][0])
        if not (is_summary or (is_wordy(last) and filled_width(last) == 1)):
            break
        kept.pop()
    return kept


def has_numbers(table: Table) -> bool:
    return 2 * sum(any(map(is_number, row[:50])) for row in table.sample().rows) >= len(table.sample().rows)


def is_wordy(row: list[str]) -> bool:
    """Whether the row has words, and neither numbers nor times."""
    return not any(is_number(cell) or parse_stamp(cell) for cell in row) and not all(map(is_missing, row))


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _equal(cell: str, wanted: str | int | float) -> bool:
    if isinstance(wanted, str):
        return folded(cell) == folded(wanted)
    try:
        return float(cell.replace(",", ".")) == wanted
    except ValueError:
        return False


def _matches(row: list[str], name: str) -> list[int]:
    """The columns with this name: exactly, or else in any letter case, or else before a unit in brackets."""
    wanted = folded(name)
    cells = [folded(cell).removeprefix("# ") for cell in row]
    return (
        [column for column, cell in enumerate(row) if cell == name]
        or [column for column, cell in enumerate(cells) if cell == wanted]
        or [column for column, cell in enumerate(cells) if re.split(r" ?[\[(]", cell)[0] == wanted]
    )


def _named_header(table: Table, name: str) -> int | None:
    """The fullest row that has the name, since a title may have it too."""
    rows = table.rows[:HEADER_SEARCH_ROWS]
    candidates = []
    for index, row in enumerate(rows):
        if not name or not _matches(row, name) or any(map(parse_stamp, row)):
            continue
        # A row of data may hold the name too, as a value. Such a row has numbers, and lies under one as wide.
        if is_wordy(row) or (
            not all(map(is_number, row)) and all(filled_width(above) < filled_width(row) for above in rows[:index])
        ):
            candidates.append(index)

    def rank(index: int) -> tuple[int, bool]:
        return sum(map(bool, rows[index])), index + 1 < len(rows) and not is_wordy(rows[index + 1])

    return max(candidates, key=rank, default=None)


def _plain_header(table: Table) -> int | None:
    """The fullest row of words above the data, or failing that the first that begins with a word."""
    rows = table.rows[:HEADER_SEARCH_ROWS]
    width = Counter(map(filled_width, table.sample().rows[::-1])).most_common(1)[0][0]
    first_data = next((i for i, row in enumerate(rows) if filled_width(row) >= width and not is_wordy(row)), len(rows))
    above = [index for index in range(first_data) if is_wordy(rows[index])]
    if first_data + 1 < len(rows) and is_wordy(rows[first_data][:1]) and is_number(rows[first_data + 1][0]):
        # Such as Year, Month, Day, Period, 1, 2, 3. With one word only, it is more likely a damaged row.
        above += [first_data] * is_wordy(rows[first_data][1:2])
    return max(above, key=lambda index: sum(map(bool, rows[index])), default=None)
