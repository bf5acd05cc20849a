"""A column with no dates, whose rows are the slots."""

from itertools import pairwise

import numpy as np

from ..horizon import Horizon
from .frame import Frame
from .numerals import missing_cause
from .resampling import FILL_HINT
from .spec import TimedFile
from .stamps import DAY, parse_stamp
from .table import shown
from .time_columns import TimeColumns, spaced_ranges, words
from .wall_clock import Array

_COUNTER_NAMES = (["slot"], ["step"], ["hour"], ["period"], ["time"], ["t"], ["interval"])


def read_rows(frame: Frame, column: int, times: TimeColumns, spec: TimedFile, horizon: Horizon) -> tuple[Array, str]:
    """The values in time order, and a phrase that says where they came from."""
    newest_first = _is_newest_first(frame, column, times)
    if newest_first:
        frame = Frame(frame.names, frame.body.select(reversed(range(len(frame.body.rows)))))
    body, numbers = frame.body, frame.numbers(column, spec)
    for row, cause in sorted(numbers.damage.items()):
        raise body.error(row, f"{frame.label(column)}: {cause}")
    values = numbers.values
    if len(values) != horizon.slots:
        cause = (
            f"has {len(values):,} rows of data ({body.span()}) and no dates, but the grid has {horizon.slots:,} slots"
        )
        raise body.error(None, f"{cause}; give a row per slot, choose rows with `where`, or set `time_column`")
    if times.clock is not None:
        _check_clock(frame, times.clock, spec, horizon)

    known, holes = np.flatnonzero(np.isfinite(values)), np.flatnonzero(np.isnan(values))
    for row in holes.tolist():
        if not (spec.fill and len(known) and known[0] < row < known[-1]):
            hint = "interpolation needs a value on each side of it" if spec.fill else FILL_HINT
            raise body.error(row, f"{frame.label(column)}: {missing_cause(body.column(column)[row])}; {hint}")
    values[holes] = np.interp(holes, known, values[known])
    phrases = [body.span(), "a row per slot", "last row first" * newest_first]
    return values, ", ".join(filter(None, [*phrases, f"{len(holes)} interpolated" if len(holes) else ""]))


def _clock_seconds(frame: Frame, column: int) -> list[float]:
    stamps = map(parse_stamp, spaced_ranges(frame.body.column(column)))
    return [stamp.clock.seconds if stamp else np.nan for stamp in stamps]


def _is_newest_first(frame: Frame, column: int, times: TimeColumns) -> bool:
    if times.clock is not None:
        moves = np.diff(_clock_seconds(frame, times.clock))
        return bool((moves < 0).sum() > max((moves > 0).sum(), 1))
    for counter, name in enumerate(frame.names):
        cells = frame.body.column(counter) if counter != column and words(name) in _COUNTER_NAMES else []
        if len(cells) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return all(int(before) > int(after) for before, after in pairwise(cells))
    return False


def _check_clock(frame: Frame, column: int, spec: TimedFile, horizon: Horizon) -> None:
    """Times of day cannot select rows, but they must not contradict the slots."""
    starts = horizon.slot_starts()
    if starts is None:
        return
    shift = 60 * horizon.slot_minutes if spec.stamps == "end" else 0
    for row, (seconds, start) in enumerate(zip(_clock_seconds(frame, column), starts, strict=True)):
        expected = 3600 * start.hour + 60 * start.minute + start.second + shift
        if not abs((seconds - expected + DAY / 2) % DAY - DAY / 2) < 60:
            cause = f"{shown(frame.body.column(column)[row])} is read as slot {row + 1}, which begins at {start:%H:%M}"
            raise frame.body.error(row, f'{cause}; add dates, give a row per slot, or set stamps = "end"')
