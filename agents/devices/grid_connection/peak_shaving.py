"""The exact proximal step of a grid connection under peak demand charges.

The problem is to minimise Σ_k weight_k·(peak_k − so_far_k)⁺ + ρ/2·‖import − target‖² within the import limits. The
energy price has already been taken off the target.

Each charge sets a cap on the mean import of its intervals. In units of ρ, lowering a cap saves `weight`/ρ for each
unit, and costs the *marginal penalty* of the intervals that it holds down: the sum of what must be taken off their
slots' targets to keep them under the cap. That is piecewise linear in the cap, so a sort of its knots finds the cap at
which the two are equal, as in water-filling.

One charge takes O(T log T) time, plus O(T·w) for intervals of w slots. For k overlapping charges, each of their 2^k
subsets is tried.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from .peak_charges import Indices, PeakCharge

# The work doubles with each overlapping charge, and grows with the square of an interval's slots.
_MAX_OVERLAPPING = 6
_MAX_PAIRS_OF_SLOTS = 1_000_000


class _MarginalPenalty(NamedTuple):
    """The marginal penalty against a falling cap. At each of `caps`, it gains a jump and its slope a bend."""

    caps: Array
    jumps: Array
    bends: Array

    def balanced_cap(self, knots: Indices, saving: float) -> float:
        """Return the cap at which the penalty of `knots`, in falling order of cap, equals `saving`."""
        tops, slopes = self.caps[knots], np.add.accumulate(self.bends[knots])
        bottoms = np.concatenate((tops[1:], (0.0,)))
        rises = slopes * (tops - bottoms)
        reached = np.add.accumulate(self.jumps[knots] + rises)
        knot = reached.searchsorted(saving)
        if knot == len(knots):
            return 0.0
        excess = reached[knot] - saving
        return float(tops[knot] if excess >= rises[knot] else bottoms[knot] + excess / slopes[knot])


class _SingleSlotIntervals:
    """The marginal penalty and the capped imports of intervals that are one slot long."""

    def __init__(self, target: Array, imports: Array) -> None:
        self._imports = imports
        self.penalty = _MarginalPenalty(imports, np.maximum(target - imports, 0.0), np.ones(len(imports)))

    def capped(self, caps: Array) -> Array:
        """Return the imports under each slot's cap."""
        return np.minimum(self._imports, caps)


class _MultiSlotIntervals:
    """The marginal penalty and the capped imports of intervals of several slots.

    Arrays have a row per interval, padded with zeros. As an interval's cap falls, its imports are linear between
    corners, at which a slot's import starts to fall or reaches 0.
    """

    def __init__(self, target: Array, imports: Array, counts: Array) -> None:
        target = np.maximum(target, 0.0)
        # Differences come first, so that an import is not lost in the rounding of a huge target.
        differences = target[:, None, :] - target[:, :, None]
        corners = np.concatenate((imports[:, None, :], differences + imports[:, :, None], differences), axis=1)
        self._imports = np.minimum(np.maximum(corners, 0.0), imports[:, None, :])
        self._means = self._imports.sum(axis=2) / counts
        caps = np.sort(self._means)[:, ::-1]
        penalties = counts * np.sort(np.concatenate((np.zeros_like(counts), target - imports, target), axis=1))
        falls, rises = caps[:, :-1] - caps[:, 1:], penalties[:, 1:] - penalties[:, :-1]
        # The penalty is steepest while one slot falls alone. Any further rise is a jump.
        gradual = np.minimum(rises, counts**2 * falls)
        jumps, bends = np.zeros(caps.shape), np.zeros(caps.shape)
        jumps[:, 1:] = rises - gradual
        np.divide(gradual, falls, out=bends[:, :-1], where=falls > 0)
        bends[:, 1:] -= bends[:, :-1].copy()
        self.penalty = _MarginalPenalty(caps.ravel(), jumps.ravel(), bends.ravel())

    def capped(self, caps: Array) -> Array:
        """Return the imports under each interval's cap, by interpolation between the two nearest corners."""
        means, rows = self._means, np.arange(len(caps))
        caps = np.minimum(caps, means[:, 0])
        below = rows, np.where(means <= caps[:, None], means, -np.inf).argmax(axis=1)
        above = rows, np.where(means >= caps[:, None], means, np.inf).argmin(axis=1)
        gaps = means[above] - means[below]
        shares = np.divide(caps - means[below], gaps, out=np.zeros(len(caps)), where=gaps > 0)
        lower, upper = self._imports[below], self._imports[above]
        return np.minimum(lower + shares[:, None] * (upper - lower), upper)


