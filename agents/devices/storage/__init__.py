"""Storage: a battery, or any other store of energy."""

import copy
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ....casefile.arrays import Array, Flags
from ....casefile.series.source import InputSource, Series
from ....casefile.settings import NonNegative, Positive, Units
from ....live.measurements import MeasurementPoint, MeasurementRole
from ....protocol.messages import Ties
from ...baseline import JUST_UNDER, BaselineRole, Offer, ReplayRecord
from ...device import (
    WHOLE_SLOT,
    Commands,
    Device,
    DeviceDispatch,
    DispatchReview,
    Model,
    PowerRange,
    ProxFailed,
    SlotPart,
    StateUpdate,
    if_partial,
    largest,
    out_of_bounds,
)
from ...kinds import DeviceSpec, KindDisplay, kind
from .modes import forced_mode, storage_modes, storage_reason
from .one_way import OneWayStorage
from .prox import StorageFlows, StorageProx

# A power limit beyond this many full charges in a slot was written to mean "none", and would only cost precision.
_MAX_FULL_CHARGES = 1e4
# A meter may read a little over the rated capacity. Much more is a mistake of units.
_MAX_OVERFILL = 1.25
# The direct step discounts energy to the start, which takes digits.
_MIN_RETAINED = 1e-4
_NEGLIGIBLE_SHARE = 1e-3
# In a shortage, energy left at the end is worth this share of `shortage_value`, so that it is not given away.
_SLIGHT_VALUE = 1e-2


Efficiency = Annotated[float, Meta(ge=0.01, le=1)]
ShareLost = Annotated[float, Meta(ge=0, lt=1)]


class StorageSpec(DeviceSpec, frozen=True):
    """The keys of a `storage` device."""

    capacity: NonNegative
    """[energy] the energy held when full"""
    max_charge: Series
    """[power] the highest charging power, measured at the bus"""
    max_discharge: Series
    """[power] the highest discharging power, measured at the bus"""
    initial_energy: NonNegative
    """[energy] the energy held before the first slot"""
    min_energy: Series = 0.0
    """[energy] the least energy held at each slot's end"""
    max_energy: Series | None = None
    """[energy] the most energy held at each slot's end. Default: `capacity`"""
    final_energy: NonNegative | None = None
    """[energy] the least energy held at the horizon's end. Default: `initial_energy`; with `final_value`,
    `min_energy`"""
    final_value: float | None = None
    """[price] the value of stored energy: the cost falls by this × (the energy at the end − `initial_energy`)"""
    charge_efficiency: Efficiency = 1.0
    """[share] the energy stored, over the energy taken from the bus"""
    discharge_efficiency: Efficiency = 1.0
    """[share] the energy given to the bus, over the stored energy used"""
    self_discharge: ShareLost = 0.0
    """[share] the part of the stored energy that is lost in an hour; below 1"""
    wear_cost: NonNegative = 0.0
    """[price] the cost of each unit of energy discharged"""
    provides_reserve: bool = False
    """whether the storage may offer spinning reserve: up to `max_discharge` minus its power, and no more than its
    energy above `min_energy` at the slot's end can deliver for `reserve_minutes`"""
    reserve_minutes: Positive = 60.0
    """[minutes] how long an offer of reserve must last"""
    one_way: bool = False
    """whether charging and discharging in one slot is ruled out, so that no energy is wasted at negative prices"""
    balancing: bool = False
    """whether its inverter can keep the site's meter at zero by itself. Under [`operate`](operate.md), its setpoint
    then has a `mode`. An LC cannot see a separate LC's import, so `self_consumption` may also be chosen while the plan
    imports at a cap, under `peak_charges` or at `max_import`. The storage then empties early, or does not charge. It
    may also `charge` at a fixed power in the last slot of a surplus. With such a cap, leave this false, or put the
    storage and the grid connection in one `site`"""


