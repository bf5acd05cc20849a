"""Reading a table with no dates, whose rows are the slots in turn."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np

from ...arrays import Array
from ...horizon import Horizon
from ..data_frame import Frame
from ..diagnostics.error_hints import FILL_HINT
from ..diagnostics.usage_columns import sibling_column_hint
from ..number_parsing import Numbers
from ..spec import TimedFile
from ..table import quoted
from ..timestamps.parsing import DAY, parse_timestamp
from ..timestamps.time_columns import TimeColumns, spaced_ranges, words
from ..timestamps.wall_clock import parse_counts
from .resampling import FALLING_METER, FILL_PHRASES, NO_ANCHOR, neighbours, zero_filled

_COUNTER_NAMES = (["slot"], ["step"], ["hour"], ["period"], ["time"], ["t"], ["interval"])


def read_rows(
    frame: Frame, columns: list[int], times: TimeColumns, spec: TimedFile, horizon: Horizon, *, open_ended: bool = False
) -> tuple[Array, np.ndarray, str]:
    """Return the slots' values, which of them were filled in, and a phrase that says where they came from.

    The table must have a row for each slot, and one more for a meter's readings. If `open_ended`, it may have further
    rows, and their values are returned too.
    """
    numbers = frame.total(columns, spec)
    counters = [c for c, name in enumerate(frame.names) if c not in columns and words(name) in _COUNTER_NAMES]
    if frame.groups and (keys := times.used or counters):
        rows, numbers = frame.sum_rows(columns, numbers, _rows_by_time(frame, keys), spec)
        frame, numbers = _select(frame, numbers, rows)
    newest_first = _is_newest_first(frame, counters, times)
    if newest_first:
        frame, numbers = _select(frame, numbers, list(reversed(range(len(frame.body.rows)))))
    body = frame.body
    values = numbers.values
    is_meter = spec.values == "meter"
    if numbers.invalid:
        row = min(numbers.invalid)
        raise body.error(row, f"{frame.label(*columns)}: {numbers.invalid[row]}")
    if open_ended:
        horizon = msgspec.structs.replace(horizon, slots=max(horizon.slots, len(values) - is_meter))
    if extra := len(values) - horizon.slots - is_meter:
        cause = f"has {len(values):,} rows of data ({body.span()}) and no dates"
        cause += f", but the grid has {horizon.slots:,} slots"
        hint = "give a reading more than there are slots" if is_meter else "give a row per slot"
        hint += ", choose rows with `where`, or set `time_column`"
        if 0 < extra <= 3 and not newest_first:
            hint += f"; if the header runs on to {body.line(extra - 1)}, set skip_rows = {spec.skip_rows + extra}"
        raise body.error(None, f"{cause}; {hint}")
    if times.clock is not None:
        _check_clock(frame, times.clock, spec, horizon)

    filled = np.isnan(values)
    _fill(frame, columns, values, spec, horizon)
    description = f"{body.span()}, a row per slot"
    if newest_first:
        description += ", last row first"
    if spec.fill and filled.any():
        description += f", {filled.sum()} {FILL_PHRASES[spec.fill]}"
    if is_meter:
        if falls := np.flatnonzero(np.diff(values) < 0).tolist():
            cause = FALLING_METER.format(values[falls[0]], values[falls[0] + 1])
            raise body.error(falls[0] + 1, f"{frame.label(*columns)}: {cause}")
        values = np.diff(values)
        filled = filled[1:] | filled[:-1]
    hours = horizon.slot_hours if spec.values in ("energy", "meter") else 1
    return values / hours, filled, description


def begins_with_plan(frame: Frame, times: TimeColumns, horizon: Horizon) -> bool:
    """Return False if a column of hours or periods shows that the first row is not at the first slot's time of day."""
    starts = horizon.slot_starts()
    if starts is None or times.counter is None:
        return True
    counts = parse_counts(frame.body.column(times.counter))
    first = counts[-1] if (np.diff(counts) < 0).sum() > (np.diff(counts) > 0).sum() else counts[0]
    step_minutes = horizon.slot_minutes if times.hour is None else 60
    origin = first - (60 * starts[0].hour + starts[0].minute) // step_minutes
    # A day's hours run from 0 to 23 or from 1 to 24. With neither end in the column, either may be meant.
    if 0 in counts:
        return origin == 0
    return origin == 1 or (origin == 0 and 24 not in counts)


