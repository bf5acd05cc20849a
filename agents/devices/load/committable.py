"""A load that can stop."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource
from ....live.measurements import MeasurementPoint
from ....protocol.rows import Row
from ...baseline import BaselineRole, Offer, ReplayRecord, UnitStatus
from ...committable import Commitment, Committable, ForcedCommitment
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    ProxFailed,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
)
from ...prox.commitment_trials import any_commitment, as_response, run_trial
from ..common.min_up_down import CommitmentSpec, MinUpDownTimes, On
from ..common.unit_commitment import (
    ON_MEASUREMENT,
    SLIGHT_RHO,
    allowed_states,
    average_cost,
    loosest_limits,
    shortest_run,
    with_forced,
)
from .commitment_dp import ROUNDING, cheapest_commitment

if TYPE_CHECKING:
    from . import Load

_HALVINGS_IN_A_TURN, _HALVINGS_FOR_A_BOUND = 14, 40
# Of a slot at full power. A live load starts and stops a moment off the slots' edges, which is no conflict.
_UNTIMELY_SHARE = 1e-2


class _Priced(NamedTuple):
    """Its best plan when energy has a price in each period, in place of limits."""

    on: On
    consumption: Array
    gains: Array


class CommittableLoad(Committable):
    """`min_power` and `max_power` hold while it is on. `load` is the same, but free to take anything down to 0."""

    baseline_role = BaselineRole.LOAD

    def __init__(
        self, load: "Load", limits: tuple[Array, Array], available: On, spec: CommitmentSpec, source: InputSource
    ) -> None:
        self.load, self.curve, self.shares = load, load.curve, source.lengths()
        self.slots, self.hours, self.size = load.slots, load.hours, largest(limits[1])
        self.min_power, self.max_power = limits
        self.times = MinUpDownTimes(spec, source, available, was_on=False)
        self._energies = self.min_power * self.shares, self.max_power * self.shares
        self._is_rigid = bool((self.min_power == self.max_power)[available].all())
        self._take_periods()
        self._keepable = self._nearest_to_its_needs()
        self._give_way(source)

    def _take_periods(self) -> None:
        """Take the energy periods from `load`, with a matrix that has a row of ones over each period's slots."""
        self.periods = self.load.periods
        self._members = np.zeros((len(self.periods), self.slots))
        for row, period in zip(self._members, self.periods, strict=True):
            row[period.slots] = 1.0
        self._least, self._most = np.array([(period.least, period.most) for period in self.periods]).T

    def _nearest_to_its_needs(self) -> On:
        for lean in (1.0, -1.0):
            if self._can_keep(on := self.times.best(np.full(self.slots, lean))):
                return on
        on, is_exact = cheapest_commitment(
            self.times, np.zeros(self.slots), self._energies, self.periods, may_miss=True
        )
        assert on is not None
        if not (is_exact or self._can_keep(on)):
            found = any_commitment(self, ["on"])
            return on if found is None or not self._can_keep(found[0]) else found[0]
        return on

    def _give_way(self, source: InputSource) -> None:
        """Widen the energy limits to what its nearest pattern takes."""
        lowest, highest = self._reach(self._keepable)
        allowance = (_UNTIMELY_SHARE if source.state else 2 * ROUNDING) * self.size
        for key, limits, reached, sign in (
            ("min_energy", self._least, highest, 1),
            ("max_energy", self._most, lowest, -1),
        ):
            if (misses := sign * (limits - reached)).max() > allowance:
                limit, nearest = (self.hours * values[misses.argmax()] for values in (limits, reached))
                cause = "no choice of slots to be on meets its energy limits, with its power limits and run times"
                source.concede(key, f"is {limit:g}, but {cause}; the nearest takes {nearest:g}")
        self._limit_energy(np.minimum(self._least, highest), np.maximum(self._most, lowest))

    def _limit_energy(self, least: Array, most: Array) -> None:
        self._least, self._most = least, most
        self.periods = [
            period._replace(least=low, most=high)
            for period, low, high in zip(self.periods, least.tolist(), most.tolist(), strict=True)
        ]

    def _reach(self, on: On) -> tuple[Array, Array]:
        """The least and the most that it can take in each period."""
        return self._members @ (self._energies[0] * on), self._members @ (self._energies[1] * on)

    def _meets(self, lowest: Array, highest: Array) -> bool:
        rounding = 2 * ROUNDING * self.size
        return bool((lowest <= self._most + rounding).all() and (highest >= self._least - rounding).all())

    def _can_keep(self, on: On) -> bool:
        return self._meets(*self._reach(on)) and not self.times.violations(on)

    def _taken(self, plan: _Priced) -> Array:
        return self._members @ (self.shares * plan.consumption * plan.on)

    def _bracket(
        self, priced: Callable[[Array], _Priced], free: _Priced, scale: float, halvings: int
    ) -> list[tuple[Array, _Priced]]:
        """Prices of energy, with their plans, on either side of those at which each period just meets its limits."""
        taken = self._taken(free)
        goal = taken.clip(self._least, self._most)
        # Angles reach prices of any size, and are finest at about `scale`.
        low, high = -np.pi / 2 * (taken < goal), np.pi / 2 * (taken > goal)
        for _ in range(halvings):
            middle = (low + high) / 2
            is_over = self._taken(priced(scale * np.tan(middle))) > goal
            low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
        sides = (scale * np.tan(angles.clip(-1.5707, 1.5707)) for angles in (low, high))
        return [(worths, priced(worths)) for worths in sides]

    def choose(
        self, target: Row, parameters: ProxParameters, start: Commitment | None, forced: ForcedCommitment | None
    ) -> Commitment:
        """Exact if its energy limits do not bind, or if it has only one power."""
        rho, wanted = parameters.rho, -target.power

        def priced(worths: Array) -> _Priced:
            shifted = wanted - worths @ self._members / rho
            power = self.curve.nearest(shifted, rho).clip(self.min_power, self.max_power)
            gains = self.shares * (self.curve.by_slot(power) + rho * power * (power / 2 - shifted))
            gains = with_forced(gains, forced, self.times)
            return _Priced(self.times.best(gains), power, gains)

        free = priced(np.zeros(len(self.periods)))
        if self._meets(taken := self._taken(free), taken):
            return free.on[None]
        candidates = [] if start is None else [start[0]]
        if self._is_rigid:
            on, is_exact = cheapest_commitment(self.times, free.gains, self._energies, self.periods)
            if on is not None and is_exact:
                return on[None]
        scale = rho * largest(wanted, self.size) + largest(self.curve.linear, 1e-300)
        sides = [plan for _, plan in self._bracket(priced, free, scale, _HALVINGS_IN_A_TURN)]
        candidates += [plan.on for plan in sides]
        if not all(self._can_keep(plan.on) for plan in sides):
            on = cheapest_commitment(self.times, sides[0].gains, self._energies, self.periods).on
            candidates += [] if on is None else [on]
        kept = list({on.tobytes(): on for on in candidates if self._can_keep(on)}.values()) or [self._keepable]

        def merit(on: On) -> tuple[int, float]:
            yielded = 0 if forced is None else int(forced[0].astype(int) @ on)
            return -yielded, run_trial(self._held(on), target, parameters, self.shares).value

        return (kept[0] if len(kept) == 1 else min(kept, key=merit))[None]

    def _held(self, on: On) -> "Load":
        parked = self.min_power * ~on
        fixed_cost = self.times.start_costs(on) - float(self.curve.by_slot(parked) @ ~on)
        periods = [
            period._replace(least=min(period.least, highest), most=max(period.most, lowest))
            for period, lowest, highest in zip(self.periods, *self._reach(on), strict=True)
        ]
        return self.load.altered(self.curve, (self.min_power * on, self.max_power * on), periods, parked, fixed_cost)

    def with_commitment(self, choices: Commitment) -> Device:
        if not self._can_keep(choices[0]):
            raise ProxFailed
        return self._held(choices[0])

    def relaxed(self) -> Device:
        line = average_cost(self.curve, self.min_power, self.max_power)
        return self.load.altered(line, loosest_limits(self.times, self.min_power, self.max_power), self.periods)

    def best_response(self, price: Row) -> tuple[Row, float]:
        """Any prices of energy give a bound, and it takes the best that it finds."""
        scale = largest(price.power, self.curve.linear)
        rho = SLIGHT_RHO * scale / self.size

        def priced(worths: Array) -> _Priced:
            paid = price.power + worths @ self._members * self.shares
            power = self.curve.nearest(-paid / rho, rho).clip(self.min_power, self.max_power)
            gains = self.curve.by_slot(power) + paid * power
            return _Priced(self.times.best(gains), power, gains)

        def bound(worths: Array, plan: _Priced) -> float:
            limits = np.where(worths > 0, self._most, self._least)
            return float(plan.gains @ plan.on - worths @ limits) + self.times.start_costs(plan.on)

        free = priced(nothing := np.zeros(len(self.periods)))
        found = [(nothing, free)]
        if not self._meets(taken := self._taken(free), taken):
            found += self._bracket(priced, free, scale, _HALVINGS_FOR_A_BOUND)
            # Whole slots may keep it from its limits' edges, which counting sees and prices do not.
            for worths, plan in found[:1] if self._is_rigid else found[:]:
                on, is_exact = cheapest_commitment(self.times, plan.gains, self._energies, self.periods)
                found += [(worths, plan._replace(on=on))] if on is not None and is_exact else []
        worths, plan = max(found, key=lambda each: bound(*each))
        return as_response(Row(-plan.consumption * plan.on), bound(worths, plan), price)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return self.load.review(dispatch)

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        is_on, running = bool(dispatch.details["on"][0] > 0.5), self.load.advance(dispatch, part)
        start_cost, state = self.times.advance(is_on, part)
        return StateUpdate((running.cost or 0.0) * is_on + start_cost, state | running.state)

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return ON_MEASUREMENT | self.load.measurement_points()

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        on = dispatch.details["on"] > 0.5
        held = self.load.altered(self.curve, (self.min_power * on, self.max_power * on), self.periods)
        return self.times.violations(on) + held.violations(dispatch, tolerance)

    def without_energy_needs(self) -> dict[str, Device]:
        if not self._least.any():
            return {}
        relieved = copy.copy(self)
        relieved._limit_energy(0 * self._least, self._most)
        return {"min_energy": relieved}

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's offer while the load is on."""
        return self.load.altered(self.curve, (self.min_power, self.max_power), self.load.periods).offer(need_price)

    def unit_status(self, need_price: float) -> UnitStatus:
        """Return what the run times and `max_energy` allow in the first slot. Energy owed counts at `need_price`."""
        may_run, may_stop = allowed_states(self.times)
        period = self.load.periods[0]
        if self.min_power[period.slots][shortest_run(self.times)].sum() > period.most + ROUNDING * self.size:
            may_run = not may_stop
        lowest = float(self.min_power[0])
        owed = min(self.load.energy_owed / self.hours, lowest)
        need = need_price * owed if owed > ROUNDING * self.size else 0.0
        return UnitStatus(may_run, may_stop, self.curve.in_first_slot(lowest) - need)

    def unmet_energy(self, power: float) -> float:
        """Return what is lacking of `min_energy` if its period ends with the first slot."""
        return self.load.unmet_energy(power)

    def observation(self) -> dict[str, Array]:
        """Return whether an energy period ends with the first slot."""
        return self.load.observation()

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Remove the energy limits, which `set_foresight_needs` restores."""
        return self.load.foresight_keys(record)

    def set_foresight_needs(self, window_device: "CommittableLoad", record: ReplayRecord) -> None:
        """Limit the energy in each period of the replay, as for a load that cannot stop."""
        self.load.set_foresight_needs(window_device.load, record)
        self._take_periods()

    def model(self, base: float) -> Model:
        from ..common.mixed_integer import commitment_model, running_model

        on, _, _, start_costs, constraints = commitment_model(self.times)
        consumption, cost, limits = running_model(self.curve, on, self.min_power, self.max_power, base)
        for period in self.periods:
            if period.slots.start < period.slots.stop:
                taken = self.shares[period.slots] @ consumption[period.slots]
                limits += [taken >= period.least / base] if period.least else []
                limits += [taken <= period.most / base] if period.most < self.max_power[period.slots].sum() else []
        return Model(-base * consumption, cost + start_costs, constraints + limits, details={"on": on})
