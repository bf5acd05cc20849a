"""A limit on the time that one LC takes to load, or for one turn."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from ..casefile.errors import RunError

# The seconds that an interrupted process has to end by itself.
_GRACE = 3.0


class Activity:
    """The LC whose work is under way, and a count of pieces of work. It holds no time, so a turn reads no clock."""

    name: str | None = None
    count = 0

    def begin(self, name: str) -> None:
        """Note the start of a piece of work for an LC."""
        self.name = name
        self.count += 1


class TurnTimeout(RunError):
    """An LC has worked on one turn, or on loading, for longer than the limit."""


class _Interruption(BaseException):
    """The signal to abandon work. It is no Exception, so neither a device's code nor a solver's wrapper swallows it."""


class Watchdog:
    """A context that ends with `TurnTimeout` when one piece of work outlasts `limit`.

    Only the main thread can be interrupted, and not within compiled code. With `may_exit`, the process ends even then.
    """

    def __init__(self, activity: Activity, limit: float, *, may_exit: bool) -> None:
        self._activity = activity
        self._limit = limit
        self._may_exit = may_exit
        self._exited = threading.Event()
        self._can_interrupt = hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread()
        self._error = ""

    def __enter__(self) -> None:
        if self._can_interrupt:
            self._earlier_handler = signal.signal(signal.SIGUSR1, self._interrupt)
        threading.Thread(target=self._watch, args=(threading.get_ident(),), daemon=True).start()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._exited.set()
        if self._can_interrupt:
            signal.signal(signal.SIGUSR1, self._earlier_handler or signal.SIG_DFL)
        if kind is _Interruption:
            raise TurnTimeout(self._error) from None

    def _interrupt(self, *_: Any) -> None:
        if self._error:
            raise _Interruption

    def _watch(self, worker: int) -> None:
        """Wait until one piece of work has lasted too long, and then interrupt the thread `worker`."""
        seen_count = -1
        since = 0.0
        while not self._exited.wait(min(self._limit / 10, 5.0)):
            name, count = self._activity.name, self._activity.count
            if name is None or count != seen_count:
                seen_count = count
                since = time.monotonic()
            elif time.monotonic() - since >= self._limit:
                self._error = f"{name}: it has worked on one turn, or on loading, for {self._limit:g} s; giving up"
                break
        if self._exited.is_set():
            return
        if self._can_interrupt:
            signal.pthread_kill(worker, signal.SIGUSR1)
        if self._may_exit and not self._exited.wait(_GRACE):
            with suppress(OSError):
                print(f"error: {self._error}", file=sys.stderr, flush=True)
            os._exit(1)
