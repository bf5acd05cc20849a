"""Numbers from the tables that case files name. docs/series.md says what is accepted."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import numpy as np

from ..errors import CaseError
from ..horizon import Horizon
from ..limits import MAX_SAMPLE_VALUES
from .frame import Frame, load_frame
from .matrix import read_scenarios
from .numerals import missing_cause
from .resampling import Signal
from .spec import SeriesFile, TableFile, TimedFile
from .time_columns import find_time_columns, words
from .timed import describe_times, find_zone, read_signals
from .timeline import local_time, time_text, unreadable_cause
from .untimed import read_rows

_CURVE_WORDS = {"speed": {"speed", "windspeed", "velocity"}, "power": {"power", "output", "kw", "mw"}}


@dataclass(frozen=True)
class Reading:
    """`description` says what was read, for `check` to show."""

    values: np.ndarray
    description: str


def read_series(spec: SeriesFile, folder: Path, horizon: Horizon) -> Reading:
    """A value per slot, after `scale` and `offset`."""
    frame = load_frame(spec, folder, [spec.column])
    column = frame.find(spec.column)
    frame = frame.where(spec.where)
    times = find_time_columns(frame, spec, [column])
    source = f"{frame.body.name}, {frame.label(column)}"
    if not times.date:
        values, treatment = read_rows(frame, column, times, spec, horizon)
        return Reading(spec.adjusted(values), f"{source}, {treatment}")
    (signal,) = read_signals(frame, [column], times, spec, horizon, dates_matter=horizon.start is not None)
    edges = (
        _slot_edges(datetime.fromisoformat(horizon.start), horizon) if horizon.start else _row_edges(signal, horizon)
    )
    values = signal.means(edges)
    span = " to ".join(time_text(edge, signal.zone) for edge in edges[[0, -1]])
    phrases = [source, f"{span} {signal.zone}", signal.describe(edges), describe_times(signal, times, spec)]
    if horizon.start is None:
        phrases.insert(3, "a row per slot")
    return Reading(spec.adjusted(values), ", ".join(phrases))


def read_matrix(spec: TableFile, folder: Path, slots: int) -> Reading:
    """A row per scenario and a column per slot, after `scale` and `offset`."""
    values, description = read_scenarios(spec, folder, slots)
    return Reading(spec.adjusted(values), description)


def read_columns(spec: TableFile, folder: Path, columns: Sequence[str | int]) -> Reading:
    """Whole columns, by name or by position from 0, side by side. They are not scaled.

    A position is refused if the header shows that a power curve's speed and power are not in that order.
    """
    if spec.offset:
        raise CaseError("`offset` is for series, samples and histories; a power curve takes only `scale`")
    frame = load_frame(spec, folder, [column for column in columns if isinstance(column, str)])
    body = frame.body
    indices = [frame.find(column) if isinstance(column, str) else column for column in columns]
    if max(indices) >= (width := max(map(len, body.rows))):
        raise body.error(None, f"needs {max(indices) + 1} columns, but has {width}")
    _check_curve_order(frame, columns)
    values = []
    for column in indices:
        numbers = frame.numbers(column, spec)
        for row in map(int, np.flatnonzero(np.isnan(numbers.values))):
            cause = numbers.damage.get(row) or missing_cause(body.column(column)[row])
            raise body.error(row, f"{frame.label(column)}: {cause}")
        values.append(numbers.values)
    return Reading(np.column_stack(values), f"{body.name}, {' and '.join(map(frame.label, indices))}, {body.span()}")


def read_history(spec: TimedFile, folder: Path, columns: Sequence[str], horizon: Horizon) -> dict[datetime, np.ndarray]:
    """For each day, the horizon moved to that day: a row per column, adjusted, under the window's start in UTC."""
    frame = load_frame(spec, folder, columns)
    indices = [frame.find(column) for column in columns]
    frame = frame.where(spec.where)
    times = find_time_columns(frame, spec, indices)
    if not times.date:
        raise frame.body.error(None, "has no dates, which a history needs; add them, or set `time_column`")
    signals = read_signals(frame, indices, times, spec, horizon, dates_matter=True)
    zone = find_zone(horizon.timezone, frame)
    time_of_day = datetime.fromisoformat(horizon.start).astimezone(zone).time() if horizon.start else time()
    begins, ends = signals[0].timeline.starts[0], signals[0].timeline.ends[-1]
    first_day = local_time(begins, zone).date()
    days = (local_time(ends, zone).date() - first_day).days + 1
    if days * horizon.slots * len(columns) > MAX_SAMPLE_VALUES:
        raise frame.body.error(None, f"its {days:,} days give more values than the limit, {MAX_SAMPLE_VALUES:,}")
    windows = {}
    for day in range(days):
        start = datetime.combine(first_day + timedelta(days=day), time_of_day, zone).astimezone(UTC)
        edges = _slot_edges(start, horizon)
        if begins <= edges[0] and edges[-1] <= ends:
            windows[start] = spec.adjusted(np.array([signal.means(edges) for signal in signals]))
    return windows


def _check_curve_order(frame: Frame, columns: Sequence[str | int]) -> None:
    for position, (quantity, synonyms) in enumerate(_CURVE_WORDS.items()):
        headed = [column for column, name in enumerate(frame.names) if synonyms.intersection(words(name))]
        if list(columns[position : position + 1]) == [position] and headed and position not in headed:
            name = frame.names[headed[0]]
            cause = f"the {quantity} seems to be {frame.label(headed[0])}, not {frame.label(position)}"
            raise frame.body.error(None, f'{cause}; name its column, as in {quantity}_column = "{name}"')


def _slot_edges(start: datetime, horizon: Horizon) -> np.ndarray:
    return start.timestamp() + np.round(60 * horizon.slot_minutes * np.arange(horizon.slots + 1), 3)


def _row_edges(signal: Signal, horizon: Horizon) -> np.ndarray:
    """With no start to select by, each row is a slot."""
    timeline, body = signal.timeline, signal.frame.body
    for row in timeline.unreadable:
        raise body.error(row, unreadable_cause(signal.clock.texts[row]))
    if len(timeline.rows) != horizon.slots:
        first = time_text(timeline.starts[0], signal.zone).replace(" ", "T")
        cause = f"has {len(timeline.rows):,} times, but the grid has {horizon.slots:,} slots"
        raise body.error(None, f'{cause}; to select by time, set `start` in grid.toml, as in start = "{first}"')
    return np.append(timeline.starts, timeline.ends[-1])
