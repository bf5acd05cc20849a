"""Delivery of the final schedule, which is sent to each LC until it is acknowledged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..casefile.arrays import Array
from ..casefile.errors import format_list
from ..casefile.results.result import Result
from ..protocol.codec import pack
from ..protocol.messages import Final, Goodbye, Refusal, Window
from ..protocol.rows import Row, RowLayout
from .peer import Peer
from .retransmission import Batch, Retransmitter


class FinalSchedule(NamedTuple):
    """The schedule to deliver, with a row for each LC. A proximal step at its target and `rho` gives its plan."""

    plans: Array
    targets: Array
    rho: float
    choices: list[bytes] | None = None
    sealed: list[bytes] | None = None
    """In a masked run, the LCs' sealed schedules, which are sent in place of the rows."""

    @classmethod
    def from_result(cls, result: Result, layout: RowLayout) -> "FinalSchedule":
        """Return the schedule of a stored result, taking every LC's marginal cost to be the price."""
        no_offer = [0.0] * layout.slots
        rows = [_row(layout, power, result.reserve.get(name, no_offer)) for name, power in result.power.items()]
        plans = np.array(rows)
        if result.status == "infeasible":
            return cls(plans, plans - _row(layout, result.imbalance, no_offer), 1e40)
        prices = _row(layout, result.price, result.reserve_price)
        # ρ is large, so that no plan moves by what its marginal costs differed from the price.
        rho = 1e3 * (float(np.abs(prices).max()) or 1.0) / (float(np.abs(plans).max()) or 1.0)
        return cls(plans, plans + prices / rho, rho)


def _row(layout: RowLayout, power: list[float], reserve: list[float]) -> Array:
    return layout.join(Row(np.array(power), np.array(reserve)))


@dataclass
class Delivery:
    """The delivery of one schedule. It is complete when no LC is left in `awaited`.

    With a `window`, rolling dispatch goes on afterwards, so no LC is sent away.
    """

    result: Result
    schedule: FinalSchedule
    layout: RowLayout
    retransmitter: Retransmitter
    awaited: set[int]
    window: Window | None = None
    shortage: bool = False

    def __post_init__(self) -> None:
        self.confirmed: set[str] = set()
        self._prices = pack(_row(self.layout, self.result.price, self.result.reserve_price))
        self._lost = set(self.result.lost_agents)

    def send(self, batches: list[Batch], now: float) -> None:
        """Send these LCs their schedules, or the reason why they get none."""
        sealed = self.schedule.sealed
        for batch in batches:
            if not self.window and not self._lost.isdisjoint(batch.names):
                self.retransmitter.send(batch.peer, Refusal("the run has ended, and it was counted as lost"))
            elif sealed is None or all(sealed[batch.start : batch.stop]):
                self.retransmitter.request(batch, self._final_for(batch), None, now)
            else:
                self.awaited.difference_update(range(batch.start, batch.stop))
                if not self.window:
                    reason = f"the masked run has ended with no schedule for it: {self.result.message}"
                    self.retransmitter.send(batch.peer, Refusal(reason))

    def _final_for(self, batch: Batch) -> Final:
        schedule, indices = self.schedule, slice(batch.start, batch.stop)
        number, run_id, status = self.retransmitter.new_number(), self.result.run_id, self.result.status
        final = Final(number, run_id, status, batch.names, b"", self._prices, b"", schedule.rho, self.window)
        if self.shortage and batch.peer.revision:
            final = replace(final, shortage=True)
        if schedule.sealed is not None:
            return replace(final, sealed=schedule.sealed[indices])
        if schedule.choices and any(schedule.choices[indices]):
            final = replace(final, choices=schedule.choices[indices])
        elif status == "feasible" and not (batch.peer.supports_commitment or self.window):
            # An LC of the first release knows no `feasible`. This is its word for a plan that may not be optimal.
            final = replace(final, status="balanced")
        return replace(final, plans=pack(schedule.plans[indices]), targets=pack(schedule.targets[indices]))

    def answered(self, peer: Peer, number: int, declining: list[str]) -> list[str]:
        """Take a peer's answer to a Final, and return those of its LCs that cannot follow their plans."""
        request = self.retransmitter.open.get(number)
        if request is None or request.batch.peer is not peer or type(request.message) is not Final:
            return []
        self.retransmitter.close(request)
        self.awaited.difference_update(range(request.batch.start, request.batch.stop))
        unable = [name for name in request.batch.names if name in declining]
        self.confirmed = (self.confirmed | set(request.batch.names)) - set(unable)
        if unable:
            self._count_as_lost(unable)
        if not self.window and self.awaited.isdisjoint(peer.indices):
            self.retransmitter.send(peer, Goodbye())
        return unable

    def _count_as_lost(self, names: list[str]) -> None:
        """Mark the result as degraded. Others may have their schedules and be gone, so it is too late to plan again."""
        result = self.result
        result.lost_agents += [name for name in names if name not in result.lost_agents]
        cause = f"{format_list(names)} cannot follow the schedule, having been restarted with other limits"
        result.status, result.message = "degraded", f"{cause}; the grid will not balance on it, so run again"
