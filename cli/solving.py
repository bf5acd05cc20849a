"""Commands that solve a whole case on this machine."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import CaseError, RunError
from . import options
from .cases import open_from

if TYPE_CHECKING:
    from ..casefile.results.result import Result
    from ..casefile.results.verification import Verification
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
    with Output(quiet=quiet, as_json=as_json) as output:
        with output.progress() as display:
            result = solve(opened, out=out, observer=display, **settings)
        # The plan is shown first, and is published even if the central solve fails.
        output.show(result)
        try:
            found = _verify(opened, result, out) if verify else None
        finally:
            output.publish(result)
            if report and out:
                from ..report.report import write_report

                click.echo(f"wrote {write_report(out)}")
        if found is not None:
            output.warn(found.unchecked)
            _show_verification(found)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return result.exit_code


def _verify(case: "Case", result: "Result", out: Path | None) -> "Verification":
    from ..study.verification import verify_result

    found = verify_result(case, result)
    if out:
        result.save(out)
    return found


def _show_verification(found: "Verification") -> None:
    from ..study.verification import DISAGREEMENT
    from .fitting import say
    from .summary import show_limit_check

    facts = [str(found.central_status)]
    if found.central_net_cost is not None:
        facts.append(f"net cost {found.central_net_cost:.8g}")
        if found.central_status == "feasible" and found.central_gap is not None:
            facts.append(f"no schedule costs less than {found.central_net_cost - found.central_gap:.8g}")
        gap = found.relative_gap
        facts.append("this run's cost is not known" if gap is None else f"this run's relative gap is {gap:.1e}")
    elif found.central_status == "not_converged":
        facts.append("admm.time_limit came first, so this run's cost is not checked")
    click.echo()
    say(f"central solve: {'; '.join(facts)}")
    if found.contradicts_central:
        raise RunError(DISAGREEMENT)
    show_limit_check(found, "each LC's plan keeps within its own limits")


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
