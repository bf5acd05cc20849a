"""News of a run: one live line on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf

import click

from ..casefile.errors import printable
from ..casefile.results.result import Iteration, Notice
from .fitting import room, say, wrapped

_LIVE_INTERVAL, _PLAIN_INTERVAL, _COUNTING_INTERVAL = 0.05, 2.0, 10.0
_PLAIN_ITERATIONS = frozenset(step * 10**power for step in (1, 2, 5) for power in range(7))


class ProgressDisplay:
    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._shown_at = -inf

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, *_: object) -> None:
        self._clear()

    def __call__(self, news: Iteration | Notice) -> None:
        if isinstance(news, Notice):
            self._clear()
            tell_notices(news)
            return
        now = time.monotonic()
        if self._live and now - self._shown_at >= _LIVE_INTERVAL:
            click.echo(f"\r{wrapped(_line(news), room() - 1)[0]}\x1b[K", err=True, nl=False)
        elif not self._live and (news.iteration in _PLAIN_ITERATIONS or now - self._shown_at >= _PLAIN_INTERVAL):
            say(_line(news), err=True)
        else:
            return
        self._shown_at = now

    def _clear(self) -> None:
        if self._live:
            click.echo("\r\x1b[K", err=True, nl=False)


def _line(row: Iteration) -> str:
    line = f"iteration {row.iteration:<4} imbalance {row.imbalance:<9.3g}"
    if row.method == "feasibility":
        return f"{line} checking whether the microgrid can balance"
    line += "" if row.price_gap is None else f" price gap {row.price_gap:<9.3g}"
    return line.rstrip() if row.net_cost is None else f"{line} net cost {row.net_cost:.7g}"


@contextmanager
def counting(things: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal. Elsewhere, a line for each tenth, and more if those are slow to come."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
            task = bar.add_task(things, total=total, completed=done)
            yield lambda: bar.advance(task)
        return
    shown_at = time.monotonic()

    def advance() -> None:
        nonlocal done, shown_at
        done += 1
        if 10 * done // total > 10 * (done - 1) // total or time.monotonic() - shown_at >= _COUNTING_INTERVAL:
            click.echo(f"{done:,} of {total:,} {things} done", err=True)
            shown_at = time.monotonic()

    yield advance


def tell_notices(news: Iteration | Notice) -> None:
    if not isinstance(news, Notice):
        return
    if sys.stderr.isatty():
        say(news.text, err=True)
    else:
        # A log is searched line by line.
        click.echo(printable(news.text), err=True)
