"""A faults file: what goes wrong, on which links, and when."""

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
    """Where rules overlap, a later one overrides the keys that it sets."""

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
    at: NonNegative | None = None
    after_iteration: Annotated[int, Meta(ge=1)] | None = None


class Cut(TimedFault, frozen=True, kw_only=True):
    duration: NonNegative | None = None
    direction: Direction = "both"


class Outage(Cut, frozen=True, kw_only=True):
    agent: str

    @property
    def agents(self) -> list[str]:
        return [self.agent]


class Partition(Cut, frozen=True, kw_only=True):
    agents: list[str]


class Kill(TimedFault, frozen=True, kw_only=True):
    process: str
    restart_after: NonNegative | None = None


class FaultPlan(Record, frozen=True, kw_only=True):
    seed: int = 0
    link: list[LinkRule] = []
    outage: list[Outage] = []
    partition: list[Partition] = []
    kill: list[Kill] = []

    @property
    def touches_links(self) -> bool:
        return bool(self.link or self.outage or self.partition)


def parse_faults(data: Mapping[str, Any], file: object, roster: Sequence[str]) -> FaultPlan:
    plan = convert(data, FaultPlan, file)
    for table in ("link", "outage", "partition", "kill"):
        for number, fault in enumerate(getattr(plan, table), start=1):
            place = f"{table}[{number}]"
            known = [*roster, COORDINATOR] if table == "kill" else roster
            for name in [fault.process] if table == "kill" else fault.agents or []:
                if name not in known:
                    raise CaseError.at(file, place, f"there is no LC {name!r}; {did_you_mean(name, known)}")
            if table != "link" and (fault.at is None) == (fault.after_iteration is None):
                raise CaseError.at(file, place, "give either at or after_iteration")
            if isinstance(fault, Kill) and fault.process == COORDINATOR and fault.restart_after is None:
                raise CaseError.at(file, place, "give restart_after: with no coordinator there can be no result")
    return plan


class FaultTimeline:
    """Which timed faults have begun, and when. `origin` is the time at which the coordinator first started."""

    def __init__(self, plan: FaultPlan, origin: float) -> None:
        self.plan = plan
        self._faults: list[Outage | Partition | Kill] = [*plan.outage, *plan.partition, *plan.kill]
        self._begins = [inf if fault.at is None else origin + fault.at for fault in self._faults]
        self._kills_done: set[int] = set()
        self.trigger_iterations = {fault.after_iteration for fault in self._faults} - {None}

    def iteration_ended(self, iteration: int, now: float) -> None:
        for index, fault in enumerate(self._faults):
            if fault.after_iteration == iteration:
                self._begins[index] = min(self._begins[index], now)

    def is_cut(self, names: frozenset[str], direction: Direction, now: float) -> bool:
        return any(
            not isinstance(fault, Kill)
            and begin <= now < begin + (inf if fault.duration is None else fault.duration)
            and fault.direction in ("both", direction)
            and not names.isdisjoint(fault.agents)
            for fault, begin in zip(self._faults, self._begins, strict=True)
        )

    def _kills_left(self) -> list[tuple[int, Kill]]:
        pairs = enumerate(self._faults)
        return [(index, fault) for index, fault in pairs if isinstance(fault, Kill) and index not in self._kills_done]

    @property
    def next_kill_at(self) -> float:
        return min((self._begins[index] for index, _ in self._kills_left()), default=inf)

    def take_due_kills(self, now: float) -> list[Kill]:
        due = {index: kill for index, kill in self._kills_left() if self._begins[index] <= now}
        self._kills_done.update(due)
        return list(due.values())
