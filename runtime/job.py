"""The job that the launcher gives the supervisor, and the reports that come back.

A job holds only paths, so that no process sees the content of a file that is not its own.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import Struct, field

from ..casefile.defaults import Solver
from ..casefile.errors import CaseError
from ..casefile.horizon import Horizon
from ..casefile.results.result import AgentSchedule, Iteration, Notice
from ..casefile.settings import Units
from ..live.clock import Clock
from ..protocol.faults import FaultPlan

if TYPE_CHECKING:
    # The methods import it late, so that the launcher starts its processes before SQLite is loaded.
    from ..live.state_store import StateStore


class EndpointError(CaseError):
    """An LC's own `http` or `token_file` cannot be used. Under `operate`, the other parties go on without it."""


class FileReference(Struct, frozen=True):
    """A party's file. For a case built or changed in code, `stand_in` is a JSON file to read in place of `path`."""

    path: str
    stand_in: str | None


class ReplaySpan(Struct, frozen=True, tag=True):
    """A replay of the windows from `first` up to `stop`, counted from `origin`. `folder` holds the state stores."""

    origin: Horizon
    first: int
    stop: int
    folder: str
    cold: bool
    verify: bool = False

    @property
    def steps(self) -> range:
        """The slots that the replay executes."""
        return range(self.first, self.stop)

    def open_store(self, party: str) -> "StateStore":
        """Open a party's state store."""
        from ..live.state_store import StateStore, state_path

        return StateStore(state_path(Path(self.folder), party))


class LiveService(Struct, frozen=True, tag=True):
    """The settings of `operate`. `folder` holds the state stores. `token_file` is for parties whose files name none.

    `http` is for a party that runs alone. It overrides that party's file, and so does a `token_file` beside it.
    """

    folder: str
    clock: Clock = field(default_factory=Clock)
    token_file: str | None = None
    http: str | None = None

    def open_store(self, party: str) -> "StateStore":
        """Open a party's state store."""
        from ..live.state_store import open_live_store

        return open_live_store(Path(self.folder), party, simulated=self.clock.is_simulated)


class Job(Struct, frozen=True):
    """A run on real processes. `processes` has the files of each agent process, and one plan has no `span`."""

    grid: FileReference
    processes: list[list[FileReference]]
    out: str
    schedules: str | None
    keys: str | None
    solver: Solver
    faults: FaultPlan
    turn_timeout: float
    span: ReplaySpan | LiveService | None
    mask_keys: str | None
    units: Units


class Failure(Struct, frozen=True, tag=True):
    """A report that a party has ended with an error."""

    text: str
    is_bad_input: bool


class Listening(Struct, frozen=True, tag=True):
    """A report of the address at which the coordinator listens."""

    endpoint: str


class IterationReport(Struct, frozen=True, tag=True):
    """A report that an iteration has ended."""

    news: Iteration


class NoticeReport(Struct, frozen=True, tag=True):
    """A report with a notice for the user."""

    news: Notice


class ScheduleReport(Struct, frozen=True, tag=True):
    """A report with an LC's final schedule."""

    schedule: AgentSchedule


class StepReport(Struct, frozen=True, tag=True):
    """A report that a replay has finished a slot."""

    step: int


class Done(Struct, frozen=True, tag=True):
    """A report that the coordinator has written its result."""


Report = Failure | Listening | IterationReport | NoticeReport | ScheduleReport | StepReport | Done
