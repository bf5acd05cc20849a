"""The commands that set up a run on several machines or containers: `keys` and `deploy`."""

import shlex
from pathlib import Path

import click

from ..casefile.errors import CaseError, format_list, printable
from . import options


@click.command("keys")
@click.argument("paths", nargs=-1, metavar="[CASE | FILE...]")
@click.option("--own", metavar="NAME", help="Make only the key of this LC, or of `coordinator`, and its public file.")
@click.option("--trust", is_flag=True, help="Let the parties in DIR trust these public FILEs, and no others.")
@options.out("Gets a folder for each party. Keys already there are kept.", required=True)
def make_keys(paths: tuple[str, ...], own: str | None, trust: bool, out: Path) -> None:
    """Make a key for every party of CASE, or only your own."""
    from ..protocol import key_exchange, keys
    from ..runtime.case import read_roster

    if own is not None and not (paths or trust):
        path, public = key_exchange.make_own_key(own, out)
        click.echo(f"the secret stays in {out / own}; hand round {path}")
        click.echo(f"{key_exchange.fingerprint({own: public})}  {own}")
    elif own is None and trust and paths:
        trusted = key_exchange.trust([*map(Path, paths)], out)
        for name, public in trusted.items():
            click.echo(f"{key_exchange.fingerprint({name: public})}  {printable(name)}")
        click.echo(f"{key_exchange.fingerprint(trusted)}  (all {len(trusted):,} together)")
        click.echo("compare these with the other parties' by another channel, such as a call")
    elif own is None and len(paths) == 1:
        roster = read_roster(paths[0])
        made = len(keys.make_keys(roster, out))
        click.echo(f"made {made} keys and kept {len(roster) + 1 - made} in {out}; give each party only its own folder")
    else:
        raise CaseError("keys: give exactly one of CASE, --own NAME and --trust FILE...")


@click.command()
@click.argument("case")
@options.out("Gets the compose file, a copy of the case and all that the image is built from.", required=True)
@click.option("--force", is_flag=True, help="Overwrite files in DIR that differ.")
@click.option("--operate", is_flag=True, help="Write a service that plans at every slot and serves HTTP.")
def deploy(case: str, out: Path, force: bool, operate: bool) -> None:
    """Write a compose project, with a container for each LC."""
    from ..runtime.deployment.project import write_project

    for warning in write_project(case, out, force=force, operate=operate):
        click.echo(f"warning: {printable(warning)}", err=True)
    start = f"cd {shlex.quote(str(out.absolute()))} && docker compose up{' --detach' if operate else ''}"
    click.echo(f"wrote a compose project; run it with: {start}")
    if operate:
        click.echo("docker-compose.yml begins with each party's address and token file")


@click.command("prepare-containers", hidden=True)
@click.argument("user", type=click.IntRange(0, 2**31 - 1), metavar="UID")
@click.option("--operate", is_flag=True)
def prepare_containers(user: int, operate: bool) -> None:
    """Make keys and folders. The setup container of a compose project runs this."""
    from ..runtime.deployment.container_setup import prepare

    made = prepare(user, operate=operate)
    click.echo(f"made keys for {format_list(made)}" if made else "kept every key")
