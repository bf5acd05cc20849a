"""An LC's part in screening commitments against Benders cuts. `CutRowLayout` has the rows that it exchanges.

A cut is a price π at which some commitment was dispatched. At that price, the LC can tell for any commitment of its own
how much more cost − π·plan it would have. With the others' amounts, that bounds the total cost from below. So the LC
can look through its moves for one that may lower the total, with no dispatch and without giving away its costs.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array, Flags
from ...casefile.limits import MAX_CUTS
from ...protocol.codec import MalformedMessage, unpack
from ...protocol.messages import Screening
from ...protocol.rows import NO_LIMIT, CutRowLayout, RowLayout
from ..committable import Committable, decode_commitment, starts_a_unit
from ..device import Device, PowerRange, ProxFailed
from .commitment_moves import Moves, count_starts

_MAX_STEPS = 3
_MAX_CHECKED_MOVES = 20
_CACHED_PATTERNS = 8
# Sums of limits are rounded by this share of their size.
_ROUNDING = 1e-12


def narrowed(device: Committable, margins: bytes) -> Committable:
    """Return the device cut to the power that the others can balance, given the `margins` of a SearchRequest."""
    if not margins:
        return device
    low, high = device.power_range()
    slots = len(margins) // 16
    sizes = np.abs(low) + np.abs(high)
    if np.size(sizes) != slots or not np.max(sizes) < NO_LIMIT:
        return device
    above_lowest, below_highest = unpack(margins, 2 * slots).reshape(2, slots)
    rounding = _ROUNDING * sizes
    return device.within(PowerRange(high - below_highest - rounding, low + above_lowest + rounding))


def row_layout(screening: Screening, slots: int) -> CutRowLayout:
    """Return the layout of a screening turn's targets and answers."""
    return CutRowLayout(screening.count, slots, screening.imbalance_price)


def read_prices(screening: Screening, slots: int) -> list[bytes]:
    """Return the row of prices of each cut, or raise MalformedMessage."""
    if not screening.count:
        return []
    size = 8 * RowLayout.on_the_wire(slots, screening.prices, screening.count).width
    return [screening.prices[first : first + size] for first in range(0, len(screening.prices), size)]


class Cuts(NamedTuple):
    """The cuts of one request, as one LC gets them: each one's row of prices, and the LC's commitment at it."""

    screening: Screening
    prices: list[bytes]
    choices: list[bytes]
    margins: bytes


class _LinearCuts(NamedTuple):
    """One LC's usage of the cuts, as `on_costs` summed over the slots that are on, plus start costs, less `offsets`."""

    on_costs: Array
    offsets: Array