def _rows_by_time(frame: Frame, keys: list[int]) -> list[list[int]]:
    """Return the rows that belong to each time, where `where` lists several labels. `keys` are the time columns.

    A time of day may come again, so the n-th rows of the groups at that time belong together.
    """
    seen = Counter[tuple[object, ...]]()
    by_time = {}
    for row, (group, *time) in enumerate(zip(frame.groups or [], *map(frame.body.column, keys), strict=True)):
        seen[group, *time] += 1
        by_time.setdefault((seen[group, *time], *time), []).append(row)
    rows = list(by_time.values())
    counts = parse_counts([frame.body.cell(same_time[0], keys[-1]) for same_time in rows])
    # Registers that take turns may be listed one after the other. Times of day are checked against the slots instead.
    if len(keys) == 1 and np.array_equal(np.diff(np.sort(counts)), np.ones(len(rows) - 1)) and counts.min() <= 1:
        return [rows[index] for index in np.argsort(counts)]
    return rows


def _select(frame: Frame, numbers: Numbers, rows: list[int]) -> tuple[Frame, Numbers]:
    """Return the frame and the numbers of the given rows, in the given order."""
    invalid = {index: numbers.invalid[row] for index, row in enumerate(rows) if row in numbers.invalid}
    return replace(frame, body=frame.body.select(rows), groups=None), Numbers(numbers.values[rows], invalid)


def _fill(frame: Frame, columns: list[int], values: Array, spec: TimedFile, horizon: Horizon) -> None:
    """Fill the missing values in place as `fill` says, or refuse the first one that it cannot fill."""
    known = np.flatnonzero(np.isfinite(values))
    holes = np.flatnonzero(np.isnan(values))
    earlier, later = neighbours(holes, known, len(values))
    for row, before, after in zip(holes.tolist(), earlier, later, strict=True):
        if spec.fill is None:
            hint = sibling_column_hint(frame, columns, row) or FILL_HINT
        elif spec.fill != "zero" and (before < 0 or (after == len(values) and spec.fill != "hold")):
            hint = NO_ANCHOR[spec.fill]
        elif (after - before - 1) * 60 * horizon.slot_minutes > spec.longest_gap:
            hint = f"`fill` bridges at most {spec.longest_gap / 3600:g} hours (`max_gap_hours`)"
        else:
            continue
        raise frame.body.error(row, f"{frame.missing(row, columns)}; {hint}")
    if spec.fill == "zero":
        values[holes] = zero_filled(values, earlier, is_meter=spec.values == "meter")
    elif spec.fill == "hold":
        values[holes] = values[earlier]
    else:
        values[holes] = np.interp(holes, known, values[known])


def _clock_seconds(frame: Frame, column: int) -> list[float]:
    """Return the seconds since midnight in a column of times of day, with NaN for a cell that has none."""
    stamps = map(parse_timestamp, spaced_ranges(frame.body.column(column)))
    return [stamp.clock.seconds if stamp else np.nan for stamp in stamps]


def _is_newest_first(frame: Frame, counters: list[int], times: TimeColumns) -> bool:
    """Return whether the times of day, or else the first column that counts the rows, run backwards."""
    if times.clock is not None:
        moves = np.diff(_clock_seconds(frame, times.clock))
        return bool((moves < 0).sum() > max((moves > 0).sum(), 1))
    for cells in map(frame.body.column, counters):
        if len(cells) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return all(int(before) > int(after) for before, after in pairwise(cells))
    return False


def _check_clock(frame: Frame, column: int, spec: TimedFile, horizon: Horizon) -> None:
    """Refuse times of day that contradict the slots. With no dates they cannot select rows, but they must agree."""
    starts = horizon.slot_starts()
    if starts is None:
        return
    fraction = 0 if spec.values == "meter" else {"middle": 0.5, "end": 1}.get(spec.stamps or "", 0)
    for row, (seconds, start) in enumerate(zip(_clock_seconds(frame, column), starts, strict=False)):
        expected = 3600 * start.hour + 60 * start.minute + start.second + 60 * horizon.slot_minutes * fraction
        if not abs((seconds - expected + DAY / 2) % DAY - DAY / 2) < 60:
            cause = f"{quoted(frame.body.cell(row, column))} is read as slot {row + 1}, which begins at {start:%H:%M}"
            raise frame.body.error(row, f'{cause}; add dates, give a row per slot, or set stamps = "end" or "middle"')
