"""Reading a table with dates: from its time columns to a `Signal`, a function of time, for each series in it."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ...errors import did_you_mean
from ...horizon import Horizon
from ..data_frame import Frame
from ..diagnostics.error_hints import ErrorHints
from ..spec import TimedFile
from ..table import quoted
from ..timestamps.parsing import DAY
from ..timestamps.time_columns import TimeColumns, words
from ..timestamps.timeline import Timeline, build_timeline, local_time, time_text, unreadable_cause
from ..timestamps.wall_clock import WallClock, read_wall_clock
from .resampling import Signal, cut_into_pieces


def find_zone(name: str, frame: Frame) -> tzinfo:
    """Return the time zone of this IANA name. An error names the file of `frame`."""
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, sorted(available_timezones()))
        raise frame.body.error(None, f"timezone {name!r} is not a time zone; {hint}") from None


def read_signals(
    frame: Frame, sums: list[list[int]], times: TimeColumns, spec: TimedFile, horizon: Horizon, *, dates_matter: bool
) -> list[Signal]:
    """Return a signal for each list in `sums`, which holds the columns to add up.

    `dates_matter` is False where the rows are taken as slots in turn. Most ambiguities of their times are then
    harmless, and are not refused.
    """
    zone = find_zone(spec.timezone or horizon.timezone, frame)
    clock = read_wall_clock(frame, times, spec, zone, horizon, dates_matter)
    if np.isnan(clock.times).all():
        hint = f" with date_order = {spec.date_order!r}" if spec.date_order else ""
        raise frame.body.error(0, unreadable_cause(clock.texts[0]) + hint)
    numbers = [frame.total(columns, spec) for columns in sums]
    has_value = np.isfinite([column.values for column in numbers]).sum(axis=0) > 0
    has_value[[row for column in numbers for row in column.invalid]] = True
    has_value[clock.dropped_rows] = False
    default_step = 60 * horizon.slot_minutes
    timeline = build_timeline(clock, zone, has_value, default_step, frame.groups)
    if not len(timeline.rows):
        raise frame.body.error(0, f"the clocks of {zone} skip every time in the file; set the file's own `timezone`")
    if timeline.skipped and dates_matter and not spec.timezone and (spec.typical_year or times.lacks_year):
        _refuse_standard_time(frame, timeline, zone)
    if dates_matter and spec.stamps is None and spec.values != "meter" and np.isnan(clock.lengths).all():
        _refuse_unmarked_stamps(frame, clock, timeline, horizon)
    timeline = _apply_stamps(frame, clock, timeline, spec, default_step)
    hints = ErrorHints(frame, times, spec, zone, horizon, clock, timeline)
    pieces = cut_into_pieces(timeline, spec, _held_until(timeline, spec, horizon))
    signals = []
    for columns, values in zip(sums, numbers, strict=True):
        summed = timeline
        if frame.groups:
            by_time = [[row] for row in timeline.rows.tolist()]
            for interval, row in timeline.repeats:
                by_time[interval].append(row)
            rows, values = frame.sum_rows(columns, values, by_time, spec)
            summed = replace(timeline, rows=np.array(rows), repeats=[])
        signals.append(Signal(frame, columns, values, clock, summed, zone, spec, hints, *pieces))
    return signals


def _held_until(timeline: Timeline, spec: TimedFile, horizon: Horizon) -> float | None:
    """Return the end of the slot in which a log of changes ends, since its last row has no length of its own."""
    if spec.fill != "hold" or spec.values in ("energy", "meter") or not horizon.start:
        return None
    slot, left = horizon.place(timeline.ends[-1])
    return horizon.edge(slot + 1) if left < 1 and timeline.is_log_of_changes() else None


def _apply_stamps(frame: Frame, clock: WallClock, timeline: Timeline, spec: TimedFile, default_step: float) -> Timeline:
    """Return the timeline with its intervals moved as `stamps` says.

    A row that is stamped in its middle begins half a step earlier. A meter's row begins when the meter was read.
    """
    starts, ends = timeline.starts, timeline.ends
    has_ranges = bool(np.isfinite(clock.lengths).any())
    if spec.values == "meter":
        if has_ranges and spec.stamps not in ("start", "end"):
            cause = 'the meter could have been read at either end of each interval; set stamps = "start" or "end"'
            raise frame.body.error(None, cause)
        return timeline.with_starts(ends if spec.stamps == "end" else starts, default_step)
    if spec.stamps == "middle" and not has_ranges:
        return timeline.with_starts(starts - (ends - starts) / 2, default_step)
    return timeline


def _refuse_standard_time(frame: Frame, timeline: Timeline, zone: tzinfo) -> None:
    """Refuse a typical year that has a time which `zone` skips, as a file in standard time all year does."""
    moment = local_time(timeline.starts[0], zone)
    hours = (moment.replace(tzinfo=UTC) - moment - (moment.dst() or timedelta())).total_seconds() / 3600
    example = f', such as "Etc/GMT{-hours:+.0f}" for standard time' if hours.is_integer() else ""
    cause = f"the clocks of {zone} skip this time, so the file keeps another; set its `timezone`{example}"
    raise frame.body.error(timeline.skipped[0], cause)


def _refuse_unmarked_stamps(frame: Frame, clock: WallClock, timeline: Timeline, horizon: Horizon) -> None:
    """Refuse times that look like the ends or the middles of their intervals, where `stamps` does not say.

    Times count as starts, unless where they fall in the day says otherwise and the plan does not settle it.
    """
    walls = clock.times[timeline.rows]
    starts = timeline.starts
    step = float(timeline.ends[0] - starts[0])
    if len(walls) < 2 or not 60 <= step <= DAY:
        return
    begin = datetime.fromisoformat(horizon.start).timestamp() if horizon.start else np.nan
    slot = 60 * horizon.slot_minutes
    local = local_time(starts[0], find_zone(horizon.timezone, frame))
    fits_plan = begin == starts[0] and begin + horizon.slots * slot == timeline.ends[-1]
    if walls[0] % DAY == step and walls[-1] % DAY == 0 and not fits_plan:
        cause = f"the times run from {time_text(walls[0], UTC)} to {time_text(walls[-1], UTC)}, as ends of intervals do"
        raise frame.body.error(None, f'{cause}; set stamps = "end" if they are, or else stamps = "start"')
    on_slots = (begin - starts[0]) % step == 0 and slot % step == 0
    off_locally = (3600 * local.hour + 60 * local.minute + local.second) % step != 0
    if (walls % step == step / 2).all() and off_locally and not on_slots:
        first = quoted(clock.texts[timeline.rows[0]])
        cause = f"{first} and all other times lie halfway through a step of {step / 60:g} minutes"
        hint = 'set stamps = "middle" if each is the middle of its interval, or else "start" or "end"'
        raise frame.body.error(int(timeline.rows[0]), f"{cause}; {hint}")


def describe_times(signal: Signal, times: TimeColumns) -> str:
    """Return a phrase that says which columns gave the times and in what zone, with any sign of a wrong zone."""
    names = [signal.frame.names[column] for column in times.used]
    phrase = f"times from {', '.join(map(quoted, names))}"
    if np.isfinite(signal.clock.offsets[signal.timeline.rows]).all():
        return phrase
    phrase += f" in {signal.zone}"
    if signal.timeline.skipped:
        line = signal.frame.body.line(signal.timeline.skipped[0])
        return f"{phrase} (check `timezone`: its clocks skip the time on {line})"
    if signal.zone is UTC and not signal.spec.timezone and "local" in words(" ".join(names)):
        return f"{phrase} (check `timezone`: the header says that they are local)"
    return phrase
