"""Commands that make and check cases."""

import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..casefile.errors import CaseError
from . import options

if TYPE_CHECKING:
    from ..runtime.case import Case


def open_from(case: str, start: str | None) -> "Case":
    """The case, moved to the time that `--start` gives."""
    from ..runtime.case import open_case

    opened = open_case(case)
    if start is None:
        return opened
    from ..casefile.grid import parse_grid

    # A grid with nothing else to go wrong, so that the option is judged by the key's rules and no table is read.
    path, timezone = opened.grid_file.path, opened.grid_file.read().get("timezone")
    try:
        parse_grid({"slots": 1, "agents": opened.names, "fixed_load": 0, "start": start, "timezone": timezone}, path)
    except CaseError as error:
        raise CaseError(str(error).replace(f"{path}: start: ", "--start: ", 1)) from None
    return opened.changed({"grid.start": start})


@click.command()
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option("--from", "template", default="starter", metavar="CASE", help="Copy this case instead of the starter.")
def init(folder: Path, template: str) -> None:
    """Write a commented starter case."""
    from ..casefile.files import make_empty_folder
    from ..runtime.case import find_grid_file

    source = find_grid_file(template).parent
    files = [path for path in source.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    make_empty_folder(folder)
    for path in files:
        copy = folder / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    click.echo(f"wrote {len(files)} files to {folder}; try: microdispatch run {shlex.quote(str(folder))}")


@click.command("import")
@click.argument("file", type=options.PATH)
@options.out("A new folder for the case.", required=True)
@click.option("--commitment", is_flag=True, help="Let pglib-uc's units stop, with their start costs and run times.")
def import_file(file: Path, out: Path, commitment: bool) -> None:
    """Make a case from a MATPOWER .m or a pglib-uc .json file."""
    from ..casefile.importers import import_case
    from .progress import printable

    for line in import_case(file, out, commitment=commitment):
        click.echo(printable(line))
