"""The coordinator under `replay`: one window after another, as fast as they can be planned."""

from collections.abc import Callable
from pathlib import Path

from ..casefile.grid import GridFile
from ..casefile.horizon import Horizon
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Observer
from ..casefile.series.providers import ReplayProvider
from ..live.state_store import GridEntry, StateStore, state_path
from ..protocol.messages import Goodbye, Window
from .rolling import Decision, RollingCoordinator


class ReplayCoordinator(RollingCoordinator):
    """The coordinator that plans each window in `steps`, and calls `on_step` once it is delivered."""

    _is_one_release = True

    def __init__(
        self,
        file: GridFile,
        origin: Horizon,
        steps: range,
        folder: Path,
        now: float,
        *,
        nonce: int,
        cold: bool,
        observer: Observer,
        on_step: Callable[[int], None],
    ) -> None:
        self._steps, self._on_step = steps, on_step
        provider = ReplayProvider(origin, steps)
        store = StateStore(state_path(folder, COORDINATOR))
        try:
            super().__init__(file, provider, store, now, nonce=nonce, cold=cold, observer=observer, first=steps.start)
        except BaseException:
            store.close()
            raise

    def _gathered(self, now: float) -> None:
        if self._last:
            # Some LCs may not have the stored plan yet. Those that do only acknowledge it.
            self._start_delivery(self._last, now)
        else:
            self._plan(self._window, now)

    def _store(self, decision: Decision, entry: GridEntry) -> None:
        self._state_store.write({"decision": decision}, {decision.window.step: entry})

    def _delivered(self, now: float) -> None:
        assert self._last is not None
        self._forget_requests()
        step = self._last.window.step
        self._on_step(step)
        if step + 1 in self._steps:
            self._plan(Window(step + 1, self._surcharge), now)
            return
        for peer in self._members.peers.values():
            self._retransmitter.send(peer, Goodbye())
        self._transition("finish", now)
