"""The tasks that a study sends to its workers, and the answers that come back."""

import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import msgspec
from msgspec import Struct

from ...casefile.errors import CaseError, RunError
from ...casefile.results.replay import Replay
from ...casefile.results.result import Result
from ...runtime.case import Case
from .. import replay, solve, solve_central
from ..comparison import cost_gap
from .inputs import with_copied_files
from .planning import RunOptions
from .study_file import ReplayChoice

ERROR = "error"
_MAX_WARNINGS = 3


class RunMetrics(Struct, frozen=True, kw_only=True):
    """The measured columns of a run's row. docs/how-to/experiments.md gives their meanings."""

    status: str
    iterations: int | None = None
    virtual_seconds: float | None = None
    wall_seconds: float | None = None
    messages: int | None = None
    bytes: int | None = None
    retries: int | None = None
    net_cost: float | None = None
    central_cost: float | None = None
    gap: float | None = None
    max_imbalance: float | None = None
    lost_agents: str = ""
    message: str = ""
    unserved_energy: float | None = None
    slots: int | None = None
    slots_not_optimal: int | None = None
    proven_gap: float | None = None


@dataclass(frozen=True)
class CentralTask:
    """The central solve of one case, as the reference for its runs."""

    key: str
    case: Case

    def perform(self) -> Result:
        """Return the central result, without its schedule."""
        # Only the costs are compared, and this result travels with every run.
        return msgspec.structs.replace(solve_central(self.case), power={}, reserve={}, on={})


@dataclass(frozen=True)
class RunTask:
    """One run of one combination with one seed. It is a replay if `span` is given, and otherwise a solve."""

    key: str
    case: Case
    options: RunOptions
    faults: dict[str, Any]
    seed: int
    central: Result | None
    span: ReplayChoice | None = None

    def perform(self) -> RunMetrics:
        """Do the run, and return its measurements."""
        started = time.perf_counter()
        virtual = self.options.clock == "virtual"
        arguments = {key: getattr(self.options, key) for key in ("workers", "solver", "loss", "duplicate", "delay_ms")}
        arguments |= {"inline": virtual, "faults": self.faults, "seed": self.seed}
        if span := self.span:
            return _replay_metrics(replay(self.case, start=span.start, until=span.until, cold=span.cold, **arguments))
        result = solve(self.case, **arguments)
        return RunMetrics(
            status=result.status,
            iterations=result.iterations,
            virtual_seconds=round(result.seconds, 6) if virtual else None,
            wall_seconds=round(time.perf_counter() - started, 6),
            messages=result.traffic.messages,
            bytes=result.traffic.bytes,
            retries=result.traffic.retries,
            net_cost=result.net_cost,
            central_cost=self.central.net_cost if self.central else None,
            gap=cost_gap(result, self.central) if self.central else None,
            max_imbalance=max(map(abs, result.imbalance)),
            lost_agents="/".join(result.lost_agents),
            message=result.message,
            unserved_energy=sum(result.unserved) * result.horizon.slot_hours,
            proven_gap=result.gap,
        )


def _replay_metrics(replayed: Replay) -> RunMetrics:
    """Return a replay's measurements. Its status is that of its commonest kind of slot that was not optimal."""
    not_optimal = {status: count for status, count in replayed.statuses.items() if status != "optimal"}
    return RunMetrics(
        # A feasible slot is no failure, and must not hide one.
        status=max(not_optimal, key=lambda status: (status != "feasible", not_optimal[status]), default="optimal"),
        iterations=replayed.iterations,
        wall_seconds=round(replayed.seconds, 6),
        net_cost=replayed.net_cost,
        message="; ".join(replayed.warnings[:_MAX_WARNINGS]),
        unserved_energy=sum(replayed.unserved) * replayed.horizon.slot_hours,
        slots=replayed.horizon.slots,
        slots_not_optimal=sum(not_optimal.values()),
    )


Task = CentralTask | RunTask
Answer = tuple[str, Result | RunMetrics]


class Runner(Protocol):
    """A place to run tasks: this machine or a cluster."""

    def answers(self, tasks: Iterable[Task]) -> Iterator[Answer]:
        """Yield each task's key and answer as it finishes."""
        ...

    def close(self) -> None:
        """Release the workers."""


def perform(task: Task) -> Answer:
    """Return the task's key and answer. An exception becomes an answer too, so that the study's other runs go on."""
    try:
        return task.key, task.perform()
    except Exception as error:
        text = str(error) if isinstance(error, CaseError | RunError) else f"{type(error).__name__}: {error}"
        return task.key, RunMetrics(status=ERROR, message=text)


def perform_on_copies(task: Task, copies: Mapping[str, bytes]) -> Answer:
    """Perform a task on a worker that has none of the case's files, given their contents by path."""
    with tempfile.TemporaryDirectory(prefix="microdispatch-") as folder:
        case = with_copied_files(task.case, {Path(path): data for path, data in copies.items()}, Path(folder))
        return perform(replace(task, case=case))
