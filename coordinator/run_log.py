"""The log of a run's iterations, events and traffic, for its result and for its observer."""

from collections.abc import Iterable

from msgspec import Struct, field

from ..casefile.results import result as results
from ..casefile.results.result import Event, EventKind, Iteration, LinkCounts, Notice, Observer, Result
from .peer import Peer


class RunHistory(Struct):
    """What a run has logged so far, as a checkpoint stores it."""

    iteration: int = 0
    seconds: float = 0.0
    dropped_messages: int = 0
    trace: list[Iteration] = []
    events: list[Event] = []
    traffic: LinkCounts = field(default_factory=LinkCounts)
    links: dict[str, LinkCounts] = {}


class RunLog:
    """The writer of a `RunHistory`, which also tells the observer of each iteration and notice."""

    def __init__(self, history: RunHistory, now: float, observer: Observer, *, keeps_rows: bool = True) -> None:
        """Without `keeps_rows` no trace or events are kept, so that the log of rolling dispatch does not grow."""
        self._keeps_rows = keeps_rows
        self.history = history
        self._origin = now - history.seconds
        self._observer = observer

    def seconds(self, now: float) -> float:
        """Return how long the run has taken, with its time before any restart."""
        return now - self._origin

    def notify(self, text: str) -> None:
        """Show the user a notice."""
        self._observer(Notice(text))

    def event(self, kind: EventKind, names: Iterable[str], now: float) -> None:
        """Log an event for each of these parties, unless the log is full."""
        events = self.history.events
        limit = results.MAX_FREQUENT_EVENTS if kind in ("loss", "retry") else results.MAX_EVENTS
        if self._keeps_rows and len(events) < limit:
            events += [Event(self.seconds(now), self.history.iteration, name, kind) for name in names]

    def iteration(self, row: Iteration) -> None:
        """Log an iteration that has ended."""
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
        """Fill in a result's iteration count, time, traffic, trace and events."""
        history = self.collect(peers, now)
        result.iterations, result.seconds = history.iteration, history.seconds
        result.links = {name: history.links.get(name, LinkCounts()) for name in roster}
        result.traffic, result.dropped_messages = history.traffic, history.dropped_messages
        result.trace, result.events = history.trace, history.events
