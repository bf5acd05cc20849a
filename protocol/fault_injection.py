"""Fault injection. Every link ends at the coordinator, so one wrapper there serves real and simulated networks."""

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
class _Channel:
    """One direction of one link. Bursts follow Gilbert's two-state model, in which the bad state loses all."""

    loss: float = 0.0
    burst_loss: float = 0.0
    burst_length: float = 5.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    rate_kbit_s: float = inf
    in_burst: bool = False
    drained_at: float = -inf

    @classmethod
    def under(cls, plan: FaultPlan, names: frozenset[str], direction: Direction) -> "_Channel":
        channel = cls()
        for rule in plan.link:
            if rule.direction in ("both", direction) and (rule.agents is None or not names.isdisjoint(rule.agents)):
                for field in fields(cls):
                    if (value := getattr(rule, field.name, None)) is not None:
                        setattr(channel, field.name, value)
        return channel

    def delays(self, size: int, now: float, chance: random.Random) -> list[float]:
        """The delay of each copy of a message that gets through. One that is lost has still taken up the link."""
        self.drained_at = max(self.drained_at, now) + 8 * size / (1000 * self.rate_kbit_s)
        if self.burst_loss:
            leave = 1 / self.burst_length
            if chance.random() < (leave if self.in_burst else leave * self.burst_loss / (1 - self.burst_loss)):
                self.in_burst = not self.in_burst
        if self.in_burst or chance.random() < self.loss:
            return []
        copies = 2 if chance.random() < self.duplicate else 1
        return [
            self.drained_at - now + (self.delay_ms + self.jitter_ms * chance.random()) / 1000 for _ in range(copies)
        ]


class FaultInjector:
    def __init__(self, hub: Hub, timeline: FaultTimeline, on_loss: Callable[[frozenset[str], float], None]) -> None:
        self.outbox: list[tuple[bytes, bytes]] = []
        self._hub, self._timeline, self._on_loss = hub, timeline, on_loss
        self._chance = random.Random(timeline.plan.seed)
        self._names: dict[bytes, frozenset[str]] = {}
        self._channels: dict[tuple[frozenset[str], Direction], _Channel] = {}
        self._in_flight: list[tuple[float, int, Direction, bytes, bytes, str | None]] = []
        self._order = itertools.count()

    @property
    def wake_at(self) -> float:
        return min(self._hub.wake_at, self._in_flight[0][0]) if self._in_flight else self._hub.wake_at

    @property
    def finished(self) -> bool:
        return self._hub.finished

    def receive(self, address: bytes, data: bytes, now: float, key_name: str | None = None) -> None:
        if address not in self._names:
            with suppress(MalformedMessage, VersionMismatch):
                if isinstance(message := decode_for_coordinator(data), Hello):
                    self._names[address] = frozenset(message.names)
        self._launch("to_coordinator", address, data, key_name, now)
        self.tick(now)

    def tick(self, now: float) -> None:
        hub = self._hub
        while True:
            for address, data in hub.outbox:
                self._launch("to_agent", address, data, None, now)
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

    def _launch(self, direction: Direction, address: bytes, data: bytes, key_name: str | None, now: float) -> None:
        names = self._names.get(address, frozenset())
        if (names, direction) not in self._channels:
            self._channels[names, direction] = _Channel.under(self._timeline.plan, names, direction)
        cut = self._timeline.is_cut(names, direction, now)
        delays = [] if cut else self._channels[names, direction].delays(len(data), now, self._chance)
        if not delays:
            self._on_loss(names, now)
        for delay in delays:
            heapq.heappush(self._in_flight, (now + delay, next(self._order), direction, address, data, key_name))


def with_faults(hub: Hub, timeline: FaultTimeline | None, on_loss: Callable[[frozenset[str], float], None]) -> Hub:
    return FaultInjector(hub, timeline, on_loss) if timeline and timeline.plan.touches_links else hub
