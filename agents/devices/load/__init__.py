"""An elastic load."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np

from ....casefile.arrays import Array
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import NonNegative
from ....live.measurements import MeasurementPoint, MeasurementRole
from ....protocol.rows import Row
from ...baseline import JUST_UNDER, BaselineRole, Offer, ReplayRecord
from ...device import (
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    largest,
    out_of_bounds,
)
from ...kinds import kind
from ...prox.supply_curves import SupplyCurve
from ..common.cost_curves import Curve, CurveSpec, QuadraticCurve, read_curve
from ..common.min_up_down import CommitmentSpec, require_no_commitment_keys
from ..common.unit_commitment import committable_limits
from .committable import CommittableLoad
from .energy_periods import EnergyPeriod, read_periods
from .water_filling import WaterFilling


class LoadSpec(CommitmentSpec, frozen=True):
    max_power: Series
    """[power] greatest consumption, as a positive number"""
    min_power: Series = 0.0
    """[power] least consumption"""
    min_energy: NonNegative = 0.0
    """[energy] least consumption over the horizon"""
    max_energy: NonNegative | None = None
    """[energy] most consumption over the horizon"""
    due: str | None = None
    """[local time] such as `"07:00"`: both energy limits then count from each such time to the next. The grid needs a
    `start`"""
    utility: CurveSpec = CurveSpec()
    """[money per hour] what consuming is worth: a concave [curve](#curves). Default: 0"""


class _EnergyStep:
    """Each period moves all its targets by one amount, which fills the straight pieces of its slots' curves."""

    def __init__(self, curve: SupplyCurve, periods: list[EnergyPeriod], shares: Array) -> None:
        """`curve` is drawn in consumption. Each slot counts by its share, in the energy and in the penalty alike."""
        lengths = np.diff(curve.powers)
        self._slots, corners = pieces = np.nonzero(lengths > 0)
        self._low, self._high = curve.powers[:, 0].copy(), curve.powers[:, -1].copy()
        self._lengths, self._powers, self._prices = lengths[pieces], curve.powers[pieces], curve.prices[pieces]
        self._shares = shares[self._slots]
        self._curvatures = (curve.prices[self._slots, corners + 1] - self._prices) / self._lengths
        self._periods: list[tuple[slice, float, float]] = []
        for period in periods:
            first, last = np.searchsorted(self._slots, (period.slots.start, period.slots.stop)).tolist()
            taken = float((self._low * shares)[period.slots].sum())
            if first < last:
                self._periods.append((slice(first, last), period.least - taken, max(period.most - taken, 0.0)))
        self._prepare(1.0)

    def _prepare(self, rho: float) -> None:
        self._rho = rho
        self._starts = self._powers + self._prices / rho
        gains, lengths = self._shares * rho / (self._curvatures + rho), self._shares * self._lengths
        self._pieces = [WaterFilling(gains[part], lengths[part]) for part, _, _ in self._periods]

    def consumption(self, target: Array, rho: float) -> Array:
        if rho != self._rho:
            self._prepare(rho)
        starts = self._starts + target[self._slots]
        held = np.empty(len(starts))
        for pieces, (part, least, most) in zip(self._pieces, self._periods, strict=True):
            held[part] = pieces.fill(starts[part], least, most)
        return np.minimum(self._low + np.bincount(self._slots, held / self._shares, len(target)), self._high)


class Load(Device, ProximalOperator):
    """min ≤ consumption ≤ max;  min_energy ≤ Σ consumption·hours ≤ max_energy in each period.

    Its cost is minus its utility.
    """

    baseline_role = BaselineRole.LOAD

    def __init__(self, spec: LoadSpec, source: InputSource, curve: Curve, limits: tuple[Array, Array]) -> None:
        self.slots, self.hours = source.horizon.slots, source.horizon.slot_hours
        self.curve, (self.low, self.high) = curve, limits
        self.size = largest(self.high)
        self._parked: Array | float = 0.0
        self._fixed_cost = 0.0
        self._line = curve if isinstance(curve, QuadraticCurve) and not curve.quadratic.any() else None
        self._shares = source.lengths()
        self._spec = spec
        self._consumed = source.state.get("consumed", 0.0)
        self.energy_owed = max(spec.min_energy - self._consumed, 0.0)
        """The energy that the load still needs in the period that is under way."""
        self._limit_energy(read_periods(spec, source, self.low * self._shares, self.high * self._shares))

    def altered(
        self,
        curve: Curve,
        limits: tuple[Array, Array],
        periods: list[EnergyPeriod],
        parked: Array | float = 0.0,
        fixed_cost: float = 0.0,
    ) -> "Load":
        """`parked` and `fixed_cost` are as in a generator's `Commitment`."""
        load = copy.copy(self)
        load.curve, (load.low, load.high), load._line = curve, limits, None
        load._parked, load._fixed_cost = parked, fixed_cost
        load._limit_energy(periods)
        return load

    def _limit_energy(self, periods: list[EnergyPeriod]) -> None:
        self.periods = periods
        low, high = self.low * self._shares, self.high * self._shares
        can_bind = any(
            period.least > low[period.slots].sum() or period.most < high[period.slots].sum() for period in periods
        )
        self._energy_step = (
            _EnergyStep(self.curve.supply(self.low, self.high), periods, self._shares) if can_bind else None
        )

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        return Row(self._best_power(target.power, parameters.rho))

    def _best_power(self, target: Array, rho: float) -> Array:
        if self._energy_step:
            return -self._energy_step.consumption(target, rho)
        return -np.minimum(np.maximum(self.curve.nearest(-target, rho), self.low), self.high)

    def cost(self, power: Array) -> float:
        if self._line:
            return self._line.constant - float(self._line.linear.dot(power))
        return self.curve.total(self._parked - power) + self._fixed_cost

    def supply_curve(self) -> SupplyCurve | None:
        return None if self._energy_step else self.curve.supply(self.low, self.high).consumed()

    def model(self, base: float) -> Model:
        import cvxpy as cp

        consumption = cp.Variable(self.slots)
        constraints: list[Any] = [consumption >= self.low / base, consumption <= self.high / base]
        for period in self.periods:
            if period.least:
                constraints.append(self._shares[period.slots] @ consumption[period.slots] >= period.least / base)
            if period.most < self.high[period.slots].sum():
                constraints.append(self._shares[period.slots] @ consumption[period.slots] <= period.most / base)
        cost = self.curve.expression(consumption + self._parked / base, base) + self._fixed_cost
        return Model(-base * consumption, cost, constraints)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        return DispatchReview(warnings=[period.warning for period in self.periods if period.warning])

    @property
    def _is_due(self) -> bool:
        """Whether an energy period ends with the first slot."""
        return self.periods[0].slots.stop == 1 and self.periods[0].closes

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        consumption = -float(dispatch.power[0])
        hours = self.hours * part.share
        consumed = 0.0 if part.ends_slot and self._is_due else self._consumed + consumption * hours
        return StateUpdate(self.curve.in_first_slot(consumption) * hours, {"consumed": consumed})

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        return {
            "power": MeasurementPoint(
                MeasurementRole.FLOW, -2 * self.size, 0.0, "the power that it gives to the bus, so at most 0"
            )
        }

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        consumption = -dispatch.power
        energy, least, most, allowance = np.zeros((4, self.slots))
        for period in self.periods:
            if count := period.slots.stop - period.slots.start:
                last = period.slots.stop - 1
                energy[last], allowance[last] = consumption[period.slots].sum(), tolerance * count
                least[last], most[last] = period.least, period.most
        return out_of_bounds("consumption", consumption, self.low, self.high, tolerance) + out_of_bounds(
            "the energy consumed", *(self.hours * sums for sums in (energy, least, most, allowance))
        )

    def without_energy_needs(self) -> dict[str, Device]:
        if not any(period.least for period in self.periods):
            return {}
        relieved = copy.copy(self)
        relieved._limit_energy([EnergyPeriod(period.slots, 0.0, period.most) for period in self.periods])
        return {"min_energy": relieved}

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's marginal utility, raised to `need_price` for the energy that is still owed."""
        high = np.maximum(self.high.clip(max=self.periods[0].most), self.low)
        offer = Offer.first_slot_of(self.curve.supply(self.low, high).consumed())
        lowest, highest = offer.ends
        needed = offer.nearest(-self.energy_owed / self.hours)
        optional = offer.between(lowest, needed)
        owed = offer.between(needed, highest)
        return Offer(np.append(optional.prices, owed.prices.clip(need_price)), np.append(optional.powers, owed.powers))

    def unmet_energy(self, power: float) -> float:
        """Return what is lacking of `min_energy` if its period ends with the first slot."""
        lacking = self.energy_owed + power * self.hours
        return lacking if self._is_due and lacking > 1e-9 * self.size else 0.0

    def observation(self) -> dict[str, Array]:
        """Return whether an energy period ends with the first slot."""
        return {"is_due": np.array([self._is_due])}

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Remove the energy limits, whose periods depend on the window. `set_foresight_needs` restores them."""
        return dict.fromkeys(("min_energy", "max_energy", "due"))

    def set_foresight_needs(self, window_device: "Load", record: ReplayRecord) -> None:
        """Limit the energy in each period of the replay. Of a need due after the span, take what the replay took."""
        spec = window_device._spec
        max_energy = np.inf if spec.max_energy is None else spec.max_energy
        ends = [slot + 1 for slot, observed in enumerate(record.observations) if observed["is_due"][0]]
        consumption = -record.executed("power")
        self.periods = []
        for first, stop in pairwise(dict.fromkeys([0, *ends, self.slots])):
            slots = slice(first, stop)
            reach = self.high[slots].sum() if stop in ends else JUST_UNDER * consumption[slots].sum()
            lower = min(spec.min_energy / self.hours, reach)
            upper = max(max_energy / self.hours, self.low[slots].sum())
            self.periods.append(EnergyPeriod(slots, lower, upper))


@kind("load", LoadSpec)
def build_load(spec: LoadSpec, source: InputSource) -> Device:
    if not spec.can_stop:
        require_no_commitment_keys(spec, source)
        limits = source.limits(spec.min_power, spec.max_power, at_least=0)
        return Load(spec, source, read_curve(spec.utility, source, "utility", *limits), limits)
    low, high, available = committable_limits(spec.min_power, spec.max_power, source)
    curve = read_curve(spec.utility, source, "utility", low, high)
    return CommittableLoad(Load(spec, source, curve, (0 * low, high * available)), (low, high), available, spec, source)
