"""Resampling: a dated column as a function of time, and its mean over each slot.

The time that a file spans is cut into *pieces*: one for each row's interval, and others for the gaps between rows. The
power is constant within a piece, so the mean over a slot is

    mean = Σ power(piece) · (time that the piece and the slot share) / (the slot's length).

Energy is divided by its piece's length, and a meter's readings are differenced first. A *hole* is a piece with no
value: part of a gap, or a row whose cell is missing. `fill` gives it one from its *anchors*, the nearest pieces on
either side that are not holes. A piece is *invalid* if its cell is no number, or if another row gives its time another
value. The means over T slots that cover n pieces take O((n + T) log(n + T)) time.
"""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...errors import CaseError
from ...series.step_function import INSTANT, StepFunction
from ..data_frame import Frame
from ..diagnostics.error_hints import FILL_HINT, ErrorHints
from ..diagnostics.usage_columns import sibling_column_hint
from ..number_parsing import Numbers
from ..spec import TimedFile
from ..table import quoted
from ..timestamps.timeline import Indices, Timeline, time_text, unreadable_cause
from ..timestamps.wall_clock import WallClock

FILL_PHRASES = {"interpolate": "interpolated", "hold": "held over", "zero": "taken as zero"}
NO_ANCHOR = {
    "interpolate": "interpolation needs a value on each side of it",
    "hold": "there is no earlier value to hold",
}
FALLING_METER = "the reading falls, from {:.15g} to {:.15g}, which a meter's cannot; correct the file, or `values`"
_MAX_GAP_PIECES = 1_000_000
_GAP = -1
"""Stands for the interval of a piece that no row covers."""


