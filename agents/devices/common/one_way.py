"""Ties and stores whose power flows only one way in a slot. A choice is True for the way into the bus."""

from contextlib import suppress
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ....casefile.arrays import Array
from ....live.measurements import MeasurementPoint
from ....protocol.messages import Ties
from ....protocol.rows import Row
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    ProxFailed,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    out_of_bounds,
)
from ...prox.commitment_trials import Trial, as_response, inner_prox, largest_penalty, price_response_request, run_trial

if TYPE_CHECKING:
    from ..grid_connection import GridConnection
    from ..storage import Storage

Ways = NDArray[np.bool_]
_NO_FLOW = 1e-7
_BRANCHINGS_IN_A_TURN, _BRANCHINGS_FOR_A_BOUND = 8, 150


class OneWay(Committable):
    """Once a plan is made, it is followed as by the device that may flow both ways."""

    def __init__(self, both_ways: Device, slots: int) -> None:
        self._both_ways, self.slots = both_ways, slots
        self.size, self.provides_reserve = both_ways.size, both_ways.provides_reserve

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return self._both_ways.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        return self._both_ways.advance(dispatch, part)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return self._both_ways.measurement_points()

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        return self._both_ways.violations(dispatch, tolerance)


class OneWayGridConnection(OneWay):
    def __init__(self, tie: "GridConnection") -> None:
        super().__init__(tie, tie.slots)
        self.tie = tie

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Exact without peak charges. With them, it tries a few levels of peak."""
        tie, rho = self.tie, parameters.rho
        to_buy, to_sell = target.power - tie.buy / rho, target.power - tie.sell / rho
        sold = to_sell.clip(-tie.max_export, 0.0)
        # Where it would stand idle either way, it faces the way that it is nearer to using.
        leaning = (tie.max_export == 0) | ((tie.max_import > 0) & (to_buy + to_sell > 0))

        def ways(bought: Array) -> Ways:
            saving = sold * (sold / 2 - to_sell) - bought * (bought / 2 - to_buy)
            imports = np.where(saving == 0, leaning, saving > 0)
            return imports if forced is None else np.where(forced[0], forced[0] > 0, imports)

        imports = ways(bought := to_buy.clip(0.0, tie.max_import))
        if not tie.costly_charges or tie.direct_prox() is None:
            return imports[None]
        paid_for = bought.copy()
        for charge in tie.costly_charges:
            paid_for[charge.slots] = np.minimum(paid_for[charge.slots], charge.so_far)
        candidates = [imports, ways(paid_for), *([] if start is None or forced is not None else [start[0]])]
        trials: dict[bytes, tuple[float, Ways]] = {}
        while candidates:
            if (imports := candidates.pop()).tobytes() not in trials:
                trial = run_trial(self._held(imports), target, parameters)
                trials[imports.tobytes()] = trial.value, imports
                shaved = np.minimum(bought, np.maximum(paid_for, trial.plan.power.max()))
                candidates.append(ways(np.where(imports, trial.plan.power, shaved)))
        return min(trials.values(), key=lambda each: each[0])[1][None]

    def _held(self, imports: Ways) -> "GridConnection":
        tie = self.tie
        price = np.where(imports, tie.buy, tie.sell)
        return tie.altered(tie.max_import * imports, tie.max_export * ~imports, price, price)

    def with_commitment(self, choices: Commitment) -> Device:
        return self._held(choices[0])

    def relaxed(self) -> Device:
        """Where selling pays more than buying costs, one price lies on the line between its extremes."""
        tie = self.tie
        mean = (tie.buy * tie.max_import + tie.sell * tie.max_export) / (tie.max_import + tie.max_export + 1e-300)
        buy, sell = (np.where(tie.sell > tie.buy, mean, price) for price in (tie.buy, tie.sell))
        return tie.altered(tie.max_import, tie.max_export, buy, sell)

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Exact, unless peak charges overlap or average over several slots."""
        tie = self.tie
        margin, exporting = tie.buy - price.power, np.minimum((price.power - tie.sell) * tie.max_export, 0.0)
        most, peaks, is_charged = tie.max_import.copy(), 0.0, np.zeros(self.slots, bool)
        for charge in tie.costly_charges:
            slots, longest = charge.slots[~is_charged[charge.slots]], charge.counts.max()
            # Between these caps the cost is concave, so one of them is best.
            caps = np.unique(np.append(most[slots], charge.so_far * longest))
            bills = charge.weight * np.maximum(caps / longest - charge.so_far, 0.0)
            trades = np.minimum(margin[slots] * np.minimum(most[slots], caps[:, None]), exporting[slots])
            best = (bills + trades.sum(axis=1)).argmin()
            most[slots], is_charged[slots], peaks = np.minimum(most[slots], caps[best]), True, peaks + bills[best]
        power = np.where(margin * most < exporting, most, -tie.max_export * (exporting < 0))
        return as_response(Row(power), float(np.minimum(margin * most, exporting).sum() + peaks), price)

    def model(self, base: float) -> Model:
        from .mixed_integer import grid_connection_model

        return grid_connection_model(self, base)


