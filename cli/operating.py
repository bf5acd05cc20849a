"""The command that operates a whole case on this machine."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import CaseError
from . import options

if TYPE_CHECKING:
    from ..live.clock import Clock
    from ..runtime.case import Case

# The processes take about this long to start, and a simulation should not miss its first slots.
_START_UP_SECONDS = 3.0


@click.command()
@click.argument("case")
@options.state("Where each party keeps its state and history.  [required, except with --simulate]")
@click.option(
    "--simulate",
    type=click.FloatRange(min=0, max=1e7, min_open=True),
    metavar="SPEED",
    help="Let the case's series play the plant, on a clock that is SPEED times as fast.",
)
@click.option(
    "--mishaps",
    is_flag=True,
    help="With --simulate, run a plant whose load moves and whose devices and sensors fail. --seed selects the run.",
)
@options.start
@options.token
@options.workers
@options.solver
@options.schedule
@options.masked
@options.keys
@options.faults
def operate(
    case: str,
    state: Path | None,
    simulate: float | None,
    mishaps: bool,
    start: str | None,
    token_file: Path | None,
    schedule: Any,
    masked: bool,
    workers: int | None,
    solver: Any,
    keys: Path | None,
    **faults: Any,
) -> None:
    """Plan again at every slot, and serve setpoints, until stopped."""
    from contextlib import ExitStack
    from tempfile import TemporaryDirectory

    from ..casefile.files import lock_folder
    from ..casefile.results.result import Notice
    from ..runtime.case import open_case
    from ..runtime.job import LiveService
    from ..runtime.launcher import launch
    from ..runtime.options import plan_faults, with_schedule
    from .progress import print_notices

    if state is None and not simulate:
        raise CaseError("--state: give a folder, in which each party keeps its state")
    if start and not simulate:
        raise CaseError("--start: is for --simulate; a real microgrid starts now")
    if mishaps and not simulate:
        raise CaseError("--mishaps: is for --simulate; a real microgrid has its own")
    opened = with_schedule(open_case(case, require_files=False), schedule, masked)
    plan = plan_faults(opened.names, **faults)
    options.exit_on_sigterm()
    options.ignore_sighup()
    with ExitStack() as stack:
        folder = state or Path(stack.enter_context(TemporaryDirectory(prefix="microdispatch-")))
        stack.enter_context(lock_folder(folder))
        token = str(token_file.absolute()) if token_file else None
        service = LiveService(str(folder.absolute()), _make_clock(opened, folder, simulate, start), token)
        observer = print_notices
        if mishaps:
            from ..runtime.plant.links import running_plant

            observer = stack.enter_context(running_plant(opened, service.clock, plan.seed, token_file, observer))
        print_notices(Notice("operating; stop with Ctrl-C. Each party's live page:"))
        launch(opened, plan, workers=workers, solver=solver, keys=keys, out=None, observer=observer, span=service)


def _make_clock(case: "Case", folder: Path, speed: float | None, start: str | None) -> "Clock":
    """Return the wall clock, or that of a simulation, which goes on from its last slot."""
    from contextlib import closing

    from ..casefile.grid import GridFile, local_time
    from ..casefile.party import COORDINATOR
    from ..live.clock import Clock
    from ..live.state_store import GridEntry, open_live_store

    with closing(open_live_store(folder, COORDINATOR, simulated=bool(speed))) as state_store:
        if not speed:
            return Clock()
        horizon = GridFile(case.grid_file.read(), case.grid_file.path).horizon
        first_time = start or horizon.start
        clock_start = local_time(first_time, horizon.timezone, "--start").timestamp() if first_time else time.time()
        # The key of an entry is the start of its slot, in milliseconds.
        for key, _ in state_store.entries(range(2**62), GridEntry):
            clock_start = key / 1000 + 60 * horizon.slot_minutes
    return Clock(speed, time.time() + _START_UP_SECONDS, clock_start)