def cut_into_pieces(timeline: Timeline, spec: TimedFile, held_until: float | None) -> tuple[Array, Indices]:
    """Return the bounds of the pieces in Unix time, and the index in the timeline of each piece's interval.

    A gap that may be filled is cut into pieces as long as the row before it. If `held_until` is given, a last gap
    runs up to that time, in which `fill` keeps the last row's value.
    """
    starts, ends = timeline.starts, timeline.ends
    gaps, lengths = timeline.gaps()
    max_count = max(1, _MAX_GAP_PIECES // max(1, len(gaps))) if spec.fill else 1
    counts = np.clip(np.round(lengths / (ends - starts)[gaps]), 1, max_count).astype(np.intp)
    index_in_gap = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    cuts = np.repeat(ends[gaps], counts) + index_in_gap * np.repeat(lengths / counts, counts)
    before = np.repeat(gaps + 1, counts)
    bounds = np.append(np.insert(starts, before, cuts), ends[-1])
    intervals = np.insert(np.arange(len(starts)), before, _GAP)
    if held_until is None:
        return bounds, intervals
    return np.append(bounds, held_until), np.append(intervals, _GAP)


def neighbours(holes: Indices, anchors: Indices, count: int) -> tuple[Indices, Indices]:
    """Return the anchor before each hole, or -1 if there is none, and the anchor after it, or else `count`."""
    following = np.searchsorted(anchors, holes)
    padded = np.concatenate([[-1], anchors, [count]])
    return padded[following], padded[following + 1]


def zero_filled(values: Array, before: Indices, *, is_meter: bool) -> Array:
    """Return the values that give no power in holes. `before` is each hole's last value, or -1 if there is none.

    A meter stands still, at its last reading or else at its first, so its whole rise counts when it is next read.
    """
    readings = values[np.isfinite(values)]
    if not is_meter or not len(readings):
        return np.zeros(len(before))
    return np.where(before < 0, readings[0], values[before])


@dataclass(frozen=True)
class Signal:
    """A column of a table, or a sum of columns, as a piecewise constant function of time.

    A hole or an invalid cell is refused only when a window that it affects is asked for. Messages show times in `zone`.
    `edges`, in the methods, are the Unix times between a window's slots and at both of its ends.
    """

    frame: Frame
    columns: list[int]
    numbers: Numbers
    clock: WallClock
    timeline: Timeline
    zone: tzinfo
    spec: TimedFile
    hints: ErrorHints
    bounds: Array
    """The Unix times between the pieces and at both ends."""
    intervals: Indices
    """For each piece, the index of its interval in `timeline`, or `_GAP`."""

    def means(self, edges: Array) -> Array:
        """Return the time-weighted mean between each edge and the next, or raise a CaseError that says why not."""
        first, stop = self._piece_range(edges)
        values = self._values(first, stop + self._is_meter)
        if self._is_meter:
            self._refuse_falls(first, values)
            values = np.diff(values) * 3600 / np.diff(self.bounds[first : stop + 1])
        cuts = np.union1d(edges, self.bounds[first + 1 : stop])
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        pieces = np.searchsorted(self.bounds, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[slots]
        return np.bincount(slots, shares * values[pieces - first]).astype(float)

    def step_function(self) -> StepFunction:
        """Return the whole file as a step function, for rolling dispatch. It has NaN where `means` would raise."""
        bounds = self.bounds
        values = np.where(self._is_invalid, np.nan, self._piece_values)
        filled = np.isnan(self._piece_values)
        known = bounds[:-1].copy()
        holes = np.flatnonzero(filled & ~self._is_invalid)
        if self.spec.fill and len(holes):
            before, after, lacks_anchor, lengths = self._surroundings(holes)
            is_bridged = ~lacks_anchor & (lengths <= self.spec.longest_gap)
            if self.spec.fill == "interpolate":
                known[holes] = bounds[after]
            values[holes[is_bridged]] = self._bridged(values, holes[is_bridged], before[is_bridged], after[is_bridged])
        if self._is_meter:
            # A reading at the end of a slot belongs to that slot, and any other row there to the next.
            bounds = bounds[:-1]
            known = known[1:] - INSTANT
            filled = filled[:-1] | filled[1:]
            rises = np.diff(values)
            values = np.where(rises < 0, np.nan, rises * 3600 / np.diff(bounds))
        else:
            known += INSTANT
        for fault in self.timeline.faults:
            first = int(np.searchsorted(bounds, fault.start, side="right")) - 1
            values[max(first, 0) : np.searchsorted(bounds, fault.end)] = np.nan
        return StepFunction(bounds, values, known, filled)

    def filled(self, edges: Array) -> np.ndarray:
        """Return, for each slot, whether its mean uses a value that was filled in."""
        firsts = np.searchsorted(self.bounds, edges[:-1], side="right") - 1
        stops = np.searchsorted(self.bounds, edges[1:]) + self._is_meter
        return self._holes_before[stops] > self._holes_before[firsts]

    def fill_hint(self, edges: Array) -> str | None:
        """Return a hint if the window's first hole seems to need another remedy than this `fill`, or else None."""
        first, stop = self._piece_range(edges)
        holes = first + np.flatnonzero(np.isnan(self._piece_values[first:stop]))
        return self._specific_hint(int(holes[0])) if len(holes) else None

    def describe(self, edges: Array) -> str:
        """Return a phrase on the lines, the step and the treatment of the data in a window that `means` accepts."""
        bounds = self.bounds
        first, stop = self._piece_range(edges)
        inside = self.intervals[first:stop]
        rows = self.timeline.rows[inside[inside != _GAP]]
        phrases = [self.frame.body.span(int(rows.min()), int(rows.max()))] if len(rows) else []
        steps = np.diff(bounds[first : stop + 1])
        step = float(np.median(steps))
        even = np.ptp(steps) <= 0.05 * step
        phrases.append(f"{step / 60:g}-minute data" if even else f"uneven steps of about {step / 60:g} minutes")
        if not np.isin(edges, bounds).all() or len(steps) != len(edges) - 1:
            phrases.append("held" if even and np.isin(bounds[first + 1 : stop], edges).all() else "averaged")
        if bridged := len(inside) - int(np.isfinite(self.numbers.values[rows]).sum()):
            phrases.append(f"{bridged} {FILL_PHRASES[self.spec.fill or 'interpolate']}")
        return ", ".join(phrases)

    @property
    def span(self) -> tuple[float, float]:
        """Return the first and last time that the data covers. A meter's last reading only ends an interval."""
        return self.bounds[0], self.timeline.starts[-1] if self._is_meter else self.bounds[-1]

    @property
    def _is_meter(self) -> bool:
        return self.spec.values == "meter"

    @cached_property
    def _holes_before(self) -> Indices:
        """Return, for each bound, the number of holes before it."""
        return np.append(0, np.cumsum(np.isnan(self._piece_values)))

    @cached_property
    def _piece_values(self) -> Array:
        """Return each piece's power, or a meter's reading at its start. It is NaN for a hole or an invalid cell."""
        values = np.where(self.intervals == _GAP, np.nan, self.numbers.values[self.timeline.rows[self.intervals]])
        return values * 3600 / np.diff(self.bounds) if self.spec.values == "energy" else values

    @cached_property
    def _conflicts(self) -> dict[int, int]:
        """Return, for each interval whose rows have different values, a row that differs from its first."""
        conflicts = {}
        for interval, row in self.timeline.repeats:
            first, other = self.numbers.values[self.timeline.rows[interval]], self.numbers.values[row]
            if first != other and not (np.isnan(first) and np.isnan(other)):
                conflicts.setdefault(interval, row)
        return conflicts

    @cached_property
    def _is_invalid(self) -> np.ndarray:
        """Return, for each piece, whether its cell is invalid or its rows conflict."""
        invalid = np.flatnonzero(np.isin(self.timeline.rows, list(self.numbers.invalid)))
        return np.isin(self.intervals, [*invalid.tolist(), *self._conflicts])

    @cached_property
    def _anchors(self) -> Indices:
        """Return the pieces at which filling stops: those that have a value, and the invalid ones."""
        return np.flatnonzero(np.isfinite(self._piece_values) | self._is_invalid)

    def _piece_range(self, edges: Array) -> tuple[int, int]:
        """Return the first piece of a window and the one after its last. Refuse a window whose times are unsound."""
        if edges[0] < self.span[0] or edges[-1] > self.span[1]:
            raise self._span_error(edges)
        for fault in self.timeline.faults:
            if fault.start < edges[-1] and edges[0] < fault.end:
                raise self.frame.body.error(fault.row, fault.cause)
        first = int(np.searchsorted(self.bounds, edges[0], side="right")) - 1
        return first, int(np.searchsorted(self.bounds, edges[-1]))

    def _values(self, first: int, stop: int) -> Array:
        """Return the values of the pieces from `first` up to `stop`, with holes filled. Refuse what cannot be."""
        values = self._piece_values[first:stop]
        self._refuse_invalid(np.arange(first, stop))
        holes = first + np.flatnonzero(np.isnan(values))
        if not len(holes):
            return values
        fill = self.spec.fill
        before, after, lacks_anchor, lengths = self._surroundings(holes)
        if fill is None:
            hole = int(holes[0])
            hint = self._specific_hint(hole) or self._long_gap_hint(lengths[0])
            raise self._hole_error(hole, hint or self._general_hint(hole, before[0] < 0))
        if lacks_anchor.any():
            raise self._hole_error(int(holes[lacks_anchor][0]), NO_ANCHOR[fill])
        if too_long := np.flatnonzero(lengths > self.spec.longest_gap).tolist():
            raise self._hole_error(int(holes[too_long[0]]), str(self._long_gap_hint(lengths[too_long[0]])))
        if fill == "interpolate":
            self._refuse_invalid(np.union1d(before, after))
        elif fill == "hold" or self._is_meter:
            self._refuse_invalid(np.unique(before[before >= 0]))
        values = values.copy()
        values[holes - first] = self._bridged(self._piece_values, holes, before, after)
        return values

    def _surroundings(self, holes: Indices) -> tuple[Indices, Indices, np.ndarray, Array]:
        """Return each hole's anchors before and after, whether `fill` lacks one, and the seconds between them."""
        count = len(self.intervals)
        before, after = neighbours(holes, self._anchors, count)
        lacks_anchor = (before < 0) | ((after == count) & (self.spec.fill != "hold"))
        if self.spec.fill == "zero":
            lacks_anchor[:] = False
        return before, after, lacks_anchor, self.bounds[after] - self.bounds[before + 1]

    def _bridged(self, values: Array, holes: Indices, before: Indices, after: Indices) -> Array:
        """Return the values that `fill` gives the holes, from the anchors before and after them."""
        if self.spec.fill == "hold":
            return values[before]
        if self.spec.fill == "zero":
            return zero_filled(values, before, is_meter=self._is_meter)
        # A meter's reading belongs to the start of its piece, and any other value to the middle.
        shift = 0 if self._is_meter else 1
        at, start, end = ((self.bounds[pieces] + self.bounds[pieces + shift]) / 2 for pieces in (holes, before, after))
        return (values[after] - values[before]) / (end - start) * (at - start) + values[before]

    def _refuse_falls(self, first: int, readings: Array) -> None:
        """Refuse a meter's readings, which begin at the piece `first`, if they fall anywhere."""
        if falls := np.flatnonzero(np.diff(readings) < 0).tolist():
            pieces = self._anchors[np.searchsorted(self._anchors, first + falls[0] + 1) + np.array([-1, 0])]
            cause = FALLING_METER.format(*self._piece_values[pieces])
            raise self.frame.body.error(self._row(pieces[1]), f"{self.frame.label(*self.columns)}: {cause}")

    def _refuse_invalid(self, pieces: Indices) -> None:
        """Refuse the first of these pieces that is invalid, if any is."""
        body = self.frame.body
        if invalid := pieces[self._is_invalid[pieces]].tolist():
            row = self._row(invalid[0])
            if row in self.numbers.invalid:
                raise body.error(row, f"{self.frame.cell_label(row, self.columns)}: {self.numbers.invalid[row]}")
            other = self._conflicts[int(self.intervals[invalid[0]])]
            cause = f"{quoted(self.clock.texts[other])} is also the time of {body.line(row)}, with another value"
            raise body.error(other, f"{cause}; {self.hints.for_conflict(row, other, self.columns)}")

    def _row(self, piece: int) -> int:
        """Return the table's row for a piece that is not in a gap."""
        return int(self.timeline.rows[self.intervals[piece]])

    def _gap(self, piece: int) -> tuple[float, float, int] | None:
        """Return the start and end of a piece's gap, and the interval after it or else the last. None if in no gap."""
        if self.intervals[piece] != _GAP:
            return None
        after = int(np.searchsorted(self.timeline.starts, self.bounds[piece], side="right"))
        if after == len(self.timeline.starts):
            return self.bounds[-2], self.bounds[-1], after - 1
        return self.timeline.ends[after - 1], self.timeline.starts[after], after

    def _specific_hint(self, piece: int) -> str | None:
        """Return a hint if the file shows that a hole needs another key, or another kind of `fill`."""
        if (gap := self._gap(piece)) is None:
            return sibling_column_hint(self.frame, self.columns, self._row(piece))
        start, end, after = gap
        left_out = self.hints.for_filtered_rows(*self.timeline.rows[after - 1 : after + 1])
        if left_out or self.spec.fill == "hold" or self._is_meter:
            return left_out
        return self.hints.for_gap_pattern(start, end)

    def _long_gap_hint(self, seconds: float) -> str | None:
        """Return the cause and a hint if `fill` may not bridge a gap of this length, or else None."""
        if seconds <= self.spec.longest_gap:
            return None
        limit = f"`fill` bridges at most {self.spec.longest_gap / 3600:g} (`max_gap_hours`)"
        hint = self.hints.for_typical_year() or "add the data, or plan for another time"
        return f"{seconds / 3600:,.6g} hours have no value, and {limit}; {hint}"

    def _general_hint(self, piece: int, is_first: bool) -> str:
        """Return the general hint for a hole where `fill` is not set. `is_first` says that no value precedes it."""
        if is_first:
            return 'no value comes before it, so add one, start the plan later, or set fill = "zero" if none means 0'
        hint = 'set fill = "interpolate" to spread the energy evenly' if self._is_meter else FILL_HINT
        if (gap := self._gap(piece)) and gap[1] - gap[0] == 3600:
            hint += f", or if the clocks changed then, set `timezone` (it is {self.zone})"
        return hint

    def _hole_error(self, piece: int, hint: str) -> CaseError:
        """Return the error for a hole, which names its empty cell or its gap."""
        if (gap := self._gap(piece)) is None:
            row = self._row(piece)
            return self.frame.body.error(row, f"{self.frame.missing(row, self.columns)}; {hint}")
        start, end, after = gap
        cause = f"there is a gap from {time_text(start, self.zone)} to {time_text(end, self.zone)}"
        return self.frame.body.error(int(self.timeline.rows[after]), f"{cause}; {hint}")

    def _span_error(self, edges: Array) -> CaseError:
        """Return the error for a window that the data does not cover."""
        begins, ends, start, end = (time_text(instant, self.zone) for instant in (*self.span, edges[0], edges[-1]))
        cause = f"the data runs from {begins} to {ends}, but the plan needs {start} to {end} ({self.zone})"
        if self.timeline.unreadable:
            row = self.timeline.unreadable[0]
            return self.frame.body.error(row, f"{unreadable_cause(self.clock.texts[row])}, and the rest of {cause}")
        hint = self.hints.for_typical_year() or "check `start`, `slots` and `timezone`"
        return self.frame.body.error(None, f"{cause}; {hint}")
