"""A column with no dates, whose rows are the slots."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np

from ..arrays import Array
from ..horizon import Horizon
from .adding import add_rows
from .advice import FILL_HINT
from .frame import Frame
from .numerals import Numbers
from .resampling import FALLING_METER, FILLED, NO_ANCHOR, zero_filled
from .spec import TimedFile
from .stamps import DAY, parse_stamp
from .table import shown
from .time_columns import TimeColumns, spaced_ranges, words
from .usage_columns import sibling_column_hint
from .wall_clock import whole_numbers

_COUNTER_NAMES = (["slot"], ["step"], ["hour"], ["period"], ["time"], ["t"], ["interval"])


def read_rows(
    frame: Frame, columns: list[int], times: TimeColumns, spec: TimedFile, horizon: Horizon, *, may_go_on: bool = False
) -> tuple[Array, np.ndarray, str]:
    """The values in time order, which of them were filled in, and a phrase that says where they came from."""
    numbers = frame.total(columns, spec)
    counters = [c for c, name in enumerate(frame.names) if c not in columns and words(name) in _COUNTER_NAMES]
    if frame.groups and (keys := times.used or counters):
        rows, numbers = add_rows(frame, columns, numbers, _rows_by_time(frame, keys), spec)
        frame, numbers = _select(frame, numbers, rows)
    newest_first = _is_newest_first(frame, counters, times)
    if newest_first:
        frame, numbers = _select(frame, numbers, list(reversed(range(len(frame.body.rows)))))
    body, values, is_meter = frame.body, numbers.values, spec.values == "meter"
    for row, cause in sorted(numbers.damage.items()):
        raise body.error(row, f"{frame.label(*columns)}: {cause}")
    if may_go_on:
        horizon = msgspec.structs.replace(horizon, slots=max(horizon.slots, len(values) - is_meter))
    if extra := len(values) - horizon.slots - is_meter:
        cause = (
            f"has {len(values):,} rows of data ({body.span()}) and no dates, but the grid has {horizon.slots:,} slots"
        )
        hint = "give a reading more than there are slots" if is_meter else "give a row per slot"
        hint += ", choose rows with `where`, or set `time_column`"
        if 0 < extra <= 3 and not newest_first:
            hint += f"; if the header runs on to {body.line(extra - 1)}, set skip_rows = {spec.skip_rows + extra}"
        raise body.error(None, f"{cause}; {hint}")
    if times.clock is not None:
        _check_clock(frame, times.clock, spec, horizon)

    filled = np.isnan(values)
    _fill(frame, columns, values, spec, horizon)
    phrases = [body.span(), "a row per slot", "last row first" * newest_first]
    phrases += [f"{filled.sum()} {FILLED[spec.fill]}"] if spec.fill and filled.any() else []
    if is_meter:
        for row in np.flatnonzero(np.diff(values) < 0).tolist():
            raise body.error(row + 1, f"{frame.label(*columns)}: {FALLING_METER.format(*values[row : row + 2])}")
        values, filled = np.diff(values), filled[1:] | filled[:-1]
    hours = horizon.slot_hours if spec.values in ("energy", "meter") else 1
    return values / hours, filled, ", ".join(filter(None, phrases))


def begins_with_plan(frame: Frame, times: TimeColumns, horizon: Horizon) -> bool:
    """False if a column of hours shows that the first row is of another time of day than the first slot."""
    starts = horizon.slot_starts()
    if starts is None or (times.hour is None and times.period is None):
        return True
    counts = whole_numbers(frame.body.column(times.hour if times.hour is not None else times.period or 0))
    first = counts[-1] if (np.diff(counts) < 0).sum() > (np.diff(counts) > 0).sum() else counts[0]
    elapsed = (
        starts[0].hour if times.hour is not None else (60 * starts[0].hour + starts[0].minute) // horizon.slot_minutes
    )
    origins = [0] if 0 in counts else [1] if 24 in counts else [0, 1]
    return first - elapsed in origins


def _rows_by_time(frame: Frame, keys: list[int]) -> list[list[int]]:
    """A time of day may come again, so the n-th rows of the groups at that time belong together."""
    seen, by_time = Counter[tuple[object, ...]](), {}
    for row, (group, *time) in enumerate(zip(frame.groups or [], *map(frame.body.column, keys), strict=True)):
        seen[group, *time] += 1
        by_time.setdefault((seen[group, *time], *time), []).append(row)
    rows = list(by_time.values())
    counts = whole_numbers([frame.body.select(own).column(keys[-1])[0] for own in rows])
    # Registers that take turns may be listed one after the other. Times of day are checked against the slots instead.
    if len(keys) == 1 and np.array_equal(np.diff(np.sort(counts)), np.ones(len(rows) - 1)) and counts.min() <= 1:
        return [rows[index] for index in np.argsort(counts)]
    return rows


def _select(frame: Frame, numbers: Numbers, rows: list[int]) -> tuple[Frame, Numbers]:
    damage = {place: numbers.damage[row] for place, row in enumerate(rows) if row in numbers.damage}
    return replace(frame, body=frame.body.select(rows), groups=None), Numbers(numbers.values[rows], damage)


def _fill(frame: Frame, columns: list[int], values: Array, spec: TimedFile, horizon: Horizon) -> None:
    known, holes = np.flatnonzero(np.isfinite(values)), np.flatnonzero(np.isnan(values))
    anchors, following = np.concatenate([[-1], known, [len(values)]]), np.searchsorted(known, holes)
    for row, before, after in zip(holes.tolist(), anchors[following], anchors[following + 1], strict=True):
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
        values[holes] = zero_filled(values, anchors[following], is_meter=spec.values == "meter")
    elif spec.fill == "hold":
        values[holes] = values[anchors[following]]
    else:
        values[holes] = np.interp(holes, known, values[known])


def _clock_seconds(frame: Frame, column: int) -> list[float]:
    stamps = map(parse_stamp, spaced_ranges(frame.body.column(column)))
    return [stamp.clock.seconds if stamp else np.nan for stamp in stamps]


def _is_newest_first(frame: Frame, counters: list[int], times: TimeColumns) -> bool:
    if times.clock is not None:
        moves = np.diff(_clock_seconds(frame, times.clock))
        return bool((moves < 0).sum() > max((moves > 0).sum(), 1))
    for cells in map(frame.body.column, counters):
        if len(cells) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return all(int(before) > int(after) for before, after in pairwise(cells))
    return False


def _check_clock(frame: Frame, column: int, spec: TimedFile, horizon: Horizon) -> None:
    """Times of day cannot select rows, but they must not contradict the slots."""
    starts = horizon.slot_starts()
    if starts is None:
        return
    shift = 60 * horizon.slot_minutes * {"middle": 0.5, "end": 1}.get(spec.stamps or "", 0) * (spec.values != "meter")
    for row, (seconds, start) in enumerate(zip(_clock_seconds(frame, column), starts, strict=False)):
        expected = 3600 * start.hour + 60 * start.minute + start.second + shift
        if not abs((seconds - expected + DAY / 2) % DAY - DAY / 2) < 60:
            cause = f"{shown(frame.body.column(column)[row])} is read as slot {row + 1}, which begins at {start:%H:%M}"
            raise frame.body.error(row, f'{cause}; add dates, give a row per slot, or set stamps = "end" or "middle"')
