"""Commands that solve a whole case on this machine."""

import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import CaseError, RunError, listing, printable
from . import options
from .cases import open_from

if TYPE_CHECKING:
    from ..casefile.result import Result
    from ..runtime.case import Case


@click.command()
@click.argument("case")
@options.out("Save result.json, schedule.csv, trace.csv and each LC's own schedule.")
@options.start
@options.inline
@options.workers
@options.solver
@options.schedule
@options.masked
@click.option("--verify", is_flag=True, help="Compare with the central optimum, and replay each LC's plan.")
@options.report
@options.keys
@options.output("the result")
@options.faults
def run(
    case: str,
    out: Path | None,
    start: str | None,
    verify: bool,
    report: bool,
    quiet: bool,
    as_json: bool,
    **settings: Any,
) -> int:
    """Start a coordinator and a process per LC, and print the schedule."""
    from ..study.solving import solve
    from .output import Output

    if report and out is None:
        raise CaseError("--report: give --out DIR too, as the place to write it")
    opened = open_from(case, start)
    if not settings["inline"]:
        # Unwind, so that the children and the scratch folder are gone before this process is.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with Output(quiet=quiet, as_json=as_json) as output, ExitStack() as stack:
        folder = out or (Path(stack.enter_context(TemporaryDirectory(prefix="microdispatch-"))) if verify else None)
        with output.progress() as display:
            result = solve(opened, out=folder, observer=display, **settings)
        output.result(result)
        if report and out:
            from ..report.report import write_report

            click.echo(f"wrote {write_report(out)}")
        if verify and folder:
            _verify(opened, result, folder)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return result.exit_code


def _verify(case: "Case", result: "Result", folder: Path) -> None:
    from ..study import solve_central
    from ..study.comparison import contradicts, cost_gap
    from ..study.verification import breaches
    from .fitting import say

    reference = solve_central(case)
    facts = [reference.status]
    if reference.net_cost is not None:
        facts.append(f"net cost {reference.net_cost:.8g}")
        if reference.status == "feasible" and reference.gap is not None:
            facts.append(f"no schedule costs less than {reference.net_cost - reference.gap:.8g}")
        gap = cost_gap(result, reference)
        facts.append("this run's cost is not known" if gap is None else f"this run's relative gap is {gap:.1e}")
    elif reference.status == "not_converged":
        facts.append("admm.time_limit came first, so this run's cost is not checked")
    click.echo()
    say(f"central solve: {'; '.join(facts)}")
    if contradicts(result, reference):
        raise RunError("this result does not agree with the central solve")
    if result.is_masked and result.status == "not_converged":
        say("not replayed: a masked run that has not converged may leave its LCs no schedule")
        return
    if broken := breaches(case, result, folder):
        raise RunError(printable(f"following this plan breaks a limit: {listing(broken)}"))
    say("replayed: each LC's plan keeps within its own limits")


@click.command()
@click.argument("case")
@options.out("Save result.json, schedule.csv and each LC's own schedule.")
@options.start
@options.output("the result")
def central(case: str, out: Path | None, start: str | None, quiet: bool, as_json: bool) -> int:
    """Solve the whole problem at once, from everyone's data."""
    from ..study import solve_central
    from .output import Output

    opened = open_from(case, start)
    with Output(quiet=quiet, as_json=as_json) as output:
        result = solve_central(opened, out=out)
        output.result(result)
    return result.exit_code
