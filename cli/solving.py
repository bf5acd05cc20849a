"""The commands that solve a whole case on this machine: `run`, `central` and `replay`."""

import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..casefile.errors import RunError
from . import options
from .cases import open_at_start

if TYPE_CHECKING:
    from ..casefile.results.replay import Replay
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
    from .summary import show_limit_check
    from .terminal import say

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


@click.command()
@click.argument("case")
@click.option("--start", metavar="TIME", help="The first slot, as in 2026-03-29T00:00.  [default: the grid's start]")
@click.option("--until", metavar="TIME", required=True, help="When the last slot ends.")
@options.out("Save replay.json and replay.csv. An unfinished replay there is resumed.")
@click.option("--cold", is_flag=True, help="Start each window afresh, not from the last plan.")
@click.option("--baselines/--no-baselines", default=True, help="Compare with no control, a rule and foresight.")
@options.local_run
@click.option("--verify", is_flag=True, help="Replay each window's plan against its LC's own limits.")
@options.report
@options.keys
@options.output("what replay.json holds")
@options.faults
def replay(case: str, out: Path | None, report: bool, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Plan again at every slot of a past span, and add up the bill."""
    from ..runtime.case import open_case
    from ..study.replaying import running
    from .output import Output
    from .summary import show_limit_check
    from .terminal import say

    options.check_report(report, out)
    # A clean exit ends the child processes before this one.
    options.exit_on_sigterm()
    with Output(quiet=quiet, as_json=as_json) as output:
        progress = partial(output.counting, "slots")
        result = running.replay(open_case(case), out=out, observer=output.notices, progress=progress, **settings)
        output.publish(result)
        _show_replay(result)
        output.warn(result.warnings)
        if out:
            say(f"wrote replay.json and replay.csv to {out}")
        if report and out:
            from ..report.replay_report import write_replay_report

            click.echo(f"wrote {write_replay_report(out)}")
        if result.verification is not None:
            show_limit_check(result.verification, "each window's plan keeps within its LC's own limits")


def _show_replay(result: "Replay") -> None:
    """Print a replay's statuses, each LC's energy and cost, and the net cost beside the baselines."""
    from ..casefile.results.replay import BASELINE_NAMES
    from ..casefile.settings import labelled
    from .summary import energy_rows
    from .terminal import amounts, say, show_table

    horizon, units = result.horizon, result.units
    statuses = ", ".join(f"{count:,} {status}" for status, count in result.statuses.items())
    click.echo()
    say(f"{horizon.slots:,} slots from {horizon.start}: {statuses}; {result.iterations:,} iterations")
    click.echo()

    table = energy_rows(result.power, {name: sum(cost) for name, cost in result.cost.items()}, horizon, units)
    bills = {"this replay": result.net_cost}
    for key, title in BASELINE_NAMES.items():
        if (bill := result.baselines.get(key)) is not None:
            bills[title.lower()] = bill
    days = horizon.slots * horizon.slot_hours / 24
    daily = amounts([bill / days for bill in bills.values()])
    headings = [labelled("net cost", units.money), "in all", "a day"]
    comparison = [headings, *zip(bills, amounts([*bills.values()]), daily, strict=True)]
    for rows in (table, comparison):
        show_table(rows)
        click.echo()
