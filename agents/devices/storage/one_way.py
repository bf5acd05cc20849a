"""x"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, cast

import numpy as np

from ....protocol.messages import Ties
from ....protocol.rows import Row
from ...committable import Commitment, ForcedCommitment
from ...device import (
    Device,
    DeviceDispatch,
    Model,
    ProxFailed,
    ProximalOperator,
    ProxParameters,
    out_of_bounds,
)
from ...prox.commitment_trials import Trial, as_response, inner_prox, largest_penalty, price_response_request, run_trial
from ..common.one_way import OneWay, one_way_constraints

if TYPE_CHECKING:
    from . import Storage

_NO_FLOW = 1e-7
_BRANCHINGS_IN_A_TURN = 8
_BRANCHINGS_FOR_A_BOUND = 150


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
        store = self.store
        model, fullest = store.model(base), max(float(store.most_energy.max()), store.initial_energy)
        # One way, no slot can move more than a filling, however high the limits.
        on, constraints = one_way_constraints(
            model.details["discharge"] / base,
            np.minimum(store.max_discharge, fullest / store.drain) / base,
            model.details["charge"] / base,
            np.minimum(store.max_charge, fullest / store.gain) / base,
        )
        return replace(model, constraints=model.constraints + constraints, details=model.details | {"on": on})
