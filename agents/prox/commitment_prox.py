"""The proximal step of a device with on/off decisions.

The device first chooses its commitment. With that fixed it is convex, and takes an ordinary proximal step.
"""

import random
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...casefile.arrays import Array
from ...casefile.errors import RunError
from ...protocol.messages import SearchRequest
from ...protocol.rows import Row
from ..committable import Commitment, Committable, ForcedCommitment, as_forced, decode_commitment, starts_a_unit
from ..device import Device, DeviceDispatch, ProxFailed, ProximalOperator, ProxParameters
from .commitment_screening import narrowed

_CACHED_COMMITMENTS = 32
_MAX_FLIPPED_SLOTS = 8
_NO_SEARCH = SearchRequest()


class CommitmentProx(ProximalOperator):
    """The proximal operator of a committable device. Like any turn, each depends only on its request.

    `parameters.mode` selects the problem. The mode "screen" is no proximal step, and has commitment_screening.py.

        choose           Choose a commitment, starting from the one in the request, and take the step under it.
        hold             Take the step under the commitment in the request, or under the nearest that is feasible.
        relax            Take the step of the convex relaxation.
        round            Round that step to a commitment, and take the step under it.
        fix_directions   As "hold", but with one-way storage in the directions that it takes if it is two-way. With a
                         nudge, it chooses them.
        bound            Answer the price ρ·target with no penalty, which gives a Lagrangian lower bound.
    """

    def __init__(self, device: Committable, name: str, make_operator: Callable[[Device], ProximalOperator]) -> None:
        self._device, self._name = device, name
        self._two_way = device.with_two_way_storage()
        self._narrowed = lru_cache(maxsize=1)(lambda margins: narrowed(device, margins))
        self._relaxed_operator = lru_cache(maxsize=1)(lambda margins: make_operator(self._narrowed(margins).relaxed()))
        self._fixed_operator = lru_cache(_CACHED_COMMITMENTS)(
            lambda variant, choices: make_operator(variant.with_commitment(self._decode(choices)))
        )
        self._perturbation = lru_cache(maxsize=1)(lambda choices, seed: _perturb(self._decode(choices), seed))
        # The operator behind the latest plan or, after a turn in the mode "bound", that plan's cost.
        self._latest: ProximalOperator | float = 0.0

    def _decode(self, choices: bytes) -> Commitment:
        return decode_commitment(self._device, choices)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the plan for this request, and record in `choices` the commitment behind it."""
        mode, search = parameters.mode, parameters.search or _NO_SEARCH
        # A commitment that was made by an earlier process, with another file, may not fit.
        given = parameters.choices if len(parameters.choices) == self._device.switches * len(target.power) else b""
        if mode == "bound":
            reserve_price = None if target.reserve is None else parameters.reserve_rho * target.reserve
            price = Row(parameters.rho * target.power, reserve_price)
            plan, self._latest = self._narrowed(search.margins).best_response(price)
            return plan
        if mode == "relax":
            self.choices = given or self.choices
            self._latest = self._relaxed_operator(search.margins)
            return self._latest.prox(target, parameters)
        device = self._two_way if search.two_way else self._device
        is_held = mode == "hold" or (mode == "fix_directions" and self._two_way is self._device)
        if not (is_held and given and self._fix(device, given)):
            forced = self._forced(target, parameters, given, search.margins)
            chosen = device.choose(target, parameters, self._decode(given) if given else None, forced)
            if not self._fix(device, chosen.tobytes()):
                raise RunError(f"{self._name}: it has found no choices that it can keep")
        assert isinstance(self._latest, ProximalOperator)
        plan = self._latest.prox(target, parameters)
        self.settling_weight = self._latest.settling_weight
        return plan

    def _forced(self, target: Row, parameters: ProxParameters, given: bytes, margins: bytes) -> ForcedCommitment | None:
        """Return the states that the device must choose if it can."""
        if parameters.mode == "round":
            relaxed = _dispatch(self._relaxed_operator(margins), target, parameters)
            return self._narrowed(margins).rounded(relaxed, None)
        if not given:
            return None
        if parameters.mode == "choose":
            return self._perturbation(given, parameters.nudge) if parameters.nudge else None
        if parameters.mode == "fix_directions" and parameters.nudge:
            return as_forced(self._decode(given)) * starts_a_unit(self._device)[:, None]
        if parameters.mode == "fix_directions":
            with suppress(ProxFailed):
                two_way = _dispatch(self._fixed_operator(self._two_way, given), target, parameters)
                return self._device.rounded(two_way, self._decode(given))
        return as_forced(self._decode(given))

    def _fix(self, device: Committable, choices: bytes) -> bool:
        """Fix the commitment for the step that follows. Return False if it is infeasible."""
        try:
            self._latest = self._fixed_operator(device, choices)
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


def _dispatch(operator: ProximalOperator, target: Row, parameters: ProxParameters) -> DeviceDispatch:
    """Take a proximal step, and return its power with its details."""
    power = operator.prox(target, parameters).power
    return DeviceDispatch(power, np.zeros(len(power)), operator.details(power))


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
