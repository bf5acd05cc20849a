"""Benders cuts, which bound the cost of commitments that have not been dispatched.

The dispatch of a commitment ends with a value V and a price π. For any other commitment, V plus what each LC's least
cost − π·plan rises by is a lower bound. The coordinator keeps V and π, and the LCs work out their own rises.
protocol/cut_rows.py has the rows that are exchanged. The cuts only steer the search: `gap` does not rest on them.
"""

import copy
from typing import ClassVar, NamedTuple

import numpy as np
from msgspec.structs import replace

from ....casefile.arrays import Array
from ....protocol.codec import pack
from ....protocol.cut_rows import NO_LIMIT, cost_columns, excess_cost, row_width
from ....protocol.messages import MAX_CUTS, Screening, SearchRequest
from ..method import ProxRequest
from ..state import AdmmState, BoolArray
from .steps import CommitmentAnswers, CommitmentOrders, Step, Steps
from .trials import Trial

# A screening turn carries the prices of all cuts, which are at most this many numbers.
_MAX_PRICES = 100_000


class Cut(NamedTuple):
    """The value and the final state of one dispatch, and the commitment that it held."""

    value: float
    state: AdmmState
    choices: list[bytes]


class Screened(NamedTuple):
    """A trial after a screening round. It may be cheaper than the cost to beat only if `excess` is below zero."""

    trial: Trial
    excess: float
    usage: Array

    def start_penalties(self, screening: Screening) -> float:
        """Return the sum of the LCs' penalties on starts."""
        return float(self.usage[:, screening.count].sum())


class ScreeningRound:
    """One round in which the LCs report their usage of the cuts. Each is told the room that the others leave it.

    In a masked run all are sent `slack`, and each adds its own earlier usage.
    """

    sequential: ClassVar[bool] = True

    def __init__(self, state: AdmmState, limits: Array, usage: Array) -> None:
        self.state = state
        self.usage = usage.copy()
        self.slack = limits - usage.sum(axis=0)

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the first LC's room and the others' earlier usage, to which their link adds each slack."""
        targets = self.usage[start:stop].copy()
        targets[0] += self.slack
        unused_rho = [1.0] * (stop - start)
        return ProxRequest(targets.ravel(), unused_rho, unused_rho)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' usage."""
        usage = answers.reshape(stop - start, -1)
        self.slack = self.slack + (self.usage[start:stop] - usage).sum(axis=0)
        self.usage[start:stop] = usage

    def skip(self, start: int, stop: int) -> None:
        """Leave these LCs' usage as it is."""


class CutPool:
    """The latest cuts, and the rounds that screen a commitment against them.

    With an `imbalance_price`, a commitment is also screened against the sums of the LCs' power limits in each slot.
    """

    def __init__(
        self,
        relaxed: AdmmState,
        answers: CommitmentAnswers,
        lost: BoolArray,
        start_penalty: float,
        imbalance_price: float | None,
    ) -> None:
        self.cuts: list[Cut] = []
        self.screening = Screening(0, b"", start_penalty, imbalance_price, [[]] * relaxed.count)
        self._answers, self._lost = answers, lost
        self._layout = layout = relaxed.layout
        self._max_cuts = min(max(_MAX_PRICES // layout.width, 4), MAX_CUTS)
        load, reserve = layout.power(relaxed.demand), layout.reserve(relaxed.demand)
        self._demands = np.concatenate((load, -load - reserve))
        self._range_limits = self._demands
        power, offers = layout.power(relaxed.plans[:-1]), layout.reserve(relaxed.plans[:-1])
        self._silent_ranges = np.where(lost[:, None], np.hstack((power, -power - offers)), -NO_LIMIT)
        """The range of an LC that is not asked: its fixed plan if it is lost, and otherwise no limit."""

    def add(self, cut: Cut, best_choices: list[bytes] | None) -> None:
        """Add a cut. If the pool is full, drop the oldest but that of the best commitment."""
        self.cuts.append(cut)
        if len(self.cuts) > self._max_cuts:
            del self.cuts[int(self.cuts[0].choices is best_choices)]
        summaries = [each.state.summary for each in self.cuts]
        self.screening = replace(
            self.screening,
            count=len(self.cuts),
            prices=pack(np.array([each.state.price for each in self.cuts])),
            choices=[list(own) for own in zip(*(each.choices for each in self.cuts), strict=True)],
            rounds=[summary.round for summary in summaries if summary],
        )

    def allow_shortfall_of(self, best: Screened) -> None:
        """Stop counting against other commitments what the best one lacks too, and makes up by shedding load."""
        if self.screening.imbalance_price is not None:
            self._range_limits = np.maximum(self._demands, best.usage[:, -len(self._demands) :].sum(axis=0))

    def margins(self, relaxed: AdmmState) -> Steps[bytes]:
        """Ask for the LCs' widest power ranges, and return the `margins` of a SearchRequest."""
        screened = yield from self.screen(Trial(relaxed, [b""] * relaxed.count), SearchRequest(), 0.0, 0.0)
        margins = self._demands - screened.usage[:, -len(self._demands) :].sum(axis=0)
        margins[self._layout.slots :] += np.minimum(relaxed.sheddable, NO_LIMIT)
        return pack(margins)

    def screen(
        self,
        trial: Trial,
        search: SearchRequest,
        to_beat: float,
        lower_bound: float,
        earlier: Screened | None = None,
        movers: list[int] | None = None,
    ) -> Steps[Screened]:
        """Make one screening round. LCs that have a nudge in `movers` may change the commitment of `earlier`."""
        screening, count = self.screening, len(trial.choices)
        columns = cost_columns(screening)
        limits = np.array([to_beat - cut.value for cut in self.cuts] + [to_beat - lower_bound])
        usage = np.zeros((count, row_width(screening, self._layout.slots)))
        if screening.imbalance_price is not None:
            limits = np.concatenate((limits, self._range_limits))
            usage[:, columns:] = self._silent_ranges
        rounds: list[ScreeningRound] = []

        def begin(present: BoolArray) -> ScreeningRound:
            rounds.append(ScreeningRound(copy.copy(trial.state), limits, earlier.usage if earlier else usage))
            return rounds[-1]

        orders = CommitmentOrders("screen", trial.choices, movers or [0] * count, replace(search, screening=screening))
        yield Step(orders, begin, trial.state)
        done = rounds[-1]
        choices = list(self._answers.choices) if movers else trial.choices
        return Screened(Trial(done.state, choices), excess_cost(screening, limits - done.usage.sum(axis=0)), done.usage)
