"""The entry points that read a series, a history, scenarios or a power curve from a table.

docs/how-to/series.md says what is accepted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import msgspec
import numpy as np

from ..errors import CaseError, format_list
from ..horizon import Horizon
from ..limits import MAX_SAMPLE_VALUES
from ..series.step_function import INSTANT, StepFunction
from ..settings import Units
from .data_frame import Frame, as_list, load_frame
from .diagnostics.header_units import StatedUnits, column_units
from .diagnostics.header_zones import zone_disagreement
from .diagnostics.series_warnings import fill_warnings, meter_warnings, plan_warnings, signal_units
from .diagnostics.usage_columns import column_warnings, empty_cell_warnings
from .row_per_day import load_day_rows
from .scenario_matrix import read_scenarios
from .slots.dated_rows import describe_times, find_zone, read_signals
from .slots.resampling import Signal
from .slots.undated_rows import begins_with_plan, read_rows
from .spec import SeriesFile, TableFile, TimedFile
from .timestamps.time_columns import TimeColumns, find_time_columns, parse_count, words
from .timestamps.timeline import local_time, time_text, unreadable_cause

_NO_UNITS = Units()
_CURVE_WORDS = {"speed": {"speed", "windspeed", "velocity"}, "power": {"power", "output", "kw", "mw"}}


@dataclass(frozen=True)
class TableValues:
    """The numbers that were read from a table.

    `description` says what was read, for `check` to show. `warnings` are for every run to show.
    """

    values: np.ndarray
    description: str
    warnings: Sequence[str] = ()
    stated_units: StatedUnits | None = None
    """The units that the table states. The caller checks them, since it knows the series' key and the case's units."""


class SeriesColumn:
    """The column, or sum of columns, that a series names in a table, not yet placed in time.

    If `is_dated`, its rows are selected by their times, through `signal`. Otherwise each row is a slot. If
    `is_yearless`, its dates are moved to the year of the plan.
    """

    def __init__(self, spec: SeriesFile, folder: Path, horizon: Horizon) -> None:
        frame, self.columns = _load_values(spec, folder)
        self.spec = spec
        self.frame = frame.where(spec.where)
        self.times = times = find_time_columns(self.frame, spec, self.columns)
        self.is_dated = bool(times.date) and not (times.lacks_year and _is_row_per_slot(self.frame, times, horizon))
        self.is_yearless = spec.typical_year or times.lacks_year

    def signal(self, horizon: Horizon) -> Signal:
        """Return a dated column as a function of time. Dates with no year are placed around `horizon`."""
        dated = horizon.start is not None
        return read_signals(self.frame, [self.columns], self.times, self.spec, horizon, dates_matter=dated)[0]

    def row_step_function(self, horizon: Horizon) -> tuple[StepFunction, list[str]]:
        """Return all the rows of an undated column as slots from the horizon's start on, and their warnings."""
        values, filled, _ = read_rows(self.frame, self.columns, self.times, self.spec, horizon, open_ended=True)
        bounds = _slot_edges(msgspec.structs.replace(horizon, slots=len(values)))
        known = bounds[:-1] + INSTANT
        if self.spec.fill == "interpolate":
            # A filled row is known with the next one that is not. For a meter, that is once the next one begins.
            closing = np.where(filled, bounds[-1], bounds[:-1])
            closing = np.minimum.accumulate(closing[::-1])[::-1]
            known = np.where(filled & (self.spec.values == "meter"), closing - INSTANT, closing + INSTANT)
        return StepFunction(bounds, values, known, filled), self.row_warnings(values, filled, horizon)

    def row_units(self, horizon: Horizon) -> StatedUnits:
        """Return what a table with no dates states of the unit. Each of its rows is as long as a slot."""
        return column_units(self.frame, self.columns, self.times, self.spec, np.array([60.0 * horizon.slot_minutes]))

    def row_warnings(self, values: np.ndarray, filled: np.ndarray, horizon: Horizon) -> list[str]:
        """Return the warnings for a table with no dates, given what `read_rows` made of it."""
        frame, times = self.frame, self.times
        warnings = meter_warnings(frame, self.columns, values[~filled], self.spec)
        warnings += column_warnings(frame, self.columns, frame.total(self.columns, self.spec).values, self.spec)
        warnings += empty_cell_warnings(frame, self.columns, self.spec)
        if horizon.start is not None:
            headers = [frame.names[column] for column in times.used]
            if found := zone_disagreement(headers, find_zone(horizon.timezone, frame), _slot_edges(horizon)):
                cause = f"the times of {frame.body.name} are headed {found[0]}, but with no dates its rows are slots"
                warnings.append(f"{cause} in {horizon.timezone}; add dates, and set `timezone` for this series")
        if times.hour is not None and not begins_with_plan(frame, times, horizon):
            cause = f"{frame.full_label(times.hour)} does not begin at the plan's time of day"
            warnings.append(f"{cause}, but its first row is taken as slot 1; add dates to select rows by time")
        return warnings


