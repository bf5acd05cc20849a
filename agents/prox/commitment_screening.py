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
from ..committable import Commitment, Committable, decode_commitment, starts_a_unit
from ..device import Device, PowerRange, ProxFailed
from .commitment_moves import Moves, count_starts

_MAX_STEPS = 3
_MAX_CHECKED_MOVES = 20
_CACHED_PATTERNS = 32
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


def read_prices(screening: Screening, slots: int) -> Array:
    """Return the row of prices of each cut, or raise MalformedMessage."""
    width = RowLayout.on_the_wire(slots, screening.prices, screening.count).width
    return unpack(screening.prices, screening.count * width).reshape(-1, width)


class Cuts(NamedTuple):
    """The cuts of one request, as one LC gets them: each one's row of prices, and the LC's commitment at it."""

    screening: Screening
    prices: Array
    choices: list[bytes]
    margins: bytes


class _LinearCuts(NamedTuple):
    """One LC's usage of the cuts, as `on_costs` summed over the slots that are on, plus start costs, less `offsets`."""

    on_costs: Array
    offsets: Array


class _Summary(NamedTuple):
    """What a commitment has whatever the cuts: each switch's start costs, its starts, and its usage of power."""

    on: Commitment
    start_costs: Array
    starts: float
    range_usage: Array


class Screener:
    """The screening of one device's commitments. A convex device has none, and uses only its power range."""

    def __init__(self, device: Device, slots: int) -> None:
        self._device, self._slots = device, slots
        self._narrowed = lru_cache(maxsize=1)(narrowed)
        self._linear_cut = lru_cache(2 * MAX_CUTS)(self._linearise)
        self._moves = lru_cache(_CACHED_PATTERNS * getattr(device, "switches", 1))(self._list_moves)
        self._summary = lru_cache(2 * MAX_CUTS)(self._summarise)
        self._is_feasible = lru_cache(4 * MAX_CUTS)(self._check)
        self._latest: tuple[object, _LinearCuts] = None, _LinearCuts(np.zeros(0), np.zeros(0))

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
            on, start_costs, starts, range_usage = self._summary(choices)
            linear = self._linear_cuts(cuts)
            costs[:-1] = linear.on_costs.reshape(-1, on.size) @ on.ravel() + start_costs.sum() - linear.offsets
            costs += screening.start_penalty * starts
        else:
            range_usage = self._range_usage(self._device.power_range())
        return costs if screening.imbalance_price is None else np.concatenate((costs, range_usage))

    def improved(self, cuts: Cuts, choices: bytes, room: Array) -> bytes:
        """Return a commitment near `choices` with a lower excess cost in this room, or `choices` if none is found.

        This is steepest descent, which stops as soon as the excess is below zero, since cuts are too hopeful far from
        where they were made. A step takes O(moves × cuts) time.
        """
        if not self._fits(choices):
            return choices
        layout = row_layout(cuts.screening, self._slots)
        imbalance_costs = layout.imbalance_costs(cuts.prices)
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
        on, start_costs, _, range_usage = self._summary(choices)
        moves = self._moves(switch, on[switch].tobytes())
        on_costs, by_cut = self._linear_cuts(cuts).on_costs[:, switch], -slack[:count]
        if screening.imbalance_price is not None:
            beyond = -slack[count + 1 :]
            flipped = on.copy()
            flipped[switch] = ~on[switch]
            change = self._range_usage(self._unit.power_range_under(flipped)) - range_usage
            rises = imbalance_costs * (np.maximum(beyond + change, 0.0) - np.maximum(beyond, 0.0))
            on_costs = on_costs + (rises[:, : self._slots] + rises[:, self._slots :]) * np.where(on[switch], -1, 1)
            by_cut = by_cut + imbalance_costs @ np.maximum(beyond, 0.0)
        highest = (moves.changes(on_costs) + by_cut).max(axis=1, initial=-np.inf)
        highest += moves.start_costs - start_costs[switch]
        penalties = screening.start_penalty * self._counts_starts[switch] * moves.added_starts
        return np.maximum(highest, -slack[count]) + penalties

    def _best_move(self, choices: bytes, switch: int, excesses: Array, to_beat: float) -> tuple[float, bytes]:
        """Return the excess and the commitment after the best feasible move, or infinity if none is below `to_beat`."""
        on = decode_commitment(self._unit, choices)
        moves = self._moves(switch, on[switch].tobytes())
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
        """Return the LC's part of all cuts. Many rounds in a row have the same."""
        penalty = cuts.screening.start_penalty
        key = cuts.screening.prices, cuts.choices, cuts.margins, penalty
        if key != self._latest[0]:
            if len(cuts.choices) != len(cuts.prices):
                raise MalformedMessage
            pairs = zip(cuts.prices, cuts.choices, strict=True)
            each = [self._linear_cut(price.tobytes(), choices, cuts.margins, penalty) for price, choices in pairs]
            on_costs = np.array([cut.on_costs for cut in each]).reshape(-1, self._unit.switches, self._slots)
            self._latest = key, _LinearCuts(on_costs, np.array([cut.offsets for cut in each]))
        return self._latest[1]

    def _linearise(self, price: bytes, choices: bytes, margins: bytes, start_penalty: float) -> _LinearCuts:
        """Return one cut, with the offset that makes the usage zero under the cut's own commitment."""
        if not self._fits(choices):
            # The cut was made while the device was out of service, and so says nothing of it.
            return _LinearCuts(np.zeros((self._unit.switches, self._slots)), np.zeros(()))
        layout = RowLayout.on_the_wire(self._slots, price, 1)
        on, start_costs, starts, _ = self._summary(choices)
        on_costs = self._narrowed(self._device, margins).on_costs(layout.split(unpack(price, layout.width)), on)
        return _LinearCuts(on_costs, (on_costs * on).sum() + start_costs.sum() + start_penalty * starts)

    def _list_moves(self, switch: int, pattern: bytes) -> Moves:
        return Moves(np.frombuffer(pattern, bool), lambda patterns: self._unit.start_costs(switch, patterns))

    def _summarise(self, choices: bytes) -> _Summary:
        on = decode_commitment(self._unit, choices)
        start_costs = np.concatenate([self._unit.start_costs(switch, row[None]) for switch, row in enumerate(on)])
        # The device may have taken a pattern that screening would not propose.
        start_costs[start_costs == np.inf] = 0.0
        starts = float(count_starts(on) @ self._counts_starts)
        return _Summary(on, start_costs, starts, self._range_usage(self._unit.power_range_under(on)))

    def _check(self, choices: bytes) -> bool:
        try:
            self._unit.with_commitment(decode_commitment(self._unit, choices))
        except ProxFailed:
            return False
        return True
