"""Factories for the parties of a replay, which real processes and the simulator share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..agents.controller import LocalController
from ..agents.executor import ReplayExecutor
from ..agents.rolling_controller import RollingController
from ..casefile.grid import GridFile
from ..casefile.party import PartyFile
from ..casefile.results.result import Observer
from ..coordinator.replay import ReplayCoordinator
from .job import ReplaySpan


def controller_factory(span: ReplaySpan | None) -> Callable[..., LocalController]:
    """Return what makes the controllers of a replay, or those of a single plan if there is no span."""
    if span is None:
        return LocalController
    make_executor = partial(ReplayExecutor, steps=span.steps, verify=span.verify)
    return partial(RollingController, open_store=span.open_store, make_executor=make_executor)


def replay_coordinator(
    file: PartyFile, span: ReplaySpan, on_step: Callable[[int], None], now: float, nonce: int, observer: Observer
) -> ReplayCoordinator:
    """Return the coordinator of a replay, which resumes from its stored state."""
    grid = GridFile(file.read(), file.path)
    folder = Path(span.folder)
    return ReplayCoordinator(
        grid, span.origin, span.steps, folder, now, nonce=nonce, cold=span.cold, observer=observer, on_step=on_step
    )
