"""Benders cuts, which bound the cost of commitments that have not been dispatched.

The dispatch of a commitment ends with a value V and a price π. For any other commitment, V plus what each LC's least
cost − π·plan rises by is a lower bound. The coordinator keeps V and π, and the LCs work out their own rises.
`CutRowLayout` has the rows that are exchanged. The cuts only steer the search: `gap` does not rest on them.
"""

import copy
from typing import ClassVar, NamedTuple

import numpy as np

from ....casefile.arrays import Array
from ....casefile.limits import MAX_CUTS
from ....protocol.rows import NO_LIMIT, CutRowLayout
from ..method import ProxRequest
from ..state import AdmmState, BoolArray
from .steps import CommitmentAnswers, CommitmentOrders, Cut, ScreeningOrders, SearchOrders, Step, Steps
from .trials import Candidate, Proposal

# A screening round carries the prices and the commitments of all cuts, which have at most so many values.
_MAX_PRICES, _MAX_CHOICES = 100_000, 2_000_000


class Goal(NamedTuple):
    """The value that a commitment is to beat, and one that no commitment can beat but for having fewer starts."""

    to_beat: float
    lower_bound: float


class Screened(NamedTuple):
    """A trial after a screening round. It may beat the goal only if `excess` is below zero."""

    trial: Proposal
    excess: float
    start_penalties: float
    usage: Array


