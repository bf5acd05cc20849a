"""The plot of a run's convergence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..casefile.results.result import Result
from .figures import PALETTE, axis_title, new_figure, panel_title

_PHASES = {"feasibility": ("#fbe9c6", "Feasibility check"), "parallel": ("#e3e0f3", "Parallel fallback")}
# An error of exactly zero has no place on a logarithmic axis, so it is drawn this far below the largest.
_LOG_FLOOR = 1e-12
_MIN_LOG_RANGE = 100


def draw_convergence(result: Result) -> Figure:
    """Draw the imbalance, the gap between marginal cost and price, and the net cost against the iteration."""
    trace, units = result.trace, result.units
    series = [
        ("Imbalance", axis_title("ξ", units.power), True, [row.imbalance for row in trace]),
        ("Marginal cost off the price", axis_title("Worst gap", units.price), True, [row.price_gap for row in trace]),
        ("Net cost", axis_title("Cost", units.money), False, [row.net_cost for row in trace]),
    ]
    known = [entry for entry in series if any(value is not None for value in entry[-1])]
    figure, panels = new_figure(1, len(known), height=2.9)
    iterations = [row.iteration for row in trace]
    for axes, (title, unit, logarithmic, column) in zip(panels, known, strict=True):
        values = np.array(column, dtype=float)
        if logarithmic and np.nanmax(values) > _MIN_LOG_RANGE * np.nanmin(values) >= 0:
            values = np.maximum(values, _LOG_FLOOR * np.nanmax(values))
            _use_log_scale(axes)
        axes.plot(iterations, values, color=PALETTE[0], linewidth=1.4, marker="." if len(trace) <= 30 else "")
        _shade_phases(axes, result)
        panel_title(axes, title)
        axes.set(xlabel="Iteration", ylabel=unit, xlim=(0, max(iterations) * 1.02 + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if handles := panels[0].get_legend_handles_labels()[0]:
        figure.legend(handles=handles, loc="outside lower right", ncols=2, frameon=False, fontsize=9)
    return figure


def _use_log_scale(axes: Axes) -> None:
    """Make y logarithmic, without the minor ticks and typeset exponents that are very slow to draw."""
    axes.set_yscale("log")
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")


def _shade_phases(axes: Axes, result: Result) -> None:
    """Shade the iterations in which the run used another method than the one it began with."""
    for method, (colour, name) in _PHASES.items():
        during = [row.iteration for row in result.trace if row.method == method]
        if during and method != result.trace[0].method:
            stretches = np.split(during, np.flatnonzero(np.diff(during) > 1) + 1)
            spans = [(stretch[0] - 0.5, len(stretch)) for stretch in stretches]
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=colour, label=name, zorder=0)