class PeakShaver:
    """The proximal step for one group of charges that overlap. A subset of the charges is a bit mask."""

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
        self._knot_owners = np.repeat(self._owners, 1 if self._width == 1 else 2 * self._width + 1)

    def is_practical(self) -> bool:
        """Return whether the intervals are short enough, and any two are either equal or disjoint."""
        few_pairs = self._width * self._filled.size <= _MAX_PAIRS_OF_SLOTS
        return few_pairs and len(np.unique(self._slots)) == len(self._slots)

    def shave(self, target: Array, imports: Array, rho: float) -> None:
        """Lower `imports` in place to the optimum under the charges. They start as `target` within the limits."""
        slots = self._slots
        if self._width == 1:
            single = _SingleSlotIntervals(target[slots], imports[slots])
            imports[slots] = single.capped(self._best_caps(single.penalty, rho))
        else:
            target_rows, import_rows = np.zeros(self._filled.shape), np.zeros(self._filled.shape)
            target_rows[self._filled], import_rows[self._filled] = target[slots], imports[slots]
            intervals = _MultiSlotIntervals(target_rows, import_rows, self._counts)
            imports[slots] = intervals.capped(self._best_caps(intervals.penalty, rho))[self._filled]

    def _best_caps(self, penalty: _MarginalPenalty, rho: float) -> Array:
        """Return the optimal cap on each interval.

        All caps fall together. A subset of them stops once the marginal penalty of the intervals that only it holds
        down equals its saving. The others go on falling.
        """
        order = penalty.caps.argsort()[::-1]
        caps = np.empty(len(self._owners))
        if len(self._charges) == 1:
            caps.fill(max(penalty.balanced_cap(order, self._charges[0].weight / rho), self._charges[0].so_far))
            return caps
        owners = self._knot_owners[order]
        falling = (1 << len(self._charges)) - 1
        cap = np.inf
        while falling:
            holders = owners & falling
            stops = {}
            for subset in range(1, falling + 1):
                if not subset & ~falling:
                    own_knots = order[(holders != 0) & (holders & ~subset == 0)]
                    stops[subset] = self._stopping_cap(penalty, own_knots, subset, rho)
            # Of equals the first is taken, since one set's jump would also stop the larger sets that hold it.
            stopped = max(stops, key=stops.__getitem__)
            caps[self._owners & stopped != 0] = cap = min(cap, stops[stopped])
            falling &= ~stopped
        return caps

    def _stopping_cap(self, penalty: _MarginalPenalty, knots: Indices, subset: int, rho: float) -> float:
        """Return the cap at which the charges in `subset` would stop falling."""
        charges = [charge for bit, charge in enumerate(self._charges) if subset >> bit & 1]
        saving = sum(charge.weight for charge in charges) / rho
        balanced = penalty.balanced_cap(knots, saving) if len(knots) else 0.0
        return max(balanced, charges[0].so_far) if len(charges) == 1 else balanced


def shavers_for(charges: Iterable[PeakCharge]) -> list[PeakShaver] | None:
    """Return a shaver for each group of overlapping charges, or None if a group is better left to a solver."""
    groups: list[tuple[set[int], list[PeakCharge]]] = []
    for charge in charges:
        slots, members = set(charge.slots.tolist()), [charge]
        for other_slots, others in groups:
            if not slots.isdisjoint(other_slots):
                slots, members = slots | other_slots, others + members
        groups = [group for group in groups if slots.isdisjoint(group[0])] + [(slots, members)]
    if any(len(members) > _MAX_OVERLAPPING for _, members in groups):
        return None
    shavers = [PeakShaver(members) for _, members in groups]
    return shavers if all(shaver.is_practical() for shaver in shavers) else None
