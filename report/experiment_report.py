"""The HTML page of an experiment."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..study.experiments.study_file import Study, as_text
from ..study.experiments.summary import Group, comparison, shedding_warning, sheds_load
from ..study.experiments.sweep import PAGE_FILE
from .experiment_plots import describe_spread, draw_study
from .page import embed, write_page
from .report import MOST_OPEN_WARNINGS
from .summary import KeyFigure

_MAX_ROWS = 500


def write_experiment_report(study: Study, groups: Sequence[Group], folder: Path) -> Path:
    """Write the experiment's page into `folder`, and return its path."""
    runs = [run for group in groups for run in group.outcomes.values()]
    statuses = Counter(run.status for run in runs)
    errors = dict.fromkeys(f"a run broke off: {run.message}" for run in runs if run.status == "error")
    warnings = [shedding_warning(study)] if sheds_load(groups) else []
    headings, *rows = comparison(study, groups, _MAX_ROWS)
    write_page(
        folder / PAGE_FILE,
        "experiment.html.jinja",
        study=study,
        runs=len(runs),
        statuses=statuses,
        warnings=[*warnings, *errors],
        most_open_warnings=MOST_OPEN_WARNINGS,
        key_figures=[
            KeyFigure("Combinations", f"{len(groups):,}", "", "of the varied settings"),
            KeyFigure("Seeds", f"{len(study.seeds):,}", "", "for each combination"),
        ],
        picture=embed(draw_study(study, groups, titled=False), "measures", "Each measure against the varied settings"),
        spread=describe_spread(study),
        headings=headings,
        rows=rows,
        combinations=len(groups),
        held={key: as_text(value) for key, value in study.held.items()},
    )
    return folder / PAGE_FILE
