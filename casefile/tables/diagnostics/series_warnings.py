"""Warnings about a series that was read, but perhaps not as it was meant. Every run shows them."""

import re
from collections import Counter

import numpy as np

from ...arrays import Array
from ..data_frame import Frame
from ..slots.resampling import Signal
from ..spec import TimedFile
from ..timestamps.parsing import parse_numeric_time, parse_timestamp
from ..timestamps.time_columns import header_offset
from .header_units import StatedUnits, column_units, parse_unit
from .header_zones import zone_disagreement
from .usage_columns import column_warnings, empty_cell_warnings

_METER_NAME = re.compile(r"(?<![/a-z])[kmg]?wh\b|meter|reading|cumul|z[äa]e?hler", re.IGNORECASE)
_REGISTER_NAME = re.compile(r"cumul|kumul|register|lifetime|meter.?(read|stand)|z[äa]e?hlerstand", re.IGNORECASE)


def fill_warnings(frame: Frame, filled: np.ndarray, spec: TimedFile, hint: str | None = None) -> list[str]:
    """Return a warning that counts the slots which were filled in, if any were. `hint` is added to it."""
    if not filled.any():
        return []
    count = int(filled.sum())
    sentence = f"{count:,} of {filled.size:,} slots {'was' if count == 1 else 'were'} filled in"
    return [f'{sentence} (fill = "{spec.fill}") where {frame.body.name} has no value' + (f"; {hint}" if hint else "")]


def meter_warnings(frame: Frame, columns: list[int], values: Array, spec: TimedFile) -> list[str]:
    """Return a warning if `values`, which are in time order, look like a meter's readings and are not read as such."""
    if spec.values in ("power", "meter") or frame.body.is_interval_data:
        return []
    values = values[np.isfinite(values)]
    changes = np.diff(values)
    rises = int((changes > 0).sum())
    falls = np.flatnonzero(changes < 0)
    if rises < 3:
        return []
    label = frame.label(*columns)
    subject = frame.full_label(*columns)
    if len(falls):
        unit = parse_unit(frame.names[columns[0]])
        is_energy = spec.values == "energy" or (unit is not None and unit.quantity == "energy")
        restarts = values.min() >= 0 and (values[falls + 1] <= values[falls] / 5).all()
        if not (is_energy and restarts and rises >= 8 * len(falls)):
            return []
        cause = "only rises, except where it starts again, as a meter that is reset does"
        return [f"{subject} {cause}; if it is one, give the energy of each interval instead"]
    # A few rising values are no sign, unless their name or their size suggests a meter.
    if spec.values == "energy":
        if len(values) < 24 and values[0] < 50 * changes.max() and not _REGISTER_NAME.search(label):
            return []
        hint = 'set values = "meter" if it holds cumulative readings'
        return [f'{subject} only rises, but values = "energy" reads each row as the energy of its interval; {hint}']
    if len(values) < 48 and values[0] < 100 * changes.max() and not _METER_NAME.search(label):
        return []
    return [f'{subject} only rises; set values = "meter" if it holds cumulative readings, or else values = "power"']


def plan_warnings(signal: Signal, edges: Array | None = None) -> list[str]:
    """Return the warnings for a plan with these slot edges, or for the whole file if there are none."""
    return misreading_warnings(signal, edges) + _absent_row_warnings(signal)


def rolling_warnings(signal: Signal) -> list[str]:
    """Return the warnings for rolling dispatch, which hold for the whole file. Each begins with words, not a count."""
    warnings = misreading_warnings(signal) + empty_cell_warnings(signal.frame, signal.columns, signal.spec)
    return warnings + [f"rows are absent: {sentence}" for sentence in _absent_row_warnings(signal)]


def misreading_warnings(signal: Signal, edges: Array | None = None) -> list[str]:
    """Return warnings of a wrong column, a wrong `values` or a wrong time zone."""
    values = signal.numbers.values
    warnings = meter_warnings(signal.frame, signal.columns, values[signal.timeline.rows], signal.spec)
    return warnings + column_warnings(signal.frame, signal.columns, values, signal.spec) + _zone_warnings(signal, edges)


def signal_units(signal: Signal, edges: Array | None = None) -> StatedUnits:
    """Return what the table states of the unit, for a plan with these slot edges or else for the whole file."""
    lengths = (signal.timeline.ends - signal.timeline.starts)[_within(signal, edges)]
    return column_units(signal.frame, signal.columns, signal.hints.times, signal.spec, lengths)


def _within(signal: Signal, edges: Array | None) -> np.ndarray:
    """Return, for each interval, whether it overlaps the slots. With no `edges`, all do."""
    timeline = signal.timeline
    if edges is None:
        return np.ones(len(timeline.rows), bool)
    return (timeline.starts < edges[-1]) & (timeline.ends > edges[0])


def _zone_warnings(signal: Signal, edges: Array | None) -> list[str]:
    """Return a warning if the header of the times names another zone than the signal's."""
    frame, timeline, clock = signal.frame, signal.timeline, signal.clock
    if edges is not None and signal.hints.horizon.start is None:
        return []
    headers = [frame.names[column] for column in signal.hints.times.used]
    applied = [header for header in headers if header_offset(header) is not None]
    inside = _within(signal, edges)
    if not applied:
        inside &= np.isnan(clock.offsets[timeline.rows])
    else:
        # An offset in the header overrides the grid's zone as a matter of course, but also the series' own key.
        text = clock.texts[timeline.rows[0]]
        stamp = parse_timestamp(text) or parse_numeric_time(text)
        if not signal.spec.timezone or (stamp and stamp.clock.offset is not None):
            return []
    found = zone_disagreement(applied or headers, signal.zone, timeline.starts[inside])
    if found is None:
        return []
    header, key = found
    cause = f"the times of {frame.body.name} are headed {header}"
    if applied:
        return [f'{cause} and are read so, not in timezone = "{signal.spec.timezone}"; remove it, or mend the header']
    hint = f'set timezone = "{key}" for this series' if key else "set `timezone` for this series"
    return [f"{cause}, but are read in {signal.zone}; {hint}, or mend the header"]


def _absent_row_warnings(signal: Signal) -> list[str]:
    """Return a warning if some times have fewer rows to add up than others.

    Registers that take turns give as many rows at every time. Otherwise some series lacks rows.
    """
    timeline = signal.hints.timeline
    if not signal.frame.groups or not timeline.repeats or signal.spec.values == "meter":
        return []
    further = Counter(interval for interval, _ in timeline.repeats)
    max_repeats = max(further.values())
    short = len(timeline.rows) - sum(count == max_repeats for count in further.values())
    sentence = f"{short:,} of the times in {signal.frame.body.name} have fewer than {max_repeats + 1} rows to add up"
    return [f"{sentence}; the absent ones count as 0"] if short else []
