"""The HTML report of one replay."""

from pathlib import Path

import numpy as np

from ..casefile.errors import CaseError
from ..casefile.results.replay import REPLAY_FILE, Replay, load_replay
from ..casefile.results.result import RESULT_FILE
from ..casefile.settings import labelled
from . import replay_plots, replay_summary
from .device_plots import MAX_PANELS
from .page import decimals_for, embed, write_page
from .report import MAX_OPEN_WARNINGS, REPORT_FILE, save_picture
from .run_folder import require_drawable
from .stack_bands import make_bands
from .summary import describe_horizon, page_title
from .time_axis import SpanAxis

_MAX_ROWS = 30


def shows_a_replay(folder: Path) -> bool:
    """Return whether a folder's report is of a replay. Where a run's result is there too, the newer is shown."""

    def written(name: str) -> int:
        try:
            return (folder / name).stat().st_mtime_ns
        except OSError:
            return -1

    return written(REPLAY_FILE) > written(RESULT_FILE)


def write_replay_report(folder: str | Path) -> Path:
    """Write report.html beside the replay.json in `folder`."""
    folder = Path(folder)
    replay = _read(folder)
    axis = SpanAxis(replay.horizon)
    bands = make_bands(replay.power, replay.kinds)
    starts = (axis.edge_times or [])[:-1]
    bills = replay_summary.bills(replay)
    energies = sorted(replay_summary.details_named(replay, "energy").items(), key=lambda pair: -np.nanmax(pair[1]))
    pictures = [embed(replay_plots.draw_power(replay, bands), "power", "Each LC's power, stacked against demand")]
    if axis.stride > 1:
        figure = replay_plots.draw_power(replay, bands, replay_plots.close_up(replay))
        pictures.append(embed(figure, "close-up", "The same, slot by slot, over a short time"))
    if energies:
        figure = replay_plots.draw_charge(replay, axis, dict(energies[:MAX_PANELS]))
        pictures.append(embed(figure, "storage", "The charge or other energy that each device holds"))
    if any(replay.unserved):
        pictures.append(embed(replay_plots.draw_unserved(replay, axis), "unserved", "Unserved load over time"))
    write_page(
        folder / REPORT_FILE,
        "replay.html.jinja",
        title=page_title("Replay of", replay.horizon, list(replay.power)),
        replay=replay,
        horizon=describe_horizon(replay.horizon),
        warnings=replay.warnings,
        max_open_warnings=MAX_OPEN_WARNINGS,
        key_figures=replay_summary.key_figures(replay),
        bills=bills,
        money_decimals=decimals_for(bill.cost for bill in bills),
        pictures={picture.name: picture for picture in pictures},
        step=axis.step_name if axis.stride > 1 else None,
        grouped=len(bands) < len(replay.power),
        energies=len(energies),
        max_panels=MAX_PANELS,
        peaks=replay_summary.billed_peaks(replay, starts),
        generators=replay_summary.generators(replay),
        problems=replay_summary.problem_periods(replay, starts),
        max_rows=_MAX_ROWS,
        labelled=labelled,
        decimals_for=decimals_for,
    )
    return folder / REPORT_FILE


def write_replay_picture(folder: Path, path: Path) -> str | None:
    """Save the report's first figure as a file of its own, and return any warning."""
    replay = _read(folder)
    return save_picture(replay_plots.draw_power(replay, make_bands(replay.power, replay.kinds)), path)


def _read(folder: Path) -> Replay:
    """Load a replay, and refuse one that is empty or holds values too large to draw."""
    replay = load_replay(folder)
    path = folder / REPLAY_FILE
    if not replay.power:
        raise CaseError.at(path, "power", "is empty, so this is not a whole replay")
    optional = [replay.baselines.values(), *(values for own in replay.details.values() for values in own.values())]
    series = [replay.fixed_load, replay.unserved, [replay.net_cost], *replay.power.values()]
    require_drawable(series + [[value or 0.0 for value in values] for values in optional], path)
    return replay
