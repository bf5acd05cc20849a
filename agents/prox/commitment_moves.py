"""The neighbourhood of an on/off pattern in the commitment search.

A *flip* reverses the state of a stretch of slots within one run or one pause. A *move* is one flip, or two of the same
length in opposite directions, which shifts the time on without changing its amount.
"""

from collections.abc import Callable

import numpy as np

from ...casefile.arrays import Array, Flags

# A stretch is this short, or touches an end of its run.
_SHORT = 4
_MAX_PAIRS = 1500
# On long horizons, a sample of the moves is kept, whose patterns have at most this many slots in all.
_MAX_SLOTS_IN_ALL = 2_000_000


class Moves:
    """The moves from one pattern that keep the rules. `start_costs` gives infinity for a pattern that does not.

    Listing M moves takes O(M·T) time, and `changes` takes O(M + T) for each row of costs.
    """

    def __init__(self, on: Flags, start_costs: Callable[[Flags], Array]) -> None:
        self._on = on
        max_moves = max(_MAX_SLOTS_IN_ALL // len(on), 2)
        firsts, stops = _stretches(on)
        kept = _sample(len(firsts), max_moves // 2)
        # The last flip is empty, and pairs with each of the others.
        self._firsts, self._stops = np.append(firsts[kept], 0), np.append(stops[kept], 0)
        self._signs = np.where(on[self._firsts], -1.0, 1.0)
        lengths = self._stops - self._firsts
        is_short = (lengths > 0) & (lengths <= _SHORT)
        offs, ons = np.flatnonzero(is_short & (self._signs < 0)), np.flatnonzero(is_short & (self._signs > 0))
        offs, ons = offs[_sample(len(offs), _MAX_PAIRS)], ons[_sample(len(ons), _MAX_PAIRS)]
        pairs = np.argwhere(lengths[offs, None] == lengths[ons])
        pairs = pairs[_sample(len(pairs), min(_MAX_PAIRS, max_moves // 2))]
        self._one = np.concatenate((np.arange(len(kept)), offs[pairs[:, 0]]))
        self._other = np.concatenate((np.full(len(kept), len(kept)), ons[pairs[:, 1]]))
        slots = np.arange(len(on))
        flips = (slots >= self._firsts[:, None]) & (slots < self._stops[:, None])
        patterns = on ^ flips[self._one] ^ flips[self._other]
        costs = start_costs(patterns)
        is_allowed = costs < np.inf
        self._one, self._other = self._one[is_allowed], self._other[is_allowed]
        self.start_costs = costs[is_allowed]
        """The start costs after each move."""
        self.added_starts = (count_starts(patterns) - count_starts(on))[is_allowed]
        self.sizes = lengths[self._one] + lengths[self._other]
        """The number of slots that each move changes."""

    def changes(self, on_costs: Array) -> Array:
        """Return what each move adds to the sum of `on_costs` over the slots that are on, for each of its rows."""
        sums = np.zeros((len(self._on) + 1, len(on_costs)))
        np.cumsum(on_costs.T, axis=0, out=sums[1:])
        by_flip = (sums[self._stops] - sums[self._firsts]) * self._signs[:, None]
        return by_flip[self._one] + by_flip[self._other]

    def pattern(self, move: int) -> Flags:
        """Return the pattern after a move."""
        on = self._on.copy()
        for flip in (self._one[move], self._other[move]):
            on[self._firsts[flip] : self._stops[flip]] ^= True
        return on


def count_starts(patterns: Flags) -> Array:
    """Return the number of runs in a pattern, or in each of several."""
    return (patterns[..., 1:] > patterns[..., :-1]).sum(axis=-1) + patterns[..., 0] * 1.0


def _stretches(on: Flags) -> tuple[np.ndarray, np.ndarray]:
    """Return the first slot of each stretch that may be flipped, and the slot after its last."""
    edges = np.concatenate(([0], np.flatnonzero(on[1:] != on[:-1]) + 1, [len(on)]))
    run_lengths = edges[1:] - edges[:-1]
    run_firsts, run_stops = edges[:-1].repeat(run_lengths), edges[1:].repeat(run_lengths)
    slots = np.arange(len(on))
    stops = slots[:, None] + np.arange(1, _SHORT + 1)
    is_short = stops <= run_stops[:, None]
    from_the_start = slots - run_firsts >= _SHORT
    to_the_end = (run_stops - slots > _SHORT) & (slots > run_firsts)
    firsts = np.concatenate((is_short.nonzero()[0], run_firsts[from_the_start], slots[to_the_end]))
    return firsts, np.concatenate((stops[is_short], slots[from_the_start] + 1, run_stops[to_the_end]))


def _sample(count: int, most: int) -> np.ndarray:
    """Return the indices below `count`, or `most` of them at random. The same arguments give the same sample."""
    return np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)
