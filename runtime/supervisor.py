"""The parent of a run's processes. It has the imports and reads no case file, so forking from it passes on no data.

It takes a job on its input and writes reports on its output. When its input closes, it ends every child.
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

from ..casefile.errors import CaseError, listing
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Notice
from ..protocol.faults import FaultTimeline, Kill
from ..protocol.open_files import raise_open_file_limit
from .child_processes import run_agent, run_child, run_coordinator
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
)

# Forking after numpy has loaded is safe only on Linux.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_RESTART_PAUSE = 1.0
_decode_report = msgspec.json.Decoder(Report).decode


@dataclass
class _Slot:
    """The place of one process, which outlasts a kill and a restart."""

    names: list[str]
    references: list[FileReference]
    process: BaseProcess | None = None
    pipe: Any = None
    start_at: float = inf


class _Supervisor:
    def __init__(self, job: Job, output: BinaryIO, launcher_gone: Any) -> None:
        self._job, self._output, self._launcher_gone = job, output, launcher_gone
        self._timeline = FaultTimeline(job.faults, time.monotonic())
        self._endpoint = "tcp://127.0.0.1:*"
        self._coordinator = _Slot([COORDINATOR], [], start_at=-inf)
        agents = [_Slot([Path(file.path).stem for file in group], group) for group in job.processes]
        self._slots = [self._coordinator, *agents]
        self._under_way = False

    def report(self, report: Report) -> None:
        with suppress(OSError):
            self._output.write(msgspec.json.encode(report) + b"\n")

    def run(self) -> Report:
        while True:
            self._carry_out_kills()
            for slot in self._slots:
                if slot.start_at <= time.monotonic():
                    self._start(slot)
            running = {slot.pipe: slot for slot in self._slots if slot.process}
            kill_at = self._timeline.next_kill_at if self._is_listening else inf
            due = min(kill_at, *(slot.start_at for slot in self._slots))
            for pipe in wait([self._launcher_gone, *running], min(max(due - time.monotonic(), 0), 60)):
                if pipe not in running:
                    # A launcher that was killed cannot clear its scratch folder, which may hold private files.
                    self.stop_all()
                    shutil.rmtree(self._job.out, ignore_errors=True)
                    return Done()
                if running[pipe].process and (ending := self._hear(running[pipe])):
                    return ending

    @property
    def _is_listening(self) -> bool:
        return not self._endpoint.endswith("*")

    def _start(self, slot: _Slot) -> None:
        if slot is self._coordinator:
            role = partial(run_coordinator, self._job, self._endpoint, self._timeline)
        else:
            role = partial(run_agent, self._job, slot.references, self._endpoint)
        slot.start_at = inf
        try:
            slot.pipe, theirs = _CONTEXT.Pipe()
            with theirs:
                process = _CONTEXT.Process(target=run_child, args=(role, theirs))
                process.start()
        except OSError as error:
            raise CaseError(f"cannot start {len(self._slots):,} processes ({error.strerror}); try --workers") from None
        slot.process = process

    def _hear(self, slot: _Slot) -> Report | None:
        """Returns the report that ends the run, if this is one."""
        try:
            report = _decode_report(slot.pipe.recv_bytes())
        except (EOFError, OSError):
            return self._died(slot)
        if isinstance(report, Done):
            self._hear_last_words()
        if isinstance(report, Failure) and isinstance(self._job.span, LiveService) and self._under_way:
            report = NoticeReport(Notice(report.text))
        if isinstance(report, Done | Failure):
            return report
        if isinstance(report, Listening):
            if not self._is_listening:
                for agent in self._slots[1:]:
                    agent.start_at = -inf
            self._endpoint = report.endpoint
            return None
        self.report(report)
        if isinstance(report, IterationReport):
            self._under_way = True
            if report.news.iteration in self._timeline.trigger_iterations:
                self._timeline.iteration_ended(report.news.iteration, time.monotonic())
                self._carry_out_kills()
                if slot.process:
                    slot.pipe.send_bytes(b"")
        return None

    def _hear_last_words(self) -> None:
        """An LC reports its schedule before it acknowledges, so by the end that is in its pipe."""
        for slot in self._slots[1:]:
            with suppress(EOFError, OSError):
                while slot.process and slot.pipe.poll():
                    if isinstance(report := _decode_report(slot.pipe.recv_bytes()), ScheduleReport):
                        self.report(report)

    def _died(self, slot: _Slot) -> Report | None:
        code = self._stop(slot, grace=1.0)
        if isinstance(self._job.span, LiveService) and self._under_way:
            self.report(NoticeReport(Notice(f"the process of {listing(slot.names)} has ended; starting it again")))
            slot.start_at = time.monotonic() + _RESTART_PAUSE
            return None
        if code == 0 and slot is not self._coordinator:
            return None
        text = f"the process of {listing(slot.names)} ended unexpectedly, with code {code}"
        if slot is self._coordinator or not self._under_way:
            return Failure(text, is_bad_input=False)
        # In mid-run this is an outage like any other.
        self.report(NoticeReport(Notice(text)))
        return None

    def _carry_out_kills(self) -> None:
        for kill in self._timeline.take_due_kills(time.monotonic()) if self._is_listening else []:
            self._kill(kill)

    def _kill(self, kill: Kill) -> None:
        slot = next(slot for slot in self._slots if kill.process in slot.names)
        self._stop(slot)
        self.report(NoticeReport(Notice(f"killed {listing(slot.names)}")))
        slot.start_at = inf if kill.restart_after is None else time.monotonic() + kill.restart_after

    def _stop(self, slot: _Slot, grace: float = 0.0) -> int | None:
        process, slot.process = slot.process, None
        if process is None:
            return None
        process.join(grace)
        process.kill()
        process.join()
        slot.pipe.close()
        return process.exitcode

    def stop_all(self) -> None:
        for slot in self._slots:
            if slot.process:
                slot.process.kill()
        for slot in self._slots:
            self._stop(slot)


def _closing_of_input() -> Any:
    """Something to wait on that becomes ready when the launcher closes our input, or dies."""
    if sys.platform != "win32":
        return sys.stdin.fileno()
    ours, theirs = multiprocessing.Pipe()
    threading.Thread(target=lambda: (sys.stdin.read(), theirs.close()), daemon=True).start()
    return ours


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    line = sys.stdin.buffer.readline()
    if not line:
        return
    job = msgspec.json.decode(line, type=Job)
    if job.solver != "direct":
        importlib.import_module("..agents.prox.cvxpy_prox", __package__)
    if isinstance(job.span, LiveService):
        importlib.import_module(".operating", __package__)
    if job.mask_keys:
        importlib.import_module("..agents.masked.link", __package__)
    raise_open_file_limit()
    # Collecting garbage in a child would touch, and so copy, the pages that the children share.
    gc.freeze()
    with open(os.dup(1), "wb", buffering=0) as output:
        # A device that prints must not write into the reports.
        os.dup2(2, 1)
        supervisor = _Supervisor(job, output, _closing_of_input())
        try:
            ending = supervisor.run()
        except CaseError as error:
            ending = Failure(str(error), is_bad_input=True)
        finally:
            supervisor.stop_all()
        supervisor.report(ending)
    os._exit(0)


if __name__ == "__main__":
    main()
