"""The `microdispatch` command. Each command imports what it needs when it runs, to keep start-up short."""

import atexit
import gc
import os
import signal
import sys

import click

from ..casefile.errors import BAD_INPUT, CaseError, RunError
from . import cases, deployment, experiments, operating, parties, reports, solving

RUN_FAILED, INTERRUPTED = 1, 130


class _CommandGroup(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with the whole first paragraph of its help, which click would cut to a line."""
        visible = sorted((name, command.help or "") for name, command in self.commands.items() if not command.hidden)
        with formatter.section("Commands"):
            formatter.write_dl([(name, " ".join(text.split("\n\n")[0].split())) for name, text in visible])


@click.group(cls=_CommandGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="microdispatch")
def commands() -> None:
    """Plan a microgrid's next day without anyone handing over their costs.

    CASE is a folder, or the name of a shipped case. Start with:

    \b
      microdispatch run paper
    """


for module in (solving, operating, parties, cases, deployment, reports, experiments):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            commands.add_command(command)


def main() -> None:
    """Run the command line. An expected error ends it with one message and an exit code, and no traceback."""
    if os.getpid() == 1:
        # A container's first process gets no default action for signals.
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    # Otherwise the interpreter searches every module for garbage as it exits, which is a tenth of a short run.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    try:
        sys.exit(commands(prog_name="microdispatch", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(INTERRUPTED)
    except (CaseError, RunError, OSError, MemoryError) as error:
        click.echo(f"error: {error or 'out of memory'}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, CaseError) else RUN_FAILED)
