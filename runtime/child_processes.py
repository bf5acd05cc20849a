"""The main functions of the supervisor's child processes: the coordinator, and each agent process."""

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
from ..agents.controller import AgentRefused, CoordinatorUnreachable, LocalController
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
from . import job as reports
from .job import EndpointError, FileReference, Job, LiveService


def _open(reference: FileReference) -> PartyFile:
    content = msgspec.json.decode(Path(reference.stand_in).read_bytes()) if reference.stand_in else None
    return PartyFile(Path(reference.path), content)


def _send(pipe: Connection, report: reports.Report) -> None:
    pipe.send_bytes(msgspec.json.encode(report))


def _send_news(pipe: Connection, news: Iteration | Notice) -> None:
    _send(pipe, reports.IterationReport(news) if isinstance(news, Iteration) else reports.NoticeReport(news))


def run_coordinator(job: Job, endpoint: str, timeline: FaultTimeline, pipe: Connection) -> None:
    """Run a job's coordinator, report its progress through `pipe`, and write its result."""

    def observe(news: Iteration | Notice) -> None:
        _send_news(pipe, news)
        if isinstance(news, Iteration) and news.iteration in timeline.trigger_iterations:
            # Hold still until the kills that are due have been carried out.
            pipe.recv_bytes()

    def on_step(step: int) -> None:
        _send(pipe, reports.StepReport(step))

    file = _open(job.grid)
    listener = Listener(
        address=Address.parse(endpoint, "address"),
        keys=Path(job.keys) if job.keys else None,
        faults=timeline,
        observer=observe,
        on_listening=lambda endpoint: _send(pipe, reports.Listening(endpoint)),
    )
    roster = [Path(reference.path).stem for group in job.processes for reference in group]
    if isinstance(job.span, LiveService):
        from .operating import live_coordinator

        result = listener.serve(roster, partial(live_coordinator, file, job.span))
    elif job.span:
        from .parties import replay_coordinator

        result = listener.serve(roster, partial(replay_coordinator, file, job.span, on_step))
    else:
        # Only a kill leads to a restart, so other runs are spared the checkpoints.
        checkpoint_folder = Path(job.out) if job.faults.kill else None
        result = serve_coordinator(parse_grid(file.read(), file.path), listener, checkpoint_folder)
    write_atomically(Path(job.out) / RESULT_FILE, msgspec.json.encode(result))
    _send(pipe, reports.Done())


def run_agent(job: Job, references: list[FileReference], endpoint: str, pipe: Connection) -> None:
    """Serve some of a job's LCs, and report their schedules through `pipe`."""

    def save_schedule(schedule: AgentSchedule) -> None:
        if job.schedules:
            schedule.save(Path(job.schedules), durable=True)
        _send(pipe, reports.ScheduleReport(schedule))

    is_live = isinstance(job.span, LiveService)
    files = [AgentFile(_open(each), share_cost=True, units=job.units, lenient=is_live) for each in references]
    if isinstance(job.span, LiveService):
        from .operating import live_controller

        make_controller = live_controller(job.span, partial(_send_news, pipe))
    elif job.span:
        from .parties import controller_factory

        make_controller = controller_factory(job.span)
    else:
        make_controller = LocalController
    serve_agents(
        files,
        Address.parse(endpoint, "address"),
        keys=Path(job.keys) if job.keys else None,
        solver=job.solver,
        turn_timeout=job.turn_timeout,
        on_schedule=save_schedule,
        make_controller=make_controller,
        mask_keys=Path(job.mask_keys) if job.mask_keys else None,
    )


def run_child(role: Callable[[Connection], None], pipe: Connection) -> None:
    """Run `role` as a child process that ends with its parent, and report any error through `pipe`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent is not None
    # Even a supervisor that is killed outright leaves no orphan.
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
    try:
        role(pipe)
    except (AgentRefused, CoordinatorUnreachable, EndpointError, TurnTimeout) as error:
        # These are outages, and the coordinator will account for the LC.
        _send_news(pipe, Notice(str(error)))
    except (CaseError, RunError) as error:
        _send(pipe, reports.Failure(str(error), isinstance(error, CaseError)))
