"""The command that checks a case."""

from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import BAD_INPUT, CaseError, counted, printable
from . import options
from .cases import open_from

if TYPE_CHECKING:
    from ..agents.agent_file import Agent
    from ..casefile.grid import Grid


@click.command()
@click.argument("case")
@options.start
@options.output("the findings")
def check(case: str, start: str | None, quiet: bool, as_json: bool) -> int:
    """List every error in a case, or else show what was read from its tables."""
    from .output import Output

    with Output(quiet=quiet, as_json=as_json) as output:
        try:
            opened = open_from(case, start)
            grid, agents = opened.grid, opened.load_agents()
        except CaseError as first:
            errors = _all_errors(case, start) or [str(first)]
            for error in errors:
                click.echo(f"error: {error}", err=True)
            if len(errors) > 1:
                click.echo(f"{len(errors):,} errors")
            output.publish({"ok": False, "errors": errors, "grid": None, "agents": {}})
            return BAD_INPUT
        _show(grid, agents)
        if quiet:
            parties = [("grid", grid), *((agent.name, agent) for agent in agents)]
            for name, party in parties:
                for warning in party.warnings:
                    click.echo(printable(f"warning: {name}: {warning}"), err=True)
        lcs = {agent.name: {"kind": agent.device.kind} | _notes(agent) for agent in agents}
        output.publish({"ok": True, "errors": [], "grid": {"horizon": grid.horizon} | _notes(grid), "agents": lcs})
    return 0


def _all_errors(case: str, start: str | None) -> list[str]:
    from ..runtime.case import find_grid_file
    from ..runtime.case_check import find_errors

    try:
        path = find_grid_file(case)
    except CaseError:
        return []
    errors = find_errors(path, start)
    return errors if start is None else [error.replace(f"{path}: start: ", "--start: ", 1) for error in errors]


def _notes(party: "Grid | Agent") -> dict[str, Any]:
    return {"readings": party.readings, "warnings": party.warnings}


def _show(grid: "Grid", agents: "list[Agent]") -> None:
    horizon, power = grid.horizon, f" {grid.units.power}".rstrip()
    since = f", from {horizon.start} ({horizon.timezone})" if horizon.start else ""
    load = f"fixed load {grid.fixed_load.min():g} to {grid.fixed_load.max():g}{power}"
    parties = [(f"grid: {horizon.slots} slots of {horizon.slot_minutes:g} minutes{since}; {load}", grid)]
    for summary, party in [*parties, *((f"{agent.name}: {agent.device.kind}", agent) for agent in agents)]:
        click.echo(printable(summary))
        for reading in party.readings:
            click.echo(f"  {printable(reading)}")
        for warning in party.warnings:
            click.secho(f"  warning: {printable(warning)}", fg="yellow")
    click.echo(f"ok: {counted(len(agents), 'LC')}")
