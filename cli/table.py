"""A result as text: the summary, and then its slots."""

from collections.abc import Sequence

import click

from ..casefile.horizon import Horizon
from ..casefile.results.result import FAILURES, AgentSchedule, Result, rests_while_off
from ..casefile.settings import labelled
from .figures import decimals_for, largest_lines
from .fitting import blocks, say, shortened, show_blocks
from .summary import show_summary

Line = tuple[str, list[str]]

_MOST_SLOTS_ACROSS, _MOST_SLOTS_DOWN = 12, 100
_MOST_AGENTS_ACROSS, _MOST_AGENTS_DOWN = 10, 20


def show_result(result: Result) -> None:
    show_summary(result)
    click.echo()
    say(f"{labelled('Power into the bus', result.units.power)}; consumption is negative")
    _show_slots(result.horizon, _power_lines(result) + _price_lines(result))


def show_schedule(schedule: AgentSchedule) -> None:
    say(f"{schedule.name}: {schedule.status}")
    _show_slots(schedule.horizon, _formatted([("power", schedule.power)]) + _formatted([("price", schedule.price)]))


def _power_lines(result: Result) -> list[Line]:
    across = result.horizon.slots <= _MOST_SLOTS_ACROSS
    power = largest_lines(result.power, _MOST_AGENTS_DOWN if across else _MOST_AGENTS_ACROSS)
    if result.is_masked:
        power.append(("all LCs", result.total_power))
    power.append(("fixed load", [-value for value in result.fixed_load]))
    if any(result.unserved):
        power.append(("unserved", result.unserved))
    if result.status in FAILURES:
        power.append(("imbalance", result.imbalance))
    lines = _formatted(power)
    for (name, values), (_, cells) in zip(power, lines, strict=True):
        if (on := result.on.get(name)) and rests_while_off(values, on):
            cells[:] = [cell if is_on else "off" for cell, is_on in zip(cells, on, strict=True)]
    return lines


def _price_lines(result: Result) -> list[Line]:
    if result.status == "infeasible":
        return []
    prices = [(labelled("price", result.units.price), result.price)]
    if max(result.reserve_price) > 1e-4 * max(map(abs, result.price)):
        prices.append(("reserve price", result.reserve_price))
    return _formatted(prices)


def _formatted(series: Sequence[tuple[str, list[float]]]) -> list[Line]:
    decimals = decimals_for(max(abs(value) for _, values in series for value in values))
    return [(shortened(name), [f"{value:z.{decimals}f}" for value in values]) for name, values in series]


def _show_slots(horizon: Horizon, lines: list[Line]) -> None:
    heads = [("slot", [str(slot + 1) for slot in range(horizon.slots)])]
    if starts := horizon.slot_starts():
        heads.append(("start", [f"{start:%H:%M}" for start in starts]))
    rows = [[name, *cells[:_MOST_SLOTS_DOWN]] for name, cells in heads + lines]
    table = blocks(rows)
    if horizon.slots > _MOST_SLOTS_ACROSS:
        turned = blocks(list(zip(*rows, strict=True)), repeated=len(heads))
        table = turned if len(turned) == 1 else min(turned, table, key=lambda parts: len(parts) * (len(parts[0]) + 1))
    show_blocks(table)
    if horizon.slots > _MOST_SLOTS_DOWN:
        say(f"and {horizon.slots - _MOST_SLOTS_DOWN} more slots, which --out saves")
