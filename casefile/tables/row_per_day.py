"""Reading a table that has a row for each day and the times across its header, as one with a row for each time."""

import re
from dataclasses import replace
from pathlib import Path

from .data_frame import HEADER_SEARCH_ROWS, Frame, as_list, frame_under
from .formats.loading import load_table
from .spec import SeriesFile
from .table import MAX_ROWS, Table, filled_width
from .timestamps.parsing import parse_timestamp
from .timestamps.time_columns import parse_count, spaced_ranges

_MIN_TIMES_OF_DAY = 3
# Fewer numbered columns are more likely zones or meters.
_MIN_PERIODS = 23


def load_day_rows(spec: SeriesFile, folder: Path) -> Frame | None:
    """Return the table of a series that needs no `column`, with the values in its last column, or else None.

    It has times across its header, or is in a format that holds just one series.
    """
    columns = [] if spec.column is None else as_list(spec.column)
    table = load_table(spec, folder, lambda table: _find_header(table) is not None, columns)
    if table.has_one_series:
        return None if columns else frame_under(table, 0, spec)
    if (found := _find_header(table)) is None:
        return None
    header, name, times = found
    frame = frame_under(table, header, spec)
    body = frame.body
    width = len(frame.names)
    if len(body.rows) * len(times) > MAX_ROWS:
        raise body.error(None, f"has more times than the limit, {MAX_ROWS:,}")
    others = [column for column in range(width) if column not in times]
    rows, lines = [], []
    for index, row in enumerate(body.rows):
        cells = row + [""] * (width - len(row))
        # Columns for a day of 25 hours are left empty on shorter ones. Any more than two hours of them are missing.
        last = max((column for column in times if cells[column]), default=0)
        if 12 * sum(column > last for column in times) > len(times):
            last = width
        if filled_width(row) > width:
            raise body.error(index, f"the row has {filled_width(row)} cells, but the table has {width} columns")
        labels = [cells[column] for column in others]
        day_rows = [[*labels, time, cells[column]] for column, time in times.items() if column <= last]
        rows += day_rows
        lines += [body.lines[index]] * len(day_rows)
    names = [*(frame.names[column] for column in others), name, "values"]
    return Frame(names, replace(body, rows=rows, lines=lines), is_row_per_day=True)


def _find_header(table: Table) -> tuple[int, str, dict[int, str]] | None:
    """Find a header with times of day, or the numbers of a day's periods, across it.

    Return its row, a name for what the times are, and the text of each time by its column. Return None if there is no
    such header.
    """
    for index, row in enumerate(table.rows[: 1 if table.is_headed else HEADER_SEARCH_ROWS]):
        stamps = [parse_timestamp(cell) for cell in row]
        if any(stamp and stamp.date for stamp in stamps):
            if sum(map(bool, row)) > _MIN_PERIODS:
                return None
            continue
        clocks = {column: cell for column, cell in enumerate(row) if parse_timestamp(spaced_ranges([cell])[0])}
        if len(clocks) >= _MIN_TIMES_OF_DAY:
            if re.fullmatch(r"0?0:00(:00)?|12:00(:00)? ?AM", clocks[max(clocks)]):
                clocks[max(clocks)] = "24:00"
            return index, "time of day", clocks
        counts = {column: cell for column, cell in enumerate(row) if parse_count(cell) is not None}
        numbers = list(dict.fromkeys(map(parse_count, counts.values())))
        if len(numbers) >= _MIN_PERIODS and numbers in ([*range(len(numbers))], [*range(1, len(numbers) + 1)]):
            return index, "period", counts
    return None
