"""Launching a run as real processes on this machine.

The caller may hold anyone's data, so nothing is forked from it. It starts a supervisor in a fresh interpreter, which
is given only paths; each child of the supervisor then reads its own file.
"""

import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec

from ..casefile.defaults import Solver
from ..casefile.errors import CaseError, RunError
from ..casefile.party import PartyFile
from ..casefile.results.result import SCHEDULES_FOLDER, AgentSchedule, Observer, Result, load_result
from ..protocol.faults import FaultPlan
from . import job as reports
from .case import Case
from .job import FileReference, Job, LiveService, ReplaySpan, Report
from .options import group_by_process

_UNCHECKED_PROCESSES = 16
_BYTES_PER_PROCESS, _BYTES_PER_CVXPY_PROCESS = 25 * 2**20, 90 * 2**20
_FILES_PER_PROCESS, _THREADS_PER_PROCESS = 4, 5
_SCRATCH_BYTES = 2**20
_MEMORY_FOLDER = "/dev/shm"
# Every turn is tiny, so a pool of threads in each process would only cost memory and start-up time.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def launch(
    case: Case,
    faults: FaultPlan,
    *,
    workers: int | None,
    solver: Solver,
    keys: Path | None,
    out: Path | None,
    observer: Observer,
    span: ReplaySpan | LiveService | None = None,
    on_step: Callable[[int], None] = lambda step: None,
) -> Result:
    """Run the coordinator and the LCs as processes, and return the result. Raises CaseError or RunError.

    The LCs share `workers` processes, or have one each if that is None. `span` makes the run a replay or live
    operation, and `on_step` is then called with each step that is reported.
    """
    groups = group_by_process(case.agent_files, workers)
    _check_resources(len(groups), solver)
    with tempfile.TemporaryDirectory(prefix="microdispatch-", dir=_scratch_parent()) as scratch:

        def reference_to(file: PartyFile) -> FileReference:
            if file.content is None:
                return FileReference(str(file.path), None)
            handle, copy_path = tempfile.mkstemp(".json", dir=scratch)
            with open(handle, "wb") as stream:
                stream.write(msgspec.json.encode(file.content))
            return FileReference(str(file.path), copy_path)

        # The checkpoint stays in scratch: a later run, with other private files, must not resume it.
        job = Job(
            reference_to(case.grid_file),
            [[reference_to(file) for file in group] for group in groups],
            scratch,
            str(out / SCHEDULES_FOLDER) if out else None,
            str(keys) if keys else None,
            solver,
            faults,
            case.settings.turn_timeout,
            span,
            _make_mask_keys(case, Path(scratch)) if case.settings.masked and not keys else None,
            case.units,
        )
        schedules = _supervise(job, observer, on_step)
        result = load_result(scratch)
    result.take_schedules(schedules, observer)
    return result


def _scratch_parent() -> str | None:
    """Return None for the usual temporary folder, or a folder in memory if that one's disk is full."""
    with suppress(OSError):
        if shutil.disk_usage(tempfile.gettempdir()).free >= _SCRATCH_BYTES:
            return None
    return _MEMORY_FOLDER if os.access(_MEMORY_FOLDER, os.W_OK) else None


def _make_mask_keys(case: Case, scratch: Path) -> str:
    """Make the keys for masks and return their folder. The LCs thus get no public key from the coordinator."""
    from ..protocol.keys import make_keys

    make_keys(case.names, scratch / "keys", durable=False)
    return str(scratch / "keys")


def _supervise(job: Job, observer: Observer, on_step: Callable[[int], None]) -> dict[str, AgentSchedule]:
    """Start the supervisor on `job`, pass its reports on until the run ends, and return the LCs' schedules."""
    schedules = {}
    # -P keeps the working folder, which may hold a numpy.py or an agents.py, off the import path.
    command = [sys.executable, "-P", "-m", f"{__package__}.supervisor"]
    environment = ONE_THREAD | os.environ
    decoder = msgspec.json.Decoder(Report)
    # Leaving this block closes the supervisor's input, on which it ends every child, and then waits for it.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as supervisor:
        assert supervisor.stdin is not None and supervisor.stdout is not None
        try:
            supervisor.stdin.write(msgspec.json.encode(job) + b"\n")
            supervisor.stdin.flush()
            # The kinds of device are needed to show the result. They load while the supervisor starts.
            importlib.import_module("..agents.devices", __package__)
            for line in supervisor.stdout:
                report = decoder.decode(line)
                if isinstance(report, reports.IterationReport | reports.NoticeReport):
                    observer(report.news)
                elif isinstance(report, reports.Failure):
                    raise (CaseError if report.is_bad_input else RunError)(report.text)
                elif isinstance(report, reports.ScheduleReport):
                    schedules[report.schedule.name] = report.schedule
                elif isinstance(report, reports.StepReport):
                    on_step(report.step)
                elif isinstance(report, reports.Done):
                    return schedules
        finally:
            supervisor.stdin.close()
            supervisor.stdout.read()
            supervisor.wait()
    raise RunError(f"the supervising process ended unexpectedly, with code {supervisor.returncode}")


def _check_resources(processes: int, solver: str) -> None:
    """Raise CaseError if this many processes would exhaust the machine's memory, open files or threads."""
    if processes <= _UNCHECKED_PROCESSES:
        return
    import psutil

    per_process = _BYTES_PER_PROCESS if solver == "direct" else _BYTES_PER_CVXPY_PROCESS
    capacity = {"memory": _usable_memory(psutil.virtual_memory().available) // per_process}
    if sys.platform != "win32":
        import resource

        for resource_name, limit, per_process in (
            ("open files", resource.RLIMIT_NOFILE, _FILES_PER_PROCESS),
            ("threads", resource.RLIMIT_NPROC, _THREADS_PER_PROCESS),
        ):
            if (allowed := resource.getrlimit(limit)[1]) != resource.RLIM_INFINITY:
                capacity[resource_name] = allowed // per_process
    scarcest, maximum = min(capacity.items(), key=lambda item: item[1])
    if processes > maximum:
        raise CaseError(
            f"{processes:,} processes would exhaust this machine's {scarcest}, which allows about {maximum:,}; "
            f"let the LCs share processes with --workers {os.cpu_count() or 2}"
        )


def _usable_memory(available: int) -> int:
    """Return `available` bytes, or the container's memory limit if that is lower."""
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available
