"""Running a study, or what is left of it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

from ...casefile.errors import CaseError
from ...casefile.files import make_folder
from ...casefile.results.result import Result
from .inputs import Inputs
from .journal import JOURNAL_FILE, Journal
from .local_runner import LocalRunner, usable_cores
from .planning import Combination, plan_study
from .study_file import Study, read_study
from .summary import RUNS_FILE, SUMMARY_FILE, Group, write_tables
from .tasks import ERROR, Answer, CentralTask, RunMetrics, Runner, RunTask, Task

PLOT_FILE, PAGE_FILE = "plot.png", "experiment.html"
Progress = Callable[[int, int], AbstractContextManager[Callable[[], None]]]
"""Given the runs that are done and their total, a context whose value is called after each further run."""


@dataclass(frozen=True)
class Findings:
    study: Study
    groups: list[Group]

    @property
    def errors(self) -> list[str]:
        return [run.message for group in self.groups for run in group.outcomes.values() if run.status == ERROR]


def run_study(
    name: str | Path,
    out: Path,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    tell: Callable[[str], None] = lambda text: None,
    progress: Progress = lambda done, total: nullcontext(lambda: None),
) -> Findings:
    """Run what `out` does not hold yet, and write the tables there."""
    if jobs is not None and scheduler is not None:
        raise CaseError("--jobs: counts local processes, so it does not go with --scheduler")
    study = read_study(name)
    combinations, inputs = plan_study(study)
    # Two combinations may come to the same thing, and then share their runs.
    runs = {combination.run_key(seed): (combination, seed) for combination in combinations for seed in study.seeds}
    _make_room(out)
    with closing(Journal(out)) as journal, ExitStack() as stack:
        former_keys = {key: combination.former_run_key(seed) for key, (combination, seed) in runs.items()}
        journal.adopt(former_keys, inputs.fingerprints, tell)
        left = {key: run for key, run in runs.items() if key not in journal.runs or journal.runs[key].status == ERROR}
        if done := len(runs) - len(left):
            tell(f"resuming: {out} holds {done:,} of the {len(runs):,} runs")
        try:
            if left:
                for stale in (PLOT_FILE, PAGE_FILE):
                    (out / stale).unlink(missing_ok=True)
                runner = stack.enter_context(closing(_start_runner(jobs, scheduler, tell)))
                if not study.replays:
                    _solve_centrally([combination for combination, _ in left.values()], runner, journal, inputs, tell)
                with progress(done, len(runs)) as advance:
                    for key, outcome in _checked_answers(runner, _run_tasks(left, journal), inputs):
                        assert isinstance(outcome, RunMetrics)
                        journal.add_run(key, outcome)
                        advance()
        except BaseException:
            if journal.runs:
                write_tables(study, _groups(study, combinations, journal), out)
                tell(f"{len(journal.runs):,} of {len(runs):,} runs are saved in {out}; the same command resumes")
            raise
        stack.close()
        groups = _groups(study, combinations, journal)
        write_tables(study, groups, out)
    return Findings(study, groups)


def _make_room(out: Path) -> None:
    make_folder(out)
    for name in (RUNS_FILE, SUMMARY_FILE, PLOT_FILE, PAGE_FILE):
        if (out / name).exists() and not (out / JOURNAL_FILE).exists():
            raise CaseError.at(out / name, "", f"would be overwritten, and has no {JOURNAL_FILE}; name a new folder")


def _start_runner(jobs: int | None, scheduler: str | None, tell: Callable[[str], None]) -> Runner:
    if scheduler is None:
        return LocalRunner(jobs or usable_cores())
    from .cluster_runner import ClusterRunner

    return ClusterRunner(scheduler, tell)


def _checked_answers(runner: Runner, tasks: Iterable[Task], inputs: Inputs) -> Iterator[Answer]:
    for answer in runner.answers(tasks):
        inputs.require_unchanged()
        yield answer


def _solve_centrally(
    combinations: list[Combination], runner: Runner, journal: Journal, inputs: Inputs, tell: Callable[[str], None]
) -> None:
    cases = {combination.variant.problem: combination.variant.case for combination in combinations}
    tasks = [CentralTask(problem, case) for problem, case in cases.items() if problem not in journal.centrals]
    if not tasks:
        return
    tell(f"solving {len(tasks):,} case{'s' * (len(tasks) > 1)} centrally, for reference")
    for problem, answer in _checked_answers(runner, tasks, inputs):
        if isinstance(answer, Result):
            journal.add_central(problem, answer)
        else:
            tell(f"warning: the runs of one case will have no gap: {answer.message}")


def _run_tasks(runs: dict[str, tuple[Combination, int]], journal: Journal) -> Iterator[RunTask]:
    # Seed by seed, so that a study that is cut short has something to say on every combination.
    for key, (combination, seed) in sorted(runs.items(), key=lambda item: item[1][1]):
        variant = combination.variant
        central = journal.centrals.get(variant.problem)
        yield RunTask(key, variant.case, combination.options, combination.faults, seed, central, combination.replay)


def _groups(study: Study, combinations: list[Combination], journal: Journal) -> list[Group]:
    return [
        Group(
            combination,
            {seed: outcome for seed in study.seeds if (outcome := journal.runs.get(combination.run_key(seed)))},
        )
        for combination in combinations
    ]
