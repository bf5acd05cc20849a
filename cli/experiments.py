"""The commands that study a case over many runs or scenarios: `experiment` and `evaluate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..casefile.errors import RunError, printable
from . import options


@click.command()
@click.argument("file")
@options.out(
    "Save runs.csv, summary.csv, plot.png and experiment.html. An unfinished study there is resumed.", required=True
)
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Do N runs at a time.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
def experiment(file: str, out: Path, jobs: int | None, scheduler: str | None) -> None:
    """Run a grid of settings times seeds.

    FILE is a study in TOML, or a shipped one: loss, outage or rho.
    """
    from ..study.experiments.summary import RUNS_FILE, SUMMARY_FILE, describe
    from ..study.experiments.sweep import PAGE_FILE, PLOT_FILE, run_study
    from .progress import counting
    from .terminal import say, show_lines

    tell = partial(say, err=True)
    # A clean exit leaves every run so far in the tables.
    options.exit_on_sigterm()
    findings = run_study(file, out, jobs=jobs, scheduler=scheduler, tell=tell, progress=partial(counting, "runs"))
    from ..report.experiment_report import draw_study, write_experiment_report
    from ..report.figures import save_figure

    if warning := save_figure(draw_study(findings.study, findings.groups), out / PLOT_FILE):
        tell(f"warning: {warning}")
    write_experiment_report(findings.study, findings.groups, out)
    show_lines(describe(findings.study, findings.groups), titles=0, repeated=max(len(findings.study.varied), 1))
    say(f"wrote {RUNS_FILE}, {SUMMARY_FILE}, {PLOT_FILE} and {PAGE_FILE} to {out}")
    if errors := findings.errors:
        first = printable(errors[0])
        raise RunError(f"{len(errors):,} of the runs broke off, and the same command retries them; the first: {first}")


@click.command()
@click.argument("case")
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option("--samples", type=int, metavar="N", help="Draw N fresh scenarios.  [default: 10000]")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Seed the fresh scenarios.")
@click.option(
    "--actuals",
    multiple=True,
    metavar="[LC=]FILE[#COLUMN]",
    help="Use measured output or consumption: a row per scenario, or a series. Repeat it for each LC, or name a TOML "
    "file of them. A price that has samples is LC.buy_price or LC.sell_price.",
)
@click.option("--each-day", is_flag=True, help="Make a scenario of every day in a series of actuals.")
@options.output("what evaluation.json holds")
def evaluate(case: str, folder: Path, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Cost the schedule in DIR on weather, demand and prices that it was not planned on.

    For an ordinary plant, show the energy by which it falls short of its plan.
    """
    from ..runtime.case import open_case
    from ..study.evaluation import pricing, summary
    from .output import Output
    from .terminal import show_lines

    with Output(quiet=quiet, as_json=as_json) as output:
        evaluation = pricing.evaluate(open_case(case), folder, **settings)
        show_lines(summary.describe(evaluation))
        click.echo(f"wrote {evaluation.save(folder)}")
        output.publish(evaluation)
