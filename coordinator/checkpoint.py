"""Checkpoints, from which a coordinator that is killed at any moment can resume its run."""

import hashlib
from pathlib import Path

import msgspec

from ..casefile.defaults import Schedule
from ..casefile.errors import CaseError
from ..casefile.files import PRIVATE_MODE, make_private, read_bytes, write_atomically
from ..casefile.grid import Grid
from ..casefile.results.result import Notice, Observer, Result, load_result
from ..casefile.validation import Versioned, require_format
from ..protocol.codec import MalformedMessage, pack, unpack
from .admm.driver import MIN_SEARCH_SWEEPS, AdmmDriver
from .admm.state import DualSnapshot
from .masked import aggregated
from .outcome import Costs
from .run_log import RunHistory

CHECKPOINT_FORMAT = 1
CHECKPOINT_FILE = "checkpoint.msgpack"


class Checkpoint(msgspec.Struct, kw_only=True):
    """The stored state of one run. Its matrices have the row layout of the grid that `grid_digest` names.

    `result` is set once the outcome is decided, when all that is left is to deliver it to the LCs.
    """

    format: int = CHECKPOINT_FORMAT
    grid_digest: str
    run_id: str
    schedule: Schedule
    rho: float
    price: bytes
    plans: bytes
    marginals: bytes
    lost: list[bool]
    costs: Costs
    history: RunHistory
    result: Result | None
    choices: list[bytes] | None = None
    search_sweeps: int | None = None
    sealed: list[bytes] | None = None
    sealed_rho: float = 1.0

    @classmethod
    def of(
        cls, grid: Grid, run_id: str, admm: AdmmDriver, costs: Costs, history: RunHistory, result: Result | None
    ) -> "Checkpoint":
        """Return a checkpoint of the driver's present state."""
        return cls(
            grid_digest=grid_digest(grid),
            run_id=run_id,
            schedule=admm.schedule,
            rho=admm.state.rho,
            price=pack(admm.state.price),
            plans=pack(admm.state.plans),
            marginals=pack(admm.state.marginals),
            lost=admm.lost.tolist(),
            costs=costs,
            history=history,
            result=result,
            choices=admm.best_choices,
            search_sweeps=admm.search.budget.left if admm.search else admm.search_sweeps,
        )

    def restore(self, admm: AdmmDriver) -> None:
        """Put the stored state into a driver, or raise MalformedMessage if it has another shape.

        No marginal cost counts as known: an LC may have been given another file in the meantime.
        """
        state = admm.state
        if not len(self.lost) == len(self.costs) == state.count:
            raise MalformedMessage
        state.restore_dual(DualSnapshot(unpack(self.price, state.layout.width).copy(), self.rho))
        state.plans.flat[:] = unpack(self.plans, state.plans.size)
        state.marginals.flat[:] = unpack(self.marginals, state.plans.size)
        admm.schedule = self.schedule
        admm.lost[:] = self.lost
        if self.choices and len(self.choices) == state.count:
            admm.held, admm.search_sweeps = self.choices, max(self.search_sweeps or 0, MIN_SEARCH_SWEEPS)
        admm.restart()


def grid_digest(grid: Grid) -> str:
    """Return a hash of all that shapes the dispatch. Limits and timeouts may change before a resumption."""
    admm = grid.admm
    method = (admm.schedule, admm.rho, admm.step, admm.stop, admm.on_outage)
    content = (grid.horizon, grid.agents, pack(grid.fixed_load), pack(grid.spinning_reserve), method)
    # These count only where they are set, so that a grid without them keeps the digest that its checkpoints have.
    if grid.lost_load_price:
        content += (grid.lost_load_price,)
    if admm.masked:
        content += ("masked",)
    return hashlib.sha256(msgspec.msgpack.encode(content)).hexdigest()


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint atomically. One that holds a result is also flushed to the disk."""
    data = msgspec.msgpack.encode(checkpoint)
    write_atomically(folder / CHECKPOINT_FILE, data, mode=PRIVATE_MODE, durable=checkpoint.result is not None)


def load_checkpoint(folder: Path, grid: Grid, observer: Observer) -> Checkpoint | None:
    """Return the checkpoint in `folder` if it is of an unfinished run of this very grid."""
    path = folder / CHECKPOINT_FILE
    if not path.exists():
        return None
    make_private(path)
    data = read_bytes(path, 2**32)
    try:
        require_format(msgspec.msgpack.decode(data, type=Versioned).format, CHECKPOINT_FORMAT, path)
        checkpoint = msgspec.msgpack.decode(data, type=Checkpoint)
        if checkpoint.grid_digest != grid_digest(grid):
            reason = "is of a different grid"
        elif (finished := finished_result(folder)) and checkpoint.run_id == finished.run_id:
            reason = "is of a finished run"
        else:
            # A trial on a spare driver finds any damage.
            checkpoint.restore(AdmmDriver(aggregated(grid) if grid.admm.masked else grid))
            return checkpoint
    except (msgspec.DecodeError, UnicodeDecodeError, MalformedMessage):
        reason = "is damaged"
    observer(Notice(f"{path} {reason}; starting afresh"))
    return None


def finished_result(folder: Path) -> Result | None:
    """Return the result in `folder`, or None if there is none that can be read."""
    try:
        return load_result(folder)
    except CaseError:
        return None
