"""Where a party that operates meets its HTTP face. They run in different threads, and share nothing else."""

from collections import deque
from concurrent.futures import Future
from typing import NamedTuple

from msgspec import Struct

from ..casefile.settings import Units
from .clock import Clock

MOST_WAITING = 200


class SlotSeries(Struct, frozen=True):
    """`starts` are seconds of UTC. Each of `values` has an entry for each of them."""

    starts: list[float] = []
    values: dict[str, list[float | None]] = {}


class PartyView(Struct, frozen=True, kw_only=True):
    """All that a party shows. It is replaced whole, and never changed."""

    name: str
    kind: str
    """An LC's kind, or "coordinator"."""
    units: Units = Units()
    timezone: str = "UTC"
    slot_seconds: float = 60.0
    plan: SlotSeries = SlotSeries()
    """From the present slot on. An LC's has `power`, `price` and its details; the coordinator's, prices and totals."""
    statuses: list[str] = []
    """For each slot of `plan`: the status of the plan that was made in it, or else "last_plan" or "fallback"."""
    fallback_power: float = 0.0
    """For a time that `plan` does not cover."""
    planned_at: float | None = None
    fresh_until: float = 0.0
    past: SlotSeries = SlotSeries()
    warnings: list[str] = []
    present: dict[str, bool] = {}
    """For the coordinator, each LC; for an LC, the coordinator."""
    gauges: dict[str, str] = {}
    """The keys of a measurement, with their meanings."""
    series_keys: list[str] = []

    def setpoint(self, now: float) -> tuple[float, float, str]:
        """The power, until when it holds, and its status."""
        starts = self.plan.starts
        slot = int((now - starts[0]) // self.slot_seconds) if starts else -1
        if not 0 <= slot < len(starts):
            return self.fallback_power, now + min(self.slot_seconds, 60), "fallback"
        # Rounding must not give an expiry that has passed.
        until = max(starts[slot] + self.slot_seconds, now + 1e-3)
        return self.plan.values["power"][slot] or 0.0, until, self.statuses[slot]

    def is_on(self, now: float) -> bool | None:
        """None where the plan does not say."""
        starts, on = self.plan.starts, self.plan.values.get("on", [])
        slot = int((now - starts[0]) // self.slot_seconds) if starts else -1
        return bool(on[slot]) if 0 <= slot < len(on) and on[slot] is not None else None


class Measurement(NamedTuple):
    """With no `time`, it is of the moment at which it is taken in."""

    values: dict[str, float]
    time: float | None = None


class SeriesPush(NamedTuple):
    """`times` rise. Each value holds until the next time, and the last for as long as the one before it."""

    key: str
    times: list[float]
    values: list[float]


class RequestRejected(Exception):
    def __init__(self, field: str, cause: str) -> None:
        super().__init__(f"{field}: {cause}")
        self.field, self.cause = field, cause


class MailboxFull(Exception):
    """Too many requests are waiting."""


PendingReply = Future[list[str]]
"""Warnings, once the request is on disk and shows in the view; or Rejected."""


class Mailbox:
    def __init__(self, clock: Clock, view: PartyView) -> None:
        self.clock, self.view = clock, view
        self._waiting: deque[tuple[Measurement | SeriesPush, PendingReply]] = deque()

    def submit(self, request: Measurement | SeriesPush) -> PendingReply:
        if len(self._waiting) >= MOST_WAITING:
            raise MailboxFull
        self._waiting.append((request, answer := PendingReply()))
        return answer

    def take(self) -> list[tuple[Measurement | SeriesPush, PendingReply]]:
        taken = [self._waiting.popleft() for _ in range(len(self._waiting))]
        return [(request, answer) for request, answer in taken if answer.set_running_or_notify_cancel()]
