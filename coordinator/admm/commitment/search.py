"""The search for the cheapest commitment, with which ADMM alone finds only a fair schedule.

This is an iterated local search. Each *trial* proposes a commitment, screens it against Benders cuts (cuts.py), and
dispatches it if the cuts leave any hope (trials.py). Each dispatch adds a cut. The proposals are, in this order:

1. the commitment of the window before, if there is one;
2. the rounding of the relaxed dispatch;
3. a *dive*, in which the LCs choose while ρ rises, until their choices stand still;
4. from a good schedule, the moves that the LCs find cheapest by the cuts, for as long as there are any;
5. from a good schedule, a short dive with some LC forced (*nudged*) to change a few slots, and then 4 again.

The search ends when the Lagrangian bound proves the best schedule optimal, when that has not improved for long, or when
the budget of sweeps is spent. A dispatch takes about 15 sweeps, and a screening round counts as one.

The code reads as if it ran by itself, but each `yield` waits for one iteration of the LCs' turns.
"""

import random
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....casefile.arrays import Array
from ....protocol.messages import SearchRequest
from .. import rho
from ..method import MethodFactory, Turns
from ..state import AdmmState, BoolArray
from .cuts import Cut, CutPool, Screened
from .lagrangian_bound import BestResponseRound, BestResponses, DualAscent, ScoredPlans
from .steps import CommitmentAnswers, CommitmentOrders, Step, Steps
from .trials import Candidate, Trial, TrialRunner, copied

SWEEPS_AT_FULL_EFFORT = 2000
_LONGEST_DIVE, _LONGEST_NUDGED_DIVE = 120, 10
_SECOND_NUDGE_CHANCE = 0.25
# The sweeps that may pass without a better schedule: a number, and a share of the budget for each LC with choices.
_MIN_PATIENCE, _PATIENCE_PER_GAP = 100, 3.0
# So many trials in a row that were not worth a dispatch end the search.
_MAX_REPEATS = 40
# Shares of the turnover: the penalty on a start, and what a schedule must save to replace that of the window before.
_START_PENALTY, _SAVING_TO_CHANGE = 2e-5, 1e-3
# The next trial may start from a schedule that is dearer than the best by this share of one LC's trade.
_ACCEPTANCE_SHARE = 0.04
_MAX_MOVE_ROUNDS = 10
# After so many trials in a row that were not worth a dispatch, one that was given up may have been given up too soon.
_REPEATS_BEFORE_RETRY = 20
_FIRST_BOUND_ROUNDS, _BOUND_ROUNDS = 4, 60
# A persistent search makes at least so many sweeps before it leaves load unserved.
_PERSISTENT_SWEEPS = 400
# Shedding this share of the power scale beyond what the relaxed dispatch sheds is no rounding.
_AVOIDABLE_SHARE = 2e-3
_GAP_SHARE, _NEGLIGIBLE_MONEY = 1e-4, 1e-7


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
    """Whether every LC with choices takes a SearchRequest. Otherwise there is no rounding, and there are no cuts."""


def proves_optimal(gap: float, net_cost: float | None) -> bool:
    """Return whether a duality gap is negligible. An unknown cost counts as zero, which it may nearly be."""
    return gap <= _GAP_SHARE * abs(net_cost or 0.0) + _NEGLIGIBLE_MONEY


