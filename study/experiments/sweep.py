"""The main loop of a study: it does the runs that the journal does not hold yet, and writes the tables."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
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
from .tasks import ERROR, CentralTask, RunMetrics, Runner, RunTask

PLOT_FILE, PAGE_FILE = "plot.png", "experiment.html"
_Runs = dict[str, tuple[Combination, int]]
"""The combination and the seed of each run, by its key."""
Progress = Callable[[int, int], AbstractContextManager[Callable[[], None]]]
"""A progress display. Given the runs done and their total, it yields a function to call after each further run."""


@dataclass(frozen=True)
class StudyResults:
    """A study, with the outcomes of its runs grouped by combination."""

    study: Study
    groups: list[Group]

    @property
    def errors(self) -> list[str]:
        """The message of each run that ended in an error."""
        return [run.message for group in self.groups for run in group.outcomes.values() if run.status == ERROR]


def run_study(
    name: str | Path,
    out: Path,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    tell: Callable[[str], None] = lambda text: None,
    progress: Progress = lambda done, total: nullcontext(lambda: None),
) -> StudyResults:
    """Do the runs that the folder `out` does not hold yet, or that ended in an error, and write the tables there.

    The runs go to `jobs` local processes, or to the Dask cluster at `scheduler`. `tell` takes messages for the user.
    """
    if jobs is not None and scheduler is not None:
        raise CaseError("--jobs: counts local processes, so it does not go with --scheduler")
    study = read_study(name)
    combinations, inputs = plan_study(study)
    # Two combinations may come to the same thing, and then share their runs.
    runs = {combination.run_key(seed): (combination, seed) for combination in combinations for seed in study.seeds}
    _prepare_folder(out)
    with closing(Journal(out)) as journal:
        former_keys = {key: f"{combination.former_identity}/{seed}" for key, (combination, seed) in runs.items()}
        journal.adopt(former_keys, inputs.fingerprints, tell)
        pending = {
            key: run for key, run in runs.items() if key not in journal.runs or journal.runs[key].status == ERROR
        }
        if done := len(runs) - len(pending):
            tell(f"resuming: {out} holds {done:,} of the {len(runs):,} runs")
        try:
            if pending:
                for stale in (PLOT_FILE, PAGE_FILE):
                    (out / stale).unlink(missing_ok=True)
                with closing(_start_runner(jobs, scheduler, tell)) as runner:
                    if not study.replays:
                        _solve_centrally(pending, runner, journal, inputs, tell)
                    with progress(done, len(runs)) as advance:
                        for key, outcome in runner.answers(_run_tasks(pending, journal)):
                            inputs.require_unchanged()
                            assert isinstance(outcome, RunMetrics)
                            journal.add_run(key, outcome)
                            advance()
        except BaseException:
            if journal.runs:
                write_tables(study, _groups(study, combinations, journal), out)
                tell(f"{len(journal.runs):,} of {len(runs):,} runs are saved in {out}; the same command resumes")
            raise
        groups = _groups(study, combinations, journal)
        write_tables(study, groups, out)
    return StudyResults(study, groups)


def _prepare_folder(out: Path) -> None:
    """Make the output folder, and refuse one whose files would be overwritten though no study wrote them."""
    make_folder(out)
    for name in (RUNS_FILE, SUMMARY_FILE, PLOT_FILE, PAGE_FILE):
        if (out / name).exists() and not (out / JOURNAL_FILE).exists():
            raise CaseError.at(out / name, "", f"would be overwritten, and has no {JOURNAL_FILE}; name a new folder")


def _start_runner(jobs: int | None, scheduler: str | None, tell: Callable[[str], None]) -> Runner:
    if scheduler is None:
        return LocalRunner(jobs or usable_cores())
    from .cluster_runner import ClusterRunner

    return ClusterRunner(scheduler, tell)


def _solve_centrally(
    runs: _Runs, runner: Runner, journal: Journal, inputs: Inputs, tell: Callable[[str], None]
) -> None:
    """Add to the journal the central solve of each problem in `runs` that it lacks."""
    cases = {combination.variant.problem: combination.variant.case for combination, _ in runs.values()}
    tasks = [CentralTask(problem, case) for problem, case in cases.items() if problem not in journal.centrals]
    if not tasks:
        return
    tell(f"solving {len(tasks):,} {'cases' if len(tasks) > 1 else 'case'} centrally, for reference")
    for problem, answer in runner.answers(tasks):
        inputs.require_unchanged()
        if isinstance(answer, Result):
            journal.add_central(problem, answer)
        else:
            tell(f"warning: the runs of one case will have no gap: {answer.message}")


def _run_tasks(runs: _Runs, journal: Journal) -> Iterator[RunTask]:
    # Seed by seed, so that a study that is cut short has something to say on every combination.
    for key, (combination, seed) in sorted(runs.items(), key=lambda item: item[1][1]):
        variant = combination.variant
        central = journal.centrals.get(variant.problem)
        yield RunTask(key, variant.case, combination.options, combination.faults, seed, central, combination.replay)


def _groups(study: Study, combinations: list[Combination], journal: Journal) -> list[Group]:
    """Return the journal's runs of each combination."""
    groups = []
    for combination in combinations:
        outcomes = {seed: journal.runs.get(combination.run_key(seed)) for seed in study.seeds}
        groups.append(Group(combination, {seed: outcome for seed, outcome in outcomes.items() if outcome}))
    return groups
