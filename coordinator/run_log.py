"""What happened in a run, for its result and for whoever watches."""

from collections.abc import Iterable

from msgspec import Struct, field

from ..casefile.results.result import (
    MAX_EVENTS,
    MAX_FREQUENT_EVENTS,
    Event,
    EventKind,
    Iteration,
    LinkCounts,
    Notice,
    Observer,
    Result,
)
from .peer import Peer


class RunHistory(Struct):
    iteration: int = 0
    seconds: float = 0.0
    dropped_messages: int = 0
    trace: list[Iteration] = []
    events: list[Event] = []
    traffic: LinkCounts = field(default_factory=LinkCounts)
    links: dict[str, LinkCounts] = {}


class RunLog:
    def __init__(self, history: RunHistory, now: float, observer: Observer, *, keeps_rows: bool = True) -> None:
        """Without `keeps_rows` it only counts and tells, so that it does not grow."""
        self._keeps_rows = keeps_rows
        self.history = history
        self._origin = now - history.seconds
        self._observer = observer

    def seconds(self, now: float) -> float:
        return now - self._origin

    def notify(self, text: str) -> None:
        self._observer(Notice(text))

    def event(self, kind: EventKind, names: Iterable[str], now: float) -> None:
        events = self.history.events
        if self._keeps_rows and len(events) < (MAX_FREQUENT_EVENTS if kind in ("loss", "retry") else MAX_EVENTS):
            events += [Event(self.seconds(now), self.history.iteration, name, kind) for name in names]

    def iteration(self, row: Iteration) -> None:
        self.history.iteration = row.iteration
        if self._keeps_rows:
            self.history.trace.append(row)
        self._observer(row)

    def collect(self, peers: Iterable[Peer], now: float) -> RunHistory:
        """Move the peers' running counts into the history. LCs that share a link each show all of its traffic."""
        history = self.history
        history.seconds = self.seconds(now)
        for peer in peers:
            history.traffic += peer.counts
            for name in peer.names:
                history.links[name] = history.links.get(name, LinkCounts()) + peer.counts
            peer.counts = LinkCounts()
        return history

    def write_into(self, result: Result, roster: Iterable[str], peers: Iterable[Peer], now: float) -> None:
        history = self.collect(peers, now)
        result.iterations, result.seconds = history.iteration, history.seconds
        result.links = {name: history.links.get(name, LinkCounts()) for name in roster}
        result.traffic, result.dropped_messages = history.traffic, history.dropped_messages
        result.trace, result.events = history.trace, history.events
