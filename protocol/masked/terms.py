"""The values that each LC adds to a round's sums, and their fixed-point encoding as one large integer."""

import math
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ..rows import RowLayout

HISTORY = 11
"""The number of past iterates that Anderson acceleration keeps."""
# A value takes 128 bits, of which 64 follow the point. The bias keeps it positive, so no sum carries into the next.
_BIAS, _VALUE_BYTES = 2**47, 16
MAX_MAGNITUDE = 0.99 * _BIAS
"""The largest term or sum. It is a little under the bias, at which LCs of earlier releases clip silently."""
# Gaps between marginal cost and price are sent only as a histogram. _BIN_OF_TOLERANCE holds the largest that pass.
_GAP_BINS, _BIN_OF_TOLERANCE, _BINS_PER_DOUBLING = 64, 20, 2
_COUNT_BYTES = 2


class OutOfRange(Exception):
    """A term or a sum is beyond MAX_MAGNITUDE, so the sums of this round are not known."""


class ScalarTerms(NamedTuple):
    """The scalar values that an LC sends in a round, or their sums over the LCs.

    If some LCs added a number to two sums and the others to only one, the difference would single those others out.
    """

    flow: float = 0.0
    """The LC's absolute power, summed over the slots and rounded down by up to half."""
    cost: float = 0.0
    withheld: float = 0.0
    """1 if the LC's cost has a private offset, so that the sum is not the net cost."""
    score: float = 0.0
    """The same as `cost`. Coordinators read it where they only compare plans."""
    committable_count: float = 0.0
    digest: float = 0.0
    """A hash of the LC's commitment, under a private key that is new each epoch. The sum shows only if any changed."""
    ties_at_zero_price: float = 0.0
    ties_at_any_price: float = 0.0


class Sums(NamedTuple):
    """The decoded sums of one round. `gap` bounds every LC's gap between marginal cost and price, in tolerances."""

    plan: Array
    products: Array
    sizes: Array
    activity: Array
    scalars: ScalarTerms
    gap: float

    def scaled(self, scale: float) -> "Sums":
        """Return the sums in the grid's unit of power, given that they were sent in units of `scale`."""
        powers = self.plan * scale, self.products * scale**2, self.sizes * scale, self.activity * scale
        return Sums(*powers, self.scalars._replace(flow=self.scalars.flow * scale), self.gap)


class TermEncoding:
    """The layout of a term: the values of Sums in fixed point, and then the histogram of gaps.

    A term has `size` bytes, and terms are added modulo `modulus`.
    """

    def __init__(self, layout: RowLayout) -> None:
        self._ends = np.cumsum([layout.width, HISTORY + 2, layout.commodities, layout.commodities]).tolist()
        self._value_count = self._ends[-1] + len(ScalarTerms._fields)
        self.size = _VALUE_BYTES * self._value_count + _COUNT_BYTES * _GAP_BINS
        self.modulus = 1 << 8 * self.size

    @classmethod
    def for_screening(cls, columns: int) -> "TermEncoding":
        """Return the layout of a screening round, in which a row of this many columns takes the place of the plan."""
        return cls(RowLayout(columns, has_reserve=False))

    def encode(self, values: Array, gap: float) -> int:
        """Return an LC's term as one integer. `values` are the parts of Sums, one after another.

        A term that is out of range counts twice among the gaps. That spoils the sum, and does not show whose it is.
        """
        fits = bool((np.abs(values) <= MAX_MAGNITUDE).all())
        if not fits:
            values = np.zeros_like(values)
        whole = np.floor(values)
        lanes = np.empty((self._value_count, 2), "<u8")
        # The fraction of a value just below 0 would round to 1.
        lanes[:, 0] = np.minimum(values - whole, 1 - 2.0**-53) * 2.0**64
        lanes[:, 1] = whole + _BIAS
        gap_bin = _BIN_OF_TOLERANCE + math.ceil(_BINS_PER_DOUBLING * math.log2(min(max(gap, 1e-9), 1e30)))
        count = (1 if fits else 2) << 8 * _COUNT_BYTES * min(max(gap_bin, 0), _GAP_BINS - 1)
        return int.from_bytes(lanes.tobytes(), "little") | count << 8 * _VALUE_BYTES * self._value_count

    def decode(self, total: int, count: int) -> Sums | None:
        """Return the sums in a `total` of `count` terms, or None if the masks did not cancel. Raises OutOfRange."""
        data = (total % self.modulus).to_bytes(self.size, "little")
        lanes = np.frombuffer(data, "<u8", 2 * self._value_count).reshape(-1, 2)
        counts = np.frombuffer(data, "<u2", offset=lanes.nbytes)
        if count < counts.sum() <= 2 * count:
            raise OutOfRange
        if counts.sum() != count:
            return None
        # The fraction is taken as signed, so that a small negative sum keeps its digits.
        fractions = lanes[:, 0].view("<i8") * 2.0**-64
        values = (lanes[:, 1].view("<i8") - count * _BIAS + (fractions < 0)) + fractions
        if np.abs(values).max() > MAX_MAGNITUDE:
            raise OutOfRange
        plan, products, sizes, activity, scalars = np.split(values, self._ends)
        gap = 2 ** ((int(np.flatnonzero(counts)[-1]) - _BIN_OF_TOLERANCE) / _BINS_PER_DOUBLING)
        return Sums(plan, products, sizes, activity, ScalarTerms(*scalars.tolist()), gap)
