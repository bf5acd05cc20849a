"""The tables of a study's results: runs.csv, summary.csv and the comparison that is printed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...casefile.files import round_off, write_csv
from ...casefile.results.result import Status
from ...casefile.results.text_columns import align_columns
from .planning import Combination
from .study_file import Study, as_text
from .tasks import ERROR, RunMetrics

RUNS_FILE, SUMMARY_FILE = "runs.csv", "summary.csv"
_STATUSES = (*get_args(Status), ERROR)
_MEASURES = ("iterations", "virtual_seconds", "wall_seconds", "messages", "bytes", "retries", "gap", "unserved_energy")
_REPLAY_MEASURES = ("net_cost", "iterations", "unserved_energy", "slots_not_optimal", "wall_seconds")
_MEDIAN_FORMATS = {"net_cost": ",.6g", "virtual_seconds": ",.3f", "wall_seconds": ",.3f"}
_MAX_LINES = 60


@dataclass(frozen=True)
class Group:
    """The runs of one combination of settings, by seed."""

    combination: Combination
    outcomes: dict[int, RunMetrics]

    def values(self, measure: str) -> list[Any]:
        """Return one column of RunMetrics, from the runs in which it is known."""
        return [value for run in self.outcomes.values() if (value := getattr(run, measure)) is not None]


def spread(values: Iterable[float | None]) -> list[float] | None:
    """Return the 10th percentile, the median and the 90th percentile of the known values, or None if there are none."""
    known = [value for value in values if value is not None and np.isfinite(value)]
    return np.percentile(known, [10, 50, 90]).tolist() if known else None


def time_measure(groups: Sequence[Group]) -> str:
    """Return the column by which to compare times: virtual seconds if all runs have them, or else wall seconds."""
    virtual = all(group.combination.options.clock == "virtual" for group in groups)
    return "virtual_seconds" if virtual else "wall_seconds"


def sheds_load(groups: Sequence[Group]) -> bool:
    """Return whether any run leaves fixed load unserved."""
    return any(any(group.values("unserved_energy")) for group in groups)


def _columns(study: Study, groups: Sequence[Group]) -> list[list[str]]:
    """Return the measured columns of runs.csv, and those of them that summary.csv summarises."""
    if study.replays:
        return [["status", "slots", *_REPLAY_MEASURES, "message"], [*_REPLAY_MEASURES]]
    left_out = ["slots", "slots_not_optimal"]
    if not sheds_load(groups):
        left_out.append("unserved_energy")
    if not any(group.values("proven_gap") for group in groups):
        left_out.append("proven_gap")
    return [[name for name in names if name not in left_out] for names in (RunMetrics.__struct_fields__, _MEASURES)]


def write_tables(study: Study, groups: Sequence[Group], folder: Path) -> None:
    """Write runs.csv, with a row for each run, and summary.csv, with a row for each combination."""
    keys = list(dict.fromkeys(["case", "clock", *study.held, *study.varied]))
    if isinstance(study.held.get("faults"), dict):
        keys.remove("faults")
    columns, measures = _columns(study, groups)
    figures = [f"{measure}_{figure}" for measure in measures for figure in ("p10", "median", "p90")]
    runs: list[list[Any]] = [[*keys, "seed", *columns]]
    summary: list[list[Any]] = [[*keys, "runs", *_STATUSES, *figures]]
    for group in groups:
        settings = group.combination.settings | {"clock": group.combination.options.clock}
        cells = [settings[key] if type(settings[key]) in (int, float) else as_text(settings[key]) for key in keys]
        for seed, outcome in group.outcomes.items():
            runs.append([*cells, seed, *(round_off(getattr(outcome, name)) for name in columns)])
        row = [*cells, len(group.outcomes), *map(group.values("status").count, _STATUSES)]
        for measure in measures:
            percentiles = spread(group.values(measure))
            row += map(round_off, percentiles) if percentiles else [None] * 3
        summary.append(row)
    write_csv(folder / RUNS_FILE, runs)
    write_csv(folder / SUMMARY_FILE, summary)


def comparison(study: Study, groups: Sequence[Group], max_rows: int) -> list[list[str]]:
    """Return headings, and then a row of statuses, medians and worst values for each of the first combinations."""
    clock = time_measure(groups)
    if study.replays:
        measures = {"net_cost": "bill", "iterations": "iterations", "slots_not_optimal": "slots not optimal"}
    else:
        measures = {name: name.replace("_seconds", " s") for name in ("iterations", clock, "messages")}
        measures["gap"] = "largest gap"
    if study.replays or sheds_load(groups):
        measures["unserved_energy"] = "most unserved energy"
    rows = [[*study.varied, "status", *measures.values()]]
    for group in groups[:max_rows]:
        row = [as_text(group.combination.settings[key])[:40] for key in study.varied]
        row.append(", ".join(f"{count} {status}" for status, count in Counter(group.values("status")).most_common()))
        rows.append(row + [_cell(measure, group.values(measure)) for measure in measures])
    return rows


def _cell(measure: str, values: list[float]) -> str:
    """Return the worst of the values for a gap or unserved energy, and the median for any other measure."""
    if values and measure == "gap":
        return f"{round_off(max(values, key=abs)):.1e}"
    if values and measure == "unserved_energy":
        return f"{max(values):,.6g}"
    percentiles = spread(values)
    return format(percentiles[1], _MEDIAN_FORMATS.get(measure, ",.0f")) if percentiles else "-"


def shedding_warning(study: Study) -> str:
    """Return the warning for a study in which some runs leave fixed load unserved."""
    price = "which is in the bill only at lost_load_price" if study.replays else "at lost_load_price"
    return f"some runs leave fixed load unserved, {price}"


def describe(study: Study, groups: Sequence[Group]) -> list[str]:
    """Return the lines that the command prints: the comparison in columns, and any warning."""
    lines = [f"{study.title} (medians over the seeds)", *align_columns(comparison(study, groups, _MAX_LINES), titles=0)]
    if len(groups) > _MAX_LINES:
        lines.append(f"and {len(groups) - _MAX_LINES:,} more combinations, in {SUMMARY_FILE}")
    if sheds_load(groups):
        lines.append(f"warning: {shedding_warning(study)}")
    return lines
