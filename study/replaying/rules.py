"""The rule-based baselines, which dispatch each slot in merit order with no plan.

Under "no control", storage stands idle. Under the "simple rule" it follows the net load. Units that can stop are
committed from a priority list. In each slot:

1. Units whose run times leave them no choice keep their state, and the others begin as off.
2. Generators are tried in order of their average cost at full output. Each is started if that brings the slot nearer to
   balance, or makes it cheaper with no loss of balance. Start costs are billed, but play no part in the choice.
3. Loads are tried in the same way in roster order, each with step 2 done afresh. None may displace fixed load.

With G generators and L loads that can stop, a slot takes (G + 1)·(L + 1) economic dispatches.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...agents.baseline import BaselineRole, Offer
from ...agents.device import DeviceDispatch
from ...casefile.grid import Grid
from .hindsight import BaselineRun, BaselineUnavailable, DevicePath, WindowDevice, leaves
from .merit_order import split
from .model_offer import ModelOffer

# Above any price that a file can hold.
_UNLIMITED_PRICE = 1e18
# To find what storage does, the offers take these ranks in place of prices. So a surplus is first stored, then sold,
# and then curtailed.
_RENEWABLE_RANK, _EXPORT_RANK, _STORAGE_RANK, _SUPPLY_RANK = 0.0, 1.0, 3.0, 5.0
_ROUNDING = 1e-9
# A device's size is only about its largest power.
_SIZE_MARGIN = 10


@dataclass
class RuleBaseline(BaselineRun):
    """A run through the span under one of the two rules."""

    storage_follows: bool = False
    failure: str | None = None
    """Why the bill does not stand, if it does not."""
    estimated: set[str] = field(default_factory=set)
    """The devices whose cost in each slot is an estimate."""

    def dispatch_slot(self, grid: Grid, agents: list[WindowDevice]) -> None:
        """Dispatch the first slot of a window, bill it, and advance the devices' states."""
        if self.failure:
            return
        try:
            self._dispatch_slot(grid, agents)
        except BaselineUnavailable as error:
            self.failure = str(error)

    def _dispatch_slot(self, grid: Grid, agents: list[WindowDevice]) -> None:
        slot = _SlotDispatcher(grid, agents, self.storage_follows)
        cleared = slot.commit_and_clear()
        if cleared.overloaded:
            time = str(grid.horizon.start)[:16].replace("T", " ")
            raise BaselineUnavailable(f"{cleared.overloaded[0]} would pass its limits at {time}")
        dispatches = {}
        for leaf in slot.devices:
            power = cleared.power[leaf.path]
            self.unmet += leaf.device.unmet_energy(power)
            if leaf.path in slot.models:
                dispatches[leaf.path] = slot.models[leaf.path].dispatch(power)
                continue
            details = leaf.device.details_at(power)
            if leaf.path in slot.units:
                details["on"] = np.array([float(leaf.path in cleared.running)])
            dispatches[leaf.path] = DeviceDispatch(np.array([power]), np.zeros(1), details)

        def estimate_cost(leaf: WindowDevice) -> float:
            self.estimated.add(leaf.name)
            return slot.model_of(leaf).slot_cost(cleared.power[leaf.path]) * grid.horizon.slot_hours

        self.advance(grid, agents, dispatches, estimate_cost)


class _ClearedSlot(NamedTuple):
    """The economic dispatch of one slot with a given set of units running."""

    running: frozenset[DevicePath]
    power: dict[DevicePath, float]
    lost_load: float
    imbalance: float
    """The power by which the devices miss the balance, even with load shed, and by which sites pass their limits."""
    overloaded: list[str]
    """The sites whose limits cannot be kept."""


