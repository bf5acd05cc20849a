"""A result as text."""

import math
from collections.abc import Sequence

import click

from ..casefile.columns import aligned
from ..casefile.errors import listing
from ..casefile.horizon import Horizon
from ..casefile.result import MOST_SHOWN_WARNINGS, AgentSchedule, Result, rests_while_off
from ..casefile.settings import labelled
from .progress import printable

Line = tuple[str, list[str]]
Series = dict[str, list[float]]

_MOST_SLOTS_ACROSS, _MOST_SLOTS_DOWN = 12, 100
_MOST_AGENTS_ACROSS, _MOST_AGENTS_DOWN = 10, 40
_COLOURS = {"optimal": "green", "feasible": "green", "balanced": "yellow", "degraded": "yellow"}


def show_result(result: Result) -> None:
    units = result.units
    across = result.horizon.slots <= _MOST_SLOTS_ACROSS
    power = largest_lines(result.power, _MOST_AGENTS_DOWN if across else _MOST_AGENTS_ACROSS)
    if result.is_masked:
        power.append(("all LCs", result.total_power))
    power.append(("fixed load", [-value for value in result.fixed_load]))
    if any(result.unserved):
        power.append(("unserved", result.unserved))
    if result.exit_code in (3, 4):
        power.append(("imbalance", result.imbalance))
    lines = _formatted(power)
    for (name, values), (_, cells) in zip(power, lines, strict=True):
        if (on := result.on.get(name)) and rests_while_off(values, on):
            cells[:] = [cell if is_on else "off" for cell, is_on in zip(cells, on, strict=True)]
    if result.status != "infeasible":
        prices = [(labelled("price", units.price), result.price)]
        if max(result.reserve_price) > 1e-4 * max(map(abs, result.price)):
            prices.append(("reserve price", result.reserve_price))
        lines += _formatted(prices)
    click.echo(f"\n{printable(labelled('Power into the bus', units.power))}; consumption is negative")
    _show_table(result.horizon, lines)

    click.echo()
    warning = "warning: " if result.status == "balanced" else ""
    status = click.style(warning + result.status, fg=_COLOURS.get(result.status, "red"), bold=True)
    click.echo(f"{status}: {printable(result.message)}")
    facts = (
        []
        if result.method == "central"
        else [f"{result.iterations} iterations", f"{result.traffic.messages:,} messages"]
    )
    if result.traffic.retries:
        facts.append(f"{result.traffic.retries:,} retries")
    if result.dropped_messages:
        facts.append(f"{result.dropped_messages:,} malformed messages dropped")
    if result.net_cost is not None:
        facts.insert(0, printable(f"net cost {result.net_cost:,.{_decimals(result.net_cost)}f} {units.money}").strip())
    if facts:
        click.echo("; ".join(facts))
    if result.is_masked:
        click.echo("masked: each LC alone has its schedule, and saves it under --out")
    if result.unconfirmed_agents:
        click.echo(f"warning: the schedule was not confirmed by {listing(result.unconfirmed_agents)}")
    show_warnings(result.warnings)


def show_warnings(warnings: list[str]) -> None:
    for text in warnings[:MOST_SHOWN_WARNINGS]:
        click.secho(f"warning: {printable(text)}", fg="yellow")
    if len(warnings) > MOST_SHOWN_WARNINGS:
        click.echo(f"and {len(warnings) - MOST_SHOWN_WARNINGS} more warnings, which --out saves")


def show_schedule(schedule: AgentSchedule) -> None:
    click.echo(f"{schedule.name}: {schedule.status}")
    _show_table(schedule.horizon, _formatted([("power", schedule.power)]) + _formatted([("price", schedule.price)]))


def largest_lines(power: Series, most: int, by: Series | None = None) -> list[tuple[str, list[float]]]:
    """The rest are added up."""
    if len(power) <= most:
        return list(power.items())
    sizes = by or power
    kept = set(sorted(power, key=lambda name: -sum(map(abs, sizes[name])))[: most - 1])
    others = [values for name, values in power.items() if name not in kept]
    rest = (f"{len(others)} others", [math.fsum(slot) for slot in zip(*others, strict=True)])
    return [*((name, values) for name, values in power.items() if name in kept), rest]


def _decimals(largest: float) -> int:
    """Two, or enough to show four digits of a small number."""
    return min(max(2, 3 - math.floor(math.log10(abs(largest)))), 8) if abs(largest) > 1e-8 else 2


def amounts(values: Sequence[float]) -> list[str]:
    decimals = _decimals(max(map(abs, values)))
    return [f"{value:z,.{decimals}f}" for value in values]


def _formatted(series: Sequence[tuple[str, list[float]]]) -> list[Line]:
    decimals = _decimals(max(abs(value) for _, values in series for value in values))
    return [(printable(name), [f"{value:z.{decimals}f}" for value in values]) for name, values in series]


def _show_table(horizon: Horizon, lines: list[Line]) -> None:
    heads = [("slot", [str(slot + 1) for slot in range(horizon.slots)])]
    if starts := horizon.slot_starts():
        heads.append(("start", [f"{start:%H:%M}" for start in starts]))
    rows = [[name, *cells[:_MOST_SLOTS_DOWN]] for name, cells in heads + lines]
    if horizon.slots > _MOST_SLOTS_ACROSS:
        rows = [list(row) for row in zip(*rows, strict=True)]
    for number, text in enumerate(aligned(rows)):
        click.secho(text, bold=number == 0 or None)
    if horizon.slots > _MOST_SLOTS_DOWN:
        click.echo(f"and {horizon.slots - _MOST_SLOTS_DOWN} more slots, which --out saves")
