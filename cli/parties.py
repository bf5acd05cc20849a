"""The commands `coordinator` and `agent`, which each run one party of a microgrid."""

import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.defaults import DEFAULT_ADDRESS, DEFAULT_TURN_TIMEOUT, DEFAULT_WAIT
from ..casefile.errors import CaseError, format_list, printable
from . import options

if TYPE_CHECKING:
    from ..casefile.results.result import AgentSchedule
    from ..runtime.job import LiveService

_ADDRESS: dict[str, Any] = {"default": DEFAULT_ADDRESS, "show_default": True, "metavar": "tcp://HOST:PORT"}


def _log(line: str) -> None:
    """Print a line to stderr. A log on a full disk does not keep a party from starting."""
    with suppress(OSError):
        click.echo(line, err=True)


def _live_service(settings: dict[str, Any], out: Path | None) -> "LiveService | None":
    """Remove the options of live operation from `settings`, and return them checked, or None without --operate."""
    from ..runtime.job import LiveService

    operate, state, token_file, http = (settings.pop(key) for key in ("operate", "state", "token_file", "http"))
    for option, value in {"--state": state, "--token-file": token_file, "--http": http}.items():
        if value and not operate:
            raise CaseError(f"{option}: goes only with --operate")
    if operate and (out or not state):
        raise CaseError("--operate: give --state DIR for its state and history, and no --out")
    if not operate:
        return None
    options.ignore_sighup()
    return LiveService(str(state), token_file=token_file and str(token_file), http=http)


@click.command()
@click.argument("grid_file", metavar="GRID.toml")
@click.option("--bind", **_ADDRESS, help="Where to listen. Port * picks a free one.")
@options.out("Save the result, and checkpoints from which an unfinished run resumes.")
@options.keys
@click.option("--insecure", is_flag=True, help="Allow listening beyond loopback without keys.")
@options.masked_or_from_environment
@options.operating
@options.output("the result")
@options.faults
def coordinator(
    grid_file: str,
    bind: str,
    out: Path | None,
    keys: Path | None,
    insecure: bool,
    masked: bool,
    quiet: bool,
    as_json: bool,
    **faults: Any,
) -> int:
    """Run the coordinator alone. It reads only grid.toml."""
    from ..casefile.grid import parse_grid
    from ..casefile.party import PartyFile
    from ..coordinator.service import Listener, serve_coordinator
    from ..protocol.address import Address
    from ..protocol.faults import FaultTimeline
    from ..runtime.case import find_grid_file, read_roster, set_dotted
    from ..runtime.options import plan_faults
    from .output import Output

    service = _live_service(faults, out)
    roster = read_roster(grid_file)
    file = PartyFile(find_grid_file(grid_file))
    if masked:
        content = file.read()
        set_dotted(content, "admm.masked", True, file.path)
        file = PartyFile(file.path, content)
    plan = plan_faults(roster, **faults)
    if plan.kill:
        raise CaseError.at(faults["faults"], "kill", "only `run` can kill processes, since it starts them")
    if service and as_json:
        raise CaseError("--json: cannot go with --operate, which has no last result; ask its GET /plan instead")

    def announce(endpoint: str) -> None:
        # Nobody can connect to a port that was picked in silence.
        if not quiet or bind.endswith("*"):
            _log(f"listening on {endpoint}")

    with Output(quiet=quiet, as_json=as_json) as output:
        with output.progress() as display:
            listener = Listener(
                address=Address.parse(bind, "--bind"),
                keys=keys,
                insecure=insecure,
                faults=FaultTimeline(plan, time.monotonic()),
                observer=output.notices if service else display,
                on_listening=announce,
            )
            if service:
                from ..runtime.operating import live_coordinator

                result = listener.serve(roster, partial(live_coordinator, file, service))
            else:
                result = serve_coordinator(parse_grid(file.read(), file.path), listener, out)
        output.result(result)
    return result.exit_code


@click.command()
@click.argument("files", nargs=-1, required=True, type=options.PATH, metavar="FILE.toml...")
@click.option("--connect", **_ADDRESS, help="The coordinator's address.")
@options.out("Save each LC's schedule, as NAME.schedule.json and .csv.")
@options.keys
@options.solver
@click.option(
    "--wait",
    type=click.FloatRange(min=0, min_open=True),
    default=DEFAULT_WAIT,
    show_default=True,
    metavar="SECONDS",
    help="Give up when the coordinator has stayed away this long.",
)
@click.option(
    "--turn-timeout",
    type=click.FloatRange(min=0, min_open=True),
    default=DEFAULT_TURN_TIMEOUT,
    show_default=True,
    metavar="SECONDS",
    help="Give up when loading an LC, or one turn, takes this long.",
)
@options.operating
def agent(
    files: tuple[Path, ...], connect: str, out: Path | None, keys: Path | None, wait: float, **settings: Any
) -> int:
    """Run one LC, or several. Each is named by its file's stem."""
    from ..agents.agent_file import AgentFile
    from ..agents.service import serve_agents
    from ..casefile.files import make_folder
    from ..casefile.party import PartyFile, check_roster
    from ..casefile.results.result import EXIT_CODES
    from ..protocol.address import Address
    from .schedule_table import show_schedule

    address = Address.parse(connect, "--connect")
    names = check_roster([path.stem for path in files], "the command line")
    service = _live_service(settings, out)
    agent_files = [AgentFile(PartyFile(path), lenient=service is not None) for path in files]
    if out:
        make_folder(out)

    def publish(schedule: "AgentSchedule") -> None:
        if out:
            schedule.save(out, durable=True)
            click.echo(f"{schedule.name}: {schedule.status}; its schedule is in {out}")
        else:
            show_schedule(schedule)
        for text in schedule.warnings:
            click.secho(printable(f"warning: {schedule.name}: {text}"), fg="yellow")

    if service:
        from ..runtime.operating import live_controller
        from .progress import print_notices

        if service.http and len(files) > 1:
            raise CaseError("--http: is for one LC; with several, set `http` in each one's file")
        settings["make_controller"] = live_controller(service, print_notices)
    time_limit = "" if service else f"; will wait up to {wait:g} s"
    _log(f"{format_list(names)}: connecting to {address}{time_limit}")
    controllers = serve_agents(agent_files, address, keys=keys, wait=wait, on_schedule=publish, **settings)
    if dropped := sum(controller.dropped_messages for controller in controllers):
        click.echo(f"{dropped} malformed messages dropped", err=True)
    return max(EXIT_CODES[controller.status] for controller in controllers if controller.status)
