"""A result or a replay as a figure, a saved page, or the HTML of a notebook cell."""

import warnings
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ..casefile.files import lock_folder, make_folder
from ..casefile.results.replay import Replay
from ..casefile.results.result import SCHEDULES_FOLDER, Result
from . import replay_summary
from .figures import render
from .fonts import apply_fallback_fonts
from .page import data_url
from .replay_plots import draw_power
from .replay_report import write_replay_report
from .report import MAX_OPEN_WARNINGS, write_report
from .run_folder import run_of
from .schedule_plots import draw_schedule
from .settlement import settle
from .stack_bands import make_bands
from .summary import STATUS_TEXTS, key_figures


def draw(result: Result | Replay) -> Figure:
    """Return the figure of the power in each slot, ready to be shown in a notebook."""
    figure = _figure(result)
    if warning := apply_fallback_fonts(figure):
        warnings.warn(warning, stacklevel=3)
    # A notebook knows how to show a figure only once pyplot has been loaded.
    vars(figure)["_repr_png_"] = lambda: render(figure, "png")
    return figure


def save_with_report(result: Result | Replay, folder: Path) -> Path:
    """Save a result or a replay into `folder` with its HTML page, and return the page's path."""
    make_folder(folder)
    with lock_folder(folder):
        if isinstance(result, Result) and result.schedules and not result.is_masked:
            make_folder(folder / SCHEDULES_FOLDER)
            for schedule in result.schedules.values():
                schedule.save(folder / SCHEDULES_FOLDER)
        result.save(folder)
    return write_report(folder) if isinstance(result, Result) else write_replay_report(folder)


def as_html(result: Result | Replay) -> str:
    """Return the HTML that a notebook shows: the status, warnings, key figures and the plot of power."""
    if isinstance(result, Result):
        run, verdict = run_of(result), STATUS_TEXTS[result.status]
        headline, advice = verdict.headline, f"{result.status}: {result.message}. {verdict.advice}"
        figures = key_figures(run.result, settle(run.result), run.devices())
    else:
        headline, figures = f"A replay of {result.horizon.slots:,} slots", replay_summary.key_figures(result)
        advice = ", ".join(f"{count:,} {status}" for status, count in result.statuses.items())
    notes = [f"Warning: {text}" for text in result.warnings[:MAX_OPEN_WARNINGS]]
    if len(result.warnings) > len(notes):
        notes.append(f"{len(result.warnings) - len(notes):,} more are in .warnings")
    rows = ((figure.name, f"{figure.value} {figure.unit}", figure.note) for figure in figures)
    return "".join(
        [
            f"<div><b>{escape(headline)}</b>",
            *(f"<p>{escape(text)}</p>" for text in [advice, *notes]),
            "<table>",
            *("<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*map(escape, row)) for row in rows),
            f'</table><img alt="Power by slot" style="max-width: 100%" src="{data_url(_figure(result))}"></div>',
        ]
    )


def _figure(result: Result | Replay) -> Figure:
    if isinstance(result, Replay):
        return draw_power(result, make_bands(result.power, result.kinds))
    run = run_of(result)
    return draw_schedule(run.result, make_bands(run.result.power, run.kinds))
