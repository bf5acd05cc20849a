"""Making the parties of rolling dispatch, wherever they run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..agents.controller import LocalController
from ..agents.replay_controller import ReplayController
from ..casefile.grid import GridFile
from ..casefile.party import PartyFile
from ..casefile.results.result import Observer
from ..coordinator.replay import ReplayCoordinator
from .job import ReplaySpan


def controller_for(span: ReplaySpan | None) -> Callable[..., LocalController]:
    return (
        partial(ReplayController, steps=span.steps, folder=Path(span.folder), verify=span.verify)
        if span
        else LocalController
    )


def rolling_coordinator(
    file: PartyFile, span: ReplaySpan, on_step: Callable[[int], None], now: float, nonce: int, observer: Observer
) -> ReplayCoordinator:
    grid, folder = GridFile(file.read(), file.path), Path(span.folder)
    return ReplayCoordinator(
        grid, span.origin, span.steps, folder, now, nonce=nonce, cold=span.cold, observer=observer, on_step=on_step
    )
