"""A replay in a few figures and tables."""

from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

import numpy as np

from ..agents.kinds import display_of
from ..casefile.arrays import Array
from ..casefile.errors import counted
from ..casefile.results.replay import BASELINE_NAMES, Replay
from .page import number
from .summary import BILLED_PEAK, KeyFigure, billed_peak_figures

_MEANINGS = {
    "no_control": "stores idle, and loads take their energy at once",
    "simple_rule": "stores follow the net load",
    "perfect_foresight": "the whole span known in advance",
}
# As a share of the largest flow. Below it, a generator's power is only the stopping test's tolerance.
_OFF = 1e-4


@dataclass(frozen=True)
class Bill:
    """`left` and `width` place its bar, in percent."""

    name: str
    meaning: str
    cost: float | None
    unserved: float | None
    left: float
    width: float


@dataclass(frozen=True)
class Running:
    name: str
    starts: int
    hours: float
    energy: float


@dataclass(frozen=True)
class Stretch:
    """Slots in a row that have one status."""

    start: datetime
    slots: int
    status: str
    unserved: float


def unserved_energy(replay: Replay) -> float:
    return sum(replay.unserved) * replay.horizon.slot_hours


def bills(replay: Replay) -> list[Bill]:
    rows = [("This replay", "planned again in every slot", replay.net_cost, unserved_energy(replay))]
    others = [
        (name.capitalize(), _MEANINGS[key], replay.baselines[key], replay.baseline_unserved.get(key))
        for key, name in BASELINE_NAMES.items()
        if key in replay.baselines
    ]
    costs = [0.0, *(cost or 0.0 for _, _, cost, _ in [*rows, *others])]
    scale = 100 / (max(costs) - min(costs) or 1)
    return [
        Bill(name, meaning, cost, unserved, (min(cost or 0, 0) - min(costs)) * scale, abs(cost or 0) * scale)
        for name, meaning, cost, unserved in [*rows, *others]
    ]


def key_figures(replay: Replay) -> list[KeyFigure]:
    units, slots = replay.units, replay.horizon.slots
    figures = [KeyFigure("Bill", number(replay.net_cost), units.money, "costs less utilities")]
    if (uncontrolled := replay.baselines.get("no_control")) is not None:
        saved = uncontrolled - replay.net_cost
        figures.append(
            KeyFigure("Saved" if saved >= 0 else "Lost", number(abs(saved)), units.money, "against no control")
        )
    share = sum(replay.unserved) / (np.clip(replay.fixed_load, 0, None).sum() or 1)
    unserved = number(unserved_energy(replay)) if any(replay.unserved) else "0"
    feasible = replay.status.count("feasible")
    sound = replay.status.count("optimal") + feasible
    return [
        *figures,
        *billed_peak_figures(_highest_peaks(replay), units.power),
        KeyFigure(
            "Unserved energy",
            unserved,
            units.energy,
            f"{'under 0.1%' if 0 < share < 1e-3 else f'{share:.1%}'} of the fixed load",
        ),
        KeyFigure("Optimal or feasible" if feasible else "Optimal", f"{sound:,}", "", f"of {counted(slots, 'slot')}"),
        KeyFigure("Iterations", f"{replay.iterations:,}", "", f"{replay.iterations / slots:,.1f} a slot"),
    ]


def details_named(replay: Replay, quantity: str) -> dict[str, Array]:
    """By device, as `site/device` within a site. A value that is not known is NaN."""
    return {
        f"{name}/{key}".rpartition("/")[0]: np.array(values, dtype=float)
        for name, own in replay.details.items()
        for key, values in own.items()
        if key.rpartition("/")[2] == quantity and any(value is not None for value in values)
    }


def generators(replay: Replay) -> list[Running]:
    """Most starts first. One that runs in the first slot has not started there, since what went before is not known."""
    power = {name: np.array(values) for name, values in replay.power.items()} | details_named(replay, "power")
    power = {name: np.nan_to_num(values) for name, values in power.items()}
    switches, kinds, hours = details_named(replay, "on"), replay.kinds | replay.member_kinds, replay.horizon.slot_hours
    noise, found = _OFF * max(np.abs(values).max() for values in power.values()), []
    for name, values in power.items():
        if display_of(kinds.get(name)).lists_starts:
            on = switches[name] > 0.5 if name in switches else values > noise
            found.append(Running(name, int((on[1:] & ~on[:-1]).sum()), on.sum() * hours, values.sum() * hours))
    return sorted(found, key=lambda running: -running.starts)


def billed_peaks(replay: Replay, starts: list[datetime]) -> dict[str, dict[str, float | None]]:
    """For each peak charge, what it stood at when each month ended."""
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
    """Each charge's worst month."""
    highest = []
    for title, months in billed_peaks(replay, replay.horizon.slot_starts() or []).items():
        if known := {month: peak for month, peak in months.items() if peak is not None}:
            month = max(known, key=known.__getitem__)
            highest.append((known[month], f"{title}, in {month}"))
    return highest


def troubled_stretches(replay: Replay, starts: list[datetime]) -> list[Stretch]:
    found = []
    for status, group in groupby(range(len(starts)), key=replay.status.__getitem__):
        if status not in ("optimal", "feasible"):
            slots = list(group)
            unserved = sum(replay.unserved[slot] for slot in slots) * replay.horizon.slot_hours
            found.append(Stretch(starts[slots[0]], len(slots), status, unserved))
    return found
