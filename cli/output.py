"""Routing of a command's output under --quiet and --json."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, redirect_stdout
from io import StringIO
from typing import Any, BinaryIO

import msgspec

from ..casefile.results.result import Iteration, Notice, Observer, Result
from .progress import ProgressDisplay, counting, print_notices
from .schedule_table import show_result
from .summary import show_warnings, status_line, warnings_of
from .terminal import say

_STDOUT, _STDERR = 1, 2


class Output:
    """A context in which printed text goes to stdout, or to stderr under --json, or nowhere under --quiet."""

    def __init__(self, *, quiet: bool, as_json: bool) -> None:
        self.quiet, self._as_json = quiet, as_json
        self._stack = ExitStack()
        self._document: BinaryIO | None = None

    def __enter__(self) -> "Output":
        if self._as_json:
            self._document = self._stack.enter_context(_stdout_reserved())
        if self.quiet:
            self._stack.enter_context(redirect_stdout(StringIO()))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def progress(self) -> AbstractContextManager[Observer]:
        """Return a context that gives the observer of a run: a progress display, or under --quiet only warnings."""
        return nullcontext(self.notices) if self.quiet else ProgressDisplay()

    def notices(self, event: Iteration | Notice) -> None:
        """Print an event if it is a notice. Under --quiet, only warnings are printed."""
        if not self.quiet or (isinstance(event, Notice) and event.text.startswith("warning: ")):
            print_notices(event)

    def counting(self, things: str, done: int, total: int) -> AbstractContextManager[Callable[[], None]]:
        """Return a progress bar's context, which shows nothing under --quiet."""
        return nullcontext(lambda: None) if self.quiet else counting(things, done, total)

    def warn(self, warnings: list[str]) -> None:
        """Print warnings. Even --quiet keeps them, since load can go unserved with exit code 0."""
        show_warnings(warnings, err=self.quiet)

    def publish(self, document: Any) -> None:
        """Under --json, write `document` to the real stdout."""
        if self._document:
            self._document.write(msgspec.json.encode(document) + b"\n")
            self._document.flush()

    def result(self, result: Result) -> None:
        """Publish a result as JSON, and print it as text."""
        self.publish(result)
        self.show(result)

    def show(self, result: Result) -> None:
        """Print a result. Under --quiet, print only its warnings, and its status if that needs attention."""
        if not self.quiet:
            show_result(result)
            return
        if result.exit_code or result.status == "balanced":
            say(status_line(result), err=True)
        self.warn(warnings_of(result))


@contextmanager
def _stdout_reserved() -> Iterator[BinaryIO]:
    """Yield the real stdout, and send all else to stderr.

    The file descriptor is redirected, so that neither a solver's C code nor a custom device can print into the JSON.
    """
    sys.stdout.flush()
    with os.fdopen(os.dup(_STDOUT), "wb") as reserved:
        os.dup2(_STDERR, _STDOUT)
        try:
            with redirect_stdout(sys.stderr):
                yield reserved
        finally:
            sys.stdout.flush()
            os.dup2(reserved.fileno(), _STDOUT)
