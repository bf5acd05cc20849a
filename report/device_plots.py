"""Pictures of what only an LC knows: a battery's charge, and the output or consumption that it expects."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..agents.scenarios.sources import FAN_PERCENTILES
from ..casefile.result import Result
from ..casefile.source import Array
from ..study.members import DeviceData
from .figures import INK, PALETTE, axis_title, label, new_figure, panel_title
from .slot_axis import SlotAxis

MOST_PANELS = 6


def batteries(devices: list[DeviceData]) -> list[DeviceData]:
    """Largest first."""
    stores = [device for device in devices if "energy" in device.details]
    return sorted(stores, key=lambda device: -device.details["energy"].max())


def renewables(devices: list[DeviceData]) -> list[DeviceData]:
    """Wind, solar and demands, largest first."""
    return sorted(filter(_fan, devices), key=lambda device: -_fan(device)[-1].sum())


def _is_demand(device: DeviceData) -> bool:
    return "consumption_p50" in device.details


def _fan(device: DeviceData) -> list[Array]:
    """The percentiles of its scenarios, if it has any."""
    keys = [f"{'consumption' if _is_demand(device) else 'output'}_p{percent}" for percent in FAN_PERCENTILES]
    return [device.details[key] for key in keys] if device.details.keys() >= set(keys) else []


def draw_batteries(result: Result, devices: list[DeviceData]) -> Figure:
    slots = SlotAxis(result.horizon)
    figure, panels = _panels(slots, devices)
    for axes, device in panels:
        # The charge is that at the end of each slot, and it moves evenly in between.
        ends, energy = slots.edges[1:], device.details["energy"]
        if len(energy) == 1:
            ends, energy = slots.edges, energy.repeat(2)
        axes.fill_between(ends, energy, color=PALETTE[2], alpha=0.2, linewidth=0, rasterized=slots.dense)
        axes.plot(ends, energy, color=PALETTE[2], rasterized=slots.dense)
        axes.set_ylim(0, 1.08 * energy.max() if energy.max() > 0 else 1)
        axes.set_ylabel(axis_title("Charge", result.units.energy))
    return figure


def draw_renewables(result: Result, devices: list[DeviceData]) -> Figure:
    slots = SlotAxis(result.horizon)
    figure, panels = _panels(slots, devices)
    demands = [_is_demand(device) for _, device in panels]
    spread = "Consumption" if all(demands) else "Scenarios" if any(demands) else "Output"
    for axes, device in panels:
        lowest, low, median, high, highest = _fan(device)
        slots.band(axes, lowest, highest, color="#d3e9f8", label=f"{spread}, 5–95%")
        slots.band(axes, low, high, color="#98ccef", label="25–75%")
        slots.line(axes, median, color=PALETTE[0], linewidth=1.0, label="Median")
        slots.line(axes, -device.power if _is_demand(device) else device.power, color=PALETTE[3], label="Commitment")
        if "output" in device.details:
            style = {"color": INK, "linewidth": 1.0, "linestyle": (0, (3, 1.5))}
            slots.line(axes, device.details["output"], label="Counted on", **style)
        axes.set_ylim(bottom=min(0.0, float(np.min(lowest))))
        axes.set_ylabel(axis_title("Power", result.units.power))
    handles = max((axes.get_legend_handles_labels()[0] for axes, _ in panels), key=len)
    figure.legend(handles=handles, loc="outside upper right", ncols=5, frameon=False, fontsize=9, labelcolor=INK)
    return figure


def _panels(slots: SlotAxis, devices: list[DeviceData]) -> tuple[Figure, list[tuple[Axes, DeviceData]]]:
    shown = devices[:MOST_PANELS]
    columns = min(len(shown), 2)
    rows = math.ceil(len(shown) / columns)
    figure, panels = new_figure(rows, columns, height=0.4 + 2.3 * rows)
    for axes in panels[len(shown) :]:
        axes.remove()
    used = list(zip(panels, shown, strict=False))
    for axes, device in used:
        panel_title(axes, label(device.name, 36))
        slots.apply(axes, most_ticks=9 if columns == 1 else 5)
    return figure, used
