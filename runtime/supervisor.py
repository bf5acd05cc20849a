"""The supervisor: the parent process of a run, which starts, kills and restarts the parties' processes.

It imports the code but reads no case file, so forking from it passes on no private data. It reads a job from its
standard input and writes reports to its standard output. When its input closes, it ends every child.
"""

import gc
import importlib
import multiprocessing
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from ..casefile.errors import CaseError, format_list
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Notice
from ..protocol.faults import FaultTimeline
from ..protocol.open_files import raise_open_file_limit
from . import job as reports
from .job import FileReference, Job, LiveService, Report

# Forking after numpy has loaded is safe only on Linux.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
# The pause before a restart doubles for as long as the process keeps ending soon after its start.
_RESTART_PAUSE, _LONGEST_RESTART_PAUSE = 1.0, 30.0
_SHORT_LIFE = 3.0
_decode_report = msgspec.json.Decoder(Report).decode


@dataclass
class _Child:
    """One child of the supervisor. The record outlasts a kill and a restart of its process."""

    names: list[str]
    references: list[FileReference]
    process: BaseProcess | None = None
    pipe: Any = None
    start_at: float = inf
    started_at: float = 0.0
    restart_pause: float = 0.0


class _Supervisor:
    def __init__(self, job: Job, output: BinaryIO, launcher_gone: Any) -> None:
        self._job, self._output, self._launcher_gone = job, output, launcher_gone
        self._timeline = FaultTimeline(job.faults, time.monotonic())
        self._endpoint = "tcp://127.0.0.1:*"
        self._coordinator = _Child([COORDINATOR], [], start_at=-inf)
        agents = [_Child([Path(file.path).stem for file in group], group) for group in job.processes]
        self._children = [self._coordinator, *agents]
        self._has_iterated = False

    def report(self, report: Report) -> None:
        """Send a report to the launcher, if it is still there."""
        with suppress(OSError):
            self._output.write(msgspec.json.encode(report) + b"\n")

    def run(self) -> Report:
        """Start the children and relay their reports, and return the report that ends the run.

        The coordinator starts first, and the LCs once it has reported its port.
        """
        while True:
            self._apply_due_kills()
            for child in self._children:
                if child.start_at <= time.monotonic():
                    self._start(child)
            running = {child.pipe: child for child in self._children if child.process}
            kill_at = self._timeline.next_kill_at if self._is_listening else inf
            due = min(kill_at, *(child.start_at for child in self._children))
            for pipe in wait([self._launcher_gone, *running], min(max(due - time.monotonic(), 0), 60)):
                if pipe not in running:
                    # A launcher that was killed cannot clear its scratch folder, which may hold private files.
                    self.stop_all()
                    shutil.rmtree(self._job.out, ignore_errors=True)
                    return reports.Done()
                final_report = self._handle_report(running[pipe]) if running[pipe].process else None
                if final_report:
                    return final_report

    @property
    def _is_listening(self) -> bool:
        return not self._endpoint.endswith("*")

    def _start(self, child: _Child) -> None:
        from .child_processes import run_agent, run_child, run_coordinator

        if child is self._coordinator:
            role = partial(run_coordinator, self._job, self._endpoint, self._timeline)
        else:
            role = partial(run_agent, self._job, child.references, self._endpoint)
        child.start_at = inf
        child.started_at = time.monotonic()
        try:
            child.pipe, child_end = _CONTEXT.Pipe()
            with child_end:
                process = _CONTEXT.Process(target=run_child, args=(role, child_end))
                process.start()
        except OSError as error:
            raise CaseError(
                f"cannot start {len(self._children):,} processes ({error.strerror}); try --workers"
            ) from None
        child.process = process

    def _handle_report(self, child: _Child) -> Report | None:
        """Read and handle one report of `child`. Return it if it ends the run."""
        try:
            report = _decode_report(child.pipe.recv_bytes())
        except (EOFError, OSError):
            return self._handle_exit(child)
        if isinstance(report, reports.Done):
            self._collect_schedules()
        if isinstance(report, reports.Failure) and isinstance(self._job.span, LiveService) and self._has_iterated:
            report = reports.NoticeReport(Notice(report.text))
        if isinstance(report, reports.Done | reports.Failure):
            return report
        if isinstance(report, reports.Listening):
            if not self._is_listening:
                for agent in self._children[1:]:
                    agent.start_at = -inf
            self._endpoint = report.endpoint
            return None
        self.report(report)
        if isinstance(report, reports.IterationReport):
            self._has_iterated = True
            if report.news.iteration in self._timeline.trigger_iterations:
                self._timeline.iteration_ended(report.news.iteration, time.monotonic())
                self._apply_due_kills()
                if child.process:
                    # The coordinator waits after such an iteration, until the kills have been done.
                    child.pipe.send_bytes(b"")
        return None

    def _collect_schedules(self) -> None:
        """Relay the schedules still in the LCs' pipes. An LC reports its schedule before it acknowledges the Final."""
        for child in self._children[1:]:
            with suppress(EOFError, OSError):
                while child.process and child.pipe.poll():
                    if isinstance(report := _decode_report(child.pipe.recv_bytes()), reports.ScheduleReport):
                        self.report(report)

    def _handle_exit(self, child: _Child) -> Report | None:
        """Handle a child that ended by itself. Return a Failure if the run cannot go on without it."""
        code = self._stop(child, grace=1.0)
        has_left = code == 0 and child is not self._coordinator
        if isinstance(self._job.span, LiveService) and (self._has_iterated or has_left):
            self.report(
                reports.NoticeReport(Notice(f"the process of {format_list(child.names)} has ended; starting it again"))
            )
            doubled = 2 * child.restart_pause if time.monotonic() - child.started_at < _SHORT_LIFE else 0.0
            child.restart_pause = min(max(doubled, _RESTART_PAUSE), _LONGEST_RESTART_PAUSE)
            child.start_at = time.monotonic() + child.restart_pause
            return None
        if has_left:
            return None
        text = f"the process of {format_list(child.names)} ended unexpectedly, with code {code}"
        if child is self._coordinator or not self._has_iterated:
            return reports.Failure(text, is_bad_input=False)
        # In mid-run this is an outage like any other.
        self.report(reports.NoticeReport(Notice(text)))
        return None

    def _apply_due_kills(self) -> None:
        if not self._is_listening:
            return
        for kill in self._timeline.take_due_kills(time.monotonic()):
            child = next(child for child in self._children if kill.process in child.names)
            self._stop(child)
            self.report(reports.NoticeReport(Notice(f"killed {format_list(child.names)}")))
            child.start_at = inf if kill.restart_after is None else time.monotonic() + kill.restart_after

    def _stop(self, child: _Child, grace: float = 0.0) -> int | None:
        """Kill a child after up to `grace` seconds, and return its exit code."""
        process, child.process = child.process, None
        if process is None:
            return None
        process.join(grace)
        process.kill()
        process.join()
        child.pipe.close()
        return process.exitcode

    def stop_all(self) -> None:
        """Kill every child, and wait for them all."""
        for child in self._children:
            if child.process:
                child.process.kill()
        for child in self._children:
            self._stop(child)


