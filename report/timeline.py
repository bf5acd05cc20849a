"""Each LC's troubles over the course of a run."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..casefile.party import COORDINATOR
from ..casefile.results.result import EventKind, Result
from .figures import INK, PALETTE, label, new_figure, side_legend

MOST_ROWS = 24

_TIME_BINS, _MOST_VECTOR_MARKS = 900, 600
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
    """`times` are the seconds of each kind of event, and `spans` the starts and ends of silences."""

    name: str
    times: dict[EventKind, list[float]] = field(default_factory=dict)
    spans: list[tuple[EventKind, float, float]] = field(default_factory=list)

    def count(self, kind: EventKind) -> int:
        return len(self.times.get(kind, ()))

    @property
    def seconds_away(self) -> float:
        return sum(end - start for _, start, end in self.spans)

    @property
    def trouble(self) -> tuple[float, ...]:
        rare = self.count("restart") + self.count("refused")
        return self.count("lost"), rare, self.seconds_away, self.count("loss") + self.count("retry")


def make_tracks(result: Result) -> dict[str, AgentTimeline]:
    """One per LC in roster order, after the coordinator's if anything befell it."""
    tracks = {name: AgentTimeline(name) for name in (COORDINATOR, *result.names)}
    away: dict[str, tuple[EventKind, float]] = {}

    def end_span(name: str, seconds: float) -> None:
        if name in away:
            kind, start = away.pop(name)
            tracks[name].spans.append((kind, start, seconds))

    for event in result.events:
        if event.agent not in tracks:
            continue
        tracks[event.agent].times.setdefault(event.kind, []).append(event.seconds)
        if event.kind in ("silent", "lost", "back", "restart"):
            end_span(event.agent, event.seconds)
        if event.kind in _SPANS:
            away[event.agent] = event.kind, event.seconds
        if event.kind == "resumed":
            # A new coordinator greets everyone afresh, and records no return for those that were silent.
            for name in [name for name, (kind, _) in away.items() if kind == "silent"]:
                end_span(name, event.seconds)
    for name, (kind, _) in list(away.items()):
        # Nor is there an event for an LC that first joins after it was declared lost: that span has no known end.
        if kind == "silent" or name in result.lost_agents:
            end_span(name, result.seconds)
    if not tracks[COORDINATOR].times:
        del tracks[COORDINATOR]
    return tracks


def most_troubled(tracks: dict[str, AgentTimeline]) -> list[AgentTimeline]:
    """All of them in order if they fit, or else the worst first."""
    if len(tracks) <= MOST_ROWS:
        return list(tracks.values())
    ranked = sorted(tracks.values(), key=lambda track: (track.name == COORDINATOR, track.trouble), reverse=True)
    return [track for track in ranked[: MOST_ROWS - 1] if track.times]


def draw_timeline(result: Result, tracks: dict[str, AgentTimeline]) -> Figure:
    rows = most_troubled(tracks)
    shown = {track.name for track in rows}
    if others := [track for name, track in tracks.items() if name not in shown]:
        rows.append(_merged(others))
    figure, (axes,) = new_figure(height=max(2.2, 0.8 + 0.27 * len(rows)))
    end = max(result.seconds, *(event.seconds for event in result.events), 1e-3)
    _draw_spans(axes, rows)
    _draw_marks(axes, rows, end / _TIME_BINS)
    axes.set_yticks(range(len(rows)), [label(track.name) for track in rows])
    axes.set(xlim=(-0.01 * end, 1.01 * end), ylim=(len(rows) - 0.4, -0.6), xlabel="Time since the start (s)")
    if axes.get_legend_handles_labels()[0]:
        side_legend(axes)
    return figure


def _merged(tracks: list[AgentTimeline]) -> AgentTimeline:
    merged = AgentTimeline(f"{len(tracks):,} others")
    for track in tracks:
        for kind, times in track.times.items():
            merged.times.setdefault(kind, []).extend(times)
    merged.spans = sorted({span for track in tracks for span in track.spans})
    return merged


def _draw_spans(axes: Axes, rows: list[AgentTimeline]) -> None:
    for kind, (name, colour) in _SPANS.items():
        for place, track in enumerate(rows):
            if spans := [(start, end - start) for found, start, end in track.spans if found == kind]:
                dense = len(spans) > _MOST_VECTOR_MARKS / MOST_ROWS
                axes.broken_barh(spans, (place - 0.4, 0.8), color=colour, label=name, rasterized=dense)
                name = None  # Once in the legend.


def _draw_marks(axes: Axes, rows: list[AgentTimeline], resolution: float) -> None:
    for kind, (name, marker, colour, size, offset) in _MARKS.items():
        # Marks that would cover each other are drawn once.
        marks = [
            (step * resolution, place + offset)
            for place, track in enumerate(rows)
            for step in np.unique(np.round(np.array(track.times.get(kind, [])) / resolution))
        ]
        if marks:
            style = {"linestyle": "", "marker": marker, "markersize": size, "color": colour}
            axes.plot(*zip(*marks, strict=True), label=name, rasterized=len(marks) > _MOST_VECTOR_MARKS, **style)