def read_series(spec: SeriesFile, folder: Path, horizon: Horizon) -> TableValues:
    """Return a value for each slot of the horizon, after `scale` and `offset`."""
    column = SeriesColumn(spec, folder, horizon)
    frame, columns, times = column.frame, column.columns, column.times
    source = f"{frame.body.name}, {'a row per day' if frame.is_row_per_day else frame.label(*columns)}"
    source += {"energy": " as energy", "meter": " as meter readings"}.get(spec.values or "", "")
    if not column.is_dated:
        values, filled, treatment = read_rows(frame, columns, times, spec, horizon)
        warnings = fill_warnings(frame, filled, spec) + column.row_warnings(values, filled, horizon)
        return TableValues(spec.adjusted(values), f"{source}, {treatment}", warnings, column.row_units(horizon))
    signal = column.signal(horizon)
    edges = _slot_edges(horizon) if horizon.start else _row_edges(signal, horizon)
    values = signal.means(edges)
    span = " to ".join(time_text(edge, signal.zone) for edge in edges[[0, -1]])
    phrases = [source, f"{span} {signal.zone}", signal.describe(edges), describe_times(signal, times)]
    if horizon.start is None:
        phrases.insert(3, "a row per slot")
    warnings = fill_warnings(frame, signal.filled(edges), spec, signal.fill_hint(edges))
    warnings += plan_warnings(signal, edges)
    return TableValues(spec.adjusted(values), ", ".join(phrases), warnings, signal_units(signal, edges))


def read_matrix(spec: TableFile, folder: Path, slots: int) -> TableValues:
    """Return a row for each scenario and a column for each slot, after `scale` and `offset`."""
    values, description = read_scenarios(spec, folder, slots)
    return TableValues(spec.adjusted(values), description)


def read_columns(spec: TableFile, folder: Path, columns: Sequence[str | int]) -> TableValues:
    """Return whole columns side by side and not scaled, as for a power curve. Each is a name or a position from 0.

    `stated_units` in the result are those of the last column. A position is refused if the header shows that a power
    curve's speed and power are not in that order.
    """
    if spec.offset:
        raise CaseError("`offset` is for series, samples and histories; a power curve takes only `scale`")
    frame = load_frame(spec, folder, [column for column in columns if isinstance(column, str)])
    body = frame.body
    indices = [frame.find(column) if isinstance(column, str) else column for column in columns]
    width = max(map(len, body.rows))
    if max(indices) >= width:
        raise body.error(None, f"needs {max(indices) + 1} columns, but has {width}")
    _check_curve_order(frame, columns)
    values = []
    for column in indices:
        numbers = frame.numbers(column, spec)
        if bad := numbers.first_unusable(body.column(column)):
            raise body.error(bad[0], f"{frame.label(column)}: {bad[1]}")
        values.append(numbers.values)
    description = f"{body.name}, {' and '.join(map(frame.label, indices))}, {body.span()}"
    keys = TimedFile(file=spec.file, scale=spec.scale)
    units = column_units(frame, indices[-1:], TimeColumns(), keys, lengths=np.empty(0))
    return TableValues(np.column_stack(values), description, stated_units=units)


