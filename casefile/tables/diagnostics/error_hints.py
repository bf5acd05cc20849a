"""Hints for error messages about rows that conflict or are missing.

A hint suggests a key only where the file's shape supports it, since a wrong key could give wrong values with no error.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from difflib import SequenceMatcher

import numpy as np

from ...arrays import Array
from ...errors import CaseError, format_list
from ...horizon import Horizon
from ..data_frame import Frame, as_list
from ..number_parsing import is_number
from ..spec import Label, TimedFile
from ..table import as_toml, quoted
from ..timestamps.parsing import DAY
from ..timestamps.time_columns import TimeColumns
from ..timestamps.timeline import Timeline
from ..timestamps.wall_clock import WallClock, parse_counts, read_wall_clock
from .usage_columns import are_opposed, is_export

FILL_HINT = (
    'set fill = "interpolate" to bridge it, "hold" if a value stands until the next, or "zero" if no value means 0'
)
_MAX_LABELS_COMPARED = 200


@dataclass(frozen=True)
class ErrorHints:
    """What is known of a dated table's times, from which its methods work out a hint for each kind of error."""

    frame: Frame
    times: TimeColumns
    spec: TimedFile
    zone: tzinfo
    horizon: Horizon
    clock: WallClock
    timeline: Timeline

    def for_conflict(self, row: int, other: int, values: Sequence[int]) -> str:
        """Return the hint for two rows that give one time different values in the columns `values`."""
        frame, timeline = self.frame, self.timeline
        rows = frame.body.rows
        differing = [
            column
            for column, (name, cell, other_cell) in enumerate(zip(frame.names, rows[row], rows[other], strict=False))
            if cell != other_cell and name and column not in (*values, *self.times.used)
        ]
        if 2 * len(timeline.repeats) < len(timeline.rows) or not differing:
            hint = f"remove one, or if the clocks went back then, set `timezone` (it is {self.zone})"
            return hint + (", or else choose rows with `where`" if len(timeline.repeats) > 12 and differing else "")
        rows_per_time = 1 + int(np.bincount([interval for interval, _ in timeline.repeats]).max())
        only_dates = not np.nansum(self.clock.times % DAY) and self.times.used == list(self.times.date)
        # A label keeps coming back, unlike a measurement or a serial number, and a name is a surer one than a number.
        labels = [column for column in differing if len(set(frame.body.column(column))) <= 2 * rows_per_time]
        for column in sorted(labels, key=lambda column: is_number(rows[row][column])):
            cells = frame.body.column(column)
            name = frame.names[column]
            counts = np.unique(parse_counts(list(set(cells))))
            is_count = counts[0] <= 1 and (np.diff(counts) == 1).all()
            if only_dates and is_count and len(counts) >= 23:
                key = as_toml(frame.key(column))
                return f"if {quoted(name)} counts the hours or periods of a day, set time_column = {key}"
            may_be_time = only_dates and rows_per_time >= 23 and any(map(str.isdigit, cells[row]))
            if may_be_time or (is_count and is_number(cells[row])):
                hint = "if it is part of the time, give each row its full time, like 2026-03-29 14:15; only if it names"
                return f"{quoted(name)} tells them apart: {hint} meters or places, choose one with `where`"
            by_label = _times_by_label(cells, self.clock.times)
            # Most series are of consumption, so exports are not the example merely because they come first.
            example = min([cells[row], *by_label], key=is_export)
            chosen = [example, *_complements(example, by_label[example], by_label)]
            return f"choose rows, as in {self._where(name, chosen)}, from {format_list(list(map(quoted, by_label)))}"
        return "give each row its own full time, like 2026-03-29 14:15, or choose rows with `where`"

    def for_filtered_rows(self, before: int, after: int) -> str | None:
        """Return a hint for the gap between two rows if `where` made it, by leaving out the rest of the same series."""
        unfiltered = self.frame.unfiltered or self.frame
        low, high = self.clock.times[[before, after]]
        for name, wanted in self.spec.where.items():
            column = unfiltered.find(name)
            wider = unfiltered.where({key: value for key, value in self.spec.where.items() if key != name})
            try:
                times = read_wall_clock(wider, self.times, self.spec, self.zone, self.horizon, False).times
            except CaseError:
                continue
            by_label = _times_by_label(wider.body.column(column), times)
            inside = {label: stamps for label, stamps in by_label.items() if any(low < time < high for time in stamps)}
            labels = as_list(wanted)
            if more := _complements(str(labels[0]), set(self.clock.times.tolist()), inside):
                if column in self.times.used:
                    return f"`where` leaves out those times; remove {quoted(name)} from it"
                rest = f"the rows of those times have {format_list(list(map(quoted, more)))} for {quoted(name)}"
                return f"{rest}; to take them too, set {self._where(name, [*labels, *more])}"
        return None

    def for_gap_pattern(self, start: float, end: float) -> str | None:
        """Return a hint for a gap if the file's other gaps show that interpolation would be wrong."""
        starts, ends = self.timeline.starts, self.timeline.ends
        gaps, lengths = self.timeline.gaps()
        span = ends[-1] - starts[0]
        if not len(gaps) or lengths.max() > self.spec.longest_gap:
            return None
        covering = ((start + end) / 2 - ends[gaps]) % DAY < lengths
        is_daily = covering.sum() > max(1, span / DAY / 2)
        # Winter nights also take up most of the time, but they leave only one gap a day.
        if self.timeline.is_log_of_changes() and not (is_daily and len(gaps) < 2 * covering.sum()):
            return 'most of the time has no row, as in a log of changes: for that, set fill = "hold"'
        if is_daily and self.spec.fill != "zero":
            hint = 'set fill = "zero" if the value is 0 then, as for solar power at night, or else add the rows'
            return f"the file leaves out that time on most days; {hint}"
        return None

    def for_typical_year(self) -> str | None:
        """Return a hint to set `typical_year` if the rows jump by most of a year, or else None."""
        timeline = self.timeline
        if not self.spec.typical_year and (timeline.starts[1:] - timeline.ends[:-1] > 300 * DAY).any():
            return "if the file is a typical year, whose months come from different years, set typical_year = true"
        return None

    def _where(self, name: str, labels: Sequence[Label]) -> str:
        """Return the series' key `where` as TOML, with these labels for the column `name`."""
        conditions = {**self.spec.where, name: labels[0] if len(labels) == 1 else labels}
        pairs = ", ".join(f"{as_toml(key)} = {as_toml(value)}" for key, value in conditions.items())
        return f"where = {{ {pairs} }}"


def _times_by_label(cells: list[str], times: Array) -> dict[str, set[float]]:
    """Return the times at which each label in a column occurs."""
    by_label = defaultdict[str, set[float]](set)
    for cell, time in zip(cells, times.tolist(), strict=True):
        by_label[cell].add(time)
    return by_label


def _complements(label: str, taken: set[float], by_label: dict[str, set[float]]) -> list[str]:
    """Return the labels whose rows come only at times that are not yet taken, as a night tariff's do.

    Of labels that share a time, the one most like `label` is chosen.
    """
    free = [other for other, times in by_label.items() if taken.isdisjoint(times)][:_MAX_LABELS_COMPARED]
    found = []
    for other in sorted(free, key=lambda other: -SequenceMatcher(None, label, other).ratio()):
        if taken.isdisjoint(by_label[other]) and not are_opposed(label, other):
            found.append(other)
            taken = taken | by_label[other]
    return found