def _input_closed_handle() -> Any:
    """Return an object to wait on, which becomes ready when the launcher closes our input or dies."""
    if sys.platform != "win32":
        return sys.stdin.fileno()
    reader, writer = multiprocessing.Pipe()
    threading.Thread(target=lambda: (sys.stdin.read(), writer.close()), daemon=True).start()
    return reader


def _import_for_children(job: Job) -> None:
    """Import what the children will need, before the fork, so that they share it."""
    # Imports leave next to no garbage, and looking for it would take a tenth of their time.
    gc.disable()
    importlib.import_module(".child_processes", __package__)
    if job.solver != "direct":
        importlib.import_module("..agents.prox.cvxpy_prox", __package__)
    if job.span:
        importlib.import_module(".operating" if isinstance(job.span, LiveService) else ".parties", __package__)
    if job.mask_keys:
        importlib.import_module("..agents.masked.link", __package__)
    # Collecting garbage in a child would touch, and so copy, the pages that the children share.
    gc.freeze()
    gc.enable()


def main() -> None:
    """Run the job that arrives on the standard input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    line = sys.stdin.buffer.readline()
    if not line:
        return
    job = msgspec.json.decode(line, type=Job)
    _import_for_children(job)
    raise_open_file_limit()
    with open(os.dup(1), "wb", buffering=0) as output:
        # A device that prints must not write into the reports.
        os.dup2(2, 1)
        supervisor = _Supervisor(job, output, _input_closed_handle())
        try:
            final_report = supervisor.run()
        except CaseError as error:
            final_report = reports.Failure(str(error), is_bad_input=True)
        finally:
            supervisor.stop_all()
        supervisor.report(final_report)
    os._exit(0)


if __name__ == "__main__":
    main()
