"""A flexible load, with a utility and with limits on its energy."""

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
    AVAILABLE_POINT,
    WHOLE_SLOT,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    PowerRange,
    ProximalOperator,
    ProxParameters,
    SlotPart,
    StateUpdate,
    if_partial,
    largest,
    out_of_bounds,
)
from ...kinds import kind
from ...prox.supply_curves import SupplyCurve
from ..common.cost_curves import Curve, CurveSpec, QuadraticCurve, read_curve
from ..common.min_up_down import CommitmentSpec, require_no_commitment_keys
from ..common.periods import EnergyPeriod
from ..common.unit_commitment import committable_limits
from ..common.water_filling import EnergyLimitedProx
from .committable import CommittableLoad
from .energy_periods import read_periods


class LoadSpec(CommitmentSpec, frozen=True):
    """The keys of a `load`."""

    max_power: Series
    """[power] the highest consumption, as a positive number"""
    min_power: Series = 0.0
    """[power] the lowest consumption"""
    min_energy: NonNegative = 0.0
    """[energy] the least energy to consume over the horizon"""
    max_energy: NonNegative | None = None
    """[energy] the most energy to consume over the horizon"""
    due: str | None = None
    """[local time] such as `"07:00"`: both energy limits then count from each such time to the next. The grid needs a
    `start`"""
    utility: CurveSpec = CurveSpec()
    """[money per hour] the benefit of consuming: a concave [curve](#curves). Default: 0"""


