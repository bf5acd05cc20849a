"""The commands that write HTML pages and figures: `report` and `reproduce`."""

from pathlib import Path

import click

from . import options


@click.command()
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option("--picture", type=options.PATH, metavar="FILE", help="Also save the schedule as .png, .svg or .pdf.")
def report(folder: Path, picture: Path | None) -> None:
    """Write DIR/report.html, one offline page about the run or the replay in DIR."""
    from ..report.replay_report import shows_a_replay, write_replay_picture, write_replay_report
    from ..report.report import write_report, write_schedule_picture

    is_replay = shows_a_replay(folder)
    write_picture = write_replay_picture if is_replay else write_schedule_picture
    write_page = write_replay_report if is_replay else write_report
    if picture:
        if warning := write_picture(folder, picture):
            click.echo(f"warning: {warning}", err=True)
        click.echo(f"wrote {picture}")
    click.echo(f"wrote {write_page(folder)}")


@click.command()
@options.out("Where the figures, claims.csv and reproduction.html go.", required=True)
def reproduce(out: Path) -> None:
    """Redraw the paper's Figures 2 to 6 from real runs, and test its claims."""
    from ..report.reproduction import PAGE_FILE, write_reproduction

    claims = write_reproduction(out, tell=lambda text: click.echo(text, err=True))
    for claim in claims:
        verdict = click.style(f"{claim.verdict:14}", fg="green" if claim.holds else "red", bold=True)
        click.echo(f"\n{verdict}  paper: {claim.statement}\n{'':14}  here:  {claim.finding}")
    click.echo(f"\nwrote {out / PAGE_FILE}, with claims.csv and the figures beside it")
