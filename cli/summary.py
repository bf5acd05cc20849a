"""The summary of a plan that the commands print: status, cost, energy, peaks, stored energy and warnings."""

import math
from collections.abc import Mapping

import click

from ..casefile.errors import RunError, format_count, format_list, printable
from ..casefile.horizon import Horizon
from ..casefile.results.result import MAX_PRINTED_WARNINGS, Result
from ..casefile.results.verification import Verification
from ..casefile.settings import Units, labelled
from .terminal import Series, amount, amounts, largest_lines, say, show_table

_MAX_LCS = 15
_MAX_STORAGE_ROWS = 10
_MAX_PEAKS = 6
_COLOURS = {"optimal": "green", "feasible": "green", "balanced": "yellow", "degraded": "yellow"}


def show_summary(result: Result) -> None:
    """Print the summary of a result."""
    say(status_line(result), fg=_COLOURS.get(result.status, "red"), bold=True)
    if facts := _facts(result):
        say("; ".join(facts))
    if result.is_masked:
        say("masked: each LC alone has its schedule, and saves it under --out")
    click.echo()
    _show_energy(result)
    click.echo()
    _show_peaks(result)
    if not result.is_masked and (charge := result.charge):
        click.echo()
        _show_charge(charge, result)
    if warnings := warnings_of(result):
        click.echo()
        show_warnings(warnings)


def status_line(result: Result) -> str:
    """Return a result's status and message, marked as a warning if it is balanced but not optimal."""
    line = f"{result.status}: {result.message}"
    return f"warning: {line}" if result.status == "balanced" else line


def warnings_of(result: Result) -> list[str]:
    """Return a result's warnings, led by one on any LCs that did not confirm the schedule."""
    if not result.unconfirmed_agents:
        return list(result.warnings)
    return [f"the schedule was not confirmed by {format_list(result.unconfirmed_agents)}", *result.warnings]


def show_warnings(warnings: list[str], *, err: bool = False) -> None:
    """Print the first few warnings, and how many more there are."""
    for text in warnings[:MAX_PRINTED_WARNINGS]:
        say(f"warning: {text}", fg="yellow", err=err)
    if len(warnings) > MAX_PRINTED_WARNINGS:
        say(f"and {len(warnings) - MAX_PRINTED_WARNINGS} more warnings, which --out saves", err=err)


def show_limit_check(found: Verification, all_kept: str) -> None:
    """Print `all_kept` only if every plan was checked and none breaks a limit. Raises RunError if one does."""
    if found.breaches:
        raise RunError(printable(f"following this plan breaks a limit: {format_list(found.breaches)}"))
    if not found.unchecked:
        say(f"verified: {all_kept}")
        return
    names = list(dict.fromkeys(text.partition(": ")[0] for text in found.unchecked))
    say(f"not checked: the limits of {format_list(names)}. No limit that was checked is broken", fg="yellow")


def energy_rows(power: Series, cost: Mapping[str, float | None], horizon: Horizon, units: Units) -> list[list[str]]:
    """Return a table of energy and cost, with headings, a row for each of the largest LCs, and one for the rest.

    The last row sums what the rest gave and what they took separately, so that the two do not cancel.
    """
    totals = {}
    for name, values in power.items():
        own_cost = cost.get(name)
        totals[name] = [*_gave_and_took(values, horizon), math.nan if own_cost is None else own_cost]
    lines = largest_lines(totals, _MAX_LCS, by=power)
    gave, took, costs = zip(*(figures for _, figures in lines), strict=True)
    energies = amounts(gave + took)
    columns = [
        ["LC", *(name for name, _ in lines)],
        [labelled("gave", units.energy), *energies[: len(lines)]],
        [labelled("took", units.energy), *energies[len(lines) :]],
    ]
    if not all(map(math.isnan, costs)):
        texts = amounts([0.0 if math.isnan(value) else value for value in costs])
        known = ["-" if math.isnan(value) else text for value, text in zip(costs, texts, strict=True)]
        columns.append([labelled("cost", units.money), *known])
    return [list(row) for row in zip(*columns, strict=True)]


