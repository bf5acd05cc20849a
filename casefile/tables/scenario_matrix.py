"""Reading a table of scenarios, which has a row for each scenario and a column for each slot.

The table may have a header row, and a first column of labels. Either could be mistaken for data, so a table in which
that is unclear is refused.
"""

import re
from collections import Counter
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import format_count
from .data_frame import HEADER_SEARCH_ROWS, data_rows, has_numbers
from .formats.loading import load_table
from .number_parsing import is_missing, is_number, parse_numbers
from .spec import TableFile
from .table import Table, filled_width

_LABEL_NAME = re.compile(r"(scenario|sample|member|label|name|id|index|run|draw)s?([ _](id|no|number))?|", re.I)


def read_scenarios(spec: TableFile, folder: Path, slots: int) -> tuple[Array, str]:
    """Return the scenarios before `scale` and `offset`, and a phrase that says what was read."""
    table = load_table(spec, folder, has_numbers)
    widths = Counter(filled_width(row) for row in table.sample().rows if any(map(is_number, row[:50])))
    if not widths:
        raise table.error(None, "has no rows of numbers")
    width = max(widths, key=lambda width: (widths[width], width))
    if width not in (slots, slots + 1):
        swapped = sum(any(map(is_number, row[:50])) for row in table.rows[: slots + HEADER_SEARCH_ROWS]) == slots
        hint = "; the rows and columns seem to be swapped" if swapped else ""
        raise table.error(None, f"has {width} columns, but needs a row per scenario and {slots} columns of slots{hint}")
    labelled = width > slots
    first, header = _find_first(table, spec, width, labelled)
    body = table.select(data_rows(table, first, header if not any(map(is_number, header[1:])) else []))
    if not body.rows:
        raise table.error(None, "has no scenarios under its header; if that row is a scenario, set header = false")
    _check_first_column(body, header, labelled, slots)
    numbered = [[int(digits) for digits in re.findall(r"\d{1,9}", name)] for name in header[labelled:width]]
    if len(numbered) > 2 and all(before > after for before, after in pairwise(numbered)):
        raise table.error(first - 1, "the header counts down, but the first slot must be on the left")
    for index, row in enumerate(body.rows):
        if len(row) != width and (len(row) < width or filled_width(row) > width):
            raise body.error(index, f"the row has {filled_width(row)} cells, but the others have {width}")

    cells = list(chain.from_iterable(row[labelled:width] for row in body.rows))
    numbers = parse_numbers(cells, body, spec)
    if bad := numbers.first_unusable(cells):
        row, slot = divmod(bad[0], slots)
        raise body.error(row, f"slot {slot + 1}: {bad[1]}")
    phrases = [body.name, body.span(), format_count(len(body.rows), "scenario")]
    if header and not table.is_headed:
        phrases.append(f"header on {table.line(first - 1)}")
    if labelled:
        phrases.append("labels in the first column")
    return numbers.values.reshape(-1, slots), ", ".join(phrases)


def _find_first(table: Table, spec: TableFile, width: int, labelled: bool) -> tuple[int, list[str]]:
    """Return the index of the first scenario's row, and the header above it, which is empty if there is none."""
    if table.is_headed:
        return 1, table.rows[0]
    if table.json_path is not None and not spec.header and all(map(is_number, table.rows[0][labelled:])):
        return 0, []
    header: list[str] = []
    for index, row in enumerate(table.rows[:HEADER_SEARCH_ROWS]):
        cells = row[labelled:width]
        is_full = filled_width(row) >= width
        if row[0].startswith("# ") or not (is_full or _may_be_data(row, labelled)):
            continue
        if is_full and not any(map(is_number, cells)) and not all(map(is_missing, cells)):
            # With one slot, a word could as well be an invalid value, so only the first is a header.
            if spec.header is False or (header and len(cells) == 1):
                return index, header
            header = row
        elif is_full and not header and _is_numbered_header(table, index, cells, spec, labelled):
            return index + 1, row
        else:
            return index, header
    return min(len(table.rows), HEADER_SEARCH_ROWS), header


def _may_be_data(short_row: list[str], labelled: bool) -> bool:
    """Return whether a row with too few cells may be a scenario, and not a title or a note."""
    return any(map(is_number, short_row if labelled else short_row[:1] + short_row[2:]))


def _is_numbered_header(table: Table, index: int, cells: list[str], spec: TableFile, labelled: bool) -> bool:
    """Return whether a row of numbers is a header that numbers the slots. Refuse one that could also be data."""
    if spec.header is not None:
        return spec.header
    values = parse_numbers(cells, table, spec).values
    steps = np.diff(values)
    counts_slots = values[0] in (0, 1) and (steps == 1).all()
    if labelled and _LABEL_NAME.fullmatch(table.rows[index][0]) and np.isfinite(values).all():
        return True
    if counts_slots and len(values) > 3 and all(cell.isdecimal() for cell in cells):
        return True
    hours = np.arange(len(values)) + values[0]
    rises_evenly = len(values) > 5 and steps[0] > 0 and np.allclose(steps, steps[0])
    if counts_slots or rises_evenly or (len(values) > 5 and (values == hours % 24).all()):
        raise table.error(index, "the row could be a scenario or the slots' numbers; set header = true or false")
    return False


def _check_first_column(body: Table, header: list[str], labelled: bool, slots: int) -> None:
    """Refuse a table with a slot too many or too few, which would pass for one with or without labels."""

    def counts_rows(column: int) -> bool:
        cells = body.column(column)
        return cells[0] in ("0", "1") and all(cell == str(n) for n, cell in enumerate(cells, start=int(cells[0])))

    named = bool(header) and bool(_LABEL_NAME.fullmatch(header[0]))
    if labelled:
        has_words = not any(is_number(cell) or is_missing(cell) for cell in body.sample().column(0))
        if not (named or has_words or counts_rows(0)):
            cause = f"has {slots + 1} columns of numbers, but the grid has {slots} slots"
            raise body.error(None, f"{cause}; if the first holds labels, head it 'scenario'")
    elif slots > 1 and (named or (not header and len(body.rows) > 3 and counts_rows(0) and not counts_rows(1))):
        cause = f"the first column holds labels, which leaves {slots - 1} columns for {slots} slots"
        raise body.error(None, f"{cause}; if it is a slot, add a header row that names the slots")
