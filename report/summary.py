"""The top of a page: its title, the status in plain words, and the key figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time

import numpy as np
from msgspec.structs import replace

from ..casefile.errors import format_count
from ..casefile.horizon import Horizon
from ..casefile.results.result import Result, Status
from ..coordinator.admm.state import IMBALANCE_TOLERANCE
from ..study.device_details import DeviceData
from .page import decimals_for, number
from .settlement import Settlement, reserve_offered
from .time_axis import SlotAxis

BILLED_PEAK = "billed_peak_"
_MAX_PEAK_TILES = 3


@dataclass(frozen=True)
class StatusText:
    """A status explained for the reader. `tone` is the CSS class that colours it."""

    tone: str
    headline: str
    advice: str


@dataclass(frozen=True)
class KeyFigure:
    """A tile at the top of a page, with one formatted value and a note on it."""

    name: str
    value: str
    unit: str
    note: str


STATUS_TEXTS: dict[Status, StatusText] = {
    "optimal": StatusText("good", "The schedule is optimal", "No other schedule meets the demand at a lower net cost."),
    "feasible": StatusText(
        "good",
        "The schedule meets every limit",
        "It can be dispatched. It may well be the cheapest, but that is not proven.",
    ),
    "balanced": StatusText(
        "caution",
        "The schedule balances, but may not be the cheapest",
        'Run again with admm.stop = "optimal" to go on until the marginal costs agree with the price.',
    ),
    "degraded": StatusText(
        "caution",
        "The schedule was made without every controller",
        "Check what the lost controllers are really doing before relying on it.",
    ),
    "not_converged": StatusText(
        "bad",
        "The run stopped before it found a schedule",
        "Do not dispatch this: the plans, prices and payments below are only those of the last iteration.",
    ),
    "infeasible": StatusText(
        "bad",
        "No schedule can meet every limit",
        "Do not dispatch this: below is the closest that the devices can come. It has no prices.",
    ),
}


def describe_horizon(horizon: Horizon) -> str:
    """Return the number and length of a horizon's slots, and its start if it has one, as a phrase."""
    text = f"{format_count(horizon.slots, 'slot')} of {horizon.slot_minutes:g} min"
    if starts := horizon.slot_starts():
        text += f" from {starts[0]:%a} {starts[0].day} {starts[0]:%b %Y, %H:%M} ({horizon.timezone})"
    return text


def billed_peak_figures(peaks: Sequence[tuple[float, str]], unit: str) -> list[KeyFigure]:
    """Return tiles for the highest few `peaks`, each of which is a peak charge's billed power and a note."""
    highest = sorted(peaks, key=lambda peak: -peak[0])[:_MAX_PEAK_TILES]
    return [KeyFigure("Billed peak", number(peak), unit, note) for peak, note in highest]


def _billed_peaks(devices: Sequence[DeviceData]) -> list[tuple[float, str]]:
    peaks = []
    for device in devices:
        keys = [key for key in device.details if key.startswith(BILLED_PEAK)]
        for key in keys:
            charge = f", charge {key.removeprefix(BILLED_PEAK)}" if len(keys) > 1 else ""
            peaks.append((float(device.details[key].max()), device.name + charge))
    return peaks


def key_figures(result: Result, settlement: Settlement, devices: Sequence[DeviceData] = ()) -> list[KeyFigure]:
    """Return the tiles of a run. Billed peaks are among them only if `devices`, the LCs' own data, are given."""
    units, slots = result.units, SlotAxis(result.horizon)
    demand = np.clip(result.fixed_load, 0, None) - np.clip(list(result.power.values()), None, 0).sum(axis=0)
    unserved = sum(result.unserved) * result.horizon.slot_hours
    energy = settlement.total().consumed + unserved
    fixed_energy = settlement.fixed_load.consumed + unserved
    fixed = f"{fixed_energy / (energy or 1):.0%} is fixed load"
    energy_name, peak_name = "Energy demand", "Peak demand"
    if result.is_masked:
        energy_name, peak_name, fixed = "Net energy demand", "Peak net demand", "what LCs give each other is not known"
    figures = [
        KeyFigure(energy_name, number(energy), units.energy, fixed),
        KeyFigure(peak_name, number(demand.max()), units.power, slots.slot_name(int(demand.argmax()))),
        *billed_peak_figures(_billed_peaks(devices), units.power),
    ]
    if unserved > 0:
        share = f"{unserved / (fixed_energy or 1):.1%} of the fixed load"
        figures.append(KeyFigure("Unserved energy", number(unserved), units.energy, share))
    if result.status != "infeasible":
        decimals = max(decimals_for(result.price) - 1, 0)
        span = f"from {number(min(result.price), decimals)} to {number(max(result.price), decimals)}"
        figures.append(KeyFigure("Mean price", number(float(np.mean(result.price)), decimals), units.price, span))
        if result.net_cost is None:
            figures.insert(0, KeyFigure("Net cost", "not known", "", "not every LC's cost was shared"))
        else:
            parts = "costs and lost load, less utilities" if unserved > 0 else "costs less utilities"
            figures.insert(0, KeyFigure("Net cost", number(result.net_cost), units.money, parts))
    if result.gap is not None:
        figures.insert(1, KeyFigure("Gap", number(result.gap), units.money, "the most that could be saved"))
    if result.status in ("infeasible", "not_converged"):
        reserve_gap = (reserve_offered(result) - result.spinning_reserve).clip(max=0)
        for name, gaps in (("Worst imbalance", np.array(result.imbalance)), ("Worst reserve gap", reserve_gap)):
            slot = int(np.abs(gaps).argmax())
            if abs(gaps[slot]) > IMBALANCE_TOLERANCE * demand.mean():
                figures.append(KeyFigure(name, number(gaps[slot]), units.power, slots.slot_name(slot)))
    if result.method != "central":
        messages = format_count(result.traffic.messages, "message")
        figures.append(KeyFigure("Iterations", f"{result.iterations:,}", "", messages))
    return figures


_MAX_NAMES, _MAX_NAME_LENGTH = 4, 24


def page_title(subject: str, horizon: Horizon, names: Sequence[str]) -> str:
    """Return a title such as "Plan for Mon 15 Jun 2026: chp, wind and battery"."""
    return f"{subject} {_describe_period(horizon)}" + (f": {_list_names(names)}" if names else "")


def _describe_period(horizon: Horizon) -> str:
    edges = replace(horizon, slots=horizon.slots + 1).slot_starts()
    if not edges:
        minutes = horizon.slots * horizon.slot_minutes
        amount, unit = (minutes, "minute") if minutes < 60 else (minutes / 60, "hour")
        return f"{amount:,g} {unit}{'' if amount == 1 else 's'}"
    start, last, end = edges[0], edges[-2], edges[-1]
    one_day = start.date() == last.date()
    if start.time() == end.time() == time():
        return f"{start:%a} {_format_date(start)}" if one_day else f"{_format_date(start)} to {_format_date(last)}"
    end_date = "" if one_day else f"{_format_date(end)}, "
    return f"{_format_date(start)}, {start:%H:%M} to {end_date}{end:%H:%M}"


def _format_date(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"


def _list_names(names: Sequence[str]) -> str:
    named = names if len(names) <= _MAX_NAMES else names[: _MAX_NAMES - 1]
    parts = [name if len(name) <= _MAX_NAME_LENGTH else f"{name[: _MAX_NAME_LENGTH - 1]}…" for name in named]
    if len(named) < len(names):
        parts.append(f"{len(names) - len(named):,} more")
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
