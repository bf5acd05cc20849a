"""The coordinator on a real socket."""

import os
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path

from ..casefile.errors import CaseError, RunError
from ..casefile.grid import Grid
from ..casefile.locking import sole_use_of
from ..casefile.names import COORDINATOR
from ..casefile.result import Iteration, Notice, Observer, Result
from ..protocol.address import Address
from ..protocol.faults import FaultTimeline
from ..protocol.faulty_hub import with_faults
from ..protocol.hub_socket import HubSocket
from ..protocol.keys import load_keys
from .checkpoint import CHECKPOINT_FILE, finished_result, load_checkpoint, save_checkpoint
from .coordinator import Coordinator
from .latecomers import is_of


def serve_coordinator(
    grid: Grid,
    address: Address,
    *,
    out: Path | None,
    keys: Path | None = None,
    insecure: bool = False,
    faults: FaultTimeline | None = None,
    observer: Observer,
    on_listening: Callable[[str], None],
) -> Result:
    """Run to the end. With `out`, an unfinished run there is resumed and the result is saved."""
    address = address.resolved()
    if not (keys or insecure or address.is_loopback):
        cause = "anyone who can reach it could read and answer for any LC; give --keys DIR, or --insecure to allow it"
        raise CaseError(f"--bind: {address} is beyond loopback, where {cause}")
    credentials = load_keys(keys, COORDINATOR, grid.agents) if keys else None

    def observe(news: Iteration | Notice) -> None:
        if faults and isinstance(news, Iteration):
            faults.iteration_ended(news.iteration, time.monotonic())
        observer(news)

    strangers: set[str] = set()

    def report_stranger(origin: str) -> None:
        if origin not in strangers:
            strangers.add(origin)
            observer(Notice(f"refused a connection from {origin}: wrong key"))

    with sole_use_of(out) if out else nullcontext(), closing(HubSocket(address, credentials)) as socket:
        resume = load_checkpoint(out, grid, observer) if out else None
        earlier = finished_result(out) if out else None
        on_listening(socket.endpoint)
        coordinator = Coordinator(
            grid,
            time.monotonic(),
            nonce=int.from_bytes(os.urandom(6)),
            observer=observe,
            resume=resume,
            earlier=earlier,
            save=partial(save_checkpoint, out) if out else None,
        )
        socket.serve(with_faults(coordinator, faults, coordinator.note_loss), report_stranger)
        result = coordinator.result
        assert result is not None
        if result is earlier and not is_of(result, grid):
            raise RunError(f"no LC joined within {grid.admm.join_timeout:g} s; {out} still holds another grid's result")
        if out:
            result.save(out)
        if out and result is not earlier:
            (out / CHECKPOINT_FILE).unlink(missing_ok=True)
        return result
