"""The proximal step of a device with on/off decisions.

The device first chooses its commitment. With that fixed it is convex, and takes an ordinary proximal step.
"""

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

_CACHED_COMMITMENTS = 32
_MAX_FLIPPED_SLOTS = 8


class CommitmentProx(ProximalOperator):
    """The proximal operator of a committable device. Like any turn, each depends only on its request.

    `parameters.mode` selects the problem:

        choose   Choose a commitment, starting from the one in the request, and take the step under it.
        hold     Take the step under the commitment in the request, or choose one if that is infeasible.
        relax    Take the step of the convex relaxation.
        bound    Answer the price ρ·target with no penalty, which gives a Lagrangian lower bound.
    """

    def __init__(self, device: Committable, name: str, make_operator: Callable[[Device], ProximalOperator]) -> None:
        self._device, self._name = device, name
        self._relaxed_operator = lru_cache(maxsize=1)(lambda: make_operator(device.relaxed()))
        self._fixed_operator = lru_cache(_CACHED_COMMITMENTS)(
            lambda choices: make_operator(device.with_commitment(self._decode(choices)))
        )
        self._perturbation = lru_cache(maxsize=1)(lambda choices, seed: _perturb(self._decode(choices), seed))
        # The operator behind the latest plan or, after a turn in the mode "bound", that plan's cost.
        self._latest: ProximalOperator | float = 0.0

    def _decode(self, choices: bytes) -> Commitment:
        return np.frombuffer(choices, np.uint8).reshape(self._device.switches, -1) != 0

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan for this request, and record in `choices` the commitment behind it."""
        device = self._device
        # A commitment that was made by an earlier process, with another file, may not fit.
        given = parameters.choices if len(parameters.choices) == device.switches * len(target.power) else b""
        if parameters.mode == "bound":
            reserve_price = None if target.reserve is None else parameters.reserve_rho * target.reserve
            plan, self._latest = device.best_response(Row(parameters.rho * target.power, reserve_price))
            return plan
        if parameters.mode == "relax":
            self._latest = self._relaxed_operator()
            return self._latest.prox(target, parameters)
        if not (parameters.mode == "hold" and given and self._fix(given)):
            forced = self._perturbation(given, parameters.nudge) if given and parameters.nudge else None
            chosen = device.choose(target, parameters, self._decode(given) if given else None, forced)
            if not self._fix(chosen.tobytes()):
                raise RunError(f"{self._name}: it has found no choices that it can keep")
        assert isinstance(self._latest, ProximalOperator)
        plan = self._latest.prox(target, parameters)
        self.settling_weight = self._latest.settling_weight
        return plan

    def _fix(self, choices: bytes) -> bool:
        """Fix the commitment for the step that follows. Return False if it is infeasible."""
        try:
            self._latest = self._fixed_operator(choices)
            self.choices = choices
        except ProxFailed:
            return False
        return True

    def cost(self, power: Array) -> float:
        """Return the cost of the latest plan, with its start costs."""
        return self._latest.cost(power) if isinstance(self._latest, ProximalOperator) else self._latest

    def details(self, power: Array) -> dict[str, Array]:
        """Return the series behind the latest plan, with its commitment."""
        assert isinstance(self._latest, ProximalOperator)
        return self._latest.details(power) | self._device.commitment_details(self._decode(self.choices))


def _perturb(choices: Commitment, seed: int) -> ForcedCommitment:
    """Return a random move of the local search: one or two stretches of slots whose state is forced to flip.

    The second stretch flips the other way, so that the time on moves rather than grows. Most stretches are short.
    """
    draw = random.Random(seed).random
    forced = np.zeros(choices.shape, np.int8)
    row = int(draw() * len(choices))
    state = draw() < 0.6
    edges = [0, *(np.flatnonzero(np.diff(choices[row])) + 1).tolist(), choices.shape[1]]
    for was_on in (state, not state) if draw() < 0.5 else (state,):
        runs = [run for run in pairwise(edges) if choices[row, run[0]] == was_on] or [(0, edges[-1])]
        first, stop = runs[int(draw() * len(runs))]
        length = min(1 + int(_MAX_FLIPPED_SLOTS * draw() ** 4), stop - first)
        # Flip the start of the run (30%), its end (30%), any part of it (25%) or all of it (15%).
        move = draw()
        if move < 0.3:
            stop = first + length
        elif move < 0.6:
            first = stop - length
        elif move < 0.85:
            first += int(draw() * (stop - first - length + 1))
            stop = first + length
        forced[row, first:stop] = -1 if choices[row, first] else 1
    return forced