class Storage(Device):
    """Storage with charge c ≥ 0, discharge d ≥ 0 and energy E at each slot's end:

        P = d − c;  c/max_charge + d/max_discharge ≤ 1
        E_t = kept·E_{t−1} + gain·c − drain·d;  min_energy ≤ E ≤ max_energy;  E_T ≥ final_energy
        cost = wear_cost·Σ d·hours − final_value·(E_T − E_0)

    Here gain = hours·charge_efficiency, drain = hours/discharge_efficiency, and kept = (1 − self_discharge)^hours.
    """

    baseline_role = BaselineRole.STORAGE

    def __init__(self, spec: StorageSpec, source: InputSource) -> None:
        self._spec = spec
        self._source = source
        self.slots = source.horizon.slots
        self._hours = source.horizon.slot_hours
        self.gain = self._hours * spec.charge_efficiency
        self.drain = self._hours / spec.discharge_efficiency
        self.kept = (1 - spec.self_discharge) ** self._hours
        self.shares = source.slot_shares()
        self.retained = self.kept ** self.shares.cumsum()
        self.initial_energy = source.state.get("energy", spec.initial_energy)
        # Where curtailment is put off, wasting energy in losses must not pay in its place.
        self.wear_cost = spec.wear_cost + source.surcharge * 2 * (self.drain / self.gain - 1)
        self.final_value = (spec.final_value or 0.0) / self._hours
        self.provides_reserve = spec.provides_reserve
        self._reserve_per_energy = spec.discharge_efficiency * 60 / spec.reserve_minutes
        if spec.initial_energy > _MAX_OVERFILL * spec.capacity:
            raise source.error("initial_energy", f"{spec.initial_energy:g} is above capacity, {spec.capacity:g}")

        full_charge_power = spec.capacity / self.gain
        self.max_charge, self.max_discharge = (
            np.minimum(source.series(key, getattr(spec, key), at_least=0), _MAX_FULL_CHARGES * full_charge_power)
            for key in ("max_charge", "max_discharge")
        )
        self.size = largest(np.minimum(np.maximum(self.max_charge, self.max_discharge), full_charge_power))
        self._rated_discharge = self.max_discharge
        self._warnings: list[str] = []
        self._limits = self._energy_limits()
        self.reserved_energy = self._limits[0]
        self._floor, self.max_energy, fullest = self._reachable(*self._limits)
        self.min_energy = self._floor.copy()
        self._is_fixed = np.zeros(self.slots, bool)
        self.in_shortage = source.shortage
        if source.shortage:
            self._put_lost_load_first()
        else:
            self.min_energy[-1] = max(self._floor[-1], self._final_energy(fullest))

    def _put_lost_load_first(self) -> None:
        """Keep `min_energy` without charging up to it, and value the final energy below lost load."""
        spec = self._spec
        unaided = np.minimum.accumulate(np.minimum(self.max_energy / self.retained, self.initial_energy))
        self._floor = self.min_energy = np.minimum(self._floor, unaided * self.retained)
        highest = max(self._source.shortage_value - self.wear_cost, 0.0) * spec.discharge_efficiency
        value = _SLIGHT_VALUE * highest if spec.final_value is None else min(spec.final_value, highest)
        self.final_value = value / self._hours

    def _energy_limits(self) -> tuple[Array, Array]:
        spec, source = self._spec, self._source
        low = source.series("min_energy", spec.min_energy, at_least=0)
        high = source.series("max_energy", spec.capacity if spec.max_energy is None else spec.max_energy, at_least=0)
        high = source.provider.held_at_most(source, "max_energy", high, spec.capacity, "capacity")
        low = source.provider.held_at_most(source, "min_energy", low, high, "max_energy")
        for key, energy in (("min_energy", low), ("max_energy", high)):
            source.require(energy <= spec.capacity, key, f"{{}} is above capacity, {spec.capacity:g}", energy)
        source.require(low <= high, "min_energy", "{} is above max_energy, {}", low, high)
        return low, high

    def _energy_steps(self) -> Iterator[tuple[float, float, float]]:
        """Return for each slot the share of energy that is kept, and the most that can be added and removed."""
        added = self.gain * self.shares * self.max_charge
        removed = self.drain * self.shares * self.max_discharge
        return zip((self.kept**self.shares).tolist(), added.tolist(), removed.tolist(), strict=True)

    def _reachable(self, low: Array, high: Array) -> tuple[Array, Array, float]:
        """Return the energy limits, widened while the energy returns to them from outside, and the most at the end."""
        lows, highs = low.tolist(), high.tolist()
        emptiest = fullest = start = self.initial_energy
        rounding = (1e-7 if self._source.state else 1e-12) * self._spec.capacity
        below, above = start < lows[0] - rounding, start > highs[0] + rounding
        if below or above:
            upper = "capacity" if self._spec.max_energy is None else "max_energy"
            limit = f"below min_energy, {lows[0]:g}" if below else f"above {upper}, {highs[0]:g}"
            self._warnings.append(f"initial_energy, {start:g}, is {limit}; it returns as fast as it can")
        for slot, (kept, max_added, max_removed) in enumerate(self._energy_steps()):
            emptiest = kept * emptiest - max_removed
            fullest = kept * fullest + max_added
            below = below and fullest < lows[slot]
            above = above and emptiest > highs[slot]
            if not below and fullest < lows[slot] - rounding:
                cause = f"is {lows[slot]:g}, but charging all the time reaches only {fullest:g}"
                self._source.report_unreachable(f"min_energy, slot {slot + 1}", cause)
            if not above and emptiest > highs[slot] + rounding:
                cause = f"is {highs[slot]:g}, but discharging all the time still leaves {emptiest:g}"
                self._source.report_unreachable(f"max_energy, slot {slot + 1}", cause)
            lows[slot], highs[slot] = min(lows[slot], fullest), max(highs[slot], emptiest)
            emptiest, fullest = max(emptiest, lows[slot]), min(fullest, highs[slot])
        return np.array(lows), np.array(highs), float(fullest)

    def _final_energy(self, fullest: float) -> float:
        """Return the least energy to end with, given the most that can be reached."""
        spec = self._spec
        if spec.final_energy is not None:
            if spec.final_energy > spec.capacity:
                raise self._source.error("final_energy", f"{spec.final_energy:g} is above capacity, {spec.capacity:g}")
            if spec.final_energy > fullest * (1 + 1e-12):
                cause = f"is {spec.final_energy:g}, but charging all the time reaches only {fullest:g}"
                self._source.report_unreachable("final_energy", cause)
            return min(spec.final_energy, fullest)
        wanted = 0.0 if spec.final_value is not None else min(spec.initial_energy, self.max_energy[-1])
        if wanted > fullest * (1 + 1e-12):
            self._warnings.append(
                f"it cannot end with its initial_energy, so it ends as full as it can, at {fullest:g}"
            )
        return min(wanted, fullest)

    def with_directions(self, may_charge: NDArray[np.bool_], may_discharge: NDArray[np.bool_]) -> "Storage":
        """Return a copy that flows only in the given directions, but may still offer reserve in any slot.

        Raises ProxFailed if the energy then cannot stay within its limits.
        """
        storage = copy.copy(self)
        storage.max_charge, storage.max_discharge = self.max_charge * may_charge, self.max_discharge * may_discharge
        columns = (storage._energy_steps(), self.min_energy.tolist(), self.max_energy.tolist())
        emptiest = fullest = self.initial_energy
        for (kept, max_added, max_removed), low, high in zip(*columns, strict=True):
            emptiest, fullest = max(kept * emptiest - max_removed, low), min(kept * fullest + max_added, high)
            if emptiest > fullest + 1e-11 * self._spec.capacity:
                raise ProxFailed
        return storage

    def with_fixed_power(self, wanted: Array) -> tuple[Device, Array] | None:
        """Return the storage with its energy set in each fixed slot, if those slots come before all free ones.

        It stops at `min_energy` and `max_energy`. Any energy that it should have later is cut to what it can reach.
        """
        is_fixed = ~np.isnan(wanted)
        count = int(is_fixed.sum())
        if not is_fixed[:count].all():
            return None
        storage = copy.copy(self)
        storage._is_fixed = is_fixed
        low, high, reached = self.min_energy.copy(), self.max_energy.copy(), wanted.copy()
        emptiest = fullest = self.initial_energy
        for slot, (kept, max_added, max_removed) in enumerate(self._energy_steps()):
            unaided = kept * fullest
            emptiest, fullest = kept * emptiest - max_removed, unaided + max_added
            if slot < count:
                energy = unaided - wanted[slot] * self.shares[slot] * (self.drain if wanted[slot] > 0 else self.gain)
                energy = min(max(energy, min(self._floor[slot], unaided)), max(high[slot], unaided))
                low[slot] = high[slot] = energy = min(max(energy, emptiest), fullest)
                reached[slot] = (unaided - energy) / self.shares[slot] / (self.drain if energy < unaided else self.gain)
            low[slot], high[slot] = min(low[slot], fullest), max(high[slot], emptiest)
            emptiest, fullest = max(emptiest, low[slot]), min(fullest, high[slot])
        storage.min_energy, storage.max_energy = low, high
        storage._floor = np.minimum(self._floor, low)
        # With one direction closed, the energy determines the power.
        storage.max_charge = self.max_charge * ~(reached >= 0)
        storage.max_discharge = self.max_discharge * ~(reached <= 0)
        storage._rated_discharge = np.where(is_fixed, reached + 1e-9 * self.size, self._rated_discharge)
        return storage, reached

    @property
    def final_price(self) -> float:
        """The value of a unit of energy that is left at the end, as a price."""
        return self.final_value * self._hours

    @property
    def has_direct_prox(self) -> bool:
        """Whether enough energy outlasts the horizon for the direct proximal step to be accurate."""
        return self.retained[-1] >= _MIN_RETAINED

    def direct_prox(self) -> StorageProx | None:
        """Return the dynamic-programming operator, unless self-discharge is too fast for it."""
        return StorageProx(self) if self.has_direct_prox else None

    def ties(self, rho: float) -> Ties:
        """Return at which prices cycling would cost next to nothing, given the wear and the losses."""
        if self.wear_cost > _NEGLIGIBLE_SHARE * rho * self.size:
            return "never"
        return "at_zero_price" if self.gain < (1 - _NEGLIGIBLE_SHARE) * self.drain else "at_any_price"

    def cost_of(self, flows: StorageFlows) -> float:
        """Return the wear less the value of the energy gained, per hour and summed over the slots."""
        gained = float(flows.energy[-1]) - self.initial_energy
        return self.wear_cost * float(self.shares.dot(flows.discharge)) - self.final_value * gained

    def power_range(self) -> PowerRange:
        """Return the limits on charging and discharging."""
        return PowerRange(-self.max_charge, self._rated_discharge)

    def model(self, base: float) -> Model:
        """Return the model of the class's equations, with the energy counted from its initial value."""
        import cvxpy as cp

        charge, discharge = cp.Variable(self.slots, nonneg=True), cp.Variable(self.slots, nonneg=True)
        gained = cp.Variable(self.slots)
        before = cp.hstack([np.zeros(1), gained[:-1]]) if self.slots > 1 else 0.0
        kept = self.kept**self.shares
        leak = (1 - kept) * self.initial_energy / base
        intake = cp.multiply(self.shares, self.gain * charge - self.drain * discharge)
        # The share of a slot that a unit of power takes up. A direction with no power takes none.
        flows = (charge, self.max_charge), (discharge, self.max_discharge)
        shares = [cp.multiply(base / np.where(limit > 0, limit, np.inf), flow) for flow, limit in flows]
        constraints: list[Any] = [
            gained == self.kept * before - leak + intake,
            shares[0] + shares[1] <= 1,
            gained >= (self.min_energy - self.initial_energy) / base,
            gained <= (self.max_energy - self.initial_energy) / base,
            *(flow[limit == 0] == 0 for flow, limit in flows if not limit.all()),
        ]
        power = base * (discharge - charge)
        energy = self.initial_energy + base * gained
        cycling = base * (self.shares @ discharge)
        headroom = None
        if self.provides_reserve:
            deliverable = self._reserve_per_energy * (energy - self._floor)
            headroom = base * cp.minimum((self._rated_discharge - power) / base, deliverable / base)
        cost = self.wear_cost * cycling - self.final_value * base * gained[-1]
        details = {"charge": base * charge, "discharge": base * discharge, "energy": energy}
        return Model(power, cost, constraints, headroom, details, cycling, if_partial(self.shares))

    def review(self, dispatch: DeviceDispatch) -> DispatchReview:
        """Add the ratings, and warn of energy wasted by charging and discharging at once."""
        wasted = (self.drain - self.gain) * np.minimum(dispatch.details["charge"], dispatch.details["discharge"])
        if wasted.sum() <= _NEGLIGIBLE_SHARE * self.size * self._hours:
            return DispatchReview(self._ratings(), self._warnings)
        slots = np.flatnonzero(wasted > _NEGLIGIBLE_SHARE * wasted.max())
        where = f"slot {slots[0] + 1}" if len(slots) == 1 else f"{len(slots)} slots, the first being {slots[0] + 1}"
        warning = (
            f"it both charges and discharges in {where}, to be rid of {wasted.sum():.4g} of energy; "
            "follow its `charge` and `discharge`, since its net power alone would leave it fuller than planned"
        )
        return DispatchReview(self._ratings(), [*self._warnings, warning])

    def _ratings(self) -> dict[str, Array]:
        """Return the ratings as series, for a plot. Rolling dispatch would record them in every slot, so has none."""
        if self._source.is_rolling:
            return {}
        fixed = {"initial_energy": self.initial_energy, "capacity": self._spec.capacity}
        limits = dict(zip(("min_energy", "max_energy"), self._limits, strict=True))
        return {key: np.full(self.slots, float(value)) for key, value in fixed.items()} | limits

    def advance(self, dispatch: DeviceDispatch, part: SlotPart = WHOLE_SLOT) -> StateUpdate:
        """Bill the first slot's wear, and carry over the energy."""
        power = float(dispatch.power[0])
        both = float(min(dispatch.details["charge"][0], dispatch.details["discharge"][0]))
        charge, discharge = max(-power, 0) + both, max(power, 0) + both
        before = self.initial_energy
        energy = self.kept**part.share * before + part.share * (self.gain * charge - self.drain * discharge)
        lowest = min(float(self._floor[0]), self.kept * before)
        highest = max(float(self._limits[1][0]), before)
        energy = min(max(energy, lowest), highest)
        wear = self._spec.wear_cost * discharge * self._hours * part.share
        return StateUpdate(wear, {"energy": energy}, {"energy": energy})

    def measurement_points(self) -> dict[str, MeasurementPoint]:
        """Return the measurements of the stored energy and of the power."""
        energy = MeasurementPoint(MeasurementRole.STATE, 0.0, self._spec.capacity, "the stored energy")
        meaning = "the stored energy, in percent of its capacity"
        soc = energy._replace(high=100.0, meaning=meaning, state_key="energy", scale=self._spec.capacity / 100)
        return {"energy": energy, "soc": soc} | super().measurement_points()

    def commands(self, dispatch: DeviceDispatch, prices: Array) -> Commands:
        """Return the inverter's mode in each slot, if the storage has `balancing`."""
        return self.fixed_commands(dispatch, self._is_fixed, prices)

    def fixed_commands(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> Commands:
        """Return the modes, none of which leaves the power to the inverter in a fixed slot."""
        return {"mode": [*self._modes(dispatch, is_fixed, prices)]} if self._spec.balancing else {}

    def _modes(self, dispatch: DeviceDispatch, is_fixed: Flags, prices: Array) -> list[str]:
        columns = zip(storage_modes(self, dispatch, prices), dispatch.power, is_fixed | self._is_fixed, strict=True)
        follows_power = not self._spec.balancing
        return [forced_mode(power, self.size) if fixed or follows_power else mode for mode, power, fixed in columns]

    def expected_power(self, dispatch: DeviceDispatch, prices: Array) -> dict[str, tuple[float, float]]:
        """Return the plan's power, or the range that the mode leaves to the inverter."""
        mode = self._modes(dispatch, self._is_fixed, prices)[0]
        if self._spec.balancing and mode in ("self_consumption", "hold"):
            return {"power": (-np.inf, 0.0 if mode == "hold" else np.inf)}
        return super().expected_power(dispatch, prices)

    def reason(self, dispatch: DeviceDispatch, prices: Array, units: Units) -> str:
        """Say why the storage charges, discharges or waits."""
        if self._is_fixed[0]:
            return "Its power is fixed."
        return storage_reason(self, dispatch, prices, self._modes(dispatch, self._is_fixed, prices)[0], units)

    def idle_details(self, slots: int) -> dict[str, Array]:
        """Return no flows, and the energy that self-discharge leaves."""
        return super().idle_details(slots) | {"energy": self.initial_energy * self.retained}

    def violations(self, dispatch: DeviceDispatch, tolerance: float) -> list[str]:
        """Return the limits that a plan breaks, with the energy worked out afresh from its net power."""
        power = dispatch.power
        # Only flows that `review` has warned of may differ from the net power.
        warned = len(self.review(dispatch).warnings) > len(self._warnings)
        both = np.minimum(dispatch.details["charge"], dispatch.details["discharge"]) * warned
        charge, discharge = np.maximum(-power, 0) + both, np.maximum(power, 0) + both
        energy = np.empty(self.slots)
        level = self.initial_energy
        for slot in range(self.slots):
            intake = self.gain * charge[slot] - self.drain * discharge[slot]
            energy[slot] = level = self.kept ** self.shares[slot] * level + self.shares[slot] * intake
        slack = (tolerance + 2 * _NEGLIGIBLE_SHARE * self.size) * self.drain
        time_left = 1 - charge / np.where(self.max_charge > 0, self.max_charge, np.inf)
        deliverable = self._reserve_per_energy * (energy + slack - self._floor)
        headroom = np.minimum(self.max_discharge - power, deliverable).clip(0) * self.provides_reserve
        return [
            *out_of_bounds("charge", charge, 0, self.max_charge, tolerance),
            *out_of_bounds("discharge", discharge, 0, self.max_discharge * np.where(both > 0, time_left, 1), tolerance),
            *out_of_bounds("energy", energy, self.min_energy, self.max_energy, slack),
            *out_of_bounds("reserve", dispatch.reserve, 0, headroom, tolerance),
        ]

    def without_energy_needs(self) -> dict[str, Device]:
        """Return the storage without its `final_energy`, and without any `min_energy` that it must charge up to."""
        lower_limits = {}
        if self.min_energy[-1] > self._floor[-1]:
            lower_limits["final_energy"] = self._floor
        # A minimum is a need only where it must be charged up to.
        unaided = np.minimum(self._floor, self.initial_energy * self.retained)
        if (unaided < np.minimum(self._floor, self.min_energy)).any():
            end = self.min_energy[-1] if lower_limits else unaided[-1]
            lower_limits["min_energy"] = np.append(unaided[:-1], end)
        relaxed: dict[str, Device] = {}
        for key, lower_limit in lower_limits.items():
            relaxed[key] = storage = copy.copy(self)
            storage.min_energy = lower_limit
        return relaxed

    def offer(self, need_price: float) -> Offer:
        """Return the first slot's range of power from which the later energy limits can be kept, but for the target."""
        # Work back from the end of the window to the range of energy that the first slot may end with.
        low, high = 0.0, np.inf
        for slot in range(self.slots - 1, 0, -1):
            low = (max(low, self._floor[slot]) - self.gain * self.max_charge[slot]) / self.kept
            high = (min(high, self.max_energy[slot]) + self.drain * self.max_discharge[slot]) / self.kept
        gains = np.array([min(high, self.max_energy[0]), max(low, self._floor[0])]) - self.kept * self.initial_energy
        powers = -gains / np.where(gains > 0, self.gain, self.drain)
        return Offer.steps(np.sort(powers.clip(-self.max_charge[0], self.max_discharge[0])), [0.0])

    def details_at(self, power: float) -> dict[str, Array]:
        """Return the charge and discharge that give `power` with no flow both ways."""
        return {"charge": np.array([max(-power, 0.0)]), "discharge": np.array([max(power, 0.0)])}

    def foresight_keys(self, record: ReplayRecord) -> dict[str, Any]:
        """Have the storage end with at least what the replay left in it, and put no value on that energy."""
        final_energy = JUST_UNDER * min(record.executed("energy")[-1], self._spec.capacity)
        return {"final_value": None, "final_energy": float(final_energy)}


_RATINGS = ("capacity", "initial_energy", "min_energy", "max_energy")
_DISPLAY = KindDisplay(colour="#009E73", energy_label="Charge", rating_keys=_RATINGS, on_means_running=False)


@kind("storage", StorageSpec, _DISPLAY)
def build_storage(spec: StorageSpec, source: InputSource) -> Device:
    """Build storage, which is committable if it has `one_way`."""
    storage = Storage(spec, source)
    return OneWayStorage(storage) if spec.one_way else storage