class CommitmentSearch:
    """The subproblem that searches for the cheapest commitment, starting from the relaxed dispatch."""

    name = "search"

    def __init__(
        self,
        relaxed: AdmmState,
        answers: CommitmentAnswers,
        lost: BoolArray,
        make_method: MethodFactory,
        settings: SearchSettings,
    ) -> None:
        self._answers, self._lost, self._settings = answers, lost, settings
        self._random = random.Random(settings.seed)
        self._committable = [index for index, own in enumerate(answers.choices) if own and not lost[index]]
        self._committable_count = max(answers.committable_count, len(self._committable))
        self._is_masked = relaxed.summary is not None
        search = SearchRequest(two_way=True) if settings.can_screen else None
        self._runner = TrialRunner(relaxed, answers, lost, settings.slot_hours, make_method, search)
        self._turnover = max(relaxed.turnover, relaxed.price_scale * relaxed.power_scale)
        # Sums of limits would tell a masked run's coordinator too much about an LC that alone stores or starts.
        imbalance_price = None if self._is_masked else self._imbalance_price
        self._pool = CutPool(relaxed, answers, lost, _START_PENALTY * self._turnover, imbalance_price)
        self._ascent = DualAscent(None)
        self.sweeps_left = settings.sweeps
        self.best: Candidate | None = None
        self._best_value = np.inf
        """The value of `best`, with the penalties on its starts."""
        self._best_choices: list[bytes] | None = None
        """The commitment of `best` as its cut has it, before any directions of storage were fixed."""
        self._base: Cut | None = None
        """Where the next trial starts: a good schedule or, while there is none, the latest that failed."""
        self._dispatched: set[int] = set()
        self._repeats = 0
        self._sweeps_left_at_best = settings.sweeps
        self._steps = self._search()
        self._step = next(self._steps)

    @property
    def orders(self) -> CommitmentOrders:
        """How the next turns treat on/off decisions."""
        return self._step.orders

    @property
    def gap(self) -> float | None:
        """The most by which any schedule could be cheaper than the best, in money, if that is known."""
        best, tightest = self.best, self._ascent.tightest
        if best is None or tightest is None:
            return None
        regret = tightest.regret(ScoredPlans(best.state.plans, best.scores), best.state.marginals, best.state.demand)
        return max(regret, 0) * self._settings.slot_hours

    @property
    def states(self) -> list[AdmmState]:
        """The states that the search may go on from, or that its cuts refer to."""
        kept = [self.best, self._base, *self._pool.cuts]
        return [self._runner.relaxed, self._step.state, *(each.state for each in kept if each)]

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
        self.sweeps_left -= self.orders.mode not in ("bound", "relax")
        try:
            self._step = self._steps.send(answered)
        except StopIteration:
            return True
        return False

    def _search(self) -> Steps[None]:
        runner, held = self._runner, self._settings.held
        if runner.search and not self._is_masked and not runner.relaxed.layout.has_reserve:
            runner.search = replace(runner.search, margins=(yield from self._pool.margins(runner.relaxed)))
        yield from runner.relax()
        if held:
            yield from self._try(Trial(runner.relaxed, held), may_move=False)
            yield from self._descend()
        if runner.search and self._wants_a_start:
            yield from self._try((yield from runner.round()), may_move=False)
        if self._wants_a_start:
            yield from self._try((yield from self._fresh_dive(is_first=True)), may_move=False)
        yield from self._descend()
        while self._may_go_on and not self._is_proven and (self._repeats < _MAX_REPEATS or not self.best):
            yield from self._perturb()
        if self.best and not self._is_proven:
            spent = self._settings.sweeps - self.sweeps_left
            yield from self._bound(self.best.state.price, min(_BOUND_ROUNDS, 2 + spent // 20))

    @property
    def _wants_a_start(self) -> bool:
        return self.best is None or (self._may_go_on and not self._is_proven)

    @property
    def _may_go_on(self) -> bool:
        """Whether the budget allows another trial. It counts twice while there is no schedule.

        Once there is one, the search goes on without improving it only for a time that grows with the gap.
        """
        budget, spent = self._settings.sweeps, self._settings.sweeps - self.sweeps_left
        if (
            self._settings.is_persistent
            and spent < _PERSISTENT_SWEEPS
            and (not self.best or self.sheds_more_than_relaxed)
        ):
            return True
        if not self.best:
            return spent < 2 * budget
        relative_gap = (self.gap or 0.0) / self._settings.slot_hours / self._turnover
        patience = _MIN_PATIENCE + _PATIENCE_PER_GAP * relative_gap * self._committable_count * budget
        return spent < budget and self._sweeps_left_at_best - self.sweeps_left < patience * (
            3 if self._is_masked else 1
        )

    @property
    def _is_proven(self) -> bool:
        if self.best is None or (gap := self.gap) is None:
            return False
        costs = [cost or 0.0 for cost, is_lost in zip(self.best.costs, self._lost, strict=True) if not is_lost]
        net_cost = None if None in self.best.costs else sum(costs) + self.best.scores[-1] * self._settings.slot_hours
        return proves_optimal(gap, net_cost)

    @property
    def _imbalance_price(self) -> float:
        lost_load_price = self._runner.relaxed.lost_load_price
        return self._runner.highest_price if lost_load_price is None else float(np.max(lost_load_price))

    @property
    def _saving(self) -> float:
        """The least saving that counts."""
        return (_SAVING_TO_CHANGE if self._settings.held else _START_PENALTY / 2) * self._turnover

    @property
    def _acceptable(self) -> float:
        """The value below which a nudged schedule may be the start of the next trials."""
        return self._best_value + _ACCEPTANCE_SHARE * self._turnover / (1 + self._committable_count)

    def _fresh_dive(self, *, is_first: bool) -> Steps[Trial]:
        """Dive from the relaxed dispatch. After the first time, ρ and the price are drawn at random."""
        state = copied(self._runner.relaxed)
        state.rho, growth = rho.for_fresh_dive(state.natural_rho, None if is_first else self._random.random())
        if not is_first:
            state.set_price(state.price * [self._random.gauss(1, 0.1) for _ in state.price])
        return (yield from self._runner.dive(Trial(state, [b""] * state.count), None, growth, _LONGEST_DIVE))

    def _descend(self) -> Steps[None]:
        """Try the LCs' best moves from the base, until the cuts show that none can improve on it."""
        while self._base and self._runner.search and self._may_go_on:
            base = self._base
            if not (yield from self._try(Trial(base.state, base.choices), to_keep=base.value - self._saving)):
                break

    def _perturb(self) -> Steps[None]:
        """Leave a local optimum by a dive with some LCs nudged, and descend from there if that is good enough."""
        base, draw, runner = self._base, self._random.random, self._runner
        assert base is not None
        state, nudges = copied(base.state), [0] * len(base.choices)
        if not self.best and draw() < 0.5:
            # Otherwise the extreme prices of a commitment that cannot balance stay, and force a change.
            state.set_price(runner.relaxed.price)
        state.rho = rho.for_nudged_dive(runner.relaxed.natural_rho, draw(), self._committable_count)
        # Where trials keep coming to nothing, they must go further.
        for _ in range(1 + (draw() < _SECOND_NUDGE_CHANCE) + int(min(self._repeats, 30) / 5 * draw())):
            nudges[self._random.choice(self._committable)] = self._random.randrange(1, 2**31)
        length = 1 + int(_LONGEST_NUDGED_DIVE * draw() ** 2)
        trial = yield from runner.dive(Trial(state, base.choices), nudges, 1.0, length)
        is_new = hash(tuple(trial.choices)) not in self._dispatched
        if is_new and (yield from self._try(trial, to_keep=self._acceptable, nudges=nudges)):
            self._repeats = 0
            if self._base is not base:
                yield from self._descend()
            return
        self._repeats += 1
        if not self.best and self._repeats % _REPEATS_BEFORE_RETRY == 0:
            runner.price_multiple = min(5 * runner.price_multiple, 1e4)
            self._dispatched.clear()
            yield from self._try((yield from self._fresh_dive(is_first=False)), may_move=False)

    def _try(
        self, trial: Trial, *, to_keep: float | None = None, may_move: bool = True, nudges: list[int] | None = None
    ) -> Steps[bool]:
        """Screen a commitment, and dispatch it if it is new and may have a value below `to_keep`. Return whether so."""
        to_beat = self._best_value - self._saving
        to_keep = to_beat if to_keep is None or not self.best else to_keep
        screened = None
        if self._runner.search:
            screened = yield from self._screen(trial, to_keep, may_move, nudges)
            trial = screened.trial
            if self.best and may_move and screened.excess >= 0:
                return False
        if hash(tuple(trial.choices)) in self._dispatched:
            return False
        self._dispatched.add(hash(tuple(trial.choices)))
        yield from self._dispatch(trial, screened, to_beat, to_keep)
        return True

    def _screen(self, trial: Trial, to_keep: float, may_move: bool, nudges: list[int] | None) -> Steps[Screened]:
        """Screen a commitment, and let the LCs move from it until it may have a value below `to_keep`.

        With no schedule yet, they move as long as the bound falls. LCs that were nudged move last, since they would
        only undo that. In a masked run the LCs draw lots for the right to move, so a round may fail by chance.
        """
        search = self._runner.search
        assert search is not None
        gap = self.gap
        lower_bound = min((cut.value for cut in self._pool.cuts), default=0.0) - 1e3 * self._turnover
        if self.best and gap is not None:
            lower_bound = self.best.value - (0.0 if self._is_proven else gap / self._settings.slot_hours)
        goal = to_keep if self.best else lower_bound
        screened = yield from self._pool.screen(trial, search, goal, lower_bound)
        is_lottery = self._is_masked and self._committable_count > 1
        failures_left = 2 * self._committable_count if is_lottery else 1
        for _ in range(_MAX_MOVE_ROUNDS if may_move else 0):
            if screened.excess < 0 or not failures_left:
                break
            movers = [self._random.randrange(1, 2**31)] * len(trial.choices)
            is_first_after_nudge = nudges and not all(nudges[index] for index in self._committable)
            if nudges and is_first_after_nudge:
                movers = [0 if nudge else mover for nudge, mover in zip(nudges, movers, strict=True)]
            nudges = None
            moved = yield from self._pool.screen(screened.trial, search, goal, lower_bound, screened, movers)
            if moved.excess < screened.excess and moved.trial.choices != screened.trial.choices:
                screened = moved
            elif not is_first_after_nudge:
                failures_left -= 1
        return screened

    def _dispatch(self, trial: Trial, screened: Screened | None, to_beat: float, to_keep: float) -> Steps[None]:
        """Dispatch a commitment, and make it a cut. If it is good enough, also make it the base, or the best."""
        runner = self._runner
        penalties = screened.start_penalties(self._pool.screening) if screened else 0.0
        price = (self._base.state if self.best and self._base else runner.relaxed).price
        found = yield from runner.dispatch(trial, price, to_beat - penalties, to_keep - penalties)
        cut = self._add_cut(found, penalties, to_keep)
        if found.is_exact and cut.value < to_beat and runner.search:
            found = yield from runner.fix_directions(found, to_beat - penalties)
            if not found.is_exact or found.value + penalties >= to_beat:
                # This cut holds only for these directions, so it must rule out no more than it has to.
                highest = max(to_keep, to_beat) if self.best else cut.value + self._turnover
                cut = self._add_cut(found._replace(value=min(found.value, highest)), penalties, to_keep)
        value = found.value + penalties
        if not self.best or (found.is_exact and value < max(to_keep, to_beat)):
            self._base = cut._replace(value=value)
        if found.is_exact and value < to_beat:
            is_first = self.best is None
            self.best, self._best_value, self._best_choices = found, value, cut.choices
            self._sweeps_left_at_best = self.sweeps_left
            if screened:
                self._pool.allow_shortfall_of(screened)
            if is_first:
                yield from self._bound(runner.relaxed.price, _FIRST_BOUND_ROUNDS)

    def _add_cut(self, found: Candidate, penalties: float, to_keep: float) -> Cut:
        """Make a dispatch a cut. One that was given up counts as too dear, so that it is not proposed again."""
        value = found.value + penalties
        if self.best and not found.is_exact:
            value = max(value, to_keep)
        cut = Cut(value, found.state, found.choices)
        self._pool.add(cut, self._best_choices)
        return cut

    def _bound(self, price: Array, rounds: int) -> Steps[None]:
        """Look for a tight Lagrangian bound, first at this price and then at that of the best schedule."""
        best, runner = self.best, self._runner
        assert best is not None
        schedule = ScoredPlans(best.state.plans, best.scores)
        for number in range(rounds):
            turns = BestResponseRound(best.state, price)
            yield Step(runner.orders("bound", best.choices), lambda _, turns=turns: turns, best.state)
            responses = BestResponses(turns.price, ScoredPlans(turns.plans, runner.scores(best.state, turns.plans)))
            is_at_best_price = price is best.state.price
            price = self._ascent.next_price(responses, schedule, best.state.marginals, best.state.demand)
            if self._is_proven:
                break
            if number == 0 and not is_at_best_price:
                price = best.state.price
