"""Running a replay, or resuming one that was interrupted."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
from msgspec.structs import replace

from ...casefile.defaults import DEFAULT_SOLVER, Schedule, Solver
from ...casefile.errors import CaseError
from ...casefile.files import lock_folder, make_folder, read_bytes, write_atomically
from ...casefile.limits import MAX_DATA_BYTES, MAX_REPLAY_VALUES
from ...casefile.party import COORDINATOR
from ...casefile.results.replay import REPLAY_FILE, Replay
from ...casefile.results.result import Notice, Observer
from ...protocol.faults import FaultPlan
from ...runtime.case import Case, as_case
from ...runtime.job import ReplaySpan
from ...runtime.launcher import launch
from ...runtime.options import Faults, check_options, plan_faults, with_schedule

STATE_FOLDER = "state"
_IDENTITY_FILE = "identity"
Progress = Callable[[int, int], AbstractContextManager[Callable[[], None]]]


def replay(
    case: Case | str | Path,
    *,
    start: str | datetime | None = None,
    until: str | datetime,
    out: str | Path | None = None,
    cold: bool = False,
    baselines: bool = False,
    verify: bool = False,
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
    observer: Observer | None = None,
    progress: Progress | None = None,
) -> Replay:
    """Replay rolling dispatch over recorded data, and return what happened and what it cost.

    For each slot from `start` until `until`, it plans the grid's `slots` ahead, executes the first, and moves on.
    It takes the options of `solve`. Unlike the command, it works out `Replay.baselines` only with `baselines=True`.
    An unfinished replay of the same case in `out` is resumed. `progress` is given the slots that are done and their
    total, and returns a context whose value is called after each further one.
    """
    # Imported late, as numpy is, so that `run` starts its processes first.
    from .accounts import settle

    started = time.monotonic()
    observer = observer or (lambda news: None)
    check_options(solver, workers, inline, keys)
    case = with_schedule(as_case(case), schedule, masked)
    plan = plan_faults(case.names, faults, loss, duplicate, delay_ms, seed)
    with case.own_words(), ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="microdispatch-")) if out is None else out)
        span = replace(replay_span(case, start, until, folder / STATE_FOLDER, cold), verify=verify)
        stack.enter_context(lock_folder(folder))
        settings = [span.origin.start, span.first, cold, verify, solver, workers, loss, duplicate, delay_ms, seed]
        done = _resume(span, _identity(case, [*settings, str(faults)]), observer)
        if done < span.stop:
            _warn_of_the_window(case, span, observer)
            progress_bar = progress(done - span.first, len(span.steps)) if progress else nullcontext(lambda: None)
            with progress_bar as advance:

                def on_step(step: int) -> None:
                    nonlocal done
                    for _ in range(done, step + 1):
                        advance()
                    done = max(done, step + 1)

                options = {"workers": workers, "solver": solver, "observer": observer, "span": span, "on_step": on_step}
                if inline:
                    from ...runtime.simulation import Simulation

                    if workers is None and not _needs_separate_links(case, plan):
                        # A replay reports no traffic, so the LCs may as well take their turns in one message.
                        options["workers"] = 1
                    Simulation(case, plan, **options).run()
                else:
                    launch(case, plan, keys=None if keys is None else Path(keys), out=None, **options)
        result = settle(case, span, solver)
        result.seconds = time.monotonic() - started
        if baselines:
            from .baselines import compare

            compare(case, span, result)
        if out is not None:
            result.save(folder)
    return result


def _warn_of_the_window(case: Case, span: ReplaySpan, observer: Observer) -> None:
    """Tell of each device that the window does not suit. A bad file is left to be reported by its own LC."""
    from ...agents.agent_file import AgentFile

    for party in case.agent_files:
        for warning in AgentFile(party, lenient=True).window_warnings(span.origin):
            observer(Notice(f"warning: {party.name}: {warning}"))


def _needs_separate_links(case: Case, plan: FaultPlan) -> bool:
    """Return whether one LC could drop out alone, through a fault or by refusing the run's masking."""
    if plan.touches_links or plan.kill or case.settings.masked:
        return True
    return any(file.read().get("require_masking") for file in case.agent_files)


def replay_span(
    case: Case, start: str | datetime | None, until: str | datetime, folder: Path, cold: bool
) -> ReplaySpan:
    """Return the span of a replay from `start` until `until`, with its state in `folder`.

    Windows count from the grid's own start, so that a list of values keeps its position in the day.
    """
    from ...casefile.grid import GridFile, local_time

    origin = GridFile(case.grid_file.read(), case.grid_file.path).horizon
    if start is None and origin.start is None:
        raise CaseError("--start: is required, since the grid has no `start`")
    begins = local_time(str(start or origin.start), origin.timezone, "--start")
    ends = local_time(str(until), origin.timezone, "--until")
    if origin.start is None or origin.slots_until(begins) % 1:
        origin = replace(origin, start=begins.isoformat())
    first = int(origin.slots_until(begins))
    stop = math.ceil(origin.slots_until(ends))
    if stop <= first:
        raise CaseError(f"--until: {ends.isoformat()} is not after the start, {begins.isoformat()}")
    if (stop - first) * len(case.names) > MAX_REPLAY_VALUES:
        raise CaseError(f"--until: {stop - first:,} slots times the LCs is above the limit, {MAX_REPLAY_VALUES:,}")
    return ReplaySpan(origin, first, stop, str(folder.absolute()), cold)


def _identity(case: Case, options: list[object]) -> bytes:
    """Return a digest of all that decides a replay's results. It omits the span's end, so a replay can be extended."""
    from ...runtime.named_files import rename_files

    digest = hashlib.sha256(msgspec.json.encode(options))
    for party in (case.grid_file, *case.agent_files):

        def hash_file(name: str, folder: Path = party.path.parent) -> str:
            # A file that is missing is reported by its own LC, with its key.
            if (folder / name).is_file():
                digest.update(read_bytes(folder / name, MAX_DATA_BYTES))
            return name

        digest.update(repr(rename_files(party.read(), hash_file)).encode())
    return digest.hexdigest().encode()


def _resume(span: ReplaySpan, identity: bytes, observer: Observer) -> int:
    """Return the step to resume from, after clearing the state of any other replay from the folder.

    That step is the last one that was planned, since its plan may not have been delivered.
    """
    from ...live.state_store import GridEntry

    folder = Path(span.folder)
    make_folder(folder)
    identity_file = folder / _IDENTITY_FILE
    if not (identity_file.exists() and read_bytes(identity_file, 1000) == identity):
        if not identity_file.exists() and any(folder.glob("*.sqlite")):
            raise CaseError.at(folder, "", "holds state that no replay made; name another --out")
        if identity_file.exists() and not (folder.parent / REPLAY_FILE).exists():
            observer(Notice(f"{folder} is of a replay with other files or options; starting afresh"))
        for path in folder.glob("*.sqlite*"):
            path.unlink()
        write_atomically(identity_file, identity, durable=True)
    with closing(span.open_store(COORDINATOR)) as state_store:
        decided = sum(1 for _ in state_store.entries(range(span.first, span.stop + 1), GridEntry))
    if decided:
        observer(Notice(f"resuming: {min(decided, len(span.steps)):,} of {len(span.steps):,} slots are done"))
    return span.first + max(decided - 1, 0)
