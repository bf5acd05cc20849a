"""The options that several commands share, and the helpers that act on them."""

import signal
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click

from ..casefile.defaults import DEFAULT_SOLVER, SCHEDULES, SOLVERS
from ..casefile.errors import CaseError

Decorator = Callable[[Any], Any]
PATH = click.Path(path_type=Path)
_PROBABILITY = click.FloatRange(0, 1)


def out(purpose: str, *, required: bool = False) -> Decorator:
    """Return the --out option, with `purpose` as its help."""
    return click.option("--out", type=PATH, metavar="DIR", required=required, help=purpose)


def state(purpose: str) -> Decorator:
    """Return the --state option, with `purpose` as its help."""
    return click.option("--state", type=PATH, metavar="DIR", help=purpose)


token = click.option(
    "--token-file", type=PATH, metavar="FILE", help="The HTTP token, for a party whose file names none."
)
inline = click.option("--inline", is_flag=True, help="Use one process, no sockets and a virtual clock.")
workers = click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Let the LCs share N processes.")
report = click.option("--report", is_flag=True, help="Also write report.html into --out.")
keys = click.option("--keys", type=PATH, metavar="DIR", help="Encrypt and authenticate, with keys from `keys`.")
schedule = click.option("--schedule", type=click.Choice(SCHEDULES), help="Override admm.schedule.")
_MASKED_HELP = "Let the coordinator see only sums, and no LC's plan."
masked = click.option("--masked", is_flag=True, help=_MASKED_HELP)
# A compose file cannot leave a flag out by a variable's value.
masked_or_from_environment = click.option(
    "--masked", is_flag=True, envvar="MICRODISPATCH_MASKED", show_envvar=True, help=_MASKED_HELP
)
start = click.option("--start", metavar="TIME", help="Override the grid's start, as in 2026-03-29T00:00.")
solver = click.option(
    "--solver",
    type=click.Choice(SOLVERS),
    default=DEFAULT_SOLVER,
    show_default=True,
    help="How an LC solves its turn: by its own direct step, or through cvxpy.",
)


def _group(*options: Decorator) -> Decorator:
    """Return one decorator that adds all of `options` to a command, in this order."""
    return lambda command: reduce(lambda decorated, option: option(decorated), reversed(options), command)


def output(document: str) -> Decorator:
    """Return the --quiet and --json options. `document` says what --json prints."""
    quiet = click.option("-q", "--quiet", is_flag=True, help="Print only errors and warnings.")
    as_json = click.option("--json", "as_json", is_flag=True, help=f"Print {document} as JSON, and all else to stderr.")
    return _group(quiet, as_json)


local_run = _group(inline, workers, solver, schedule, masked)
"""The options of how a whole case is run on this machine."""

operating = _group(
    click.option("--operate", is_flag=True, help="Plan at every slot and serve HTTP, until stopped."),
    state("With --operate, where it keeps its state and history."),
    click.option(
        "--http", metavar="HOST:PORT", help="With --operate, serve HTTP here. It and --token-file override the file."
    ),
    token,
)
"""The options of a party's command in live operation."""


faults = _group(
    click.option("--loss", type=_PROBABILITY, metavar="P", help="Lose this share of the messages, each way."),
    click.option("--duplicate", type=_PROBABILITY, metavar="P", help="Deliver this share of the messages twice."),
    click.option("--delay-ms", type=click.FloatRange(min=0), metavar="MS", help="Delay every message, each way."),
    click.option("--faults", metavar="FILE", help="A faults file, or the name of a shipped one."),
    click.option("--seed", type=int, metavar="N", help="Seed the random faults."),
)
"""The options of fault injection."""


def check_report(report: bool, out: Path | None) -> None:
    """Refuse --report without --out."""
    if report and out is None:
        raise CaseError("--report: give --out DIR too, as the place to write it")


def exit_on_sigterm() -> None:
    """Make SIGTERM raise SystemExit, so that the command cleans up before it ends."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def ignore_sighup() -> None:
    """Keep SIGHUP from ending this process or its children. Live parties read edited files again by themselves."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
