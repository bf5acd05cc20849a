"""Pictures of what only an LC knows: a battery's charge, and the output or consumption that it expects."""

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
        if "initial_energy" in device.details:
            ends, energy = slots.edges, np.append(device.details["initial_energy"][0], energy)
        elif len(energy) == 1:
            ends, energy = slots.edges, energy.repeat(2)
        axes.fill_between(ends, energy, color=PALETTE[2], alpha=0.2, linewidth=0, rasterized=slots.dense)
        axes.plot(ends, energy, color=PALETTE[2], rasterized=slots.dense)
        axes.set_ylim(0, 1.08 * max(energy.max(), draw_ratings(axes, slots, device.details)) or 1)
        axes.set_ylabel(axis_title(display_of(device.kind).energy_label, result.units.energy))
    legend_above(figure)
    return figure


def draw_ratings(axes: Axes, slots: SlotAxis, ratings: Mapping[str, ArrayLike]) -> float:
    """A store's capacity, limits and starting charge, as far as they are known. Returns the highest of them."""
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
    legend_above(figure)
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
