"""The plot of unit commitment: which unit runs in which slot."""

from dataclasses import dataclass

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..agents.kinds import display_of
from ..casefile.results.result import Result, is_zero_while_off
from .figures import PALETTE, RULE, label, new_figure
from .run_folder import RunFolder
from .time_axis import SlotAxis

MAX_NAMED_UNITS = 40


@dataclass(frozen=True)
class UnitCommitment:
    """The slots in which one unit is on."""

    name: str
    on: NDArray[np.bool_]

    @property
    def starts(self) -> int:
        """The number of starts. The state before the first slot is not known, so that slot has none."""
        return int((self.on[1:] & ~self.on[:-1]).sum())

    @property
    def slots_on(self) -> int:
        """The number of slots in which the unit is on."""
        return int(self.on.sum())


def stopping_units(run: RunFolder) -> list[UnitCommitment]:
    """Return the units that can stop, longest running first. A device whose `on` is a direction is left out."""
    result, kinds = run.result, run.kinds
    switches = [
        (name, result.power[name], on)
        for name, on in result.on.items()
        if name in result.power and display_of(kinds.get(name)).on_means_running
    ]
    switches += [
        (device.name, device.power.tolist(), (device.details["on"] > 0.5).tolist())
        for device in run.devices()
        if device.name not in result.power and "on" in device.details and "charge" not in device.details
    ]
    units = [UnitCommitment(name, np.array(on)) for name, power, on in switches if is_zero_while_off(power, on)]
    return sorted(units, key=lambda unit: -unit.slots_on)


def draw_running(result: Result, units: list[UnitCommitment]) -> Figure:
    """Draw a row for each unit, shaded where it is on."""
    slots = SlotAxis(result.horizon)
    named = len(units) <= MAX_NAMED_UNITS
    figure, (axes,) = new_figure(height=0.9 + max(0.17 * len(units), 0.3 * min(len(units), 8)) if named else 4.2)
    axes.imshow(
        np.array([unit.on for unit in units]),
        cmap=ListedColormap([RULE, PALETTE[0]]),
        vmin=0,
        vmax=1,
        aspect="auto",
        extent=(slots.edges[0], slots.edges[-1], len(units) + 0.5, 0.5),
        interpolation="nearest",
    )
    if named:
        axes.set_yticks(range(1, len(units) + 1), [label(unit.name) for unit in units])
        axes.hlines(np.arange(1, len(units)) + 0.5, slots.edges[0], slots.edges[-1], color="white", linewidth=3)
    else:
        axes.set_ylabel("Unit, ranked by time on")
    axes.grid(False)
    slots.apply(axes)
    return figure
