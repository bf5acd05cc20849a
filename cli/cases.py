"""The commands that make and check cases: `init`, `import` and `check`."""

import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import BAD_INPUT, CaseError, format_count, printable
from . import options

if TYPE_CHECKING:
    from ..agents.agent_file import Agent
    from ..casefile.grid import Grid
    from ..runtime.case import Case


def open_at_start(case: str, start: str | None) -> "Case":
    """Open a case, and move its horizon to `start`, the value of --start, if that is given."""
    from ..runtime.case import open_case

    opened = open_case(case)
    if start is None:
        return opened
    from ..casefile.grid import parse_grid

    # Parse a minimal grid, so that the option is checked by the rules of the key `start` and no table is read.
    path, timezone = opened.grid_file.path, opened.grid_file.read().get("timezone")
    try:
        parse_grid({"slots": 1, "agents": opened.names, "fixed_load": 0, "start": start, "timezone": timezone}, path)
    except CaseError as error:
        raise CaseError(str(error).replace(f"{path}: start: ", "--start: ", 1)) from None
    return opened.changed({"grid.start": start})


@click.command()
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option("--from", "template", default="starter", metavar="CASE", help="Copy this case instead of the starter.")
def init(folder: Path, template: str) -> None:
    """Write a commented starter case."""
    from ..casefile.files import make_empty_folder
    from ..runtime.case import find_grid_file

    source = find_grid_file(template).parent
    files = [path for path in source.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    make_empty_folder(folder)
    for path in files:
        copy = folder / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    click.echo(f"wrote {len(files)} files to {folder}; try: microdispatch run {shlex.quote(str(folder))}")


@click.command("import")
@click.argument("file", type=options.PATH)
@options.out("A new folder for the case.", required=True)
@click.option("--commitment", is_flag=True, help="Let pglib-uc's units stop, with their start costs and run times.")
def import_file(file: Path, out: Path, commitment: bool) -> None:
    """Make a case from a MATPOWER .m or a pglib-uc .json file."""
    from ..casefile.importers import import_case

    for line in import_case(file, out, commitment=commitment):
        click.echo(printable(line))


@click.command()
@click.argument("case")
@options.start
@options.output("the findings")
def check(case: str, start: str | None, quiet: bool, as_json: bool) -> int:
    """List every error in a case, or else show what was read from its tables."""
    from ..agents.agent_file import AgentFile
    from .output import Output

    with Output(quiet=quiet, as_json=as_json) as output:
        try:
            opened = open_at_start(case, start)
            grid, agents = opened.grid, opened.load_agents()
        except CaseError as first:
            errors = _all_errors(case, start) or [str(first)]
            for error in errors:
                click.echo(f"error: {error}", err=True)
            if len(errors) > 1:
                click.echo(f"{len(errors):,} errors")
            output.publish({"ok": False, "errors": errors, "grid": None, "agents": {}})
            return BAD_INPUT
        for file, agent in zip(opened.agent_files, agents, strict=True):
            agent.warnings.extend(AgentFile(file).window_warnings(grid.horizon))
        _show_case(grid, agents)
        if quiet:
            for name, party in [("grid", grid), *((agent.name, agent) for agent in agents)]:
                for warning in party.warnings:
                    click.echo(printable(f"warning: {name}: {warning}"), err=True)
        lcs = {agent.name: {"kind": agent.device.kind} | _findings(agent) for agent in agents}
        output.publish({"ok": True, "errors": [], "grid": {"horizon": grid.horizon} | _findings(grid), "agents": lcs})
    return 0


def _all_errors(case: str, start: str | None) -> list[str]:
    """Return every error in a case, or nothing if the case cannot be found."""
    from ..runtime.case import find_grid_file
    from ..runtime.case_check import find_errors

    try:
        path = find_grid_file(case)
    except CaseError:
        return []
    errors = find_errors(path, start)
    return errors if start is None else [error.replace(f"{path}: start: ", "--start: ", 1) for error in errors]


def _findings(party: "Grid | Agent") -> dict[str, Any]:
    return {"readings": party.readings, "warnings": party.warnings}


def _show_case(grid: "Grid", agents: "list[Agent]") -> None:
    horizon = grid.horizon
    since = f", from {horizon.start} ({horizon.timezone})" if horizon.start else ""
    load = f"fixed load {grid.fixed_load.min():g} to {grid.fixed_load.max():g} {grid.units.power}".rstrip()
    parties = [(f"grid: {horizon.slots} slots of {horizon.slot_minutes:g} minutes{since}; {load}", grid)]
    for summary, party in [*parties, *((f"{agent.name}: {agent.device.kind}", agent) for agent in agents)]:
        click.echo(printable(summary))
        for reading in party.readings:
            click.echo(f"  {printable(reading)}")
        for warning in party.warnings:
            click.secho(f"  warning: {printable(warning)}", fg="yellow")
    click.echo(f"ok: {format_count(len(agents), 'LC')}")
