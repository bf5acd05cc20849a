"""The page of an experiment, and its figure: a panel for each measure, with the median and spread of the runs."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..study.experiments.study_file import Study, as_text
from ..study.experiments.summary import Group, comparison, shedding_warning, sheds_load, spread, time_measure
from ..study.experiments.sweep import PAGE_FILE
from ..study.experiments.tasks import RunMetrics
from .figures import INK, PALETTE, label, new_figure, panel_title
from .page import embed, write_page
from .report import MAX_OPEN_WARNINGS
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
        max_open_warnings=MAX_OPEN_WARNINGS,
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


Measure = Callable[[RunMetrics], float | None]
Cells = dict[str, dict[str, list[RunMetrics]]]
"""The runs of each line of the plot, at each value of x."""

_MARKERS = "osD^v<>PXh"
# A logarithmic axis has no zero, and the central solve is no more exact than this.
_MIN_GAP = 1e-10
_MAX_TICKS = 12


def _line_setting(study: Study) -> str | None:
    """Return the setting that gets a line for each of its values, if there is one and the colours suffice."""
    return study.lines if study.lines and len(study.varied[study.lines]) <= len(PALETTE) else None


def describe_spread(study: Study, format_name: Callable[[str], str] = str) -> str:
    """Return a phrase that says which runs each point summarises. `format_name` prepares the settings' names."""
    pooled = [
        format_name(study.labels.get(key, key)) for key in study.varied if key not in (study.x, _line_setting(study))
    ]
    if len(pooled) > 4:
        pooled[4:] = ["more"]
    if len(study.seeds) > 1:
        pooled.insert(0, f"{len(study.seeds):,} seeds")
    over = " and ".join(pooled)
    return f"median, and 10th to 90th percentile, over {over}" if over else "one run per point"


def draw_study(study: Study, groups: Sequence[Group], *, titled: bool = True) -> Figure:
    """Draw five measures of the runs, and the share of them that ended well, against the varied setting."""
    lines = _line_setting(study)
    cells: Cells = {}
    for group in groups:
        line, x_value = (as_text(group.combination.settings[key]) if key else "" for key in (lines, study.x))
        cells.setdefault(line, {}).setdefault(x_value, []).extend(group.outcomes.values())
    clock = time_measure(groups)
    measures: dict[str, Measure] = {
        "iterations": lambda run: run.iterations,
        f"{clock.removesuffix('_seconds')} time (s)": lambda run: getattr(run, clock),
        "messages": lambda run: run.messages,
        "kilobytes": lambda run: None if run.bytes is None else run.bytes / 1000,
        "|gap| to the central optimum": lambda run: None if run.gap is None else max(abs(run.gap), _MIN_GAP),
    }
    if study.replays:
        measures = {
            "bill": lambda run: run.net_cost,
            "iterations": lambda run: run.iterations,
            "wall time (s)": lambda run: run.wall_seconds,
            "unserved energy": lambda run: run.unserved_energy,
            "slots that were not optimal": lambda run: run.slots_not_optimal,
        }
    elif sheds_load(groups):
        # This makes room for unserved energy. The panel of messages tells much the same as that of kilobytes.
        del measures["kilobytes"]
        measures["unserved energy"] = lambda run: run.unserved_energy
    figure, panels = new_figure(2, 3, height=6.4, width=11)
    positions, *_ = [_lay_out_x(axes, study, study.varied[study.x] if study.x else [""]) for axes in panels]
    for axes, (title, measure) in zip(panels, measures.items(), strict=False):
        panel_title(axes, title)
        _draw_measure(axes, cells, positions, measure)
    _draw_share_optimal(panels[-1], cells, positions)
    any_feasible = any(run.status == "feasible" for group in groups for run in group.outcomes.values())
    good_statuses = "optimal or feasible" if any_feasible else "optimal"
    panel_title(
        panels[-1], f"runs {good_statuses} in every slot (%)" if study.replays else f"runs that end {good_statuses} (%)"
    )
    for axes in panels:
        # Laying out minor ticks takes longer than all the rest.
        axes.minorticks_off()

    if titled:
        figure.suptitle(f"{label(study.title, 100)}\n{describe_spread(study, label)}", color=INK, fontsize=11)
    if lines:
        title = label(study.labels.get(lines, lines))
        figure.legend(handles=panels[-1].get_lines(), title=title, loc="outside right center", frameon=False)
    return figure


def _lay_out_x(axes: Axes, study: Study, values: list[Any]) -> dict[str, float]:
    """Set up the x axis, and return each value's position. Numbers lie at their value, and others in order."""
    axes.set_xlabel(label(study.labels.get(study.x, study.x), 45) if study.x else "")
    if all(type(value) in (int, float) for value in values):
        if min(values) > 0 and max(values) >= 100 * min(values):
            axes.set_xscale("log")
        return {as_text(value): value for value in sorted(values)}
    names = list(map(as_text, values))
    ticks = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    slant = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 25 else {}
    axes.set_xticks(ticks, [label(names[index], 20) for index in ticks], **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)
    return {name: index for index, name in enumerate(names)}


def _style(axes: Axes, index: int, count: int, positions: dict[str, float]) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a line's x and style. Hollow markers that shrink from line to line stay visible where lines coincide."""
    x = np.array(list(positions.values()), dtype=float)
    style = {"color": PALETTE[index], "marker": _MARKERS[index], "markerfacecolor": "none", "linewidth": 1.3}
    style["markersize"] = 4.5 + 4 * (count - 1 - index) / count
    if not axes.get_autoscalex_on():
        # Named values have nothing between them to join.
        return x + 0.6 * ((index + 0.5) / count - 0.5), style | {"linestyle": "none"}
    return x, style


def _draw_measure(axes: Axes, cells: Cells, positions: dict[str, float], measure: Measure) -> None:
    drawn = []
    for index, runs in enumerate(cells.values()):
        low, median, high = np.array([spread(map(measure, runs[x_value])) or [np.nan] * 3 for x_value in positions]).T
        x, style = _style(axes, index, len(cells), positions)
        axes.plot(x, median, **style)
        axes.vlines(x, low, high, color=style["color"], linewidth=1)
        if "linestyle" not in style:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        drawn += [value for value in (*low, *high) if np.isfinite(value)]
    if not drawn:
        axes.text(0.5, 0.5, "not known", transform=axes.transAxes, ha="center", color=INK)
    elif min(drawn) > 0 and (max(drawn) > 50 * min(drawn) or max(drawn) < 1e-4):
        axes.set_yscale("log")
        axes.set_ylim(10 ** np.floor(np.log10(min(drawn) / 1.2)), 10 ** np.ceil(np.log10(max(drawn) * 1.2)))
    else:
        axes.set_ylim(1.1 * min(0, *drawn), 1.1 * max(0, *drawn) or float(not any(drawn)))


def _draw_share_optimal(axes: Axes, cells: Cells, positions: dict[str, float]) -> None:
    for index, (line, runs) in enumerate(cells.items()):
        shares = [
            100 * np.mean([run.status in ("optimal", "feasible") for run in runs[x_value]]) for x_value in positions
        ]
        x, style = _style(axes, index, len(cells), positions)
        axes.plot(x, shares, label=label(line), **style)
    axes.set_ylim(-5, 105)
