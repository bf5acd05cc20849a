"""The coordinator on a real socket."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..casefile.errors import CaseError, RunError
from ..casefile.files import lock_folder
from ..casefile.grid import Grid
from ..casefile.party import COORDINATOR
from ..casefile.results.result import Iteration, Notice, Observer, Result
from ..protocol.address import Address
from ..protocol.coordinator_socket import CoordinatorSocket
from ..protocol.fault_injection import with_faults
from ..protocol.faults import FaultTimeline
from ..protocol.keys import load_keys
from .checkpoint import CHECKPOINT_FILE, finished_result, load_checkpoint, save_checkpoint
from .single_run import SingleRunCoordinator, is_result_of
from .state_machine import CoordinatorProtocol


@dataclass(frozen=True, kw_only=True)
class Listener:
    """Where and how a coordinator listens. `on_listening` is called with the endpoint once it is bound."""

    address: Address
    keys: Path | None = None
    insecure: bool = False
    faults: FaultTimeline | None = None
    observer: Observer
    on_listening: Callable[[str], None]

    def serve(self, roster: Sequence[str], start: Callable[[float, int, Observer], CoordinatorProtocol]) -> Result:
        """Run a coordinator on the socket to its end. `start` makes it from the time, a nonce and an observer."""
        address, faults = self.address.resolved(), self.faults
        if not (self.keys or self.insecure or address.is_loopback):
            risk = f"{address} is beyond loopback, where anyone who can reach it could read and answer for any LC"
            raise CaseError(f"--bind: {risk}; give --keys DIR, or --insecure to allow it")
        credentials = load_keys(self.keys, COORDINATOR, roster) if self.keys else None
        reported: set[str] = set()

        def observe(news: Iteration | Notice) -> None:
            if faults and isinstance(news, Iteration):
                faults.iteration_ended(news.iteration, time.monotonic())
            self.observer(news)

        def report_wrong_key(origin: str) -> None:
            if origin not in reported:
                reported.add(origin)
                self.observer(Notice(f"refused a connection from {origin}: wrong key"))

        with closing(CoordinatorSocket(address, credentials)) as socket:
            self.on_listening(socket.endpoint)
            with closing(start(time.monotonic(), int.from_bytes(os.urandom(6)), observe)) as coordinator:
                socket.serve(with_faults(coordinator, faults, coordinator.note_loss), report_wrong_key)
        assert coordinator.result is not None
        return coordinator.result


def serve_coordinator(grid: Grid, listener: Listener, out: Path | None) -> Result:
    """Coordinate one run. With `out`, an unfinished run there is resumed and the result is saved."""
    with lock_folder(out) if out else nullcontext():
        earlier = finished_result(out) if out else None

        def start(now: float, nonce: int, observer: Observer) -> SingleRunCoordinator:
            resume = load_checkpoint(out, grid, observer) if out else None
            save = partial(save_checkpoint, out) if out else None
            return SingleRunCoordinator(
                grid, now, nonce=nonce, observer=observer, resume=resume, save=save, earlier=earlier
            )

        result = listener.serve(grid.agents, start)
        if result is earlier and not is_result_of(result, grid):
            raise RunError(f"no LC joined within {grid.admm.join_timeout:g} s; {out} still holds another grid's result")
        if out:
            result.save(out)
        if out and result is not earlier:
            (out / CHECKPOINT_FILE).unlink(missing_ok=True)
        return result
