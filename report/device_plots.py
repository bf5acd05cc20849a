"""Plots of what only an LC knows: the energy that a device holds, and the output or consumption that it expects."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..agents.kinds import display_of
from ..agents.scenarios.sources import FAN_PERCENTILES
from ..casefile.arrays import Array
from ..casefile.results.result import Result
from ..study.device_details import DeviceData
from .figures import INK, MUTED, PALETTE, axis_title, label, legend_above, new_figure, panel_title
from .time_axis import SlotAxis

MAX_PANELS = 6


def with_energy(devices: list[DeviceData]) -> list[DeviceData]:
    """Return the devices that have an `energy` detail, largest first."""
    holding = [device for device in devices if "energy" in device.details]
    return sorted(holding, key=lambda device: -device.details["energy"].max())


def renewables(devices: list[DeviceData]) -> list[DeviceData]:
    """Return the devices that have scenarios of output or consumption, largest first."""
    return sorted(filter(_percentiles, devices), key=lambda device: -_percentiles(device)[-1].sum())


def _consumes(device: DeviceData) -> bool:
    return "consumption_p50" in device.details


def _percentiles(device: DeviceData) -> list[Array]:
    """Return the percentiles of a device's scenarios, if it has any."""
    keys = [f"{'consumption' if _consumes(device) else 'output'}_p{percent}" for percent in FAN_PERCENTILES]
    return [device.details[key] for key in keys] if device.details.keys() >= set(keys) else []


def draw_energy(result: Result, devices: list[DeviceData]) -> Figure:
    """Draw a panel of energy over time for each of the first few devices."""
    slots = SlotAxis(result.horizon)
    figure, panels = _panels(slots, devices)
    for axes, device in panels:
        # The energy is that at the end of each slot, and it moves evenly in between.
        energy = device.details["energy"]
        if "initial_energy" in device.details:
            energy = np.append(device.details["initial_energy"][0], energy)
        elif len(energy) == 1:
            energy = energy.repeat(2)
        ends = slots.edges[-len(energy) :]
        axes.fill_between(ends, energy, color=PALETTE[2], alpha=0.2, linewidth=0, rasterized=slots.dense)
        axes.plot(ends, energy, color=PALETTE[2], rasterized=slots.dense)
        axes.set_ylim(0, 1.08 * max(energy.max(), draw_ratings(axes, slots, device.details)) or 1)
        axes.set_ylabel(axis_title(display_of(device.kind).energy_label, result.units.energy))
    legend_above(figure)
    return figure


def draw_ratings(axes: Axes, slots: SlotAxis, ratings: Mapping[str, ArrayLike]) -> float:
    """Draw a device's capacity, energy limits and initial energy, as far as they are known. Return the highest."""
    keys = ("capacity", "max_energy", "min_energy", "initial_energy")
    known = {key: np.resize(ratings[key], slots.horizon.slots) for key in keys if key in ratings}
    limit = {"color": MUTED, "linewidth": 1.2}
    if "capacity" in known:
        slots.line(axes, known["capacity"], color=INK, linewidth=1.0, label="Capacity")
    if "max_energy" in known and not np.array_equal(known["max_energy"], known.get("capacity", ())):
        slots.line(axes, known["max_energy"], linestyle="--", label="Upper limit", **limit)
    if "min_energy" in known and known["min_energy"].any():
        slots.line(axes, known["min_energy"], linestyle=":", label="Lower limit", **limit)
    if "initial_energy" in known:
        start = known["initial_energy"][0]
        axes.plot(slots.edges[0], start, "o", color=PALETTE[3], clip_on=False, zorder=3, label="Starting charge")
    return max([0.0, *(float(values.max()) for values in known.values())])


def draw_renewables(result: Result, devices: list[DeviceData]) -> Figure:
    """Draw, for each of the first few devices, its planned power against the spread of its scenarios."""
    slots = SlotAxis(result.horizon)
    figure, panels = _panels(slots, devices)
    demands = [_consumes(device) for _, device in panels]
    spread = "Output"
    if any(demands):
        spread = "Consumption" if all(demands) else "Scenarios"
    for axes, device in panels:
        lowest, low, median, high, highest = _percentiles(device)
        slots.band(axes, lowest, highest, color="#d3e9f8", label=f"{spread}, 5–95%")
        slots.band(axes, low, high, color="#98ccef", label="25–75%")
        slots.line(axes, median, color=PALETTE[0], linewidth=1.0, label="Median")
        slots.line(axes, -device.power if _consumes(device) else device.power, color=PALETTE[3], label="Commitment")
        if "output" in device.details:
            style = {"color": INK, "linewidth": 1.0, "linestyle": (0, (3, 1.5))}
            slots.line(axes, device.details["output"], label="Counted on", **style)
        axes.set_ylim(bottom=min(0.0, float(np.min(lowest))))
        axes.set_ylabel(axis_title("Power", result.units.power))
    legend_above(figure)
    return figure


def _panels(slots: SlotAxis, devices: list[DeviceData]) -> tuple[Figure, list[tuple[Axes, DeviceData]]]:
    """Return a figure with a titled panel for each of the first few devices, and the panels paired with the devices."""
    drawn = devices[:MAX_PANELS]
    columns = min(len(drawn), 2)
    rows = math.ceil(len(drawn) / columns)
    figure, panels = new_figure(rows, columns, height=0.4 + 2.3 * rows)
    for axes in panels[len(drawn) :]:
        axes.remove()
    used = list(zip(panels, drawn, strict=False))
    for axes, device in used:
        panel_title(axes, label(device.name, 36))
        slots.apply(axes, max_ticks=9 if columns == 1 else 5)
    return figure, used