def _gave_and_took(power: list[float], horizon: Horizon) -> tuple[float, float]:
    hours = horizon.slot_hours
    return hours * sum(value for value in power if value > 0), hours * sum(-value for value in power if value < 0)


def _facts(result: Result) -> list[str]:
    facts = [] if result.net_cost is None else [f"net cost {amount(result.net_cost, result.units.money)}"]
    if result.method != "central":
        facts += [format_count(result.iterations, "iteration"), format_count(result.traffic.messages, "message")]
    if result.traffic.retries:
        facts.append(f"{result.traffic.retries:,} retries")
    if result.dropped_messages:
        facts.append(f"{result.dropped_messages:,} malformed messages dropped")
    return facts


def _show_energy(result: Result) -> None:
    if power := {"all LCs": result.total_power} if result.is_masked else result.power:
        cost = {"all LCs": None} if result.is_masked else result.cost
        show_table(energy_rows(power, cost, result.horizon, result.units))


def _show_peaks(result: Result) -> None:
    """Print the fixed load's peak, and the peak import and billed peaks of each grid connection."""
    # Imported late, since it loads numpy, and `run` must start its processes first.
    from ..agents.kinds import display_of

    horizon, units = result.horizon, result.units

    def peak(power: list[float]) -> str:
        slot = power.index(max(power))
        starts = horizon.slot_starts()
        time = f" ({starts[slot]:%H:%M})" if starts else ""
        return f"{amount(power[slot], units.power)} in slot {slot + 1}{time}"

    energy = amount(horizon.slot_hours * sum(result.fixed_load), units.energy)
    say(f"fixed load: {energy}; peak {peak(result.fixed_load)}")
    lines = []
    for name, schedule in ({} if result.is_masked else result.schedules).items():
        billed: dict[str, list[str]] = {name: []} if display_of(schedule.kind).shows_peak_import else {}
        for key, values in schedule.distinct_details.items():
            device, _, quantity = f"{name}/{key}".rpartition("/")
            if quantity.startswith("billed_peak_"):
                billed.setdefault(device, []).append(amount(max(values), units.power))
        for device, peaks in billed.items():
            power = schedule.details.get(f"{device}/power".removeprefix(f"{name}/"), schedule.power)
            imports = f"peak import {peak(power)}" if max(power) > 1e-6 * max(map(abs, power)) else "no import"
            billing = f"; billed peak {' and '.join(peaks)}" if peaks else ""
            lines.append(f"{device}: {imports}{billing}")
    for line in lines[:_MAX_PEAKS]:
        say(line)
    if len(lines) > _MAX_PEAKS:
        say(f"and {len(lines) - _MAX_PEAKS:,} more grid connections, which --out saves")


def _show_charge(charge: Series, result: Result) -> None:
    """Print the first, lowest, highest and last energy of the largest devices that hold any."""
    details = {f"{name}/{key}": own for name, each in result.schedules.items() for key, own in each.details.items()}
    largest = set(sorted(charge, key=lambda name: -max(charge[name]))[:_MAX_STORAGE_ROWS])
    heading = "charge" if all(f"{name}/charge" in details for name in charge) else "energy"
    rows = [[labelled(heading, result.units.energy), "start", "low", "high", "end"]]
    for name in [name for name in charge if name in largest]:
        start = details.get(f"{name}/initial_energy", [None])[0]
        levels = charge[name] if start is None else [start, *charge[name]]
        first, *others = amounts([levels[0], min(levels), max(levels), levels[-1]])
        rows.append([name, "-" if start is None else first, *others])
    show_table(rows)
    if len(charge) > _MAX_STORAGE_ROWS:
        say(f"and {len(charge) - _MAX_STORAGE_ROWS:,} smaller storage devices, which --out saves")