def read_history(
    spec: TimedFile,
    folder: Path,
    columns: Sequence[str],
    horizon: Horizon,
    warnings: list[str] | None = None,
    units: Units = _NO_UNITS,
) -> dict[datetime, np.ndarray]:
    """Return the values of the horizon moved to each day that the table covers, under that window's start in UTC.

    Each window has a row for each of `columns`, after `scale` and `offset`. `warnings` is extended with what every run
    should show, in a case with these `units`.
    """
    frame = load_frame(spec, folder, columns)
    indices = [frame.find(column) for column in columns]
    frame = frame.where(spec.where)
    times = find_time_columns(frame, spec, indices)
    if not times.date:
        raise frame.body.error(None, "has no dates, which a history needs; add them, or set `time_column`")
    signals = read_signals(frame, [[index] for index in indices], times, spec, horizon, dates_matter=True)
    zone = find_zone(horizon.timezone, frame)
    time_of_day = datetime.fromisoformat(horizon.start).astimezone(zone).time() if horizon.start else time()
    begins, ends = signals[0].span
    first_day = local_time(begins, zone).date()
    days = (local_time(ends, zone).date() - first_day).days + 1
    if days * horizon.slots * len(columns) > MAX_SAMPLE_VALUES:
        raise frame.body.error(None, f"its {days:,} days give more values than the limit, {MAX_SAMPLE_VALUES:,}")
    windows = {}
    filled = []
    for day in range(days):
        start = datetime.combine(first_day + timedelta(days=day), time_of_day, zone).astimezone(UTC)
        edges = _slot_edges(horizon, start)
        if begins <= edges[0] and edges[-1] <= ends:
            windows[start] = spec.adjusted(np.array([signal.means(edges) for signal in signals]))
            filled.append(np.any([signal.filled(edges) for signal in signals], axis=0))
    if warnings is not None:
        warnings += fill_warnings(frame, np.array(filled), spec)
        warnings += [text for signal in signals for text in plan_warnings(signal)]
        warnings += [text for signal in signals for text in signal_units(signal).warnings("history", units)]
    return windows


def _load_values(spec: SeriesFile, folder: Path) -> tuple[Frame, list[int]]:
    """Return the table of a series, and the columns to add up."""
    if spec.column is None:
        if days := load_day_rows(spec, folder):
            return days, [len(days.names) - 1]
        frame = load_frame(spec, folder, [])
        names = format_list([repr(name) for name in frame.names if name]) or "their positions"
        raise frame.body.error(None, f"`column` is required, since no header has times across it; choose from {names}")
    try:
        frame = load_frame(spec, folder, as_list(spec.column))
        columns = [frame.find(column, "column") for column in as_list(spec.column)]
    except CaseError:
        if days := load_day_rows(spec, folder):
            cause = "the times run across the columns, with a row for each day; remove `column`"
            raise days.body.error(None, cause) from None
        raise
    for column in columns:
        if columns.count(column) > 1:
            raise frame.body.error(None, f"`column` lists {frame.label(column)} twice")
    return frame, columns


def _is_row_per_slot(frame: Frame, times: TimeColumns, horizon: Horizon) -> bool:
    """Return whether rows whose dates have no year are taken as the slots, whatever days they name.

    They are if the plan has no start, or if they are cut to fit the plan.
    """
    if horizon.start is None:
        return True
    months, days = map(frame.body.column, times.date)
    if parse_count(days[0]) is None:
        return True
    start = datetime.fromisoformat(horizon.start)
    # A whole year has the plan's own days, wherever it begins.
    is_cut = len(set(months)) < 12 or (parse_count(months[0]), parse_count(days[0])) == (start.month, start.day)
    return len(days) == horizon.slots and is_cut and begins_with_plan(frame, times, horizon)


def _check_curve_order(frame: Frame, columns: Sequence[str | int]) -> None:
    """Refuse columns chosen by position if the header puts the speed or the power elsewhere."""
    for position, (quantity, synonyms) in enumerate(_CURVE_WORDS.items()):
        headed = [column for column, name in enumerate(frame.names) if synonyms.intersection(words(name))]
        if list(columns[position : position + 1]) == [position] and headed and position not in headed:
            name = frame.names[headed[0]]
            cause = f"the {quantity} seems to be {frame.label(headed[0])}, not {frame.label(position)}"
            raise frame.body.error(None, f'{cause}; name its column, as in {quantity}_column = "{name}"')


def _slot_edges(horizon: Horizon, start: datetime | None = None) -> np.ndarray:
    """Return the Unix times between the slots and at both ends, from `start` or else from the horizon's own."""
    start = start or datetime.fromisoformat(str(horizon.start))
    return start.timestamp() + np.round(60 * horizon.slot_minutes * np.arange(horizon.slots + 1), 3)


def _row_edges(signal: Signal, horizon: Horizon) -> np.ndarray:
    """Return the slots' edges for a plan with no start to select rows by, so that each row is a slot."""
    timeline = signal.timeline
    body = signal.frame.body
    if timeline.unreadable:
        raise body.error(timeline.unreadable[0], unreadable_cause(signal.clock.texts[timeline.unreadable[0]]))
    count = len(timeline.rows) - (signal.spec.values == "meter")
    if count != horizon.slots:
        first = time_text(timeline.starts[0], signal.zone).replace(" ", "T")
        cause = f"has {count:,} times, but the grid has {horizon.slots:,} slots"
        raise body.error(None, f'{cause}; to select by time, set `start` in grid.toml, as in start = "{first}"')
    return np.append(timeline.starts[:count], signal.span[1])
