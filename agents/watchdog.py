"""A limit on the time that one LC takes to load, or for one turn."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from ..casefile.errors import RunError

_GRACE = 3.0


class Activity:
    """Which LC is being worked for. It holds no time, so that a turn need not read the clock."""

    name: str | None = None
    count = 0

    def begin(self, name: str) -> None:
        self.name, self.count = name, self.count + 1


class TurnTimeout(RunError):
    pass


class _Interruption(BaseException):
    """Not an Exception, so that neither a device's own code nor a solver's wrapper swallows it."""


class Watchdog:
    """A context that ends with `TurnTimeout` when one piece of work outlasts `limit`.

    Only the main thread can be interrupted, and not within compiled code. With `may_exit`, the process ends even then.
    """

    def __init__(self, activity: Activity, limit: float, *, may_exit: bool) -> None:
        self._activity, self._limit, self._may_exit = activity, limit, may_exit
        self._over = threading.Event()
        self._can_interrupt = hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread()
        self._complaint = ""

    def __enter__(self) -> None:
        if self._can_interrupt:
            self._earlier_handler = signal.signal(signal.SIGUSR1, self._interrupt)
        threading.Thread(target=self._watch, args=(threading.get_ident(),), daemon=True).start()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._over.set()
        if self._can_interrupt:
            signal.signal(signal.SIGUSR1, self._earlier_handler or signal.SIG_DFL)
        if kind is _Interruption:
            raise TurnTimeout(self._complaint) from None

    def _interrupt(self, *_: Any) -> None:
        if self._complaint:
            raise _Interruption

    def _watch(self, worker: int) -> None:
        seen, since = -1, 0.0
        while not self._over.wait(min(self._limit / 10, 5.0)):
            name, count = self._activity.name, self._activity.count
            if name is None or count != seen:
                seen, since = count, time.monotonic()
            elif time.monotonic() - since >= self._limit:
                self._complaint = f"{name}: it has worked on one turn, or on loading, for {self._limit:g} s; giving up"
                break
        if self._over.is_set():
            return
        if self._can_interrupt:
            signal.pthread_kill(worker, signal.SIGUSR1)
        if self._may_exit and not self._over.wait(_GRACE):
            with suppress(OSError):
                print(f"error: {self._complaint}", file=sys.stderr, flush=True)
            os._exit(1)
