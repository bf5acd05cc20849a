"""Plots of a schedule: the stack of power, the prices, the reserve and each LC's loading."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..casefile.results.result import Result
from .figures import INK, MUTED, PALETTE, axis_title, label, new_figure, side_legend
from .settlement import reserve_offered
from .stack_bands import Band
from .time_axis import SlotAxis

_MAX_NAMED_ROWS = 40
_UNSERVED: dict[str, Any] = {"facecolor": "#fdebe3", "edgecolor": "#a83200", "hatch": "////", "label": "Unserved load"}


def draw_schedule(result: Result, bands: list[Band]) -> Figure:
    """Draw the stack of power against demand. Below it come the price, if any, and the imbalance of a failed run."""
    slots = SlotAxis(result.horizon)
    lower = [] if result.status == "infeasible" else [_draw_price]
    if result.status in ("infeasible", "not_converged"):
        lower.append(_draw_imbalance)
    figure, panels = new_figure(1 + len(lower), height=3.9 + 1.4 * len(lower))
    grid = panels[0].get_gridspec()
    assert grid is not None
    grid.set_height_ratios([2.7] + [1] * len(lower))
    draw_stack(panels[0], slots, bands, result.fixed_load, result.unserved, result.units.power)
    for axes, draw in zip(panels[1:], lower, strict=True):
        draw(axes, slots, result)
    _share_time_axis(figure, panels, slots)
    return figure


def _share_time_axis(figure: Figure, panels: list[Axes], slots: SlotAxis) -> None:
    """Give a column of panels the same time axis, which is labelled only under the last."""
    for axes in panels:
        slots.apply(axes, labelled=axes is panels[-1])
    figure.align_ylabels()


def draw_stack(
    axes: Axes, slots: SlotAxis, bands: list[Band], fixed_load: list[float], unserved: list[float], unit: str
) -> None:
    """Stack the bands on `axes`, with supply above zero and consumption below, and draw the demand over them."""
    top = bottom = np.zeros(slots.horizon.slots)
    for band in bands:
        if band.given.any():
            slots.band(axes, top, top + band.given, color=band.colour)
        if band.taken.any():
            slots.band(axes, bottom - band.taken, bottom, color=band.colour)
        top, bottom = top + band.given, bottom - band.taken
    patches = [Patch(color=band.colour, label=label(band.name)) for band in reversed(bands)]
    if any(unserved):
        slots.band(axes, top, top + unserved, **_UNSERVED)
        patches.insert(0, Patch(linewidth=0, **_UNSERVED))
    lines = [slots.line(axes, fixed_load, color=INK, label="Fixed load")]
    if -bottom.min() > 1e-4 * top.max():
        style = {"color": INK, "linewidth": 1.0, "linestyle": (0, (3, 1.5))}
        lines.insert(0, slots.line(axes, fixed_load - bottom, label="Total demand", **style))
    axes.axhline(0, color=INK, linewidth=0.7)
    axes.set_ylabel(axis_title("Power into the bus", unit))
    side_legend(axes, [*lines, *patches])


def _draw_price(axes: Axes, slots: SlotAxis, result: Result) -> None:
    slots.line(axes, result.price, color=INK)
    axes.set_ylabel(axis_title("Price", result.units.price))
    _hide_noise(axes, result.price, 0.01 * max(map(abs, result.price)))


def _draw_imbalance(axes: Axes, slots: SlotAxis, result: Result) -> None:
    imbalance, zero = np.array(result.imbalance), np.zeros(result.horizon.slots)
    slots.band(axes, zero, imbalance.clip(min=0), color=PALETTE[0], label="Surplus")
    slots.band(axes, imbalance.clip(max=0), zero, color=PALETTE[3], label="Shortfall")
    axes.axhline(0, color=INK, linewidth=0.7)
    axes.set_ylabel(axis_title("Imbalance", result.units.power))
    _hide_noise(axes, [0.0, *result.imbalance], 1e-4 * max(map(abs, result.fixed_load)))
    side_legend(axes)


def _hide_noise(axes: Axes, values: list[float], min_span: float) -> None:
    """Widen the y axis of a flat line, so that it is not magnified until the solver's tolerance shows."""
    low, high = min(values), max(values)
    if high - low < min_span:
        axes.set_ylim(low - min_span, high + min_span)
    axes.ticklabel_format(axis="y", useOffset=False)


def has_reserve_price(result: Result) -> bool:
    """Return whether the price of reserve is more than rounding error in any slot."""
    return max(result.reserve_price) > 2e-4 * max(map(abs, result.price))


def draw_reserve(result: Result) -> Figure:
    """Draw the reserve that is offered and required, and its price if there is one."""
    slots, priced = SlotAxis(result.horizon), result.status != "infeasible"
    figure, panels = new_figure(2 if priced else 1, height=3.3 if priced else 2.2)
    if not result.is_masked:
        offered = reserve_offered(result)
        slots.band(panels[0], np.zeros(result.horizon.slots), offered, color=PALETTE[4], label="Offered")
    slots.line(panels[0], result.spinning_reserve, color=INK, label="Required")
    panels[0].set_ylabel(axis_title("Reserve", result.units.power))
    panels[0].set_ylim(0, 1.15 * panels[0].get_ylim()[1])
    side_legend(panels[0])
    if priced:
        slots.line(panels[1], result.reserve_price, color=PALETTE[3], label="Reserve price")
        panels[1].set_ylabel(axis_title("Price", result.units.price))
        _hide_noise(panels[1], result.reserve_price, 0.01 * max(map(abs, result.price)))
        panels[1].set_ylim(bottom=-0.05 * panels[1].get_ylim()[1])
        side_legend(panels[1])
    _share_time_axis(figure, panels, slots)
    return figure


def draw_loading(result: Result, names: list[str]) -> Figure:
    """Draw a heat map of each named LC's power as a share of its own peak, for more LCs than a stack can show."""
    slots = SlotAxis(result.horizon)
    power = np.array([result.power[name] for name in names])
    shares = 100 * power / np.abs(power).max(axis=1, keepdims=True)
    named = len(names) <= _MAX_NAMED_ROWS
    figure, (axes,) = new_figure(height=max(2.8, 1 + 0.17 * len(names)) if named else 4.2)
    extent = (slots.edges[0], slots.edges[-1], len(names) + 0.5, 0.5)
    image = axes.imshow(shares, cmap="RdBu", vmin=-100, vmax=100, aspect="auto", extent=extent, interpolation="nearest")
    bar = figure.colorbar(image, ax=axes, pad=0.015, aspect=30)
    bar.set_label("Power (% of the LC's own peak)", color=INK, fontsize=9.5)
    bar.ax.tick_params(color=MUTED, labelsize=9)
    if named:
        axes.set_yticks(range(1, len(names) + 1), [label(name) for name in names])
    else:
        axes.set_ylabel("LC, ranked by energy moved")
    axes.grid(False)
    slots.apply(axes)
    return figure
