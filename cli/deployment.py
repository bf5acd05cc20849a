"""Commands for running a case in containers."""

import shlex
from pathlib import Path

import click

from . import options


@click.command()
@click.argument("case")
@options.out("Gets the compose file, a copy of the case and all that the image is built from.", required=True)
@click.option("--force", is_flag=True, help="Overwrite files in DIR that differ.")
@click.option("--operate", is_flag=True, help="Write a service that plans at every slot and serves HTTP.")
def deploy(case: str, out: Path, force: bool, operate: bool) -> None:
    """Write a compose project, with a container for each LC."""
    from ..runtime.deployment.project import write_project
    from .progress import printable

    for warning in write_project(case, out, force=force, operate=operate):
        click.echo(f"warning: {printable(warning)}", err=True)
    start = f"cd {shlex.quote(str(out.absolute()))} && docker compose up" + " --detach" * operate
    click.echo(f"wrote a compose project; run it with: {start}")
    if operate:
        click.echo("docker-compose.yml begins with each party's address and token file")


@click.command("prepare-containers", hidden=True)
@click.argument("user", type=click.IntRange(0, 2**31 - 1), metavar="UID")
@click.option("--operate", is_flag=True)
def prepare_containers(user: int, operate: bool) -> None:
    """Make keys and folders. The setup container of a compose project runs this."""
    from ..casefile.errors import listing
    from ..runtime.deployment.first_start import prepare

    made = prepare(user, operate=operate)
    click.echo(f"made keys for {listing(made)}" if made else "kept every key")
