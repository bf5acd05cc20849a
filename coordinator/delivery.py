"""Handing the final schedule to each LC, until it is acknowledged."""

from typing import NamedTuple

import numpy as np

from ..casefile.arrays import Array
from ..casefile.errors import listing
from ..casefile.results.result import Result
from ..protocol.codec import pack
from ..protocol.messages import Final, Goodbye, Refusal, Window
from ..protocol.rows import Row, RowLayout
from .admm.state import AdmmState
from .peer import Peer
from .retransmission import Batch, Retransmitter


class FinalSchedule(NamedTuple):
    """A row for each LC. A turn at its target and `rho` gives its plan."""

    plans: Array
    targets: Array
    rho: float
    choices: list[bytes] | None = None
    sealed: list[bytes] | None = None
    """In a masked run, this is all that the LCs are sent of it."""

    @classmethod
    def of(cls, state: AdmmState, choices: list[bytes] | None) -> "FinalSchedule":
        return cls(state.plans, state.plans + state.marginals / state.rho, state.rho, choices)

    @classmethod
    def rebuilt(cls, result: Result, layout: RowLayout) -> "FinalSchedule":
        """From a stored result, in which every LC's marginal cost is the price."""
        nothing = [0.0] * layout.slots
        rows = [
            Row(np.array(power), np.array(result.reserve.get(name, nothing))) for name, power in result.power.items()
        ]
        plans = np.array([layout.join(row) for row in rows])
        if result.status == "infeasible":
            return cls(plans, plans - layout.join(Row(np.array(result.imbalance))), 1e40)
        prices = _prices(result, layout)
        # Stiff, so that what marginal costs differed from the price moves no plan.
        rho = 1e3 * (float(np.abs(prices).max()) or 1.0) / (float(np.abs(plans).max()) or 1.0)
        return cls(plans, plans + prices / rho, rho)


def _prices(result: Result, layout: RowLayout) -> Array:
    return layout.join(Row(np.array(result.price), np.array(result.reserve_price)))


class Delivery:
    def __init__(
        self,
        result: Result,
        final_schedule: FinalSchedule,
        layout: RowLayout,
        retransmitter: Retransmitter,
        awaited: set[int],
        window: Window | None = None,
    ) -> None:
        """With a `window` the dispatch goes on, so no one is sent away."""
        self._window = window
        self.result, self.awaited = result, awaited
        self.confirmed: set[str] = set()
        self._final_schedule, self._retransmitter, self._prices = (
            final_schedule,
            retransmitter,
            pack(_prices(result, layout)),
        )
        self._lost = set(result.lost_agents)

    def send(self, batches: list[Batch], now: float) -> None:
        final_schedule, result = self._final_schedule, self.result
        for batch in batches:
            if not self._window and not self._lost.isdisjoint(batch.names):
                self._retransmitter.send(batch.peer, Refusal("the run has ended, and it was counted as lost"))
                continue
            if final_schedule.sealed is not None:
                self._send_sealed(batch, final_schedule.sealed[batch.start : batch.stop], now)
                continue
            plans, targets = (
                pack(rows[batch.start : batch.stop]) for rows in (final_schedule.plans, final_schedule.targets)
            )
            number = self._retransmitter.new_number()
            choices = final_schedule.choices[batch.start : batch.stop] if final_schedule.choices else []
            # An LC of the first release knows no `feasible`. This is its word for a plan that may not be optimal.
            is_unknown = result.status == "feasible" and not (
                batch.peer.supports_commitment or any(choices) or self._window
            )
            status = "balanced" if is_unknown else result.status
            rows = plans, self._prices, targets
            final = Final(
                number,
                result.run_id,
                status,
                batch.names,
                *rows,
                final_schedule.rho,
                self._window,
                choices if any(choices) else None,
            )
            self._retransmitter.request(batch, final, None, now)

    def _send_sealed(self, batch: Batch, sealed: list[bytes], now: float) -> None:
        result, rho = self.result, self._final_schedule.rho
        if all(sealed):
            number = self._retransmitter.new_number()
            final = Final(
                number,
                result.run_id,
                result.status,
                batch.names,
                b"",
                self._prices,
                b"",
                rho,
                self._window,
                None,
                sealed,
            )
            self._retransmitter.request(batch, final, None, now)
            return
        self.awaited.difference_update(range(batch.start, batch.stop))
        if not self._window:
            self._retransmitter.send(
                batch.peer, Refusal(f"the masked run has ended with no schedule for it: {result.message}")
            )

    def answered(self, peer: Peer, number: int, declining: list[str]) -> list[str]:
        """Returns those of its LCs that now turn out unable to follow their plans."""
        request = self._retransmitter.open.get(number)
        if request is None or request.batch.peer is not peer or type(request.message) is not Final:
            return []
        self._retransmitter.close(request)
        self.awaited.difference_update(range(request.batch.start, request.batch.stop))
        unable = [name for name in request.batch.names if name in declining]
        self.confirmed = (self.confirmed | set(request.batch.names)) - set(unable)
        if unable:
            self._count_as_lost(unable)
        if not self._window and self.awaited.isdisjoint(peer.indices):
            self._retransmitter.send(peer, Goodbye())
        return unable

    def _count_as_lost(self, names: list[str]) -> None:
        """Others may have their schedules and be gone, so it is too late to plan again."""
        result = self.result
        result.lost_agents += [name for name in names if name not in result.lost_agents]
        cause = f"{listing(names)} cannot follow the schedule, having been restarted with other limits"
        result.status, result.message = "degraded", f"{cause}; the grid will not balance on it, so run again"
