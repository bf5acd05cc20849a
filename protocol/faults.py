"""The faults file, which says what goes wrong, on which links, and when. Times are in seconds."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Annotated, Any, Literal

from msgspec import Meta

from ..casefile.errors import CaseError, did_you_mean
from ..casefile.party import COORDINATOR
from ..casefile.settings import NonNegative
from ..casefile.validation import Record, convert

Probability = Annotated[float, Meta(ge=0, le=1)]
Direction = Literal["both", "to_agent", "to_coordinator"]


class LinkRule(Record, frozen=True, kw_only=True):
    """A `[[link]]` table: random loss, duplication and delay. A later rule overrides the keys that it sets."""

    agents: list[str] | None = None
    direction: Direction = "both"
    loss: Probability | None = None
    burst_loss: Annotated[float, Meta(ge=0, le=0.5)] | None = None
    burst_length: Annotated[float, Meta(ge=1)] | None = None
    duplicate: Probability | None = None
    delay_ms: NonNegative | None = None
    jitter_ms: NonNegative | None = None
    rate_kbit_s: Annotated[float, Meta(ge=0.01)] | None = None


class TimedFault(Record, frozen=True, kw_only=True):
    """A fault that begins either `at` a time since the coordinator started, or after an iteration."""

    at: NonNegative | None = None
    after_iteration: Annotated[int, Meta(ge=1)] | None = None


class Disconnection(TimedFault, frozen=True, kw_only=True):
    """A fault that drops every message of some LCs for `duration`, or for ever if that is None."""

    duration: NonNegative | None = None
    direction: Direction = "both"


class Outage(Disconnection, frozen=True, kw_only=True):
    """An `[[outage]]` table, which disconnects one LC."""

    agent: str

    @property
    def agents(self) -> list[str]:
        """The one LC as a list, as in a Partition."""
        return [self.agent]


class Partition(Disconnection, frozen=True, kw_only=True):
    """A `[[partition]]` table, which disconnects several LCs at once."""

    agents: list[str]


class Kill(TimedFault, frozen=True, kw_only=True):
    """A `[[kill]]` table, which kills the process of an LC or the coordinator, and may restart it."""

    process: str
    restart_after: NonNegative | None = None


class FaultPlan(Record, frozen=True, kw_only=True):
    """The contents of a faults file."""

    seed: int = 0
    link: list[LinkRule] = []
    outage: list[Outage] = []
    partition: list[Partition] = []
    kill: list[Kill] = []

    @property
    def touches_links(self) -> bool:
        """Whether any fault affects messages, as opposed to processes."""
        return bool(self.link or self.outage or self.partition)


def parse_faults(data: Mapping[str, Any], file: object, roster: Sequence[str]) -> FaultPlan:
    """Return the fault plan in `data`, checked against the roster. Errors name `file`."""
    plan = convert(data, FaultPlan, file)
    for table in ("link", "outage", "partition", "kill"):
        for number, fault in enumerate(getattr(plan, table), start=1):
            location = f"{table}[{number}]"
            if isinstance(fault, Kill):
                names, known = [fault.process], [*roster, COORDINATOR]
            else:
                names, known = fault.agents or [], roster
            for name in names:
                if name not in known:
                    raise CaseError.at(file, location, f"there is no LC {name!r}; {did_you_mean(name, known)}")
            if table != "link" and (fault.at is None) == (fault.after_iteration is None):
                raise CaseError.at(file, location, "give either at or after_iteration")
            if isinstance(fault, Kill) and fault.process == COORDINATOR and fault.restart_after is None:
                raise CaseError.at(file, location, "give restart_after: with no coordinator there can be no result")
    return plan


class FaultTimeline:
    """The start times of a plan's timed faults during a run. `origin` is when the coordinator first started."""

    def __init__(self, plan: FaultPlan, origin: float) -> None:
        self.plan = plan
        self._faults: list[Outage | Partition | Kill] = [*plan.outage, *plan.partition, *plan.kill]
        self._start_times = [inf if fault.at is None else origin + fault.at for fault in self._faults]
        self._kills_done: set[int] = set()
        self.trigger_iterations = {fault.after_iteration for fault in self._faults} - {None}

    def iteration_ended(self, iteration: int, now: float) -> None:
        """Start the faults that wait for this iteration."""
        for index, fault in enumerate(self._faults):
            if fault.after_iteration == iteration:
                self._start_times[index] = min(self._start_times[index], now)

    def is_cut(self, names: frozenset[str], direction: Direction, now: float) -> bool:
        """Return whether an outage or a partition now blocks the link to any of the LCs `names`."""
        return any(
            not isinstance(fault, Kill)
            and start <= now < start + (inf if fault.duration is None else fault.duration)
            and fault.direction in ("both", direction)
            and not names.isdisjoint(fault.agents)
            for fault, start in zip(self._faults, self._start_times, strict=True)
        )

    def _pending_kills(self) -> list[tuple[int, Kill]]:
        pairs = enumerate(self._faults)
        return [(index, fault) for index, fault in pairs if isinstance(fault, Kill) and index not in self._kills_done]

    @property
    def next_kill_at(self) -> float:
        """The time of the next kill, or infinity if none has a time yet."""
        return min((self._start_times[index] for index, _ in self._pending_kills()), default=inf)

    def take_due_kills(self, now: float) -> list[Kill]:
        """Return the kills that are due, and mark them as done."""
        due = {index: kill for index, kill in self._pending_kills() if self._start_times[index] <= now}
        self._kills_done.update(due)
        return list(due.values())
