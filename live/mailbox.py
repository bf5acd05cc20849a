"""The mailbox between a live party and its HTTP endpoint, which run in different threads and share nothing else.

Requests go in through a queue, and the party's view comes out.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from msgspec import Struct

from ..casefile.settings import Units
from .clock import Clock
from .measurements import Reading
from .series.pushed import PushedSeries

MAX_WAITING = 200


class Measurement(NamedTuple):
    """Measured values by key, with None for no reading. Without a `time`, they count as measured when applied."""

    values: dict[str, float | None]
    time: float | None = None


class SeriesPush(NamedTuple):
    """New values of a series, at rising `times`. Each holds until the next, and the last as long as the one before."""

    key: str
    times: list[float]
    values: Sequence[float | None]
    """None pushes nothing for its interval, so that an earlier push or the file holds there."""


class SeriesDrop(NamedTuple):
    """A request to forget all that was pushed of a series, so that its file counts again."""

    key: str


class Override(NamedTuple):
    """The owner's order to hold a power until a time of day. `Override(None, None)` lifts it."""

    power: float | None
    until: float | None


PartyRequest = Measurement | SeriesPush | SeriesDrop | Override


class SlotSeries(Struct, frozen=True):
    """Named series over the slots that begin at `starts`, which are seconds of UTC."""

    starts: list[float] = []
    values: dict[str, list[float | None]] = {}


class PartyView(Struct, frozen=True, kw_only=True):
    """All that a party publishes. A view is replaced whole and never changed, so other threads need no lock."""

    name: str
    kind: str
    """An LC's kind, or "coordinator"."""
    units: Units = Units()
    timezone: str = "UTC"
    slot_seconds: float = 60.0
    plan: SlotSeries = SlotSeries()
    """The plan from the present slot on: an LC's `power`, `price` and details, or the grid's prices and totals."""
    statuses: list[str] = []
    """For each slot of `plan`: the status of the plan that was made in it, or else "last_plan" or "fallback"."""
    fallback_power: float = 0.0
    """The setpoint for a time that `plan` does not cover."""
    planned_at: float | None = None
    fresh_until: float = 0.0
    """The time after which a new plan is overdue."""
    past: SlotSeries = SlotSeries()
    """The latest finished slots. An LC's has `power` as it was, and `planned_power`."""
    warnings: list[str] = []
    present: dict[str, bool] = {}
    """Whether each peer is connected. The coordinator's peers are the LCs, and an LC's is the coordinator."""
    gauges: dict[str, str] = {}
    """The description of each measurement point, by its key."""
    series_keys: list[str] = []
    commands: dict[str, list[str | float | None]] = {}
    """For each slot of `plan`, the `mode` and the `limit`. In a site, the keys are "NAME/mode" and "NAME/limit"."""
    override: Override | None = None
    measurements: dict[str, Reading] = {}
    """The latest valid reading of each measurement point, in the unit in which it was sent."""
    pushed: dict[str, PushedSeries] = {}
    problems: list[str] = []
    """What keeps the party from being healthy, such as a full disk or a device that does not follow."""
    reason: str = ""
    """One sentence on why the device is doing what it does."""
    stored: dict[str, tuple[float, float]] = {}
    """The present energy and the capacity of each storage, by "energy" or "NAME/energy"."""
    max_data_age: float = 0.0
    """The age in seconds beyond which a measurement is stale."""

    def setpoint(self, now: float) -> tuple[float, float, str]:
        """Return the power for a time of day, the time until which it holds, and its status."""
        starts = self.plan.starts
        slot = self._slot_at(now)
        if not 0 <= slot < len(starts):
            return self.fallback_power, now + min(self.slot_seconds, 60), "fallback"
        # Rounding must not give an expiry that has passed.
        until = max(starts[slot] + self.slot_seconds, now + 1e-3)
        return self.plan.values["power"][slot] or 0.0, until, self.statuses[slot]

    def is_on(self, now: float) -> bool | None:
        """Return whether the device is to be on at a time of day, or None if the plan does not say."""
        on = self.plan.values.get("on", [])
        slot = self._slot_at(now)
        return bool(on[slot]) if 0 <= slot < len(on) and on[slot] is not None else None

    def _slot_at(self, now: float) -> int:
        return int((now - self.plan.starts[0]) // self.slot_seconds) if self.plan.starts else -1


class RequestRejected(Exception):
    """A request cannot be applied, because of one of its fields."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(f"{field}: {cause}")
        self.field, self.cause = field, cause


class MailboxFull(Exception):
    """Too many requests are waiting."""


PendingReply = Future[list[str]]
"""A request's warnings, set once the request is on disk and shows in the view. It may raise RequestRejected."""
PendingRequest = tuple[PartyRequest, PendingReply]


class Mailbox:
    """A party's queue of requests, its latest view and its clock."""

    def __init__(self, clock: Clock, view: PartyView) -> None:
        self.clock = clock
        self.view = view
        self.waiting: deque[PendingRequest] = deque()

    def submit(self, request: PartyRequest) -> PendingReply:
        """Queue a request from any thread, and return its future reply. Raise MailboxFull if too many wait."""
        if len(self.waiting) >= MAX_WAITING:
            raise MailboxFull
        reply = PendingReply()
        self.waiting.append((request, reply))
        return reply

    def take(self) -> list[PendingRequest]:
        """Empty the queue, and return the requests that their senders have not cancelled."""
        taken = [self.waiting.popleft() for _ in range(len(self.waiting))]
        return [(request, reply) for request, reply in taken if reply.set_running_or_notify_cancel()]
