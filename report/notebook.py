"""A result or a replay as a figure, a page, or a notebook's cell."""

import warnings
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ..casefile.files import lock_folder, make_folder
from ..casefile.results.replay import Replay
from ..casefile.results.result import SCHEDULES_FOLDER, Result
from . import replay_summary
from .bands import make_bands
from .figures import render
from .fonts import make_legible
from .page import data_address
from .replay_plots import draw_power
from .replay_report import write_replay_report
from .report import MOST_OPEN_WARNINGS, write_report
from .run_folder import run_of
from .schedule_plots import draw_schedule
from .settlement import settle
from .summary import VERDICTS, key_figures


def draw(found: Result | Replay) -> Figure:
    figure = _figure(found)
    if warning := make_legible(figure):
        warnings.warn(warning, stacklevel=3)
    # A notebook knows how to show a figure only once pyplot has been loaded.
    vars(figure)["_repr_png_"] = lambda: render(figure, "png")
    return figure


def save_with_report(found: Result | Replay, folder: Path) -> Path:
    make_folder(folder)
    with lock_folder(folder):
        if isinstance(found, Result) and found.schedules and not found.is_masked:
            make_folder(folder / SCHEDULES_FOLDER)
            for schedule in found.schedules.values():
                schedule.save(folder / SCHEDULES_FOLDER)
        found.save(folder)
    return write_report(folder) if isinstance(found, Result) else write_replay_report(folder)


def as_html(found: Result | Replay) -> str:
    if isinstance(found, Result):
        run, verdict = run_of(found), VERDICTS[found.status]
        headline, advice = verdict.headline, f"{found.status}: {found.message}. {verdict.advice}"
        figures = key_figures(run.result, settle(run.result), run.devices())
    else:
        headline, figures = f"A replay of {found.horizon.slots:,} slots", replay_summary.key_figures(found)
        advice = ", ".join(f"{count:,} {status}" for status, count in found.statuses.items())
    notes = [f"Warning: {text}" for text in found.warnings[:MOST_OPEN_WARNINGS]]
    if len(found.warnings) > len(notes):
        notes.append(f"{len(found.warnings) - len(notes):,} more are in .warnings")
    rows = ((each.name, f"{each.value} {each.unit}", each.note) for each in figures)
    return "".join(
        [
            f"<div><b>{escape(headline)}</b>",
            *(f"<p>{escape(text)}</p>" for text in [advice, *notes]),
            "<table>",
            *("<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*map(escape, row)) for row in rows),
            f'</table><img alt="Power by slot" style="max-width: 100%" src="{data_address(_figure(found))}"></div>',
        ]
    )


def _figure(found: Result | Replay) -> Figure:
    if isinstance(found, Replay):
        return draw_power(found, make_bands(found.power, found.kinds))
    run = run_of(found)
    return draw_schedule(run.result, make_bands(run.result.power, run.kinds))
