"""The `replay` command."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options

if TYPE_CHECKING:
    from ..casefile.results.replay import Replay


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
    from .fitting import say
    from .output import Output
    from .summary import show_limit_check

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
    from .figures import amounts
    from .fitting import say, show_table
    from .summary import energy_rows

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
