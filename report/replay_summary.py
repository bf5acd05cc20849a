"""The key figures and tables of a replay's report."""

from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

import numpy as np

from ..agents.kinds import display_of
from ..casefile.arrays import Array
from ..casefile.errors import format_count
from ..casefile.results.replay import BASELINE_NAMES, Replay
from .page import number
from .summary import BILLED_PEAK, KeyFigure, billed_peak_figures

_MEANINGS = {
    "no_control": "storage idles, and loads take their energy at once",
    "simple_rule": "storage follows the net load",
    "perfect_foresight": "the whole span known in advance",
}
# As a share of the largest flow. Below it, a generator's power is only the stopping test's tolerance.
_OFF = 1e-4


@dataclass(frozen=True)
class Bill:
    """A row in the table of bills. `left` and `width` place its bar, in percent."""

    name: str
    meaning: str
    cost: float | None
    unserved: float | None
    left: float
    width: float


@dataclass(frozen=True)
class GeneratorUse:
    """A generator's starts, running hours and energy over a replay."""

    name: str
    starts: int
    hours: float
    energy: float


@dataclass(frozen=True)
class StatusPeriod:
    """Consecutive slots that have one status, and the energy unserved in them."""

    start: datetime
    slots: int
    status: str
    unserved: float


def unserved_energy(replay: Replay) -> float:
    """Return the energy of the fixed load that a replay left unserved."""
    return sum(replay.unserved) * replay.horizon.slot_hours


def bills(replay: Replay) -> list[Bill]:
    """Return the replay's bill, followed by that of each baseline."""
    rows = [("This replay", "planned again in every slot", replay.net_cost, unserved_energy(replay))]
    rows += [
        (name.capitalize(), _MEANINGS[key], replay.baselines[key], replay.baseline_unserved.get(key))
        for key, name in BASELINE_NAMES.items()
        if key in replay.baselines
    ]
    costs = [0.0, *(cost or 0.0 for _, _, cost, _ in rows)]
    scale = 100 / (max(costs) - min(costs) or 1)
    return [
        Bill(name, meaning, cost, unserved, (min(cost or 0, 0) - min(costs)) * scale, abs(cost or 0) * scale)
        for name, meaning, cost, unserved in rows
    ]


def key_figures(replay: Replay) -> list[KeyFigure]:
    """Return the figures at the top of the report."""
    units = replay.units
    slots = replay.horizon.slots
    figures = [KeyFigure("Bill", number(replay.net_cost), units.money, "costs less utilities")]
    if (uncontrolled := replay.baselines.get("no_control")) is not None:
        saved = uncontrolled - replay.net_cost
        figures.append(
            KeyFigure("Saved" if saved >= 0 else "Lost", number(abs(saved)), units.money, "against no control")
        )
    share = sum(replay.unserved) / (np.clip(replay.fixed_load, 0, None).sum() or 1)
    unserved = number(unserved_energy(replay)) if any(replay.unserved) else "0"
    share_text = "under 0.1%" if 0 < share < 1e-3 else f"{share:.1%}"
    feasible = replay.status.count("feasible")
    solved = replay.status.count("optimal") + feasible
    return [
        *figures,
        *billed_peak_figures(_highest_peaks(replay), units.power),
        KeyFigure("Unserved energy", unserved, units.energy, f"{share_text} of the fixed load"),
        KeyFigure(
            "Optimal or feasible" if feasible else "Optimal", f"{solved:,}", "", f"of {format_count(slots, 'slot')}"
        ),
        KeyFigure("Iterations", f"{replay.iterations:,}", "", f"{replay.iterations / slots:,.1f} a slot"),
    ]


def details_named(replay: Replay, quantity: str) -> dict[str, Array]:
    """Return one detail of every device that has it, by name or `site/device`. An unknown value is NaN."""
    return {
        f"{name}/{key}".rpartition("/")[0]: np.array(values, dtype=float)
        for name, own in replay.details.items()
        for key, values in own.items()
        if key.rpartition("/")[2] == quantity and any(value is not None for value in values)
    }


def generators(replay: Replay) -> list[GeneratorUse]:
    """Return the use of each device whose kind lists its starts, most starts first.

    Running in the first slot is no start, since the state before it is not known.
    """
    power = {name: np.array(values) for name, values in replay.power.items()} | details_named(replay, "power")
    power = {name: np.nan_to_num(values) for name, values in power.items()}
    switches = details_named(replay, "on")
    kinds = replay.kinds | replay.member_kinds
    hours = replay.horizon.slot_hours
    noise = _OFF * max(np.abs(values).max() for values in power.values())
    found = []
    for name, values in power.items():
        if display_of(kinds.get(name)).lists_starts:
            on = switches[name] > 0.5 if name in switches else values > noise
            found.append(GeneratorUse(name, int((on[1:] & ~on[:-1]).sum()), on.sum() * hours, values.sum() * hours))
    return sorted(found, key=lambda running: -running.starts)


def billed_peaks(replay: Replay, starts: list[datetime]) -> dict[str, dict[str, float | None]]:
    """Return, for each peak charge, the billed peak at the end of each month."""
    last_slots = {f"{start:%b %Y}": slot for slot, start in enumerate(starts)}
    peaks = {}
    for name, own in replay.details.items():
        for key, values in own.items():
            device, _, quantity = f"{name}/{key}".rpartition("/")
            if quantity.startswith(BILLED_PEAK):
                title = f"{device}, charge {quantity.removeprefix(BILLED_PEAK)}"
                peaks[title] = {month: values[slot] for month, slot in last_slots.items()}
    return peaks


def _highest_peaks(replay: Replay) -> list[tuple[float, str]]:
    """Return each peak charge's highest billed peak, with a caption that names the month."""
    highest = []
    for title, months in billed_peaks(replay, replay.horizon.slot_starts() or []).items():
        if known := {month: peak for month, peak in months.items() if peak is not None}:
            month = max(known, key=known.__getitem__)
            highest.append((known[month], f"{title}, in {month}"))
    return highest


def problem_periods(replay: Replay, starts: list[datetime]) -> list[StatusPeriod]:
    """Return the periods whose status is neither optimal nor feasible."""
    found = []
    for status, group in groupby(range(len(starts)), key=replay.status.__getitem__):
        if status not in ("optimal", "feasible"):
            slots = list(group)
            unserved = sum(replay.unserved[slot] for slot in slots) * replay.horizon.slot_hours
            found.append(StatusPeriod(starts[slots[0]], len(slots), status, unserved))
    return found
