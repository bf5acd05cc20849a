"""One column as a function of time, and its mean over slots."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np

from ..errors import CaseError
from .frame import Frame
from .numerals import Numbers, is_number, missing_cause
from .stamps import parse_stamp
from .table import shown
from .timeline import Indices, Timeline, time_text, unreadable_cause
from .wall_clock import Array, WallClock

FILL_HINT = 'set fill = "interpolate" to bridge it'
_MOST_GAP_PIECES = 1_000_000
_GAP = -1


@dataclass(frozen=True)
class Signal:
    """Damage counts only when a window that it affects is asked for. Messages show times in `zone`."""

    frame: Frame
    column: int
    numbers: Numbers
    clock: WallClock
    timeline: Timeline
    zone: tzinfo
    fill: bool

    def means(self, edges: Array) -> Array:
        """The time-weighted mean between each edge and the next."""
        bounds, _ = self._pieces
        first, stop = self._reach(edges)
        values = self._values(first, stop)
        cuts = np.union1d(edges, bounds[first + 1 : stop])
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        pieces = np.searchsorted(bounds, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(edges)[slots]
        return np.bincount(slots, shares * values[pieces - first]).astype(float)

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
            phrases.append(f"{bridged} interpolated")
        return ", ".join(phrases)

    @cached_property
    def _pieces(self) -> tuple[Array, Indices]:
        """Bounds that cut the file's span into pieces, and each piece's interval. Gaps are cut like the data."""
        starts, ends = self.timeline.starts, self.timeline.ends
        gaps = np.flatnonzero(ends[:-1] < starts[1:])
        lengths = starts[gaps + 1] - ends[gaps]
        most = max(1, _MOST_GAP_PIECES // max(1, len(gaps))) if self.fill else 1
        counts = np.clip(np.round(lengths / (ends - starts)[gaps]), 1, most).astype(np.intp)
        places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        cuts = np.repeat(ends[gaps], counts) + places * np.repeat(lengths / counts, counts)
        before = np.repeat(gaps + 1, counts)
        return np.append(np.insert(starts, before, cuts), ends[-1]), np.insert(np.arange(len(starts)), before, _GAP)

    @cached_property
    def _piece_values(self) -> Array:
        _, intervals = self._pieces
        return np.where(intervals == _GAP, np.nan, self.numbers.values[self.timeline.rows[intervals]])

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
        if edges[0] < bounds[0] or edges[-1] > bounds[-1]:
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
        if not self.fill:
            raise self._hole(int(holes[0]), FILL_HINT)
        following = np.searchsorted(self._anchors, holes)
        for hole in holes[(following == 0) | (following == len(self._anchors))]:
            raise self._hole(int(hole), "interpolation needs a value on each side of it")
        anchors = self._anchors[np.union1d(following - 1, following)]
        self._refuse_damage(anchors)
        bounds, _ = self._pieces
        wanted, known = ((bounds[pieces] + bounds[pieces + 1]) / 2 for pieces in (holes, anchors))
        values = values.copy()
        values[holes - first] = np.interp(wanted, known, self._piece_values[anchors])
        return values

    def _refuse_damage(self, pieces: Indices) -> None:
        for piece in pieces[self._is_damaged[pieces]]:
            interval = int(self._pieces[1][piece])
            row = int(self.timeline.rows[interval])
            if row in self.numbers.damage:
                raise self.frame.body.error(row, f"{self.frame.label(self.column)}: {self.numbers.damage[row]}")
            raise self._clash(row, self._clashes[interval])

    def _clash(self, row: int, other: int) -> CaseError:
        body = self.frame.body
        differing = [
            (name, cell)
            for column, (name, cell, rival) in enumerate(
                zip(self.frame.names, body.rows[row], body.rows[other], strict=False)
            )
            if cell != rival and column != self.column and name and not parse_stamp(cell)
        ]
        # A name tells rows apart better than a number, which may be another measurement.
        labels = [pair for pair in differing if not is_number(pair[1])]
        if not labels and 2 * len(self.timeline.repeats) >= len(self.timeline.rows):
            labels = differing
        if labels:
            hint = f'choose rows, as in where = {{ "{labels[0][0]}" = "{labels[0][1]}" }}'
        else:
            hint = f"remove one, or if the clocks went back then, set `timezone` (it is {self.zone})"
        cause = f"{shown(self.clock.texts[other])} is also the time of {body.line(row)}, with another value"
        return body.error(other, f"{cause}; {hint}")

    def _hole(self, piece: int, hint: str) -> CaseError:
        bounds, intervals = self._pieces
        body, timeline = self.frame.body, self.timeline
        if intervals[piece] != _GAP:
            row = int(timeline.rows[intervals[piece]])
            cause = missing_cause(body.select([row]).column(self.column)[0])
            return body.error(row, f"{self.frame.label(self.column)}: {cause}; {hint}")
        after = int(np.searchsorted(timeline.starts, bounds[piece], side="right"))
        start, end = timeline.ends[after - 1], timeline.starts[after]
        if end - start == 3600:
            hint += f", or if the clocks changed then, set `timezone` (it is {self.zone})"
        cause = f"there is a gap from {time_text(start, self.zone)} to {time_text(end, self.zone)}"
        return body.error(int(timeline.rows[after]), f"{cause}; {hint}")

    def _out_of_span(self, edges: Array) -> CaseError:
        body, timeline = self.frame.body, self.timeline
        begins, ends, start, end = (
            time_text(instant, self.zone) for instant in (timeline.starts[0], timeline.ends[-1], edges[0], edges[-1])
        )
        cause = f"the data runs from {begins} to {ends}, but the plan needs {start} to {end} ({self.zone})"
        for row in timeline.unreadable:
            return body.error(row, f"{unreadable_cause(self.clock.texts[row])}, and the rest of {cause}")
        return body.error(None, f"{cause}; check `start`, `slots` and `timezone`")
