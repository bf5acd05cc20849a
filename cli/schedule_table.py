"""Printing of a result: its summary, and then a table of its slots."""

from collections.abc import Sequence

import click

from ..casefile.horizon import Horizon
from ..casefile.results.result import FAILURES, AgentSchedule, Result, is_zero_while_off
from ..casefile.settings import labelled
from .summary import show_summary
from .terminal import decimals_for_terminal, largest_lines, say, shorten_name, show_blocks, split_table

Line = tuple[str, list[str]]
"""The name of a series, and its text in each slot."""

_MAX_SLOTS_ACROSS, _MAX_SLOTS_DOWN = 12, 100
_MAX_AGENTS_ACROSS, _MAX_AGENTS_DOWN = 10, 20


def show_result(result: Result) -> None:
    """Print a result's summary, and then its power and prices in each slot."""
    show_summary(result)
    click.echo()
    say(f"{labelled('Power into the bus', result.units.power)}; consumption is negative")
    _show_slots(result.horizon, _power_lines(result) + _price_lines(result))


def show_schedule(schedule: AgentSchedule) -> None:
    """Print one LC's power and the price in each slot."""
    say(f"{schedule.name}: {schedule.status}")
    _show_slots(
        schedule.horizon, _format_lines([("power", schedule.power)]) + _format_lines([("price", schedule.price)])
    )


def _power_lines(result: Result) -> list[Line]:
    across = result.horizon.slots <= _MAX_SLOTS_ACROSS
    power = largest_lines(result.power, _MAX_AGENTS_DOWN if across else _MAX_AGENTS_ACROSS)
    if result.is_masked:
        power.append(("all LCs", result.total_power))
    power.append(("fixed load", [-value for value in result.fixed_load]))
    if any(result.unserved):
        power.append(("unserved", result.unserved))
    if result.status in FAILURES:
        power.append(("imbalance", result.imbalance))
    lines = _format_lines(power)
    for (name, values), (_, cells) in zip(power, lines, strict=True):
        if (on := result.on.get(name)) and is_zero_while_off(values, on):
            cells[:] = [cell if is_on else "off" for cell, is_on in zip(cells, on, strict=True)]
    return lines


def _price_lines(result: Result) -> list[Line]:
    if result.status == "infeasible":
        return []
    prices = [(labelled("price", result.units.price), result.price)]
    if max(result.reserve_price) > 1e-4 * max(map(abs, result.price)):
        prices.append(("reserve price", result.reserve_price))
    return _format_lines(prices)


def _format_lines(series: Sequence[tuple[str, list[float]]]) -> list[Line]:
    decimals = decimals_for_terminal(max(abs(value) for _, values in series for value in values))
    return [(shorten_name(name), [f"{value:z.{decimals}f}" for value in values]) for name, values in series]


def _height(blocks: list[list[str]]) -> int:
    return len(blocks) * (len(blocks[0]) + 1)


def _show_slots(horizon: Horizon, lines: list[Line]) -> None:
    """Print lines as a table with the slots across, or with the slots down if there are many and that is shorter."""
    headings = [("slot", [str(slot + 1) for slot in range(horizon.slots)])]
    if starts := horizon.slot_starts():
        headings.append(("start", [f"{start:%H:%M}" for start in starts]))
    rows = [[name, *cells[:_MAX_SLOTS_DOWN]] for name, cells in headings + lines]
    table = split_table(rows)
    if horizon.slots > _MAX_SLOTS_ACROSS:
        transposed = split_table(list(zip(*rows, strict=True)), repeated=len(headings))
        if len(transposed) == 1 or _height(transposed) <= _height(table):
            table = transposed
    show_blocks(table)
    if horizon.slots > _MAX_SLOTS_DOWN:
        say(f"and {horizon.slots - _MAX_SLOTS_DOWN} more slots, which --out saves")
