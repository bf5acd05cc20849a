"""The turn of a device with either-or decisions: it makes them, and then takes the convex turn that is left."""

import random
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...casefile.arrays import Array
from ...casefile.errors import RunError
from ...protocol.rows import Row
from ..committable import Commitment, Committable, ForcedCommitment
from ..device import Device, ProxFailed, ProximalOperator, ProxParameters

_HELD_KEPT = 32
_LONGEST_STRETCH, _PAIRED = 8, 0.5


class CommitmentProx(ProximalOperator):
    """`parameters.mode` says how. Like any turn, this one depends only on its request."""

    def __init__(self, device: Committable, name: str, stepper_for: Callable[[Device], ProximalOperator]) -> None:
        self._device, self._name = device, name
        self._relaxed = lru_cache(maxsize=1)(lambda: stepper_for(device.relaxed()))
        self._holding = lru_cache(_HELD_KEPT)(
            lambda choices: stepper_for(device.with_commitment(self._decoded(choices)))
        )
        self._pressure = lru_cache(maxsize=1)(lambda choices, seed: _nudged(self._decoded(choices), seed))
        self._latest: ProximalOperator | float = 0.0
        self.choices = b""

    def _decoded(self, choices: bytes) -> Commitment:
        return np.frombuffer(choices, np.uint8).reshape(self._device.switches, -1) != 0

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        device, given = self._device, parameters.choices
        # Choices that were made by an earlier process, with another file, may not fit.
        given = given if len(given) == device.switches * len(target.power) else b""
        if parameters.mode == "bound":
            reserve_price = None if target.reserve is None else parameters.reserve_rho * target.reserve
            plan, self._latest = device.best_response(Row(parameters.rho * target.power, reserve_price))
            return plan
        if parameters.mode == "relax":
            self._latest = operator = self._relaxed()
            return operator.prox(target, parameters)
        if not (parameters.mode == "hold" and given and self._hold(given)):
            forced = self._pressure(given, parameters.nudge) if given and parameters.nudge else None
            chosen = device.choose(target, parameters, self._decoded(given) if given else None, forced)
            if not self._hold(chosen.tobytes()):
                raise RunError(f"{self._name}: it has found no choices that it can keep")
        assert isinstance(self._latest, ProximalOperator)
        plan = self._latest.prox(target, parameters)
        self.settling_weight = self._latest.settling_weight
        return plan

    def _hold(self, choices: bytes) -> bool:
        try:
            self._latest, self.choices = self._holding(choices), choices
        except ProxFailed:
            return False
        return True

    def cost(self, power: Array) -> float:
        return self._latest.cost(power) if isinstance(self._latest, ProximalOperator) else self._latest

    def details(self, power: Array) -> dict[str, Array]:
        assert isinstance(self._latest, ProximalOperator)
        return self._latest.details(power) | self._device.commitment_details(self._decoded(self.choices))


def _nudged(choices: Commitment, seed: int) -> ForcedCommitment:
    """Turn over one stretch of slots, or two: the second the other way, so that time on moves rather than grows."""
    draw, forced = random.Random(seed).random, np.zeros(choices.shape, np.int8)
    row, value = int(draw() * len(choices)), draw() < 0.6
    edges = [0, *(np.flatnonzero(np.diff(choices[row])) + 1).tolist(), choices.shape[1]]
    for was_on in (value, not value)[: 1 + (draw() < _PAIRED)]:
        runs = [run for run in pairwise(edges) if choices[row, run[0]] == was_on] or [(0, edges[-1])]
        first, stop = runs[int(draw() * len(runs))]
        length, where = min(1 + int(_LONGEST_STRETCH * draw() ** 4), stop - first), draw()
        if where < 0.85:
            spare = stop - first - length
            first += 0 if where < 0.3 else spare if where < 0.6 else int(draw() * (spare + 1))
            stop = first + length
        forced[row, first:stop] = -1 if choices[row, first] else 1
    return forced
