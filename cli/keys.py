"""The command that makes keys, and exchanges the public ones."""

from pathlib import Path

import click

from ..casefile.errors import CaseError, printable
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
        path, public = key_exchange.make_own(own, out)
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
