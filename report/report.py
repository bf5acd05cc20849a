"""The HTML report of one run."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from ..casefile.errors import CaseError, format_list
from ..casefile.party import COORDINATOR
from ..casefile.results.result import MAX_FREQUENT_EVENTS, Result
from ..casefile.settings import labelled
from ..study.device_details import DeviceData
from . import device_plots, schedule_plots, timeline
from .commitment_plot import MAX_NAMED_UNITS, UnitCommitment, draw_running, stopping_units
from .convergence_plot import draw_convergence
from .figures import save_figure
from .page import Picture, decimals_for, embed, number, write_page
from .run_folder import read_run_folder
from .settlement import settle, sum_accounts
from .stack_bands import Band, active_lcs, make_bands
from .summary import STATUS_TEXTS, describe_horizon, key_figures, page_title

REPORT_FILE = "report.html"
PAYMENTS_FILE = "payments.csv"

_MAX_ACCOUNTS = 20
_NAMED_AMONG_MANY = 15
_MAX_FOLDED_ACCOUNTS = 2000
_MAX_LISTED_SLOTS = 300
MAX_OPEN_WARNINGS = 10


def write_report(folder: Path) -> Path:
    """Write report.html and payments.csv beside the result.json in `folder`."""
    run = read_run_folder(folder)
    result = run.result
    bands = make_bands(result.power, run.kinds)
    settlement = settle(result)
    tracks = timeline.make_timelines(result)
    devices = run.devices()
    switched = stopping_units(run)
    with_energy = device_plots.with_energy(devices)
    renewables = device_plots.renewables(devices)

    accounts = settlement.agents
    folded = []
    if len(accounts) > _MAX_ACCOUNTS:
        ranked = settlement.largest_first()
        accounts, rest = ranked[:_NAMED_AMONG_MANY], ranked[_NAMED_AMONG_MANY:]
        accounts.append(sum_accounts(f"{len(rest):,} others", rest))
        folded = rest[:_MAX_FOLDED_ACCOUNTS]
    everyone = [*settlement.agents, settlement.fixed_load]

    settlement.save(folder / PAYMENTS_FILE)
    write_page(
        folder / REPORT_FILE,
        "report.html.jinja",
        title=page_title("Plan for", result.horizon, [] if result.is_masked else result.names),
        result=result,
        run=run,
        kinds=run.kinds,
        verdict=STATUS_TEXTS[result.status],
        warnings=run.warnings,
        max_open_warnings=MAX_OPEN_WARNINGS,
        horizon=describe_horizon(result.horizon),
        key_figures=key_figures(result, settlement, devices),
        pictures={picture.name: picture for picture in _draw(result, bands, switched, with_energy, renewables, tracks)},
        grouped=len(bands) < len(result.power),
        idle=len(result.power) - len(active_lcs(result.power)),
        reserve_has_price=schedule_plots.has_reserve_price(result),
        switched=switched,
        max_switched=MAX_NAMED_UNITS,
        with_energy=len(with_energy),
        renewables=len(renewables),
        plants=sum("output" in device.details for device in renewables),
        unserved=any(result.unserved),
        max_panels=device_plots.MAX_PANELS,
        settlement=settlement,
        accounts=accounts,
        folded_accounts=folded,
        energy_decimals=decimals_for(account.supplied + account.consumed for account in everyone),
        money_decimals=decimals_for(value for account in everyone for value in (account.earnings, account.own_cost)),
        tracks=[track for track in timeline.select_timelines(tracks) if track.name != COORDINATOR],
        events_capped=len(result.events) >= MAX_FREQUENT_EVENTS,
        slot_table=_slot_table(result, bands) if result.horizon.slots <= _MAX_LISTED_SLOTS else None,
        labelled=labelled,
        listing=format_list,
    )
    return folder / REPORT_FILE


def write_schedule_picture(folder: Path, path: Path) -> str | None:
    """Save the report's first figure as a file of its own, and return any warning."""
    run = read_run_folder(folder)
    return save_picture(schedule_plots.draw_schedule(run.result, make_bands(run.result.power, run.kinds)), path)


def save_picture(figure: Figure, path: Path) -> str | None:
    """Save a figure as PNG, SVG or PDF, by the path's ending, and return any warning."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise CaseError.at(path, "", "a picture's name must end in .png, .svg or .pdf")
    return save_figure(figure, path)


def _draw(
    result: Result,
    bands: list[Band],
    switched: list[UnitCommitment],
    with_energy: list[DeviceData],
    renewables: list[DeviceData],
    tracks: dict[str, timeline.AgentTimeline],
) -> Iterator[Picture]:
    """Yield the figures in which this run has something to show."""
    yield embed(schedule_plots.draw_schedule(result, bands), "schedule", "Each LC's power, stacked against demand")
    if len(bands) < len(result.power) and (names := active_lcs(result.power)):
        yield embed(schedule_plots.draw_loading(result, names), "loading", "Each LC's power as a share of its peak")
    if switched:
        yield embed(draw_running(result, switched), "running", "The slots in which each unit is on")
    if any(result.spinning_reserve):
        yield embed(schedule_plots.draw_reserve(result), "reserve", "Spinning reserve, offered and required")
    if with_energy:
        yield embed(
            device_plots.draw_energy(result, with_energy),
            "storage",
            "The charge or other energy that each device holds",
        )
    if renewables:
        yield embed(device_plots.draw_renewables(result, renewables), "renewables", "Output against commitment")
    if result.trace:
        yield embed(draw_convergence(result), "convergence", "Errors and net cost per iteration")
    if result.events:
        yield embed(timeline.draw_timeline(result, tracks), "timeline", "Each LC's network faults over time")


def _slot_table(result: Result, bands: list[Band]) -> list[list[str]]:
    """Return the numbers behind the first figure, with a row of headings."""
    power = [(band.name, (band.given - band.taken).tolist()) for band in bands]
    if any(result.unserved):
        power.append(("Unserved load", result.unserved))
    power.append(("Fixed load", [-value for value in result.fixed_load]))
    decimals = decimals_for(value for _, values in power for value in values)
    columns = [["Slot", *map(str, range(1, result.horizon.slots + 1))]]
    if starts := result.horizon.slot_starts():
        columns.append(["Start", *(f"{start:%d %b %H:%M %Z}" for start in starts)])
    columns += [[name, *(number(value, decimals) for value in values)] for name, values in power]
    if result.status != "infeasible":
        decimals = decimals_for(result.price)
        columns.append([labelled("Price", result.units.price), *(number(value, decimals) for value in result.price)])
    return [list(row) for row in zip(*columns, strict=True)]
