"""The paper's Figures 2 to 6, drawn from recorded runs."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ..casefile.party import COORDINATOR
from ..casefile.results.result import Result
from ..coordinator.admm.driver import PAPER_TOLERANCE
from ..study.paper_runs import GENERATORS, LOADS, WIND, Recording
from .figures import INK, MUTED, PALETTE, axis_title, label, new_figure, panel_title, side_legend, when_narrow
from .time_axis import SlotAxis

_SHOWN_ITERATIONS = 2
# Yellow is too faint for a thin line.
_LINE_COLOURS = PALETTE[:6] + PALETTE[7:]
_REFERENCE = {"color": MUTED, "linestyle": "--", "linewidth": 1.0}


def draw_messages(recording: Recording) -> Figure:
    """Draw Figure 2, a sequence chart in which time runs down and each recorded message is an arrow."""
    result = recording.result
    lanes = {name: position for position, name in enumerate((COORDINATOR, *result.power))}
    figure, (axes,) = new_figure(height=5.2)
    row = 0.0
    for iteration in range(1, min(_SHOWN_ITERATIONS, result.iterations) + 1):
        first_row = row
        for message in (message for message in recording.messages if message.iteration == iteration):
            lane = lanes[message.block]
            start, end = (lane, 0) if message.is_answer else (0, lane)
            arrow = {"arrowstyle": "-|>", "color": PALETTE[lane - 1], "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
            arrow["linestyle"] = "--" if message.is_answer else "-"
            axes.annotate("", (end, row), (start, row), arrowprops=arrow)
            text = f"{'plan' if message.is_answer else 'target and ρ'}, {message.size} bytes"
            note = axes.text(lane - 0.5, row - 0.1, text, ha="center", va="bottom", fontsize=8.5, color=INK)
            when_narrow(axes, partial(_align_left, note, 0.08))
            row += 1
        update = f"dual update; ξ = {result.trace[iteration - 1].imbalance:.3g} {label(result.units.power)}"
        box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": INK}
        note = axes.text(0, row, update, ha="center", va="center", fontsize=8.5, color=INK, bbox=box)
        when_narrow(axes, partial(_align_left, note, -0.2))
        axes.text(-0.6, (first_row + row) / 2, f"Iteration {iteration}", rotation=90, va="center", color=INK)
        row += 1.6
    axes.set_xticks(list(lanes.values()), [label(name) for name in lanes], fontsize=10, fontweight="bold")
    axes.xaxis.tick_top()
    when_narrow(axes, partial(axes.tick_params, axis="x", labelsize=8.5))
    axes.grid(axis="x", color=MUTED)
    axes.spines[:].set_visible(False)
    axes.set(xlim=(-0.65, len(lanes) - 0.8), ylim=(row - 0.9, -1), yticks=[])
    return figure


def _align_left(text: Text, position: float) -> None:
    text.set(x=position, horizontalalignment="left")


def draw_cost_and_imbalance(result: Result, central: Result) -> Figure:
    """Draw Figure 3: the net cost and the imbalance against the iteration."""
    figure, (cost, imbalance) = new_figure(1, 2, height=3.3)
    iterations = [row.iteration for row in result.trace]
    cost.plot(iterations, np.array([row.net_cost for row in result.trace], dtype=float), marker=".", label="ADMM")
    if central.net_cost is not None:
        cost.axhline(central.net_cost, label="Central optimum", **_REFERENCE)
    cost.set_ylabel(axis_title("Net cost", result.units.money))
    imbalance.semilogy(iterations, [row.imbalance for row in result.trace], marker=".", label="ADMM")
    imbalance.axhline(PAPER_TOLERANCE, label="The paper's tolerance", **_REFERENCE)
    imbalance.set_ylabel(axis_title("Imbalance ξ", result.units.power))
    for axes in (cost, imbalance):
        axes.set_xlabel("Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.legend(frameon=False, fontsize=9)
    return figure


def draw_iterates(recording: Recording) -> Figure:
    """Draw Figure 4: each slot's generation, elastic load, wind and multiplier against the iteration."""
    units, plans = recording.result.units, recording.plans
    figure, panels = new_figure(2, 2, height=5.8)
    series = [
        ("Total generation", axis_title("Power", units.power), plans[GENERATORS]),
        ("Total elastic load", axis_title("Power", units.power), -plans[LOADS]),
        ("Scheduled wind R", axis_title("Power", units.power), plans[WIND]),
        ("Multiplier λ = −price", axis_title("λ", units.price), -recording.prices),
    ]
    for axes, (title, unit, rows) in zip(panels, series, strict=True):
        axes.set_prop_cycle(color=_LINE_COLOURS)
        for slot, values in enumerate(rows.T, start=1):
            axes.plot(range(1, len(values) + 1), values, linewidth=1.3, label=f"Slot {slot}")
        panel_title(axes, title)
        axes.set(xlabel="Iteration", ylabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=8, frameon=False, fontsize=9, columnspacing=1.2)
    return figure


def draw_schedules(recording: Recording) -> Figure:
    """Draw Figure 5: the final schedules, in total and device by device."""
    result = recording.result
    slots = SlotAxis(result.horizon)
    figure, (totals, members) = new_figure(2, height=5.8)
    slots.line(totals, result.fixed_load, color=INK, label="Fixed load")
    slots.line(totals, result.power[GENERATORS], label="Generation")
    slots.line(totals, -np.array(result.power[LOADS]), label="Elastic load")
    slots.line(totals, result.power[WIND], label="Scheduled wind", linestyle="--")
    # On a phone the panels share a legend, so they must not share colours.
    members.set_prop_cycle(color=_LINE_COLOURS[3:])
    for block, sign, style in ((GENERATORS, 1, "-"), (LOADS, -1, "--")):
        for name, power in recording.devices[block].items():
            slots.line(members, sign * power, label=label(name), linestyle=style)
    for axes, title in ((totals, "Totals"), (members, "Each generator's output and load's consumption")):
        panel_title(axes, title)
        slots.apply(axes, labelled=axes is members)
        axes.set_ylim(bottom=0)
        axes.set_ylabel(axis_title("Power", result.units.power))
        side_legend(axes)
    return figure


def draw_costs_by_ratio(by_ratio: dict[float, Result]) -> Figure:
    """Draw Figure 6: the costs against the ratio of the selling price to the buying price."""
    figure, (axes,) = new_figure(height=3.8)
    ratios, results = list(by_ratio), list(by_ratio.values())
    for name, marker, costs in (
        ("Generation cost", "s", [result.cost[GENERATORS] for result in results]),
        ("Transaction cost", "^", [result.cost[WIND] for result in results]),
        ("Net cost", "o", [result.net_cost for result in results]),
    ):
        axes.plot(ratios, np.array(costs, dtype=float), marker=marker, label=name)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set(xlabel="Selling price over buying price, β/α", xticks=ratios)
    axes.set_ylabel(axis_title("Cost", results[0].units.money))
    side_legend(axes)
    return figure
