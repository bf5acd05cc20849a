"""The public `solve`: one distributed run by ADMM, in this process or with a process for each LC."""

from contextlib import nullcontext
from pathlib import Path

from ..casefile.defaults import DEFAULT_SOLVER, Schedule, Solver
from ..casefile.files import lock_folder, make_folder
from ..casefile.results.result import SCHEDULES_FOLDER, AgentSchedule, Observer, Result
from ..runtime.case import Case, as_case
from ..runtime.launcher import launch
from ..runtime.options import Faults, check_options, plan_faults, with_schedule


def solve(
    case: Case | str | Path,
    *,
    inline: bool = False,
    workers: int | None = None,
    solver: Solver = DEFAULT_SOLVER,
    schedule: Schedule | None = None,
    masked: bool = False,
    loss: float | None = None,
    duplicate: float | None = None,
    delay_ms: float | None = None,
    faults: Faults = None,
    seed: int | None = None,
    keys: str | Path | None = None,
    out: str | Path | None = None,
    observer: Observer | None = None,
    verify: bool = False,
) -> Result:
    """Plan a Case, a folder or a shipped case by ADMM, with the options of `microdispatch run`.

    `observer` is called with each Iteration and Notice. With `verify`, the result is compared with the central solve
    and each plan with its LC's limits. The findings are in `Result.verification`, and any fault is also a warning.
    """
    check_options(solver, workers, inline, keys)
    case = with_schedule(as_case(case), schedule, masked)
    plan = plan_faults(case.names, faults, loss, duplicate, delay_ms, seed)
    observer = observer or (lambda event: None)
    folder = None if out is None else Path(out)
    if folder:
        make_folder(folder)
        make_folder(folder / SCHEDULES_FOLDER)

    schedules: dict[str, AgentSchedule] = {}

    def save(schedule: AgentSchedule) -> None:
        schedules[schedule.name] = schedule
        if folder:
            schedule.save(folder / SCHEDULES_FOLDER)

    with case.own_words(), lock_folder(folder) if folder else nullcontext():
        if inline:
            from ..runtime.simulation import Simulation

            result = Simulation(case, plan, workers=workers, solver=solver, observer=observer, on_schedule=save).run()
            result.take_schedules(schedules, observer)
        else:
            key_folder = None if keys is None else Path(keys)
            result = launch(case, plan, workers=workers, solver=solver, keys=key_folder, out=folder, observer=observer)
        if folder:
            result.save(folder)
        if verify:
            from .verification import verify_result

            # The plan has been saved already, in case the central solve fails.
            verify_result(case, result)
            if folder:
                result.save(folder)
    return result