class ScreeningRound:
    """One round in which the LCs report their usage of the cuts. Each is told the room that the others leave it.

    In a masked run all are sent `slack`, and each adds its own earlier usage.
    """

    sequential: ClassVar[bool] = False

    def __init__(self, state: AdmmState, slack: Array, usage: Array) -> None:
        self.state, self.slack = state, slack
        self._earlier_usage, self.usage = usage, usage.copy()

    def begin(self, present: BoolArray) -> "ScreeningRound":
        """Return the round itself, which can be asked again as it is."""
        return self

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return these LCs' room."""
        unused_rho = [1.0] * (stop - start)
        return ProxRequest((self._earlier_usage[start:stop] + self.slack).ravel(), unused_rho, unused_rho)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' usage."""
        self.usage[start:stop] = answers.reshape(stop - start, -1)

    def skip(self, start: int, stop: int) -> None:
        """Do nothing, since a round that lacks an answer is asked again."""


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
        self._prices = np.zeros(0)
        self.estimate: Cut | None = None
        """The cut that `set_estimate` gave."""
        self.best: Cut | None = None
        """The cut of the best schedule, which is never dropped."""
        self._start_penalty, self._imbalance_price = start_penalty, imbalance_price
        self._answers = answers
        self._layout = layout = relaxed.layout
        fitting = min(_MAX_PRICES // layout.width, _MAX_CHOICES // max(sum(map(len, answers.choices)), 1))
        self._max_cuts = min(max(fitting, 4), MAX_CUTS)
        load, reserve = layout.power(relaxed.demand), layout.reserve(relaxed.demand)
        if relaxed.missing_reserve_price is not None:
            reserve = 0 * reserve
        self._demands = np.concatenate((load, -load - reserve))
        power, offers = layout.power(relaxed.plans[:-1]), layout.reserve(relaxed.plans[:-1])
        self._unasked_ranges = np.where(lost[:, None], np.hstack((power, -power - offers)), -NO_LIMIT)
        """The range of an LC that is not asked: its widest, its fixed plan if it is lost, or else no limit."""

    @property
    def _row_layout(self) -> CutRowLayout:
        return CutRowLayout(len(self.cuts), self._layout.slots, self._imbalance_price)

    def add(self, value: float, dispatched: Candidate) -> Cut:
        """Add the cut of a dispatch, and return it. If the pool is full, the oldest is dropped."""
        cut = Cut(value, dispatched.state.price, dispatched.choices, dispatched.state.summary)
        self._append(cut)
        return cut

    def set_estimate(self, estimate: Cut | None) -> None:
        """Replace the one cut that is no true bound, but estimates costs while no commitment has balanced.

        The other cuts then have extreme prices, and by them alone it would pay to start ever more units.
        """
        if self.estimate is estimate:
            return
        self.cuts = [cut for cut in self.cuts if cut is not self.estimate]
        self.estimate = estimate
        self._append(estimate)

    def _append(self, cut: Cut | None) -> None:
        if cut:
            self.cuts.append(cut)
        if len(self.cuts) > self._max_cuts:
            del self.cuts[1 if self.cuts[0] is self.best else 0]
        self._prices = np.array([each.price for each in self.cuts])

    def margins(self, relaxed: AdmmState) -> Steps[Array]:
        """Ask for the LCs' widest power ranges, and return the `margins` of the SearchOrders."""
        screened = yield from self.screen(Proposal(relaxed, [b""] * relaxed.count), SearchOrders(), Goal(0.0, 0.0))
        self._unasked_ranges = screened.usage[:, -len(self._demands) :]
        margins = self._demands - self._unasked_ranges.sum(axis=0)
        margins[self._layout.slots :] += np.minimum(relaxed.sheddable, NO_LIMIT)
        return margins

    def screen(self, trial: Proposal, search: SearchOrders, goal: Goal) -> Steps[Screened]:
        """Make a round in which the LCs report their usage under a commitment."""
        count = len(trial.choices)
        usage = np.zeros((count, self._row_layout.width))
        if self._imbalance_price is not None:
            usage[:, self._row_layout.cost_columns :] = self._unasked_ranges
        turns = yield from self._round(trial, search, goal, usage, [0] * count)
        return self._screened(Proposal(turns.state, trial.choices), turns.usage, goal)

    def move(self, start: Screened, search: SearchOrders, goal: Goal, nudges: list[int]) -> Steps[Screened]:
        """Have each LC that has a nudge propose a move, and take the best ones until the goal may be beaten.

        If none lowers the excess, `start` itself is returned. For M proposals, choosing takes O(M²) tests at worst.
        """
        turns = yield from self._round(start.trial, search, goal, start.usage, nudges)
        proposed, choices = self._answers.choices, list(start.trial.choices)
        movers = [index for index, own in enumerate(choices) if own and nudges[index] and proposed[index] != own]
        layout = self._row_layout
        imbalance_costs = layout.imbalance_costs(self._prices)
        usage, slack, excess = start.usage.copy(), turns.slack, start.excess
        while movers and excess >= 0:
            slacks = slack + usage[movers] - turns.usage[movers]
            excesses = [layout.excess_cost(each, imbalance_costs) for each in slacks]
            place = int(np.argmin(excesses))
            if excesses[place] >= excess:
                break
            index = movers.pop(place)
            slack, excess = slacks[place], excesses[place]
            usage[index], choices[index] = turns.usage[index], proposed[index]
        return start if choices == start.trial.choices else self._screened(Proposal(turns.state, choices), usage, goal)

    def _slack(self, usage: Array, goal: Goal) -> Array:
        limits = goal.to_beat - np.array([*(cut.value for cut in self.cuts), goal.lower_bound])
        if self._imbalance_price is not None:
            limits = np.concatenate((limits, self._demands))
        return limits - usage.sum(axis=0)

    def _screened(self, trial: Proposal, usage: Array, goal: Goal) -> Screened:
        layout = self._row_layout
        excess = layout.excess_cost(self._slack(usage, goal), layout.imbalance_costs(self._prices))
        return Screened(trial, excess, float(usage[:, layout.cuts].sum()), usage)

    def _round(
        self, trial: Proposal, search: SearchOrders, goal: Goal, usage: Array, nudges: list[int]
    ) -> Steps[ScreeningRound]:
        screening = ScreeningOrders(list(self.cuts), self._prices, self._row_layout, self._start_penalty)
        turns = ScreeningRound(copy.copy(trial.state), self._slack(usage, goal), usage)
        orders = CommitmentOrders("screen", trial.choices, nudges, search._replace(screening=screening))
        yield Step(orders, turns.begin, trial.state)
        return turns