class Screener:
    """The screening of one device's commitments. A convex device has none, and uses only its power range."""

    def __init__(self, device: Device, slots: int) -> None:
        self._device, self._slots = device, slots
        self._narrowed = lru_cache(maxsize=1)(narrowed)
        self._linear_cut = lru_cache(2 * MAX_CUTS)(self._linearise)
        self._moves = lru_cache(_CACHED_PATTERNS * getattr(device, "switches", 1))(self._list_moves)
        self._start_cost = lru_cache(4 * MAX_CUTS)(self._total_start_cost)
        self._is_feasible = lru_cache(4 * MAX_CUTS)(self._check)
        self._latest: tuple[Cuts | None, _LinearCuts] = None, _LinearCuts(np.zeros(0), np.zeros(0))

    @cached_property
    def _unit(self) -> Committable:
        assert isinstance(self._device, Committable)
        return self._device.with_two_way_storage()

    def _fits(self, choices: bytes) -> bool:
        return isinstance(self._device, Committable) and len(choices) == self._device.switches * self._slots

    def usage(self, cuts: Cuts, choices: bytes) -> Array:
        """Return the row for a commitment. With none, the row has the widest range of power."""
        screening = cuts.screening
        costs = np.zeros(screening.count + 1)
        if self._fits(choices):
            on = decode_commitment(self._unit, choices)
            linear = self._linear_cuts(cuts)
            starts = float(count_starts(on) @ self._counts_starts)
            costs[:-1] = (linear.on_costs * on).sum(axis=(1, 2)) + self._start_cost(choices) - linear.offsets
            costs += screening.start_penalty * starts
            power_range = self._unit.power_range_under(on)
        else:
            power_range = self._device.power_range()
        return costs if screening.imbalance_price is None else np.concatenate((costs, self._range_usage(power_range)))

    def improved(self, cuts: Cuts, choices: bytes, room: Array) -> bytes:
        """Return a commitment near `choices` with a lower excess cost in this room, or `choices` if none is found.

        This is steepest descent, which stops as soon as the excess is below zero, since cuts are too hopeful far from
        where they were made. A step takes O(moves × cuts) time.
        """
        if not self._fits(choices):
            return choices
        layout = row_layout(cuts.screening, self._slots)
        prices = np.array([unpack(row, len(row) // 8) for row in cuts.prices])
        imbalance_costs = layout.imbalance_costs(prices)
        for _ in range(_MAX_STEPS):
            slack = room - self.usage(cuts, choices)
            excess = layout.excess_cost(slack, imbalance_costs)
            found = []
            for switch in range(self._unit.switches):
                excesses = self._excesses_after_moves(cuts, choices, switch, slack, imbalance_costs)
                found.append(self._best_move(choices, switch, excesses, excess - cuts.screening.start_penalty / 2))
            excess, moved = min(found)
            if moved == choices:
                break
            choices = moved
            if excess < 0:
                break
        return choices

    def _excesses_after_moves(
        self, cuts: Cuts, choices: bytes, switch: int, slack: Array, imbalance_costs: Array
    ) -> Array:
        """Return the excess cost after each move of one switch, given the `slack` before it."""
        screening, count = cuts.screening, cuts.screening.count
        on = decode_commitment(self._unit, choices)
        moves, start_cost = self._moves(switch, on[switch].tobytes())
        on_costs, by_cut = self._linear_cuts(cuts).on_costs[:, switch], -slack[:count]
        if screening.imbalance_price is not None:
            beyond = -slack[count + 1 :]
            flipped = on.copy()
            flipped[switch] = ~on[switch]
            change = self._range_usage(self._unit.power_range_under(flipped))
            change -= self._range_usage(self._unit.power_range_under(on))
            rises = imbalance_costs * (np.maximum(beyond + change, 0.0) - np.maximum(beyond, 0.0))
            on_costs = on_costs + (rises[:, : self._slots] + rises[:, self._slots :]) * np.where(on[switch], -1, 1)
            by_cut = by_cut + imbalance_costs @ np.maximum(beyond, 0.0)
        highest = (moves.changes(on_costs) + by_cut).max(axis=1, initial=-np.inf) + moves.start_costs - start_cost
        penalties = screening.start_penalty * self._counts_starts[switch] * moves.added_starts
        return np.maximum(highest, -slack[count]) + penalties

    def _best_move(self, choices: bytes, switch: int, excesses: Array, to_beat: float) -> tuple[float, bytes]:
        """Return the excess and the commitment after the best feasible move, or infinity if none is below `to_beat`."""
        on = decode_commitment(self._unit, choices)
        moves, _ = self._moves(switch, on[switch].tobytes())
        better = np.flatnonzero(excesses < to_beat)
        # A cut is the more hopeful the more slots change, so moves that may improve are ranked by their gain a slot.
        ranks = np.where(excesses < 0, excesses / moves.sizes, excesses)
        for move in better[ranks[better].argsort()[:_MAX_CHECKED_MOVES]]:
            on[switch] = moves.pattern(move)
            if self._is_feasible(on.tobytes()):
                return float(excesses[move]), on.tobytes()
        return np.inf, choices

    def _range_usage(self, power_range: PowerRange) -> Array:
        usage = np.empty((2, self._slots))
        usage[0] = power_range.low
        usage[1] = -power_range.high
        return np.maximum(usage.ravel(), -NO_LIMIT)

    @cached_property
    def _counts_starts(self) -> Flags:
        return starts_a_unit(self._unit)

    def _linear_cuts(self, cuts: Cuts) -> _LinearCuts:
        if cuts is not self._latest[0]:
            if len(cuts.choices) != len(cuts.prices) or not all(map(self._fits, cuts.choices)):
                raise MalformedMessage
            penalty = cuts.screening.start_penalty
            each = [
                self._linear_cut(*cut, cuts.margins, penalty) for cut in zip(cuts.prices, cuts.choices, strict=True)
            ]
            on_costs = np.array([cut.on_costs for cut in each]).reshape(-1, self._unit.switches, self._slots)
            self._latest = cuts, _LinearCuts(on_costs, np.array([cut.offsets for cut in each]))
        return self._latest[1]

    def _linearise(self, price: bytes, choices: bytes, margins: bytes, start_penalty: float) -> _LinearCuts:
        """Return one cut, with the offset that makes the usage zero under the cut's own commitment."""
        layout = RowLayout.on_the_wire(self._slots, price, 1)
        on = decode_commitment(self._unit, choices)
        on_costs = self._narrowed(self._device, margins).on_costs(layout.split(unpack(price, layout.width)), on)
        penalty = start_penalty * (count_starts(on) @ self._counts_starts)
        return _LinearCuts(on_costs, (on_costs * on).sum() + self._start_cost(choices) + penalty)

    def _list_moves(self, switch: int, pattern: bytes) -> tuple[Moves, float]:
        """Return the moves from a pattern of one switch, and that pattern's own start costs."""
        on = np.frombuffer(pattern, bool)
        return Moves(on, lambda patterns: self._unit.start_costs(switch, patterns)), self._own_start_cost(switch, on)

    def _own_start_cost(self, switch: int, on: Flags) -> float:
        """Return the start costs of a pattern that the device has taken, even one that screening would not propose."""
        cost = float(self._unit.start_costs(switch, on[None])[0])
        return cost if cost < np.inf else 0.0

    def _total_start_cost(self, choices: bytes) -> float:
        return sum(self._own_start_cost(*each) for each in enumerate(decode_commitment(self._unit, choices)))

    def _check(self, choices: bytes) -> bool:
        try:
            self._unit.with_commitment(decode_commitment(self._unit, choices))
        except ProxFailed:
            return False
        return True
