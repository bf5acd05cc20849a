"""What the launcher and the supervisor tell each other. A job holds paths only, never a file's content."""

from msgspec import Struct

from ..casefile.defaults import Solver
from ..casefile.horizon import Horizon
from ..casefile.results.result import AgentSchedule, Iteration, Notice
from ..casefile.settings import Units
from ..live.clock import Clock
from ..protocol.faults import FaultPlan


class FileReference(Struct, frozen=True):
    """`stand_in` is a file of JSON to read in place of `path`, for a case built or changed in code."""

    path: str
    stand_in: str | None


class ReplaySpan(Struct, frozen=True, tag=True):
    """The windows from `first` up to `stop`, counted from `origin`. `folder` holds the parties' ledgers."""

    origin: Horizon
    first: int
    stop: int
    folder: str
    cold: bool
    verify: bool = False

    @property
    def steps(self) -> range:
        return range(self.first, self.stop)


class LiveService(Struct, frozen=True, tag=True):
    """For `operate`. `folder` holds the parties' ledgers. `token_file` is for those whose files name none.

    `http` is for a party that runs alone. It overrides that party's file, and so does a `token_file` beside it.
    """

    folder: str
    clock: Clock = Clock()
    token_file: str | None = None
    http: str | None = None


class Job(Struct, frozen=True):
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
    text: str
    is_bad_input: bool


class Listening(Struct, frozen=True, tag=True):
    endpoint: str


class IterationReport(Struct, frozen=True, tag=True):
    news: Iteration


class NoticeReport(Struct, frozen=True, tag=True):
    news: Notice


class ScheduleReport(Struct, frozen=True, tag=True):
    schedule: AgentSchedule


class StepReport(Struct, frozen=True, tag=True):
    step: int


class Done(Struct, frozen=True, tag=True):
    pass


Report = Failure | Listening | IterationReport | NoticeReport | ScheduleReport | StepReport | Done
