"""A study's results as tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...casefile.files import tidy, write_csv
from ...casefile.results.result import Status
from ...casefile.results.text_columns import aligned
from .planning import Combination
from .study_file import Study, as_text
from .tasks import ERROR, RunMetrics

RUNS_FILE, SUMMARY_FILE = "runs.csv", "summary.csv"
_STATUSES = (*get_args(Status), ERROR)
_MEASURES = ("iterations", "virtual_seconds", "wall_seconds", "messages", "bytes", "retries", "gap", "unserved_energy")
_REPLAY_MEASURES = ("net_cost", "iterations", "unserved_energy", "slots_not_optimal", "wall_seconds")
_MOST_LINES = 60


@dataclass(frozen=True)
class Group:
    """The runs of one combination of settings, by seed."""

    combination: Combination
    outcomes: dict[int, RunMetrics]


def spread(values: Iterable[float | None]) -> list[float] | None:
    """The 10th percentile, the median and the 90th percentile of the values that are known."""
    known = [value for value in values if value is not None and np.isfinite(value)]
    return np.percentile(known, [10, 50, 90]).tolist() if known else None


def time_measure(groups: Sequence[Group]) -> str:
    """Only wall time is common to both clocks."""
    virtual = all(group.combination.options.clock == "virtual" for group in groups)
    return "virtual_seconds" if virtual else "wall_seconds"


def sheds_load(groups: Sequence[Group]) -> bool:
    return any(outcome.unserved_energy for group in groups for outcome in group.outcomes.values())


def _columns(study: Study, groups: Sequence[Group]) -> list[list[str]]:
    """Those of a run, and those of them that are summarised."""
    if study.replays:
        return [["status", "slots", *_REPLAY_MEASURES, "message"], [*_REPLAY_MEASURES]]
    left_out = ["slots", "slots_not_optimal"] + ["unserved_energy"] * (not sheds_load(groups))
    if all(outcome.proven_gap is None for group in groups for outcome in group.outcomes.values()):
        left_out.append("proven_gap")
    return [[name for name in names if name not in left_out] for names in (RunMetrics.__struct_fields__, _MEASURES)]


def write_tables(study: Study, groups: Sequence[Group], folder: Path) -> None:
    keys = list(dict.fromkeys(["case", "clock", *study.held, *study.varied]))
    if isinstance(study.held.get("faults"), dict):
        keys.remove("faults")
    columns, measures = _columns(study, groups)
    figures = [f"{measure}_{figure}" for measure in measures for figure in ("p10", "median", "p90")]
    runs: list[list[Any]] = [[*keys, "seed", *columns]]
    summary: list[list[Any]] = [[*keys, "runs", *_STATUSES, *figures]]
    for group in groups:
        settings = group.combination.settings | {"clock": group.combination.options.clock}
        cells = [value if type(value := settings[key]) in (int, float) else as_text(value) for key in keys]
        runs += [
            [*cells, seed, *(tidy(getattr(outcome, name)) for name in columns)]
            for seed, outcome in group.outcomes.items()
        ]
        statuses = Counter(outcome.status for outcome in group.outcomes.values())
        row = [*cells, len(group.outcomes), *(statuses[status] for status in _STATUSES)]
        for measure in measures:
            found = spread(getattr(outcome, measure) for outcome in group.outcomes.values())
            row += [*map(tidy, found)] if found else [None] * 3
        summary.append(row)
    write_csv(folder / RUNS_FILE, runs)
    write_csv(folder / SUMMARY_FILE, summary)


def comparison(study: Study, groups: Sequence[Group], most: int) -> list[list[str]]:
    """Headings, then a row for each of the first `most` combinations."""
    clock = time_measure(groups)
    medians = {"iterations": ("iterations", ",.0f"), clock.replace("_seconds", " s"): (clock, ",.3f")}
    medians["messages"] = ("messages", ",.0f")
    if study.replays:
        medians = {"bill": ("net_cost", ",.6g"), "iterations": ("iterations", ",.0f")}
        medians["slots not optimal"] = ("slots_not_optimal", ",.0f")
    rows = [[*study.varied, "status", *medians, *["largest gap"] * (not study.replays)]]
    if (shedding := sheds_load(groups)) or study.replays:
        rows[0].append("most unserved energy")
    for group in groups[:most]:
        outcomes = group.outcomes.values()
        statuses = Counter(outcome.status for outcome in outcomes)
        row = [as_text(group.combination.settings[key])[:40] for key in study.varied]
        row.append(", ".join(f"{count} {status}" for status, count in statuses.most_common()))
        for measure, form in medians.values():
            found = spread(getattr(outcome, measure) for outcome in outcomes)
            row.append(format(found[1], form) if found else "-")
        if not study.replays:
            gaps = [outcome.gap for outcome in outcomes if outcome.gap is not None]
            row.append(f"{tidy(max(gaps, key=abs)):.1e}" if gaps else "-")
        if shedding or study.replays:
            unserved = [outcome.unserved_energy for outcome in outcomes if outcome.unserved_energy is not None]
            row.append(f"{max(unserved):,.6g}" if unserved else "-")
        rows.append(row)
    return rows


def shedding_warning(study: Study) -> str:
    price = "which is in the bill only at lost_load_price" if study.replays else "at lost_load_price"
    return f"some runs leave fixed load unserved, {price}"


def describe(study: Study, groups: Sequence[Group]) -> list[str]:
    """A line per combination, in columns."""
    lines = [f"{study.title} (medians over the seeds)", *aligned(comparison(study, groups, _MOST_LINES), titles=0)]
    if len(groups) > _MOST_LINES:
        lines.append(f"and {len(groups) - _MOST_LINES:,} more combinations, in {SUMMARY_FILE}")
    if sheds_load(groups):
        lines.append(f"warning: {shedding_warning(study)}")
    return lines
