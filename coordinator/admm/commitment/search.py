"""The search for the cheapest commitment, with which ADMM alone finds only a fair schedule.

This is an iterated local search. Each *trial* proposes a commitment, screens it against Benders cuts (cuts.py), and
dispatches it if they allow a saving (trials.py). Each dispatch adds a cut. The proposals are, in this order:

1. the commitment of the window before, if there is one;
2. the rounding of the relaxed dispatch;
3. a *dive*, in which the LCs choose while ρ rises, until their choices stand still;
4. from a good schedule, the best of the moves that the LCs propose by the cuts, for as long as there are any;
5. from a good schedule, a short dive with some LC forced (*nudged*) to change a few slots, and then 4 again.

The search ends when the Lagrangian bound proves the best schedule optimal, or when budget.py allows no more trials.
A dispatch takes about 15 sweeps, and a screening round counts as one.

The code reads as if it ran by itself, but each `yield` waits for one iteration of the LCs' turns.
"""

import random
from typing import NamedTuple

import numpy as np

from ....casefile.arrays import Array
from .. import rho
from ..method import MethodFactory, Turns
from ..state import AdmmState, BoolArray, RoundSummary
from .budget import SearchBudget
from .cuts import CutPool, Goal, Screened
from .lagrangian_bound import LagrangianBound
from .steps import CommitmentAnswers, CommitmentOrders, SearchOrders, Steps
from .trials import Candidate, Proposal, TrialRunner, copied

_LONGEST_DIVE, _LONGEST_NUDGED_DIVE = 120, 10
_SECOND_NUDGE_CHANCE = 0.25
_MAX_MOVE_ROUNDS = 10
_FIRST_BOUND_ROUNDS, _BOUND_ROUNDS = 4, 60
# Shares of the turnover: the penalty on a start, and what a schedule must save if a commitment is to be kept.
_START_PENALTY, _SAVING_TO_CHANGE = 2e-5, 1e-3
# The next trial may start from a schedule that is dearer than the best by this share of one LC's trade.
_ACCEPTANCE_SHARE = 0.04
# So many nudges in a row that lead to no dispatch end the search or, if it has no schedule, make it start afresh.
_MAX_REPEATS, _REPEATS_PER_LC = 20, 5
# Shedding this share of the power scale beyond what the relaxed dispatch sheds is no rounding.
_AVOIDABLE_SHARE = 2e-3


class SearchSettings(NamedTuple):
    """The budget and the circumstances of one search."""

    sweeps: int
    seed: int
    slot_hours: float
    held: list[bytes] | None
    """A commitment to try first, and to keep unless another is really cheaper."""
    is_persistent: bool
    """Whether the search may overrun a small budget while it has no schedule that serves the load."""
    can_screen: bool
    """Whether every LC with choices takes SearchOrders. Otherwise there is no rounding, and there are no cuts."""


class _Base(NamedTuple):
    """Where the next trial starts: a good schedule or, while there is none, the latest commitment that failed."""

    trial: Proposal
    value: float


