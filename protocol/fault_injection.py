"""Fault injection: lost, duplicated and delayed messages.

Every link ends at the coordinator, so one wrapper around the coordinator serves both real and simulated networks.
"""

import heapq
import itertools
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from math import inf

from .codec import MalformedMessage, VersionMismatch, decode_for_coordinator
from .faults import Direction, FaultPlan, FaultTimeline
from .hub import Hub
from .messages import Hello


@dataclass
class _LinkModel:
    """One direction of one link. Bursts follow Gilbert's two-state model, in which the bad state loses all."""

    loss: float = 0.0
    burst_loss: float = 0.0
    burst_length: float = 5.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    rate_kbit_s: float = inf
    in_burst: bool = False
    busy_until: float = -inf

    @classmethod
    def from_rules(cls, plan: FaultPlan, names: frozenset[str], direction: Direction) -> "_LinkModel":
        """Return the model that the plan's rules give for one direction of the link to the LCs `names`."""
        link = cls()
        for rule in plan.link:
            if rule.direction in ("both", direction) and (rule.agents is None or not names.isdisjoint(rule.agents)):
                for field in fields(cls):
                    if (value := getattr(rule, field.name, None)) is not None:
                        setattr(link, field.name, value)
        return link

    def delays(self, size: int, now: float, rng: random.Random) -> list[float]:
        """Return the delay in seconds of each copy of a message that arrives. A lost message still uses bandwidth."""
        self.busy_until = max(self.busy_until, now) + 8 * size / (1000 * self.rate_kbit_s)
        if self.burst_loss:
            leave_burst = 1 / self.burst_length
            enter_burst = leave_burst * self.burst_loss / (1 - self.burst_loss)
            if rng.random() < (leave_burst if self.in_burst else enter_burst):
                self.in_burst = not self.in_burst
        if self.in_burst or rng.random() < self.loss:
            return []
        copies = 2 if rng.random() < self.duplicate else 1
        return [self.busy_until - now + (self.delay_ms + self.jitter_ms * rng.random()) / 1000 for _ in range(copies)]


class FaultInjector:
    """A Hub that wraps another, and applies a fault plan to the messages in both directions.

    `on_loss` is called with the LCs' names and the time whenever a message is dropped.
    """

    def __init__(self, hub: Hub, timeline: FaultTimeline, on_loss: Callable[[frozenset[str], float], None]) -> None:
        self.outbox: list[tuple[bytes, bytes]] = []
        self._hub, self._timeline, self._on_loss = hub, timeline, on_loss
        self._rng = random.Random(timeline.plan.seed)
        self._names: dict[bytes, frozenset[str]] = {}
        self._links: dict[tuple[frozenset[str], Direction], _LinkModel] = {}
        self._in_flight: list[tuple[float, int, Direction, bytes, bytes, str | None]] = []
        self._sequence = itertools.count()

    @property
    def wake_at(self) -> float:
        """The time at which the wrapped hub or the next delayed message is due."""
        return min(self._hub.wake_at, self._in_flight[0][0]) if self._in_flight else self._hub.wake_at

    @property
    def finished(self) -> bool:
        """Whether the wrapped hub has finished."""
        return self._hub.finished

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        """Put a message from an LC on its link. The first Hello from an address tells which LCs are behind it."""
        if address not in self._names:
            with suppress(MalformedMessage, VersionMismatch):
                if isinstance(message := decode_for_coordinator(data), Hello):
                    self._names[address] = frozenset(message.names)
        self._transmit("to_coordinator", address, data, key_name, now)
        self.tick(now)

    def tick(self, now: float) -> None:
        """Deliver the messages that are due, and tick the wrapped hub, until nothing more is due."""
        hub = self._hub
        while True:
            for address, data in hub.outbox:
                self._transmit("to_agent", address, data, None, now)
            hub.outbox.clear()
            # A finished hub is about to close, so what is still on its way leaves now.
            if self._in_flight and (self._in_flight[0][0] <= now or hub.finished):
                _, _, direction, address, data, key_name = heapq.heappop(self._in_flight)
                if direction == "to_agent":
                    self.outbox.append((address, data))
                elif not hub.finished:
                    hub.receive(address, data, now, key_name)
            elif hub.wake_at <= now:
                hub.tick(now)
            else:
                return

    def _transmit(self, direction: Direction, address: bytes, data: bytes, key_name: str | None, now: float) -> None:
        """Drop a message, or queue each of its copies for its time of arrival."""
        names = self._names.get(address, frozenset())
        if (names, direction) not in self._links:
            self._links[names, direction] = _LinkModel.from_rules(self._timeline.plan, names, direction)
        cut = self._timeline.is_cut(names, direction, now)
        delays = [] if cut else self._links[names, direction].delays(len(data), now, self._rng)
        if not delays:
            self._on_loss(names, now)
        for delay in delays:
            heapq.heappush(self._in_flight, (now + delay, next(self._sequence), direction, address, data, key_name))


def with_faults(hub: Hub, timeline: FaultTimeline | None, on_loss: Callable[[frozenset[str], float], None]) -> Hub:
    """Return `hub` wrapped in a FaultInjector, or `hub` itself if no fault affects a link."""
    return FaultInjector(hub, timeline, on_loss) if timeline and timeline.plan.touches_links else hub
