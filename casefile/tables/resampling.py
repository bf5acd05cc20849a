"""One column as a function of time, and its mean over slots."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import CaseError
from ..series.step_function import INSTANT, StepFunction
from .advice import FILL_HINT, Advisor
from .frame import Frame
from .numerals import Numbers
from .spec import TimedFile
from .table import shown
from .timeline import Indices, Timeline, time_text, unreadable_cause
from .usage_columns import sibling_column_hint
from .wall_clock import WallClock

FILLED = {"interpolate": "interpolated", "hold": "held over", "zero": "taken as zero"}
NO_ANCHOR = {
    "interpolate": "interpolation needs a value on each side of it",
    "hold": "there is no earlier value to hold",
}
FALLING_METER = "the reading falls, from {:.15g} to {:.15g}, which a meter's cannot; correct the file, or `values`"
_MOST_GAP_PIECES = 1_000_000
_GAP = -1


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
    """Damage counts only when a window that it affects is asked for. Messages show times in `zone`."""

    frame: Frame
    columns: list[int]
    numbers: Numbers
    clock: WallClock
    timeline: Timeline
    zone: tzinfo
    spec: TimedFile
    advisor: Advisor
    held_until: float | None = None
    """The time after the end of the last row up to which `fill` keeps its value."""

    def means(self, edges: Array) -> Array:
        """The time-weighted mean between each edge and the next."""
        bounds, _ = self._pieces
        first, stop = self._reach(edges)
        values = self._values(first, stop + self._is_meter)
        if self._is_meter:
            self._refuse_falls(first, values)
            values = np.diff(values) * 3600 / np.diff(bounds[first : stop + 1])
        cuts = np.union1d(edges, bounds[first + 1 : stop])
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        pieces = np.searchsorted(bounds, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[slots]
        return np.bincount(slots, shares * values[pieces - first]).astype(float)

    def pieces(self) -> StepFunction:
        """The whole file at once. It refuses nothing: NaN stands where `means` would."""
        bounds, _ = self._pieces
        values, filled = np.where(self._is_damaged, np.nan, self._piece_values), np.isnan(self._piece_values)
        known, holes = bounds[:-1].copy(), np.flatnonzero(filled & ~self._is_damaged)
        if self.spec.fill and len(holes):
            before, after, is_loose, lengths = self._surroundings(holes)
            is_bridged = ~is_loose & (lengths <= self.spec.longest_gap)
            if self.spec.fill == "interpolate":
                known[holes] = bounds[after]
            values[holes[is_bridged]] = self._bridged(values, holes[is_bridged], before[is_bridged], after[is_bridged])
        if self._is_meter:
            # A reading at the end of a slot belongs to that slot, and any other row there to the next.
            bounds, known, filled = bounds[:-1], known[1:] - INSTANT, filled[:-1] | filled[1:]
            rises = np.diff(values)
            values = np.where(rises < 0, np.nan, rises * 3600 / np.diff(bounds))
        else:
            known += INSTANT
        for fault in self.timeline.faults:
            first = int(np.searchsorted(bounds, fault.start, side="right")) - 1
            values[max(first, 0) : np.searchsorted(bounds, fault.end)] = np.nan
        return StepFunction(bounds, values, known, filled)

    def filled(self, edges: Array) -> np.ndarray:
        """Which slots rest on a value that the file lacks."""
        bounds, _ = self._pieces
        firsts = np.searchsorted(bounds, edges[:-1], side="right") - 1
        stops = np.searchsorted(bounds, edges[1:]) + self._is_meter
        return self._holes_before[stops] > self._holes_before[firsts]

    def doubt_about_fill(self, edges: Array) -> str | None:
        """A sign that the first hole in the window is not one to be filled in this way."""
        first, stop = self._reach(edges)
        holes = first + np.flatnonzero(np.isnan(self._piece_values[first:stop]))
        return self._better_than_fill(int(holes[0])) if len(holes) else None

    def describe(self, edges: Array) -> str:
        """The lines, the step and the treatment of the data in a window that `means` has accepted."""
        bounds, intervals = self._pieces
        first, stop = self._reach(edges)
        inside = intervals[first:stop]
        present = inside[inside != _GAP]
        rows = self.timeline.rows[present]
        phrases = [self.frame.body.span(int(rows.min()), int(rows.max()))] if len(rows) else []
        steps = np.diff(bounds[first : stop + 1])
        step = float(np.median(steps))
        even = np.ptp(steps) <= 0.05 * step
        phrases.append(f"{step / 60:g}-minute data" if even else f"uneven steps of about {step / 60:g} minutes")
        if not np.isin(edges, bounds).all() or len(steps) != len(edges) - 1:
            phrases.append("held" if even and np.isin(bounds[first + 1 : stop], edges).all() else "averaged")
        if bridged := len(inside) - int(np.isfinite(self.numbers.values[rows]).sum()):
            phrases.append(f"{bridged} {FILLED[self.spec.fill or 'interpolate']}")
        return ", ".join(phrases)

    @property
    def span(self) -> tuple[float, float]:
        """A meter's last reading only closes the interval before it."""
        timeline = self.timeline
        return timeline.starts[0], timeline.starts[-1] if self._is_meter else self.held_until or timeline.ends[-1]

    @property
    def _is_meter(self) -> bool:
        return self.spec.values == "meter"

    @cached_property
    def _holes_before(self) -> Indices:
        return np.append(0, np.cumsum(np.isnan(self._piece_values)))

    @cached_property
    def _pieces(self) -> tuple[Array, Indices]:
        """Bounds that cut the file's span into pieces, and each piece's interval. Gaps are cut like the data."""
        starts, ends = self.timeline.starts, self.timeline.ends
        gaps = np.flatnonzero(ends[:-1] < starts[1:])
        lengths = starts[gaps + 1] - ends[gaps]
        most = max(1, _MOST_GAP_PIECES // max(1, len(gaps))) if self.spec.fill else 1
        counts = np.clip(np.round(lengths / (ends - starts)[gaps]), 1, most).astype(np.intp)
        places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        cuts = np.repeat(ends[gaps], counts) + places * np.repeat(lengths / counts, counts)
        before = np.repeat(gaps + 1, counts)
        bounds = np.append(np.insert(starts, before, cuts), ends[-1])
        intervals = np.insert(np.arange(len(starts)), before, _GAP)
        if self.held_until is None:
            return bounds, intervals
        return np.append(bounds, self.held_until), np.append(intervals, _GAP)

    @cached_property
    def _piece_values(self) -> Array:
        bounds, intervals = self._pieces
        values = np.where(intervals == _GAP, np.nan, self.numbers.values[self.timeline.rows[intervals]])
        return values * 3600 / np.diff(bounds) if self.spec.values == "energy" else values

    @cached_property
    def _clashes(self) -> dict[int, int]:
        """For an interval that has rows with different values, one of the further rows."""
        values, rows = self.numbers.values, self.timeline.rows
        return {
            interval: row
            for interval, row in reversed(self.timeline.repeats)
            if values[row] != values[rows[interval]]
            and not (np.isnan(values[row]) and np.isnan(values[rows[interval]]))
        }

    @cached_property
    def _is_damaged(self) -> np.ndarray:
        _, intervals = self._pieces
        damaged = np.flatnonzero(np.isin(self.timeline.rows, list(self.numbers.damage)))
        return np.isin(intervals, [*damaged.tolist(), *self._clashes])

    @cached_property
    def _anchors(self) -> Indices:
        """The pieces at which an interpolation stops."""
        return np.flatnonzero(np.isfinite(self._piece_values) | self._is_damaged)

    def _reach(self, edges: Array) -> tuple[int, int]:
        bounds, _ = self._pieces
        if edges[0] < self.span[0] or edges[-1] > self.span[1]:
            raise self._out_of_span(edges)
        for fault in self.timeline.faults:
            if fault.start < edges[-1] and edges[0] < fault.end:
                raise self.frame.body.error(fault.row, fault.cause)
        return int(np.searchsorted(bounds, edges[0], side="right")) - 1, int(np.searchsorted(bounds, edges[-1]))

    def _values(self, first: int, stop: int) -> Array:
        values = self._piece_values[first:stop]
        self._refuse_damage(np.arange(first, stop))
        holes = first + np.flatnonzero(np.isnan(values))
        if not len(holes):
            return values
        fill = self.spec.fill
        before, after, is_loose, lengths = self._surroundings(holes)
        if fill is None:
            hole = int(holes[0])
            hint = self._better_than_fill(hole) or self._too_long(lengths[0]) or self._fill_hint(hole, before[0] < 0)
            raise self._hole(hole, hint)
        for hole in holes[is_loose]:
            raise self._hole(int(hole), NO_ANCHOR[fill])
        for index in np.flatnonzero(lengths > self.spec.longest_gap):
            raise self._hole(int(holes[index]), str(self._too_long(lengths[index])))
        if fill == "interpolate":
            self._refuse_damage(np.union1d(before, after))
        elif fill == "hold" or self._is_meter:
            self._refuse_damage(np.unique(before[before >= 0]))
        values = values.copy()
        values[holes - first] = self._bridged(self._piece_values, holes, before, after)
        return values

    def _surroundings(self, holes: Indices) -> tuple[Indices, Indices, np.ndarray, Array]:
        """For each hole: the anchors before and after it, whether `fill` lacks one, and the time between them."""
        bounds, _ = self._pieces
        following = np.searchsorted(self._anchors, holes)
        anchors = np.concatenate([[-1], self._anchors, [len(bounds) - 1]])
        before, after = anchors[following], anchors[following + 1]
        is_loose = (before < 0) | ((after == len(bounds) - 1) & (self.spec.fill != "hold"))
        if self.spec.fill == "zero":
            is_loose[:] = False
        return before, after, is_loose, bounds[after] - bounds[before + 1]

    def _bridged(self, values: Array, holes: Indices, before: Indices, after: Indices) -> Array:
        if self.spec.fill == "hold":
            return values[before]
        if self.spec.fill == "zero":
            return zero_filled(values, before, is_meter=self._is_meter)
        bounds, _ = self._pieces
        # A reading is of a moment, and any other value of its whole piece.
        at, start, end = ((bounds[own] + bounds[own + (not self._is_meter)]) / 2 for own in (holes, before, after))
        return (values[after] - values[before]) / (end - start) * (at - start) + values[before]

    def _refuse_falls(self, first: int, readings: Array) -> None:
        for index in np.flatnonzero(np.diff(readings) < 0):
            pieces = self._anchors[np.searchsorted(self._anchors, first + index + 1) + np.array([-1, 0])]
            cause = FALLING_METER.format(*self._piece_values[pieces])
            raise self.frame.body.error(self._row(pieces[1]), f"{self.frame.label(*self.columns)}: {cause}")

    def _refuse_damage(self, pieces: Indices) -> None:
        body = self.frame.body
        for piece in pieces[self._is_damaged[pieces]]:
            row = self._row(piece)
            if row in self.numbers.damage:
                raise body.error(row, f"{self.frame.cell_label(row, self.columns)}: {self.numbers.damage[row]}")
            other = self._clashes[int(self._pieces[1][piece])]
            cause = f"{shown(self.clock.texts[other])} is also the time of {body.line(row)}, with another value"
            raise body.error(other, f"{cause}; {self.advisor.on_clash(row, other, self.columns)}")

    def _row(self, piece: int) -> int:
        return int(self.timeline.rows[self._pieces[1][piece]])

    def _gap(self, piece: int) -> tuple[float, float, int] | None:
        """The start and the end of the gap that a piece is in, and the interval after it, or else the last."""
        bounds, intervals = self._pieces
        after = int(np.searchsorted(self.timeline.starts, bounds[piece], side="right"))
        if intervals[piece] != _GAP:
            return None
        if after == len(self.timeline.starts):
            return bounds[-2], bounds[-1], after - 1
        return self.timeline.ends[after - 1], self.timeline.starts[after], after

    def _better_than_fill(self, piece: int) -> str | None:
        if (gap := self._gap(piece)) is None:
            return sibling_column_hint(self.frame, self.columns, self._row(piece))
        start, end, after = gap
        left_out = self.advisor.on_rows_left_out(*self.timeline.rows[after - 1 : after + 1])
        return left_out or (None if self.spec.fill == "hold" or self._is_meter else self.advisor.on_shape(start, end))

    def _too_long(self, seconds: float) -> str | None:
        if seconds <= self.spec.longest_gap:
            return None
        cause = (
            f"{seconds / 3600:,.6g} hours have no value, and `fill` bridges at most {self.spec.longest_gap / 3600:g}"
        )
        return f"{cause} (`max_gap_hours`); {self.advisor.on_years() or 'add the data, or plan for another time'}"

    def _fill_hint(self, piece: int, is_first: bool) -> str:
        if is_first:
            return 'no value comes before it, so add one, start the plan later, or set fill = "zero" if none means 0'
        hint = 'set fill = "interpolate" to spread the energy evenly' if self._is_meter else FILL_HINT
        if (gap := self._gap(piece)) and gap[1] - gap[0] == 3600:
            hint += f", or if the clocks changed then, set `timezone` (it is {self.zone})"
        return hint

    def _hole(self, piece: int, hint: str) -> CaseError:
        if (gap := self._gap(piece)) is None:
            row = self._row(piece)
            return self.frame.body.error(row, f"{self.frame.missing(row, self.columns)}; {hint}")
        start, end, after = gap
        cause = f"there is a gap from {time_text(start, self.zone)} to {time_text(end, self.zone)}"
        return self.frame.body.error(int(self.timeline.rows[after]), f"{cause}; {hint}")

    def _out_of_span(self, edges: Array) -> CaseError:
        body, timeline = self.frame.body, self.timeline
        begins, ends, start, end = (time_text(instant, self.zone) for instant in (*self.span, edges[0], edges[-1]))
        cause = f"the data runs from {begins} to {ends}, but the plan needs {start} to {end} ({self.zone})"
        for row in timeline.unreadable:
            return body.error(row, f"{unreadable_cause(self.clock.texts[row])}, and the rest of {cause}")
        return body.error(None, f"{cause}; {self.advisor.on_years() or 'check `start`, `slots` and `timezone`'}")
