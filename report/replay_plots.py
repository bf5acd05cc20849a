"""Plots of what a replay executed."""

import numpy as np
from matplotlib.figure import Figure
from msgspec.structs import replace

from ..agents.kinds import display_of
from ..casefile.arrays import Array
from ..casefile.results.replay import Replay
from .device_plots import draw_ratings
from .figures import PALETTE, axis_title, label, legend_above, new_figure, panel_title
from .schedule_plots import draw_stack
from .stack_bands import Band
from .time_axis import SpanAxis

_CLOSE_UP_DAYS = 3
_MAX_CLOSE_UP_SLOTS = 300


def draw_power(replay: Replay, bands: list[Band], slots: slice | None = None) -> Figure:
    """Draw the LCs' power stacked against demand, over the whole span or the given slots."""
    slots = slots or slice(0, replay.horizon.slots)
    axis = SpanAxis(replace(replay.horizon.shifted(slots.start), slots=slots.stop - slots.start))
    figure, (axes,) = new_figure(height=3.9)
    cut = [Band(band.name, band.colour, band.given[slots], band.taken[slots]) for band in bands]
    draw_stack(axes, axis, cut, replay.fixed_load[slots], replay.unserved[slots], replay.units.power)
    axis.apply(axes)
    return figure


def close_up(replay: Replay) -> slice:
    """Return a few days of slots around the most unserved load, or else around the highest fixed load."""
    length = int(np.clip(24 * _CLOSE_UP_DAYS / replay.horizon.slot_hours, 24, _MAX_CLOSE_UP_SLOTS))
    middle = int(np.argmax(replay.unserved if any(replay.unserved) else replay.fixed_load))
    first = max(min(middle - length // 2, replay.horizon.slots - length), 0)
    return slice(first, first + length)


def draw_charge(replay: Replay, axis: SpanAxis, energies: dict[str, Array]) -> Figure:
    """Draw a panel of energy over the span for each device, with its ratings."""
    figure, panels = new_figure(len(energies), height=0.8 + 1.7 * len(energies))
    kinds = replay.kinds | replay.member_kinds
    for axes, (name, energy) in zip(panels, energies.items(), strict=True):
        axis.extremes(axes, energy if axis.stride > 1 else 0 * energy, energy, color=PALETTE[2], alpha=0.25)
        axis.line(axes, energy, color=PALETTE[2])
        panel_title(axes, label(name, 60))
        highest = draw_ratings(axes, axis, replay.store_ratings.get(name, {}))
        axes.set_ylim(min(np.nanmin(energy), 0), 1.08 * max(np.nanmax(energy), highest) or 1)
        axes.set_ylabel(axis_title(display_of(kinds.get(name)).energy_label, replay.units.energy))
        axis.apply(axes, labelled=axes is panels[-1])
    legend_above(figure)
    figure.align_ylabels()
    return figure


def draw_unserved(replay: Replay, axis: SpanAxis) -> Figure:
    """Draw the unserved load over the span."""
    figure, (axes,) = new_figure(height=2.2)
    axis.extremes(axes, np.zeros(replay.horizon.slots), replay.unserved, color=PALETTE[3])
    axes.set_ylim(bottom=0)
    axes.set_ylabel(axis_title("Unserved", replay.units.power))
    axis.apply(axes)
    return figure