class CommitmentSearch:
    """The subproblem that searches for the cheapest commitment, starting from the relaxed dispatch.

    Values are costs less a constant, in money an hour, with a slight penalty on each start.
    """

    name = "search"

    def __init__(
        self,
        relaxed: AdmmState,
        answers: CommitmentAnswers,
        lost: BoolArray,
        make_method: MethodFactory,
        settings: SearchSettings,
    ) -> None:
        self._settings = settings
        self._random = random.Random(settings.seed)
        self._committable = [index for index, own in enumerate(answers.choices) if own and not lost[index]]
        self._committable_count = count = max(answers.committable_count, len(self._committable))
        self._is_masked = relaxed.summary is not None
        self._turnover = max(relaxed.turnover, relaxed.price_scale * relaxed.power_scale)
        search = SearchOrders(two_way=True) if settings.can_screen else None
        self._runner = runner = TrialRunner(relaxed, answers, lost, settings.slot_hours, make_method, search)
        # Sums of limits would tell a masked run's coordinator too much about an LC that alone stores or starts.
        imbalance_price = None if self._is_masked else runner.imbalance_price
        self._pool = CutPool(relaxed, answers, lost, _START_PENALTY * self._turnover, imbalance_price)
        self._bound = LagrangianBound(runner, lost, settings.slot_hours)
        self.budget = SearchBudget(
            settings.sweeps, count, is_persistent=settings.is_persistent, is_masked=self._is_masked
        )
        self._min_saving = (_SAVING_TO_CHANGE if settings.held else _START_PENALTY / 2) * self._turnover
        self._acceptance = _ACCEPTANCE_SHARE * self._turnover / (1 + count)
        self.best: Candidate | None = None
        self._best_value = np.inf
        self._base: _Base | None = None
        self._dispatched: set[int] = set()
        self._repeats = 0
        self._steps = self._search()
        self._step = next(self._steps)

    @property
    def orders(self) -> CommitmentOrders:
        """How the next turns treat on/off decisions."""
        return self._step.orders

    @property
    def gap(self) -> float | None:
        """The most by which any schedule could be cheaper than the best, in money, if that is known."""
        return self._bound.gap(self.best) if self.best else None

    @property
    def summaries(self) -> list[RoundSummary | None]:
        """In a masked run, the rounds that the search may go on from, or that its cuts refer to."""
        states = [self._runner.relaxed, self._runner.kept, self._step.state]
        states += [each.state for each in (self.best, self._base and self._base.trial) if each]
        return [each.summary for each in (*states, *self._pool.cuts)]

    @property
    def sheds_more_than_relaxed(self) -> bool:
        """Whether the best schedule sheds load that the relaxed dispatch serves, so that another schedule might."""
        if self.best is None:
            return False
        relaxed = self._runner.relaxed
        return bool((self.best.state.unserved - relaxed.unserved).max() > _AVOIDABLE_SHARE * relaxed.power_scale)

    def imbalance(self) -> Array:
        """Return the imbalance of the present trial."""
        return self._step.state.imbalance

    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration, and return its turns."""
        return self._step.begin(present)

    def end(self, answered: BoolArray) -> bool:
        """End an iteration, and return whether the search is over."""
        if self.orders.mode not in ("bound", "relax"):
            self.budget.spent += 1
        try:
            self._step = self._steps.send(answered)
        except StopIteration:
            return True
        return False

    def _search(self) -> Steps[None]:
        runner, held = self._runner, self._settings.held
        if runner.search and not self._is_masked:
            margins = yield from self._pool.margins(runner.relaxed)
            # Capacity that no load can use still serves as reserve.
            if not runner.relaxed.layout.has_reserve:
                runner.search = runner.search._replace(margins=margins)
        yield from runner.relax()
        if held:
            yield from self._start_from(Proposal(runner.relaxed, held))
            yield from self._descend()
        if runner.search and (not self.best or self._may_improve):
            yield from self._start_from((yield from runner.round()))
        if not self.best or self._may_improve:
            yield from self._start_from((yield from self._fresh_dive(is_first=True)))
        # Even a schedule that is proven optimal may have a neighbour with fewer starts.
        yield from self._descend()
        max_repeats = max(_MAX_REPEATS, _REPEATS_PER_LC * self._committable_count)
        while self._committable and self._may_improve and (self._repeats < max_repeats or not self.best):
            yield from self._perturb()
        if self.best and not self._is_proven:
            rounds = min(_BOUND_ROUNDS, 2 + self.budget.spent // 20)
            yield from self._bound.tighten(self.best, [self.best.state.price], rounds)

    @property
    def _to_beat(self) -> float:
        """The value below which a schedule replaces the best. It is infinite while there is none."""
        return self._best_value - self._min_saving

    @property
    def _may_go_on(self) -> bool:
        relative_gap = (self.gap or 0.0) / self._settings.slot_hours / self._turnover
        return self.budget.allows_more(relative_gap, may_shed_needlessly=self.sheds_more_than_relaxed)

    @property
    def _is_proven(self) -> bool:
        return self.best is not None and self._bound.proves_optimal(self.best)

    @property
    def _may_improve(self) -> bool:
        return self._may_go_on and not self._is_proven

    def _fresh_dive(self, *, is_first: bool) -> Steps[Proposal]:
        """Dive from the relaxed dispatch. After the first time, ρ and the price are drawn at random."""
        state = copied(self._runner.relaxed)
        state.rho, growth = rho.for_fresh_dive(state.natural_rho, None if is_first else self._random.random())
        if not is_first:
            state.set_price(state.price * [self._random.gauss(1, 0.1) for _ in state.price])
        return (yield from self._runner.dive(Proposal(state, [b""] * state.count), None, growth, _LONGEST_DIVE))

    def _start_from(self, trial: Proposal) -> Steps[None]:
        """Dispatch a commitment as it is, whatever the cuts say of it."""
        search, to_beat = self._runner.search, self._to_beat
        screened = (yield from self._pool.screen(trial, search, self._goal(to_beat))) if search else None
        yield from self._dispatch_if_new(screened.trial if screened else trial, screened, to_beat)

    def _descend(self) -> Steps[None]:
        """Try the LCs' best moves from the base, until the cuts show that none can improve on it."""
        while self._base and self._runner.search and self._may_go_on:
            if not (yield from self._try_near(self._base.trial, self._base.value - self._min_saving, None)):
                return

    def _perturb(self) -> Steps[None]:
        """Leave a local optimum by a dive with some LCs nudged, and descend from there if that is good enough."""
        base, draw, runner = self._base, self._random.random, self._runner
        assert base is not None
        state, nudges = copied(base.trial.state), [0] * base.trial.state.count
        if not self.best and draw() < 0.5:
            # Otherwise the extreme prices of a commitment that cannot balance stay, and force a change.
            state.set_price(runner.relaxed.price)
        state.rho = rho.for_nudged_dive(runner.relaxed.natural_rho, draw(), self._committable_count)
        # The more nudges in a row have led to no dispatch, the more LCs are nudged.
        for _ in range(1 + (draw() < _SECOND_NUDGE_CHANCE) + int(min(self._repeats, 30) / 5 * draw())):
            nudges[self._random.choice(self._committable)] = self._new_nudge()
        length = 1 + int(_LONGEST_NUDGED_DIVE * draw() ** 2)
        trial = yield from runner.dive(Proposal(state, base.trial.choices), nudges, 1.0, length)
        to_keep = self._best_value + self._acceptance
        if not self._is_new(trial):
            # It has been tried, but the other LCs may yet move from it to something better.
            to_keep = self._to_beat
        if trial.choices != base.trial.choices and (yield from self._try_near(trial, to_keep, nudges)):
            self._repeats = 0
            if self._base is not base:
                yield from self._descend()
            return
        self._repeats += 1
        if not self.best and self._repeats % _MAX_REPEATS == 0:
            # A commitment that balances only at very high prices may have been given up too soon.
            runner.allow_higher_prices()
            self._dispatched.clear()
            yield from self._start_from((yield from self._fresh_dive(is_first=False)))

    def _new_nudge(self) -> int:
        return self._random.randrange(1, 2**31)

    def _is_new(self, trial: Proposal) -> bool:
        return hash(tuple(trial.choices)) not in self._dispatched

    def _goal(self, to_beat: float) -> Goal:
        """Return the goal of screening. With no schedule, it is to repair the base cheaply, and not to save."""
        best, gap = self.best, self.gap
        if best and gap is not None:
            return Goal(to_beat, best.value - (0.0 if self._is_proven else gap / self._settings.slot_hours))
        base, estimate = self._base, self._pool.estimate
        if base is None or estimate is None:
            return Goal(0.0, 0.0)
        return Goal(estimate.value + min(self._acceptance, (base.value - estimate.value) / 10), estimate.value)

    def _try_near(self, trial: Proposal, to_keep: float, nudged: list[int] | None) -> Steps[bool]:
        """Let the LCs move until the commitment may be below `to_keep`, and dispatch it. Return whether that was done.

        LCs that were nudged make no move in the first round, since they would only undo the nudge. In a masked run each
        LC decides at random whether to move, so a round may fail by chance.
        """
        search, goal = self._runner.search, self._goal(to_keep)
        if search is None:
            return (yield from self._dispatch_if_new(trial, None, to_keep))
        screened = yield from self._pool.screen(trial, search, goal)
        excluded = {index for index in self._committable if nudged and nudged[index]}
        if len(excluded) == len(self._committable):
            excluded = set()
        failures_left = 2 * self._committable_count if self._is_masked and self._committable_count > 1 else 1
        for _ in range(_MAX_MOVE_ROUNDS):
            if screened.excess < 0 or not failures_left:
                break
            nudge = self._new_nudge()
            movers = [0 if index in excluded else nudge for index in range(trial.state.count)]
            moved = yield from self._pool.move(screened, search, goal, movers)
            if moved is not screened:
                screened = moved
            elif not excluded:
                failures_left -= 1
            excluded = set()
        if self.best and screened.excess >= 0:
            return False
        return (yield from self._dispatch_if_new(screened.trial, screened, to_keep))

    def _dispatch_if_new(self, trial: Proposal, screened: Screened | None, to_keep: float) -> Steps[bool]:
        """Dispatch a commitment that has not been, and return whether it was new.

        It becomes a cut, and also the base if its value is below `to_keep`, and the best if it beats that.
        """
        if not self._is_new(trial):
            return False
        self._dispatched.add(hash(tuple(trial.choices)))
        runner, to_beat = self._runner, self._to_beat
        to_keep = max(to_keep, to_beat)
        penalties = screened.start_penalties if screened else 0.0
        price = (self._base.trial.state if self.best and self._base else runner.relaxed).price
        found = yield from runner.dispatch(trial, price, to_beat - penalties, to_keep - penalties)
        value = found.value + penalties
        # One that was given up counts as too dear, so that it is not proposed again.
        cut = self._pool.add(max(value, to_keep) if self.best and not found.is_exact else value, found)
        if found.is_exact and value < to_beat and runner.search:
            found = yield from runner.fix_directions(found, to_beat - penalties, self._min_saving)
            value = found.value + penalties
            if not found.is_exact or value >= to_beat:
                # This cut holds only for these directions, so it must rule out no more than it has to.
                self._pool.add(to_keep if self.best else min(value, cut.value + self._turnover), found)
        if not self.best or (found.is_exact and value < to_keep):
            self._base = _Base(Proposal(found.state, cut.choices), value)
        if not self.best:
            at_usual_prices = value + float((found.state.price - runner.relaxed.price) @ found.state.imbalance)
            self._pool.set_estimate(cut._replace(value=at_usual_prices, price=runner.relaxed.price))
        if found.is_exact and value < to_beat:
            self._pool.set_estimate(None)
            self.best, self._best_value, self._pool.best = found, value, cut
            self.budget.note_better_schedule()
            if self.gap is None:
                yield from self._bound.tighten(found, [runner.relaxed.price, found.state.price], _FIRST_BOUND_ROUNDS)
        return True