class OneWayStorage(OneWay):
    def __init__(self, store: "Storage") -> None:
        super().__init__(store, store.slots)
        self.store = store

    @cached_property
    def _free(self) -> ProximalOperator:
        return inner_prox(self.store)

    def _tried(self, fixed: ForcedCommitment, target: Row, parameters: ProxParameters) -> Trial:
        operator = inner_prox(self.store.confined(fixed <= 0, fixed >= 0)) if fixed.any() else self._free
        return run_trial(operator, target, parameters, self.store.shares)

    def _search(
        self, fixed: ForcedCommitment, target: Row, parameters: ProxParameters, branchings: int
    ) -> tuple[Trial, float]:
        """Branch and bound on the slots that burn energy: the best plan found, and a value that none is below."""
        store = self.store
        nodes, best = [(self._tried(fixed, target, parameters), fixed)], None
        while nodes and (best is None or branchings > 0):
            trial, fixed = nodes.pop()
            if best and trial.value >= best.value:
                continue
            both = np.minimum(trial.details["charge"], trial.details["discharge"]) * (fixed == 0)
            burns = both * (1 - store.gain / store.drain) > _NO_FLOW * self.size
            if not burns.any():
                best = trial
                continue
            branchings, children = branchings - 1, []
            for way in (1, -1):
                narrower = fixed.copy()
                narrower[burns.argmax()] = way
                with suppress(ProxFailed):
                    children.append((self._tried(narrower, target, parameters), narrower))
            nodes += sorted(children, key=lambda child: -child[0].value)
        if best is None:
            raise ProxFailed
        return best, min([best.value, *(trial.value for trial, _ in nodes)])

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Exact, unless burning energy would pay in many slots."""
        store, fixed = self.store, np.zeros(self.slots, np.int8)
        if forced is not None:
            with suppress(ProxFailed):
                store.confined(forced[0] <= 0, forced[0] >= 0)
                fixed = forced[0]
        best, least = self._search(fixed, target, parameters, _BRANCHINGS_IN_A_TURN)
        if start is not None and least < best.value and not fixed.any():
            with suppress(ProxFailed):
                if self._tried(np.where(start[0], 1, -1).astype(np.int8), target, parameters).value <= best.value:
                    return start
        given = store.drain * best.details["discharge"] - store.gain * best.details["charge"]
        ways = np.where(fixed, fixed > 0, given > 0)
        # Where it stands idle, it keeps its way, or else faces the one that the price favours.
        prices = target.power - best.plan.power
        leaning = prices > np.median(prices) if start is None else start[0]
        settled = np.where((fixed == 0) & (np.abs(given) <= _NO_FLOW * self.size * store.gain), leaning, ways)
        try:
            store.confined(~settled, settled)
        except ProxFailed:
            return ways[None]
        return settled[None]

    def with_commitment(self, choices: Commitment) -> Device:
        return self.store.confined(~choices[0], choices[0])

    def relaxed(self) -> Device:
        return self.store

    def best_response(self, price: Row) -> tuple[Row, float]:
        target, parameters = price_response_request(price, self.size)
        branchings = _BRANCHINGS_FOR_A_BOUND if self.store.has_direct_prox and not self.provides_reserve else 0
        best, least = self._search(np.zeros(self.slots, np.int8), target, parameters, branchings)
        return as_response(best.plan, least - largest_penalty(parameters, self.size, self.slots), price)

    def ties(self, rho: float) -> Ties:
        return self.store.ties(rho)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        both = np.minimum(dispatch.details["charge"], dispatch.details["discharge"])
        at_once = out_of_bounds("what it charges and discharges at once", both, -inf, 0.0, tolerance)
        return at_once + super().violations(dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, Device]:
        return {key: OneWayStorage(cast("Storage", store)) for key, store in self.store.without_energy_needs().items()}

    def model(self, base: float) -> Model:
        from .mixed_integer import storage_model

        return storage_model(self, base)
