"""The timeline of each LC's lost messages, outages and restarts during a run."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..casefile.party import COORDINATOR
from ..casefile.results.result import EventKind, Result
from .figures import INK, PALETTE, label, new_figure, side_legend

_MAX_ROWS = 24

_TIME_BINS, _MAX_VECTOR_MARKS = 900, 600
_SPANS: dict[EventKind, tuple[str, str]] = {"silent": ("Outage", "#f6d391"), "lost": ("Outage, while lost", "#e79b8b")}
# Name, marker, colour, size, and height within the row.
_MARKS: dict[EventKind, tuple[str, str, str, float, float]] = {
    "loss": ("Message lost", "|", PALETTE[3], 6, -0.18),
    "retry": ("Retry", "|", PALETTE[0], 6, 0.18),
    "restart": ("Restart", "^", PALETTE[2], 8, 0),
    "refused": ("Refused", "X", PALETTE[9], 8, 0),
    "lost": ("Declared lost", "x", INK, 7, 0),
    "resumed": ("Resumed", "D", PALETTE[7], 6, 0),
    "fallback": ("Fell back", "s", PALETTE[5], 6, 0),
}


@dataclass
class AgentTimeline:
    """One party's events: the `times` in seconds of each kind, and the kind, start and end of each outage."""

    name: str
    times: dict[EventKind, list[float]] = field(default_factory=dict)
    spans: list[tuple[EventKind, float, float]] = field(default_factory=list)

    def count(self, kind: EventKind) -> int:
        """Return the number of events of one kind."""
        return len(self.times.get(kind, ()))

    @property
    def seconds_away(self) -> float:
        """The total length of the party's outages."""
        return sum(end - start for _, start, end in self.spans)

    @property
    def severity(self) -> tuple[float, ...]:
        """A sort key that is larger for a party with worse faults."""
        rare = self.count("restart") + self.count("refused")
        return self.count("lost"), rare, self.seconds_away, self.count("loss") + self.count("retry")


def make_timelines(result: Result) -> dict[str, AgentTimeline]:
    """Return each LC's timeline in roster order, after the coordinator's if that has any event."""
    timelines = {name: AgentTimeline(name) for name in (COORDINATOR, *result.names)}
    open_spans: dict[str, tuple[EventKind, float]] = {}

    def end_span(name: str, seconds: float) -> None:
        if name in open_spans:
            kind, start = open_spans.pop(name)
            timelines[name].spans.append((kind, start, seconds))

    for event in result.events:
        if event.agent not in timelines:
            continue
        timelines[event.agent].times.setdefault(event.kind, []).append(event.seconds)
        if event.kind in ("silent", "lost", "back", "restart"):
            end_span(event.agent, event.seconds)
        if event.kind in _SPANS:
            open_spans[event.agent] = event.kind, event.seconds
        if event.kind == "resumed":
            # A new coordinator greets everyone afresh, and records no return for those that were silent.
            for name in [name for name, (kind, _) in open_spans.items() if kind == "silent"]:
                end_span(name, event.seconds)
    for name, (kind, _) in list(open_spans.items()):
        # Nor is there an event for an LC that first joins after it was declared lost: that span has no known end.
        if kind == "silent" or name in result.lost_agents:
            end_span(name, result.seconds)
    if not timelines[COORDINATOR].times:
        del timelines[COORDINATOR]
    return timelines


def select_timelines(timelines: dict[str, AgentTimeline]) -> list[AgentTimeline]:
    """Return all timelines in order if they fit in the plot, or else the worst ones, worst first."""
    if len(timelines) <= _MAX_ROWS:
        return list(timelines.values())
    ranked = sorted(
        timelines.values(), key=lambda timeline: (timeline.name == COORDINATOR, timeline.severity), reverse=True
    )
    return [timeline for timeline in ranked[: _MAX_ROWS - 1] if timeline.times]


def draw_timeline(result: Result, timelines: dict[str, AgentTimeline]) -> Figure:
    """Draw a row of events for each party. Those that do not fit share a last row."""
    rows = select_timelines(timelines)
    named = {timeline.name for timeline in rows}
    if others := [timeline for name, timeline in timelines.items() if name not in named]:
        rows.append(_merged(others))
    figure, (axes,) = new_figure(height=max(2.2, 0.8 + 0.27 * len(rows)))
    end = max(result.seconds, *(event.seconds for event in result.events), 1e-3)
    _draw_spans(axes, rows)
    _draw_marks(axes, rows, end / _TIME_BINS)
    axes.set_yticks(range(len(rows)), [label(timeline.name) for timeline in rows])
    axes.set(xlim=(-0.01 * end, 1.01 * end), ylim=(len(rows) - 0.4, -0.6), xlabel="Time since the start (s)")
    if axes.get_legend_handles_labels()[0]:
        side_legend(axes)
    return figure


def _merged(timelines: list[AgentTimeline]) -> AgentTimeline:
    merged = AgentTimeline(f"{len(timelines):,} others")
    for timeline in timelines:
        for kind, times in timeline.times.items():
            merged.times.setdefault(kind, []).extend(times)
    merged.spans = sorted({span for timeline in timelines for span in timeline.spans})
    return merged


def _draw_spans(axes: Axes, rows: list[AgentTimeline]) -> None:
    for kind, (name, colour) in _SPANS.items():
        for row, timeline in enumerate(rows):
            if spans := [(start, end - start) for span_kind, start, end in timeline.spans if span_kind == kind]:
                dense = len(spans) > _MAX_VECTOR_MARKS / _MAX_ROWS
                axes.broken_barh(spans, (row - 0.4, 0.8), color=colour, label=name, rasterized=dense)
                name = None  # Once in the legend.


def _draw_marks(axes: Axes, rows: list[AgentTimeline], resolution: float) -> None:
    for kind, (name, marker, colour, size, offset) in _MARKS.items():
        # Marks that would cover each other are drawn once.
        marks = [
            (step * resolution, row + offset)
            for row, timeline in enumerate(rows)
            for step in np.unique(np.round(np.array(timeline.times.get(kind, [])) / resolution))
        ]
        if marks:
            style = {"linestyle": "", "marker": marker, "markersize": size, "color": colour}
            axes.plot(*zip(*marks, strict=True), label=name, rasterized=len(marks) > _MAX_VECTOR_MARKS, **style)
