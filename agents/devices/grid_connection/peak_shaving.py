"""The exact step under peak charges.

Each charge sets a cap on the mean import of its intervals. Lowering a cap saves weight/ρ for each unit, and is resisted
by the intervals that it holds down: by the sum of what must be taken off their slots' targets to keep them under it.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from .peak_charges import Indices, PeakCharge

# The work doubles with each overlapping charge, and grows with the square of an interval's slots.
_MOST_OVERLAPPING = 6
_MOST_PAIRS_OF_SLOTS = 1_000_000


class _Resistance(NamedTuple):
    """Against a falling cap: on passing each of `caps`, it rises by a jump and its slope by a bend."""

    caps: Array
    jumps: Array
    bends: Array

    def balanced_cap(self, parameters: Indices, saving: float) -> float:
        """Where these terms, which are in falling order of cap, add up to `saving`."""
        tops, slopes = self.caps[parameters], np.add.accumulate(self.bends[parameters])
        bottoms = np.concatenate((tops[1:], (0.0,)))
        rises = slopes * (tops - bottoms)
        reached = np.add.accumulate(self.jumps[parameters] + rises)
        term = reached.searchsorted(saving)
        if term == len(parameters):
            return 0.0
        excess = reached[term] - saving
        return float(tops[term] if excess >= rises[term] else bottoms[term] + excess / slopes[term])


class _Slots:
    """Intervals of one slot each."""

    def __init__(self, wanted: Array, bought: Array) -> None:
        self._bought = bought
        self.resistance = _Resistance(bought, np.maximum(wanted - bought, 0.0), np.ones(len(bought)))

    def held_to(self, caps: Array) -> Array:
        return np.minimum(self._bought, caps)


class _Intervals:
    """A row for each, padded with zeros. Imports are linear between corners, where a slot starts or ends its fall."""

    def __init__(self, wanted: Array, bought: Array, counts: Array) -> None:
        wanted = np.maximum(wanted, 0.0)
        # Differences come first, so that an import is not lost in the rounding of a huge target.
        ahead = wanted[:, None, :] - wanted[:, :, None]
        corners = np.concatenate((bought[:, None, :], ahead + bought[:, :, None], ahead), axis=1)
        self._imports = np.minimum(np.maximum(corners, 0.0), bought[:, None, :])
        self._means = self._imports.sum(axis=2) / counts
        caps = np.sort(self._means)[:, ::-1]
        heights = counts * np.sort(np.concatenate((np.zeros_like(counts), wanted - bought, wanted), axis=1))
        falls, rises = caps[:, :-1] - caps[:, 1:], heights[:, 1:] - heights[:, :-1]
        # It is steepest while one slot falls alone. Any further rise is a jump.
        gradual = np.minimum(rises, counts**2 * falls)
        jumps, bends = np.zeros(caps.shape), np.zeros(caps.shape)
        jumps[:, 1:] = rises - gradual
        np.divide(gradual, falls, out=bends[:, :-1], where=falls > 0)
        bends[:, 1:] -= bends[:, :-1].copy()
        self.resistance = _Resistance(caps.ravel(), jumps.ravel(), bends.ravel())

    def held_to(self, caps: Array) -> Array:
        means, rows = self._means, np.arange(len(caps))
        caps = np.minimum(caps, means[:, 0])
        below = rows, np.where(means <= caps[:, None], means, -np.inf).argmax(axis=1)
        above = rows, np.where(means >= caps[:, None], means, np.inf).argmin(axis=1)
        gaps = means[above] - means[below]
        shares = np.divide(caps - means[below], gaps, out=np.zeros(len(caps)), where=gaps > 0)
        lower, upper = self._imports[below], self._imports[above]
        return np.minimum(lower + shares[:, None] * (upper - lower), upper)


class PeakShaver:
    """For charges that overlap one another. A set of them is a bit mask."""

    def __init__(self, charges: list[PeakCharge]) -> None:
        self._charges = charges
        owners: dict[tuple[int, ...], int] = defaultdict(int)
        for bit, charge in enumerate(charges):
            for interval in charge.intervals():
                owners[interval] |= 1 << bit
        counts = np.array([len(interval) for interval in owners])
        self._slots = np.array([slot for interval in owners for slot in interval])
        self._owners = np.array(list(owners.values()))
        self._counts = counts[:, None].astype(float)
        self._width = int(counts.max())
        self._filled = np.arange(self._width) < self._counts
        self._term_owners = np.repeat(self._owners, 1 if self._width == 1 else 2 * self._width + 1)

    def is_practical(self) -> bool:
        """Intervals must be the same or apart."""
        few_pairs = self._width * self._filled.size <= _MOST_PAIRS_OF_SLOTS
        return few_pairs and len(np.unique(self._slots)) == len(self._slots)

    def shave(self, wanted: Array, bought: Array, rho: float) -> None:
        """Lower `bought`, which is `wanted` within the import limits, to what is best under the charges."""
        slots = self._slots
        if self._width == 1:
            single = _Slots(wanted[slots], bought[slots])
            bought[slots] = single.held_to(self._best_caps(single.resistance, rho))
        else:
            wanted_rows, bought_rows = np.zeros(self._filled.shape), np.zeros(self._filled.shape)
            wanted_rows[self._filled], bought_rows[self._filled] = wanted[slots], bought[slots]
            intervals = _Intervals(wanted_rows, bought_rows, self._counts)
            bought[slots] = intervals.held_to(self._best_caps(intervals.resistance, rho))[self._filled]

    def _best_caps(self, resistance: _Resistance, rho: float) -> Array:
        """By interval. All caps fall together, and a set of them stops once the intervals that it alone holds resist
        as much as it saves. The others go on.
        """
        order = resistance.caps.argsort()[::-1]
        caps = np.empty(len(self._owners))
        if len(self._charges) == 1:
            caps.fill(max(resistance.balanced_cap(order, self._charges[0].weight / rho), self._charges[0].so_far))
            return caps
        owners = self._term_owners[order]
        falling, cap = (1 << len(self._charges)) - 1, np.inf
        while falling:
            holders = owners & falling
            stops = {
                chosen: self._stop(resistance, order[(holders != 0) & (holders & ~chosen == 0)], chosen, rho)
                for chosen in range(1, falling + 1)
                if not chosen & ~falling
            }
            # Of equals the first is taken, since one set's jump would also stop the larger sets that hold it.
            stopped = max(stops, key=stops.__getitem__)
            caps[self._owners & stopped != 0] = cap = min(cap, stops[stopped])
            falling &= ~stopped
        return caps

    def _stop(self, resistance: _Resistance, parameters: Indices, chosen: int, rho: float) -> float:
        charges = [charge for bit, charge in enumerate(self._charges) if chosen >> bit & 1]
        saving = sum(charge.weight for charge in charges) / rho
        balanced = resistance.balanced_cap(parameters, saving) if len(parameters) else 0.0
        return max(balanced, charges[0].so_far) if len(charges) == 1 else balanced


def shavers_for(charges: Iterable[PeakCharge]) -> list[PeakShaver] | None:
    """One for each group of overlapping charges, or None if some group is better left to a solver."""
    groups: list[tuple[set[int], list[PeakCharge]]] = []
    for charge in charges:
        slots, members = set(charge.slots.tolist()), [charge]
        apart = []
        for other_slots, others in groups:
            if slots.isdisjoint(other_slots):
                apart.append((other_slots, others))
            else:
                slots, members = slots | other_slots, others + members
        groups = [*apart, (slots, members)]
    if any(len(members) > _MOST_OVERLAPPING for _, members in groups):
        return None
    shavers = [PeakShaver(members) for _, members in groups]
    return shavers if all(shaver.is_practical() for shaver in shavers) else None
