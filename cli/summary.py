"""What an operator wants to know first about a plan: status, cost, energy, peak, charge and warnings."""

import math
from collections.abc import Mapping

import click

from ..agents.kinds import display_of
from ..casefile.errors import RunError, counted, listing, printable
from ..casefile.horizon import Horizon
from ..casefile.results.result import MOST_SHOWN_WARNINGS, Result
from ..casefile.results.verification import Verification
from ..casefile.settings import Units, labelled
from .figures import Series, amount, amounts, largest_lines
from .fitting import say, show_table

_MOST_LCS, _MOST_STORES, _MOST_PEAKS = 15, 10, 6
_COLOURS = {"optimal": "green", "feasible": "green", "balanced": "yellow", "degraded": "yellow"}


def show_summary(result: Result) -> None:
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
    return f"{'warning: ' * (result.status == 'balanced')}{result.status}: {result.message}"


def warnings_of(result: Result) -> list[str]:
    unconfirmed = f"the schedule was not confirmed by {listing(result.unconfirmed_agents)}"
    return [unconfirmed] * bool(result.unconfirmed_agents) + result.warnings


def show_warnings(warnings: list[str], *, err: bool = False) -> None:
    for text in warnings[:MOST_SHOWN_WARNINGS]:
        say(f"warning: {text}", fg="yellow", err=err)
    if len(warnings) > MOST_SHOWN_WARNINGS:
        say(f"and {len(warnings) - MOST_SHOWN_WARNINGS} more warnings, which --out saves", err=err)


def show_limit_check(found: Verification, all_kept: str) -> None:
    """Say `all_kept` only if every plan was checked and none breaks a limit. Raises RunError if one does."""
    if found.breaches:
        raise RunError(printable(f"following this plan breaks a limit: {listing(found.breaches)}"))
    if not found.unchecked:
        say(f"replayed: {all_kept}")
        return
    names = list(dict.fromkeys(text.partition(": ")[0] for text in found.unchecked))
    say(f"not checked: the limits of {listing(names)}. No limit that was checked is broken", fg="yellow")


def energy_rows(power: Series, cost: Mapping[str, float | None], horizon: Horizon, units: Units) -> list[list[str]]:
    """A row for each of the largest LCs, under its headings. Each of the rest counts in one more, without netting."""
    totals = {
        name: [*_gave_and_took(values, horizon), math.nan if (own := cost.get(name)) is None else own]
        for name, values in power.items()
    }
    lines = largest_lines(totals, _MOST_LCS, by=power)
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
        facts += [counted(result.iterations, "iteration"), counted(result.traffic.messages, "message")]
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
    horizon, units = result.horizon, result.units

    def peak(power: list[float]) -> str:
        slot, starts = power.index(max(power)), horizon.slot_starts()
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
            lines.append(f"{device}: {imports}" + f"; billed peak {' and '.join(peaks)}" * bool(peaks))
    for line in lines[:_MOST_PEAKS]:
        say(line)
    if len(lines) > _MOST_PEAKS:
        say(f"and {len(lines) - _MOST_PEAKS:,} more ties to the mains, which --out saves")


def _show_charge(charge: Series, result: Result) -> None:
    starts = {f"{name}/{key}": own for name, each in result.schedules.items() for key, own in each.details.items()}
    largest = set(sorted(charge, key=lambda name: -max(charge[name]))[:_MOST_STORES])
    heading = "charge" if all(f"{name}/charge" in starts for name in charge) else "energy"
    rows = [[labelled(heading, result.units.energy), "start", "low", "high", "end"]]
    for name in (name for name in charge if name in largest):
        start = starts.get(f"{name}/initial_energy", [None])[0]
        levels = charge[name] if start is None else [start, *charge[name]]
        first, *others = amounts([levels[0], min(levels), max(levels), levels[-1]])
        rows.append([name, "-" if start is None else first, *others])
    show_table(rows)
    if len(charge) > _MOST_STORES:
        say(f"and {len(charge) - _MOST_STORES:,} smaller stores, which --out saves")
