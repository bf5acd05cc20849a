"""What each child of the supervisor does."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec

from ..agents.agent_file import AgentFile
from ..agents.controller import AgentRefused, CoordinatorUnreachable
from ..agents.service import serve_agents
from ..agents.watchdog import TurnTimeout
from ..casefile.errors import CaseError, RunError
from ..casefile.files import write_atomically
from ..casefile.grid import parse_grid
from ..casefile.party import PartyFile
from ..casefile.results.result import RESULT_FILE, AgentSchedule, Iteration, Notice
from ..coordinator.service import Listener, serve_coordinator
from ..protocol.address import Address
from ..protocol.faults import FaultTimeline
from .job import (
    Done,
    Failure,
    FileReference,
    IterationReport,
    Job,
    Listening,
    LiveService,
    NoticeReport,
    Report,
    ScheduleReport,
    StepReport,
)
from .parties import controller_factory, replay_coordinator


def _open(reference: FileReference) -> PartyFile:
    content = msgspec.json.decode(Path(reference.stand_in).read_bytes()) if reference.stand_in else None
    return PartyFile(Path(reference.path), content)


def _tell(pipe: Connection, report: Report) -> None:
    pipe.send_bytes(msgspec.json.encode(report))


def _report_of(news: Iteration | Notice) -> Report:
    return IterationReport(news) if isinstance(news, Iteration) else NoticeReport(news)


def run_coordinator(job: Job, endpoint: str, timeline: FaultTimeline, pipe: Connection) -> None:
    def observe(news: Iteration | Notice) -> None:
        _tell(pipe, _report_of(news))
        if isinstance(news, Iteration) and news.iteration in timeline.trigger_iterations:
            # Hold still until the kills that are due have been carried out.
            pipe.recv_bytes()

    file = _open(job.grid)
    listener = Listener(
        address=Address.parse(endpoint, "address"),
        keys=Path(job.keys) if job.keys else None,
        faults=timeline,
        observer=observe,
        on_listening=lambda endpoint: _tell(pipe, Listening(endpoint)),
    )
    roster = [Path(reference.path).stem for group in job.processes for reference in group]
    if isinstance(job.span, LiveService):
        from .operating import live_coordinator

        result = listener.serve(roster, partial(live_coordinator, file, job.span))
    elif job.span:
        result = listener.serve(
            roster, partial(replay_coordinator, file, job.span, lambda step: _tell(pipe, StepReport(step)))
        )
    else:
        # Only a kill leads to a restart, so other runs are spared the checkpoints.
        result = serve_coordinator(
            parse_grid(file.read(), file.path), listener, Path(job.out) if job.faults.kill else None
        )
    write_atomically(Path(job.out) / RESULT_FILE, msgspec.json.encode(result))
    _tell(pipe, Done())


def run_agent(job: Job, references: list[FileReference], endpoint: str, pipe: Connection) -> None:
    def keep(schedule: AgentSchedule) -> None:
        if job.schedules:
            schedule.save(Path(job.schedules), durable=True)
        _tell(pipe, ScheduleReport(schedule))

    files = [AgentFile(_open(reference), share_cost=True, units=job.units) for reference in references]
    keys = Path(job.keys) if job.keys else None
    if isinstance(job.span, LiveService):
        from .operating import live_controller

        make_controller = live_controller(job.span, lambda news: _tell(pipe, _report_of(news)))
    else:
        make_controller = controller_factory(job.span)
    serve_agents(
        files,
        Address.parse(endpoint, "address"),
        keys=keys,
        solver=job.solver,
        turn_timeout=job.turn_timeout,
        on_schedule=keep,
        make_controller=make_controller,
        mask_keys=Path(job.mask_keys) if job.mask_keys else None,
    )


def run_child(role: Callable[[Connection], None], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent is not None
    # Even a supervisor that is killed outright leaves no orphan.
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
    try:
        role(pipe)
    except (AgentRefused, CoordinatorUnreachable, TurnTimeout) as error:
        # These are outages, and the coordinator will account for the LC.
        _tell(pipe, NoticeReport(Notice(str(error))))
    except (CaseError, RunError) as error:
        _tell(pipe, Failure(str(error), isinstance(error, CaseError)))
