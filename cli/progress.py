"""Progress displays: a line or a bar that updates on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf

import click

from ..casefile.errors import printable
from ..casefile.results.result import Iteration, Notice
from .terminal import say, terminal_width, wrap_text

_LIVE_INTERVAL, _PLAIN_INTERVAL, _COUNTING_INTERVAL = 0.05, 2.0, 10.0
_PLAIN_ITERATIONS = frozenset(step * 10**power for step in (1, 2, 5) for power in range(7))


class ProgressDisplay:
    """An observer that shows a run's iterations and notices on stderr."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._shown_at = -inf

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, *_: object) -> None:
        self._clear()

    def __call__(self, event: Iteration | Notice) -> None:
        """Show a notice at once, and an iteration unless one was shown too recently."""
        if isinstance(event, Notice):
            self._clear()
            print_notices(event)
            return
        now = time.monotonic()
        if self._live and now - self._shown_at >= _LIVE_INTERVAL:
            click.echo(f"\r{wrap_text(_describe_iteration(event), terminal_width() - 1)[0]}\x1b[K", err=True, nl=False)
        elif not self._live and (event.iteration in _PLAIN_ITERATIONS or now - self._shown_at >= _PLAIN_INTERVAL):
            say(_describe_iteration(event), err=True)
        else:
            return
        self._shown_at = now

    def _clear(self) -> None:
        if self._live:
            click.echo("\r\x1b[K", err=True, nl=False)


def _describe_iteration(row: Iteration) -> str:
    line = f"iteration {row.iteration:<4} imbalance {row.imbalance:<9.3g}"
    if row.method == "feasibility":
        return f"{line} checking whether the microgrid can balance"
    if row.price_gap is not None:
        line += f" price gap {row.price_gap:<9.3g}"
    return line.rstrip() if row.net_cost is None else f"{line} net cost {row.net_cost:.7g}"


@contextmanager
def counting(noun: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Show progress from `done` to `total`, and yield a function that counts one more.

    A terminal gets a bar. Elsewhere there is a line for each tenth, and more lines if those are slow to come.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
            task = bar.add_task(noun, total=total, completed=done)
            yield lambda: bar.advance(task)
        return
    shown_at = time.monotonic()

    def advance() -> None:
        nonlocal done, shown_at
        done += 1
        if 10 * done // total > 10 * (done - 1) // total or time.monotonic() - shown_at >= _COUNTING_INTERVAL:
            click.echo(f"{done:,} of {total:,} {noun} done", err=True)
            shown_at = time.monotonic()

    yield advance


def print_notices(event: Iteration | Notice) -> None:
    """Print an event to stderr if it is a notice, and ignore an iteration."""
    if not isinstance(event, Notice):
        return
    # A log on a full disk, or a terminal that has closed, must not end live operation.
    with suppress(OSError):
        if sys.stderr.isatty():
            say(event.text, err=True)
        else:
            # A log is searched line by line, so the text is not wrapped.
            click.echo(printable(event.text), err=True)