class _SlotDispatcher:
    """The commitment and dispatch of the first slot of one window."""

    def __init__(self, grid: Grid, agents: list[WindowDevice], storage_follows: bool) -> None:
        self._grid = grid
        self._agents = agents
        self._storage_follows = storage_follows
        self._lost_load_price = grid.lost_load_price or _UNLIMITED_PRICE
        self._offers: dict[DevicePath, Offer] = {}
        self._roles: dict[DevicePath, BaselineRole] = {}
        self.models: dict[DevicePath, ModelOffer] = {}
        self.devices = list(leaves(agents))
        for leaf in self.devices:
            offer = leaf.device.offer(self._lost_load_price)
            role = leaf.device.baseline_role
            if offer is None:
                self.models[leaf.path] = self.model_of(leaf)
                offer = self.models[leaf.path].offer
                if role is BaselineRole.DISPATCHABLE and offer.ends[1] <= 0:
                    role = BaselineRole.LOAD
            self._offers[leaf.path] = offer
            self._roles[leaf.path] = role
        # Loads come first, so that at one price a load takes no more than it must, and gives way before the fixed load.
        self.devices.sort(key=lambda leaf: self._roles[leaf.path] is not BaselineRole.LOAD)
        self._storage = [path for path, role in self._roles.items() if role is BaselineRole.STORAGE]
        self.units = {
            leaf.path: status for leaf in self.devices if (status := leaf.device.unit_status(self._lost_load_price))
        }

    def model_of(self, leaf: WindowDevice) -> ModelOffer:
        """Return what can be worked out about a device from its model."""
        if leaf.path in self.models:
            return self.models[leaf.path]
        others = sum(other.device.size for other in self.devices if other is not leaf)
        reach = _SIZE_MARGIN * (others + float(np.abs(self._grid.fixed_load).max()))
        return ModelOffer(leaf.name, leaf.device, reach or leaf.device.size)

    def commit_and_clear(self) -> _ClearedSlot:
        """Return the slot's dispatch, with the units committed from the priority list."""
        must_run = frozenset(path for path, unit in self.units.items() if not unit.may_stop)
        free = [path for path, unit in self.units.items() if unit.may_run and unit.may_stop]
        loads = [path for path in free if self._roles[path] is BaselineRole.LOAD]
        generators = sorted((path for path in free if path not in loads), key=self._full_load_price)

        def with_generators(running: frozenset[DevicePath]) -> _ClearedSlot:
            best = self._clear(running)
            for generator in generators:
                trial = self._clear(best.running | {generator})
                if self._is_better(trial, best):
                    best = trial
            return best

        best = with_generators(must_run)
        for load in loads:
            trial = with_generators(best.running.difference(generators) | {load})
            if trial.lost_load <= best.lost_load + self._noise(trial) and self._is_better(trial, best):
                best = trial
        return best

    def _running_cost(self, path: DevicePath, power: float) -> float:
        """Return the cost per hour of a unit that is on."""
        offer = self._offers[path]
        return self.units[path].cost_at_minimum + offer.cost_change(offer.nearest(0.0), power)

    def _full_load_price(self, path: DevicePath) -> float:
        _, highest = self._offers[path].ends
        return self._running_cost(path, highest) / highest if highest > 0 else np.inf

    def _noise(self, cleared: _ClearedSlot) -> float:
        """Return the power below which a difference from this dispatch is only rounding."""
        return _ROUNDING * max(cleared.lost_load, *map(abs, cleared.power.values()))

    def _is_better(self, trial: _ClearedSlot, best: _ClearedSlot) -> bool:
        """Return whether `trial` is nearer to balance than `best`, or as near and cheaper."""
        noise = max(self._noise(trial), self._noise(best))
        if abs(trial.imbalance - best.imbalance) > noise:
            return trial.imbalance < best.imbalance
        # Only what changes is summed, since an unlimited price would drown the other costs in rounding.
        changes = []
        if abs(trial.lost_load - best.lost_load) > noise:
            changes.append(self._lost_load_price * (trial.lost_load - best.lost_load))
        for path, offer in self._offers.items():
            if path in trial.running - best.running:
                changes.append(self._running_cost(path, trial.power[path]))
            elif path in best.running - trial.running:
                changes.append(-self._running_cost(path, best.power[path]))
            elif abs(trial.power[path] - best.power[path]) > noise:
                changes.append(offer.cost_change(best.power[path], trial.power[path]))
        return sum(changes) < -_ROUNDING * sum(map(abs, changes))

    def _clear(self, running: frozenset[DevicePath]) -> _ClearedSlot:
        """Return the dispatch with these units on, and with storage idle or following the net load."""
        offers = {leaf.path: self._offers[leaf.path] for leaf in self.devices}
        offers |= dict.fromkeys(self.units.keys() - running, Offer.fixed(0.0))
        idle = {path: Offer.fixed(offers[path].nearest(0.0)) for path in self._storage}
        cleared = self._merit_order(running, offers | idle, self._lost_load_price)
        if not (self._storage_follows and self._storage):
            return cleared
        ranked = {leaf.path: self._ranked(leaf, offers[leaf.path], cleared.power[leaf.path]) for leaf in self.devices}
        power = self._merit_order(running, ranked, _UNLIMITED_PRICE).power
        following = {path: Offer.fixed(power[path]) for path in self._storage}
        return self._merit_order(running, offers | following, self._lost_load_price)

    def _ranked(self, leaf: WindowDevice, offer: Offer, power_beside_idle_storage: float) -> Offer:
        """Return an offer with ranks for prices. The first storage is the first both to charge and to discharge."""
        low, high = offer.ends
        idle = offer.nearest(0.0)
        match self._roles[leaf.path]:
            case BaselineRole.LOAD:
                return Offer.fixed(power_beside_idle_storage)
            case BaselineRole.STORAGE:
                order = (self._storage.index(leaf.path) + 1) / len(self._storage)
                return Offer.steps([low, idle, high], [_STORAGE_RANK - order, _STORAGE_RANK + order])
            case BaselineRole.RENEWABLE:
                expected = offer.nearest(np.ravel(leaf.device.fallback_power())[0])
                return Offer.steps([low, expected, high], [_RENEWABLE_RANK, _SUPPLY_RANK])
        return Offer.steps([low, idle, high], [_EXPORT_RANK, _SUPPLY_RANK])

    def _merit_order(
        self, running: frozenset[DevicePath], offers: dict[DevicePath, Offer], lost_load_price: float
    ) -> _ClearedSlot:
        """Return the cheapest dispatch of these offers that keeps each site within its limits, where it can."""
        offers = dict(offers)
        excesses: dict[str, float] = {}
        for agent in self._agents:
            excesses |= _narrow_to_site_limits(agent, offers)
        demand = float(self._grid.fixed_load[0])
        shedding = Offer.steps([0.0, max(demand, 0.0)], [lost_load_price])
        *powers, lost_load = split([*offers.values(), shedding], demand)
        imbalance = abs(sum(powers) + lost_load - demand) + sum(excesses.values())
        return _ClearedSlot(running, dict(zip(offers, powers, strict=True)), lost_load, imbalance, list(excesses))


def _narrow_to_site_limits(site: WindowDevice, offers: dict[DevicePath, Offer]) -> dict[str, float]:
    """Narrow the offers of a site's devices in place. Return the power by which each site still passes its limits."""
    excesses = {}
    for member in site.members():
        excesses |= _narrow_to_site_limits(member, offers)
    limits = site.device.member_limits()
    if limits is None:
        return excesses
    low, high = (limit[0] for limit in limits)
    paths = [path for path in offers if path[: len(site.path)] == site.path]
    own = [offers[path] for path in paths]
    # Each share rises with the total, so the site's limits come down to a range for each device.
    lows = split(own, low)
    highs = split(own, high)
    offers.update(zip(paths, map(Offer.between, own, lows, highs), strict=True))
    excess = max(sum(lows) - high, low - sum(highs))
    if excess > _ROUNDING * site.device.size:
        excesses[site.name] = excess
    return excesses
