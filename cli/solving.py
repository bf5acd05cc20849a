"""The commands that solve a whole case on this machine: `run` and `central`."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import RunError
from . import options
from .cases import open_at_start

if TYPE_CHECKING:
    from ..casefile.results.result import Result
    from ..casefile.results.verification import Verification
    from ..runtime.case import Case


@click.command()
@click.argument("case")
@options.out("Save result.json, schedule.csv, trace.csv and each LC's own schedule.")
@options.start
@options.local_run
@click.option("--verify", is_flag=True, help="Compare with the central optimum, and replay each LC's plan.")
@options.report
@options.keys
@options.output("the result")
@options.faults
def run(
    case: str, out: Path | None, start: str | None, verify: bool, report: bool, quiet: bool, as_json: bool, **flags: Any
) -> int:
    """Start a coordinator and a process per LC, and print the schedule."""
    from ..study.solving import solve
    from .output import Output

    options.check_report(report, out)
    opened = open_at_start(case, start)
    if not flags["inline"]:
        # A clean exit ends the child processes and removes the scratch folder.
        options.exit_on_sigterm()
    with Output(quiet=quiet, as_json=as_json) as output:
        with output.progress() as display:
            result = solve(opened, out=out, observer=display, **flags)
        # The plan is shown first, and is published even if the central solve fails.
        output.show(result)
        try:
            verification = _verify(opened, result, out) if verify else None
        finally:
            output.publish(result)
            if report and out:
                from ..report.report import write_report

                click.echo(f"wrote {write_report(out)}")
        if verification is not None:
            output.warn(verification.unchecked)
            _show_verification(verification)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return result.exit_code


def _verify(case: "Case", result: "Result", out: Path | None) -> "Verification":
    """Verify a result against the central solve and the LCs' limits, and save it again with the findings."""
    from ..study.verification import verify_result

    verification = verify_result(case, result)
    if out:
        result.save(out)
    return verification


def _show_verification(check: "Verification") -> None:
    """Print the findings of --verify. Raises RunError if the result fails them."""
    from ..study.verification import DISAGREEMENT
    from .fitting import say
    from .summary import show_limit_check

    facts = [str(check.central_status)]
    if check.central_net_cost is not None:
        facts.append(f"net cost {check.central_net_cost:.8g}")
        if check.central_status == "feasible" and check.central_gap is not None:
            facts.append(f"no schedule costs less than {check.central_net_cost - check.central_gap:.8g}")
        gap = check.relative_gap
        facts.append("this run's cost is not known" if gap is None else f"this run's relative gap is {gap:.1e}")
    elif check.central_status == "not_converged":
        facts.append("admm.time_limit came first, so this run's cost is not checked")
    click.echo()
    say(f"central solve: {'; '.join(facts)}")
    if check.contradicts_central:
        raise RunError(DISAGREEMENT)
    show_limit_check(check, "each LC's plan keeps within its own limits")


@click.command()
@click.argument("case")
@options.out("Save result.json, schedule.csv and each LC's own schedule.")
@options.start
@options.output("the result")
def central(case: str, out: Path | None, start: str | None, quiet: bool, as_json: bool) -> int:
    """Solve the whole problem at once, from everyone's data."""
    from ..study import solve_central
    from .output import Output

    opened = open_at_start(case, start)
    with Output(quiet=quiet, as_json=as_json) as output:
        result = solve_central(opened, out=out)
        output.result(result)
    return result.exit_code
