"""Columns of a table with dates, placed in real time."""

from collections.abc import Sequence
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ..errors import did_you_mean
from ..horizon import Horizon
from .frame import Frame
from .resampling import Signal
from .spec import TimedFile
from .table import shown
from .time_columns import TimeColumns, words
from .timeline import build_timeline, unreadable_cause
from .wall_clock import read_wall_clock

_LOCAL_ZONE_WORDS = {"cet", "cest", "mez", "eet", "ept", "est", "edt", "cst", "mst", "pst", "pdt", "local"}


def find_zone(name: str, frame: Frame) -> tzinfo:
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, sorted(available_timezones()))
        raise frame.body.error(None, f"timezone {name!r} is not a time zone; {hint}") from None


def read_signals(
    frame: Frame, columns: Sequence[int], times: TimeColumns, spec: TimedFile, horizon: Horizon, *, dates_matter: bool
) -> list[Signal]:
    zone = find_zone(spec.timezone or horizon.timezone, frame)
    clock = read_wall_clock(frame, times, spec, zone, dates_matter)
    if np.isnan(clock.times).all():
        hint = f" with date_order = {spec.date_order!r}" if spec.date_order else ""
        raise frame.body.error(0, unreadable_cause(clock.texts[0]) + hint)
    numbers = [frame.numbers(column, spec) for column in columns]
    has_value = np.isfinite([column.values for column in numbers]).sum(axis=0) > 0
    has_value[[row for column in numbers for row in column.damage]] = True
    timeline = build_timeline(clock, zone, has_value, lone_step=60 * horizon.slot_minutes)
    if not len(timeline.rows):
        raise frame.body.error(0, f"the clocks of {zone} skip every time in the file; set the file's own `timezone`")
    return [
        Signal(frame, column, values, clock, timeline, zone, fill=spec.fill is not None)
        for column, values in zip(columns, numbers, strict=True)
    ]


def describe_times(signal: Signal, times: TimeColumns, spec: TimedFile) -> str:
    """Which columns gave the times and in what zone, with any sign that the zone is the wrong one."""
    names = [signal.frame.names[column] for column in times.used]
    phrase = f"times from {', '.join(map(shown, names))}"
    if np.isfinite(signal.clock.offsets[signal.timeline.rows]).all():
        return phrase
    phrase += f" in {signal.zone}"
    if signal.timeline.skipped:
        line = signal.frame.body.line(signal.timeline.skipped[0])
        return f"{phrase} (check `timezone`: its clocks skip the time on {line})"
    if signal.zone is UTC and not spec.timezone and _LOCAL_ZONE_WORDS.intersection(words(" ".join(names))):
        return f"{phrase} (check `timezone`: the header names another zone)"
    return phrase
