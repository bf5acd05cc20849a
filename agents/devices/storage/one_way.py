"""Storage that never charges and discharges in one slot."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, cast

import numpy as np

from ....casefile.arrays import Array
from ....protocol.messages import Ties
from ....protocol.rows import Row
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    Device,
    DeviceDispatch,
    Model,
    PowerRange,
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
_BRANCHINGS = 8


class OneWayStorage(OneWay):
    """Storage with discharge ≤ max_discharge·u and charge ≤ max_charge·(1 − u), for a binary u in each slot.

    It cannot waste energy in its own losses, as two-way storage does when prices are negative.
    """

    def __init__(self, storage: "Storage") -> None:
        super().__init__(storage, storage.slots)
        self.storage = storage

    @cached_property
    def _two_way_prox(self) -> ProximalOperator:
        return inner_prox(self.storage)

    def _solve_node(self, fixed: ForcedCommitment, target: Row, parameters: ProxParameters) -> Trial:
        """Solve the proximal step with the directions in `fixed` imposed, and the other slots left two-way."""
        operator = (
            inner_prox(self.storage.with_directions(fixed <= 0, fixed >= 0)) if fixed.any() else self._two_way_prox
        )
        return run_trial(operator, target, parameters, self.storage.shares)

    def _branch_and_bound(
        self, fixed: ForcedCommitment, target: Row, parameters: ProxParameters, branchings: int
    ) -> tuple[Trial, float]:
        """Return the best one-way plan found, and a lower bound on the value of any such plan.

        The search is depth-first, and branches on the first slot that wastes energy by flowing both ways. Each
        branching takes two convex proximal steps. It stops after `branchings` of them, once it has a plan.
        """
        storage = self.storage
        nodes = [(self._solve_node(fixed, target, parameters), fixed)]
        best = None
        while nodes and (best is None or branchings > 0):
            trial, fixed = nodes.pop()
            if best and trial.value >= best.value:
                continue
            both = np.minimum(trial.details["charge"], trial.details["discharge"]) * (fixed == 0)
            wastes = both * (1 - storage.gain / storage.drain) > _NO_FLOW * self.size
            if not wastes.any():
                best = trial
                continue
            branchings -= 1
            children = []
            for direction in (1, -1):
                narrower = fixed.copy()
                narrower[wastes.argmax()] = direction
                with suppress(ProxFailed):
                    children.append((self._solve_node(narrower, target, parameters), narrower))
            nodes += sorted(children, key=lambda child: -child[0].value)
        if best is None:
            raise ProxFailed
        return best, min([best.value, *(trial.value for trial, _ in nodes)])

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Return the best directions. They are exact unless wasting energy would pay in many slots."""
        storage = self.storage
        fixed = np.zeros(self.slots, np.int8)
        if forced is not None:
            with suppress(ProxFailed):
                storage.with_directions(forced[0] <= 0, forced[0] >= 0)
                fixed = forced[0]
        best, bound = self._branch_and_bound(fixed, target, parameters, _BRANCHINGS)
        if start is not None and bound < best.value and not fixed.any():
            with suppress(ProxFailed):
                if self._solve_node(np.where(start[0], 1, -1).astype(np.int8), target, parameters).value <= best.value:
                    return start
        released = storage.drain * best.details["discharge"] - storage.gain * best.details["charge"]
        directions = np.where(fixed, fixed > 0, released > 0)
        # An idle slot keeps its direction from `start`, or else takes the one that the price favours.
        prices = target.power - best.plan.power
        preferred = prices > np.median(prices) if start is None else start[0]
        settled = np.where(
            (fixed == 0) & (np.abs(released) <= _NO_FLOW * self.size * storage.gain), preferred, directions
        )
        try:
            storage.with_directions(~settled, settled)
        except ProxFailed:
            return directions[None]
        return settled[None]

    def with_commitment(self, choices: Commitment) -> Device:
        """Return the convex storage that flows only in these directions."""
        return self.storage.with_directions(~choices[0], choices[0])

    def relaxed(self) -> Device:
        """Return the two-way storage."""
        return self.storage

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Return a plan at these prices, with a cost taken from the bound of the branch and bound."""
        target, parameters = price_response_request(price, self.size)
        branchings = _BRANCHINGS if self.storage.has_direct_prox and not self.provides_reserve else 0
        best, bound = self._branch_and_bound(np.zeros(self.slots, np.int8), target, parameters, branchings)
        return as_response(best.plan, bound - largest_penalty(parameters, self.size, self.slots), price)

    def on_costs(self, price: Row, choices: Commitment) -> Array:
        """Return zeros, since the search leaves the storage two-way until it has settled all other switches."""
        return np.zeros(choices.shape)

    def start_costs(self, switch: int, patterns: Commitment) -> Array:
        """Return infinity for every pattern, so that the search proposes none."""
        return np.full(len(patterns), inf)

    def power_range_under(self, choices: Commitment) -> PowerRange:
        """Return the range of the two-way storage."""
        return self.storage.power_range()

    def rounded(self, dispatch: DeviceDispatch, held: Commitment | None) -> ForcedCommitment:
        """Return the direction of the net power, and leave idle slots free."""
        is_flowing = np.abs(dispatch.power) > _NO_FLOW * self.size
        return (np.sign(dispatch.power) * is_flowing).astype(np.int8)[None]

    def with_two_way_storage(self) -> Committable:
        """Return the storage with a switch that has no effect."""
        return _TwoWayStorage(self.storage)

    def ties(self, rho: float) -> Ties:
        """Return at which prices the two-way storage could cycle at no cost."""
        return self.storage.ties(rho)

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the limits that a plan breaks, including any flow in both directions at once."""
        both = np.minimum(dispatch.details["charge"], dispatch.details["discharge"])
        at_once = out_of_bounds("what it charges and discharges at once", both, -inf, 0.0, tolerance)
        return at_once + super().violations(dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, Device]:
        """Return one-way versions of the storage without each of its energy needs."""
        return {
            key: OneWayStorage(cast("Storage", storage)) for key, storage in self.storage.without_energy_needs().items()
        }

    def model(self, base: float) -> Model:
        """Return the storage's model with a binary direction in each slot."""
        storage = self.storage
        model = storage.model(base)
        fullest = max(float(storage.max_energy.max()), storage.initial_energy)
        # In one direction, no slot can move more than the whole capacity, however high the power limits.
        on, constraints = one_way_constraints(
            model.details["discharge"] / base,
            np.minimum(storage.max_discharge, fullest / storage.drain) / base,
            model.details["charge"] / base,
            np.minimum(storage.max_charge, fullest / storage.gain) / base,
        )
        return replace(model, constraints=model.constraints + constraints, details=model.details | {"on": on})


class _TwoWayStorage(OneWayStorage):
    """One-way storage while the search leaves it relaxed. It keeps its place among the switches, but ignores it."""

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        return np.zeros((1, self.slots), bool) if start is None else start

    def with_commitment(self, choices: Commitment) -> Device:
        return self.storage