class Load(Device, ProximalOperator):
    """A load that consumes D = −P, at a cost of minus its concave utility:

    min_power ≤ D ≤ max_power;  min_energy ≤ Σ D·hours ≤ max_energy in each energy period.
    """

    baseline_role = BaselineRole.LOAD

    def __init__(self, spec: LoadSpec, source: InputSource, curve: Curve, limits: tuple[Array, Array]) -> None:
        self.slots = source.horizon.slots
        self.hours = source.horizon.slot_hours
        self.curve = curve
        self.low, self.high = limits
        self.size = largest(self.high)
        self._off_power: Array | float = 0.0
        self._fixed_cost = 0.0
        self._linear_curve = curve if isinstance(curve, QuadraticCurve) and not curve.quadratic.any() else None
        self._shares = source.slot_shares()
        self._spec = spec
        self._consumed = source.state.get("consumed", 0.0)
        self.energy_owed = max(spec.min_energy - self._consumed, 0.0)
        """The energy that the load still needs in the period that is under way."""
        self._billed_curve = curve
        periods = read_periods(spec, source, self.low * self._shares, self.high * self._shares)
        self._limit_energy(self._price_needs(periods, source.shortage_value) if source.shortage else periods)

    def _price_needs(self, periods: list[EnergyPeriod], value: float) -> list[EnergyPeriod]:
        """Return the periods of a shortage, in which a need is no limit, but a utility of `value` up to that energy.

        The load then still takes what it needs in the slots that have power to spare. A curve of points is left as
        it is, and its own utility decides.
        """
        relieved = []
        for period in periods:
            least = float((self.low * self._shares)[period.slots].sum())
            if period.lower > least and isinstance(self.curve, QuadraticCurve):
                linear = self.curve.linear.copy()
                linear[period.slots] = linear[period.slots].clip(max=-value)
                self.curve = QuadraticCurve(self.curve.quadratic, linear, self.curve.by_slot(0 * linear))
                self._linear_curve = None
                period = period._replace(upper=period.lower)
            relieved.append(period._replace(lower=0.0))
        return relieved

    def with_fixed_power(self, wanted: Array) -> tuple[Device, Array]:
        """Return the load held at the nearest consumption that `max_energy` allows. `min_energy` gives way to it."""
        low, high = self.low.copy(), self.high.copy()
        periods = []
        for period in self.periods:
            slots = period.slots
            room = max(period.upper - float((low * self._shares)[slots].sum()), 0.0)
            for slot in slots.start + np.flatnonzero(~np.isnan(wanted[slots])):
                extra = max(min(min(-wanted[slot], high[slot]) - low[slot], room / self._shares[slot]), 0.0)
                room -= extra * self._shares[slot]
                low[slot] = high[slot] = low[slot] + extra
            periods.append(period._replace(lower=min(period.lower, float((high * self._shares)[slots].sum()))))
        fixed = self.altered(self.curve, (low, high), periods, self._off_power, self._fixed_cost)
        return fixed, np.where(np.isnan(wanted), np.nan, -low)

    def altered(
        self,
        curve: Curve,
        limits: tuple[Array, Array],
        periods: list[EnergyPeriod],
        off_power: Array | float = 0.0,
        fixed_cost: float = 0.0,
    ) -> "Load":
        """Return a copy with another curve and other limits. The last two arguments are as in `FixedCommitment`."""
        load = copy.copy(self)
        load.curve = curve
        load.low, load.high = limits
        load._linear_curve = None
        load._off_power = off_power
        load._fixed_cost = fixed_cost
        load._limit_energy(periods)
        return load

    def _limit_energy(self, periods: list[EnergyPeriod]) -> None:
        """Set the energy periods, and prepare the water-filling if any of their limits can bind."""
        self.periods = periods
        low, high = self.low * self._shares, self.high * self._shares
        can_bind = any(
            period.lower > low[period.slots].sum() or period.upper < high[period.slots].sum() for period in periods
        )
        self._energy_prox = None
        if can_bind:
            self._energy_prox = EnergyLimitedProx(self.curve.supply(self.low, self.high), periods, self._shares)

    def prox(self, target: Row, parameters: ProxParameters) -> Row:
        """Return the optimal power: slot by slot, or by water-filling if an energy limit can bind."""
        if self._energy_prox:
            return Row(-self._energy_prox.prox(-target.power, parameters.rho))
        return Row(-np.minimum(np.maximum(self.curve.prox(-target.power, parameters.rho), self.low), self.high))

    def cost(self, power: Array) -> float:
        """Return minus the utility, plus any start costs."""
        if self._linear_curve:
            return self._linear_curve.constant - float(self._linear_curve.linear.dot(power))
        return self.curve.total(self._off_power - power) + self._fixed_cost

    def supply_curve(self) -> SupplyCurve | None:
        """Return the marginal utility curve, or None if an energy limit couples the slots."""
        return None if self._energy_prox else self.curve.supply(self.low, self.high).consumed()

    def power_range(self) -> PowerRange:
        """Return the power limits, as injections."""
        return PowerRange(-self.high, -self.low)

    def model(self, base: float) -> Model:
        """Return the model of the class's equations."""
        import cvxpy as cp

        consumption = cp.Variable(self.slots)
        constraints: list[Any] = [consumption >= self.low / base, consumption <= self.high / base]
        for period in self.periods:
            if period.lower:
                constraints.append(self._shares[period.slots] @ consumption[period.slots] >= period.lower / base)
            if period.upper < self.high[period.slots].sum():
                constraints.append(self._shares[period.slots] @ consumption[period.slots] <= period.upper / base)

        def cost(shares: Array | float) -> Any:
            return self.curve.expression(consumption + self._off_power / base, base, shares) + self._fixed_cost

        return Model(-base * consumption, cost(1.0), constraints, shares=if_partial(self._shares), cost_by_shares=cost)

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Warn of each period whose `min_energy` is out of reach."""
        return DispatchReview(warnings=[period.warning for period in self.periods if period.warning])

    @property
    def _is_due(self) -> bool:
        """Whether an energy period ends with the first slot."""
        return self.periods[0].slots.stop == 1 and self.periods[0].closes

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot, and carry over the energy consumed in the period that is under way."""
        consumption = -float(dispatch.power[0])
        hours = self.hours * part.share
        consumed = 0.0 if part.ends_slot and self._is_due else self._consumed + consumption * hours
        return StateUpdate(self._billed_curve.in_first_slot(consumption) * hours, {"consumed": consumed})

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurement of the power, which is never positive."""
        meaning = "the power that it gives to the bus, so at most 0"
        # A max_power that changes with time may be only a forecast.
        is_rated = isinstance(self._spec.max_power, int | float)
        lowest = -self.size * (2 if is_rated else 50)
        point = MeasurementPoint(MeasurementRole.FLOW, lowest, 0.0, meaning, is_rated=is_rated)
        return {"power": point} | AVAILABLE_POINT

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the power limits and energy limits that a plan breaks."""
        consumption = -dispatch.power
        energy, lower, upper, allowance = np.zeros((4, self.slots))
        for period in self.periods:
            if count := period.slots.stop - period.slots.start:
                last = period.slots.stop - 1
                energy[last] = consumption[period.slots].sum()
                allowance[last] = tolerance * count
                lower[last], upper[last] = period.lower, period.upper
        found = out_of_bounds("consumption", consumption, self.low, self.high, tolerance)
        energies = self.hours * np.array([energy, lower, upper, allowance])
        return found + out_of_bounds("the energy consumed", *energies)

    def without_energy_needs(self) -> dict[str, Device]:
        """Return the load without `min_energy`, if it has one."""
        if not any(period.lower for period in self.periods):
            return {}
        relieved = copy.copy(self)
        relieved._limit_energy([EnergyPeriod(period.slots, 0.0, period.upper) for period in self.periods])
        return {"min_energy": relieved}

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's marginal utility, raised to `need_price` for the energy that is still owed."""
        high = np.maximum(self.high.clip(max=self.periods[0].upper), self.low)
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
    """Build a load, which is committable if it has `can_stop`."""
    if not spec.can_stop:
        require_no_commitment_keys(spec, source)
        limits = source.limits(spec.min_power, spec.max_power, at_least=0)
        return Load(spec, source, read_curve(spec.utility, source, "utility", *limits), limits)
    low, high, available = committable_limits(spec.min_power, spec.max_power, source)
    curve = read_curve(spec.utility, source, "utility", low, high)
    return CommittableLoad(Load(spec, source, curve, (0 * low, high * available)), (low, high), available, spec, source)
