"""Where a command's words go under --quiet and --json."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, redirect_stdout
from io import StringIO
from typing import Any, BinaryIO

import msgspec

from ..casefile.results.result import Iteration, Notice, Observer, Result
from .fitting import say
from .progress import ProgressDisplay, counting, tell_notices
from .summary import show_warnings, status_line, warnings_of
from .table import show_result

_STDOUT, _STDERR = 1, 2


class Output:
    """Within it, what is printed goes to stdout; under --json to stderr; and under --quiet nowhere."""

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
        return nullcontext(self.notices) if self.quiet else ProgressDisplay()

    def notices(self, news: Iteration | Notice) -> None:
        if not self.quiet or (isinstance(news, Notice) and news.text.startswith("warning: ")):
            tell_notices(news)

    def counting(self, things: str, done: int, total: int) -> AbstractContextManager[Callable[[], None]]:
        return nullcontext(lambda: None) if self.quiet else counting(things, done, total)

    def warn(self, warnings: list[str]) -> None:
        """Even --quiet keeps them, since load can go unserved with exit code 0."""
        show_warnings(warnings, err=self.quiet)

    def publish(self, document: Any) -> None:
        if self._document:
            self._document.write(msgspec.json.encode(document) + b"\n")
            self._document.flush()

    def result(self, result: Result) -> None:
        self.publish(result)
        self.show(result)

    def show(self, result: Result) -> None:
        if not self.quiet:
            show_result(result)
            return
        if result.exit_code or result.status == "balanced":
            say(status_line(result), err=True)
        self.warn(warnings_of(result))


@contextmanager
def _stdout_reserved() -> Iterator[BinaryIO]:
    """By its descriptor, so that neither a solver's C code nor a custom device can print into the document."""
    sys.stdout.flush()
    with os.fdopen(os.dup(_STDOUT), "wb") as reserved:
        os.dup2(_STDERR, _STDOUT)
        try:
            with redirect_stdout(sys.stderr):
                yield reserved
        finally:
            sys.stdout.flush()
            os.dup2(reserved.fileno(), _STDOUT)
