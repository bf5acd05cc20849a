"""The search over on/off decisions (unit commitment), with which ADMM alone finds only a fair schedule.

The search is a heuristic made of trials. A trial *dives*: the LCs choose, until their choices stand still. They then
hold those choices, and the convex method *prices* them, by solving their dispatch. Most trials start from a good
schedule, with one LC forced (*nudged*) to change a few slots. The search ends when its budget of sweeps is spent, or
when the Lagrangian bound proves the best schedule optimal.
"""

import copy
import random
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...protocol.messages import CommitmentMode
from . import rho
from .lagrangian_bound import BestResponseRound, BestResponses, DualAscent, ScoredPlans
from .method import MethodFactory, Turns
from .state import AdmmState, BoolArray

SWEEPS_AT_FULL_EFFORT = 2000
# A dive ends after so many sweeps, or once the choices have stood still for some.
_LONGEST_DIVE, _LONGEST_NUDGED_DIVE, _STILL = 120, 10, 3
_FRESH_CHANCE, _SECOND_NUDGE_CHANCE = 0.01, 0.25
# The next trial may start from a schedule that is dearer than the best by this share of one LC's trade.
_ACCEPTANCE_SHARE = 0.04
# In tolerances: near enough to compare with another.
_ROUGH = 300
# In tolerances: an imbalance that is never taken to be stuck.
_SMALL_IMBALANCE = 100
_LONGEST_PRICING, _LONGEST_POLISH, _STALL = 40, 400, 8
_LONGEST_SHORTAGE_PRICING = 1000
_FIRST_BOUND_ROUNDS, _BOUND_ROUNDS = 20, 60
_MAX_REPEATS = 100
# A persistent search makes at least so many sweeps and trials before it leaves load unserved.
_PERSISTENT_SWEEPS, _PERSISTENT_TRIALS = 200, 4
# Shedding this share of the power scale beyond what the relaxed dispatch sheds is no rounding.
_AVOIDABLE_SHARE = 2e-3
# A share of the turnover.
_REPAIR_SAVING_SHARE = 0.5
_GAP_SHARE, _NEGLIGIBLE_MONEY = 1e-4, 1e-7


class CommitmentAnswers:
    """The choices, scores and costs that came with the latest plans.

    A score is a cost less a constant that only its LC knows. The last score is that of the coordinator's own block.
    """

    def __init__(self, count: int) -> None:
        self.choices = [b""] * count
        self.committable_count = 0
        """How many LCs have choices."""
        self.scores = np.zeros(count + 1)
        self.costs: list[float | None] = [None] * count


class CommitmentOrders(NamedTuple):
    """How a turn treats on/off decisions, with each LC's choices to start from and its nudge."""

    mode: CommitmentMode
    choices: list[bytes]
    nudges: list[int]


class Candidate(NamedTuple):
    """A commitment with its dispatch. `value` is its cost, less a constant, in money an hour."""

    state: AdmmState
    choices: list[bytes]
    scores: Array
    value: float
    costs: list[float | None]


class _SearchStep(Enum):
    DIVING = auto()
    PRICING = auto()
    BOUNDING = auto()


def proves_optimal(gap: float, net_cost: float | None) -> bool:
    """Return whether a duality gap is negligible. An unknown cost counts as zero, which it may nearly be."""
    return gap <= _GAP_SHARE * abs(net_cost or 0.0) + _NEGLIGIBLE_MONEY


def _copied(state: AdmmState) -> AdmmState:
    duplicate = copy.copy(state)
    duplicate.plans, duplicate.marginals = state.plans.copy(), state.marginals.copy()
    return duplicate


class CommitmentSearch:
    """The subproblem that searches for the cheapest commitment, starting from the relaxed dispatch."""

    name = "search"

    def __init__(
        self,
        relaxed: AdmmState,
        answers: CommitmentAnswers,
        lost: BoolArray,
        sweeps: int,
        seed: int,
        slot_hours: float,
        held: list[bytes] | None,
        make_method: MethodFactory,
        *,
        is_persistent: bool = False,
    ) -> None:
        """Begin the first trial, which prices the `held` choices if there are any.

        A persistent search may overrun a small budget, until it has a schedule that serves the load.
        """
        self._is_persistent, self._trials = is_persistent, 0
        self._relaxed, self._answers, self._lost, self._slot_hours = _copied(relaxed), answers, lost, slot_hours
        self.sweeps_left, self._all_sweeps = sweeps, sweeps
        self._make_method = make_method
        self._random = random.Random(seed)
        self._committable_count = [
            index for index, choices in enumerate(answers.choices) if choices and not lost[index]
        ]
        answers.committable_count = max(answers.committable_count, len(self._committable_count))
        self._turnover = relaxed.turnover
        self.best: Candidate | None = None
        self._base: Candidate | None = None
        self._seen: set[int] = set()
        self._repeats = self._repairs = 0
        self._excesses = np.zeros_like(relaxed.price)
        """How much more often held choices have left each slot with too much than with too little."""
        self._unforced_price: Array | None = None
        self._ascent, self._rounds_left = DualAscent(None), 0
        if held:
            self._state = _copied(relaxed)
            self._price(held)
        else:
            self._dive()

    @property
    def gap(self) -> float | None:
        """The most by which any schedule could be cheaper than the best, in money, if that is known."""
        best, tightest = self.best, self._ascent.tightest
        if best is None or tightest is None:
            return None
        regret = tightest.regret(ScoredPlans(best.state.plans, best.scores), best.state.marginals, best.state.demand)
        return max(regret, 0) * self._slot_hours

    @property
    def states(self) -> list[AdmmState]:
        """The states that the search may go on from: the relaxed one, the trial's, the best and the next start."""
        return [self._relaxed, self._state, *(candidate.state for candidate in (self.best, self._base) if candidate)]

    def imbalance(self) -> Array:
        """Return the imbalance of the present trial."""
        return self._state.imbalance

    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration, and return its turns."""
        return self._bound_round if self._step is _SearchStep.BOUNDING else self._method.begin(present)

    def end(self, answered: BoolArray) -> bool:
        """End an iteration, and return whether the search is over, as each `_end_…` method does."""
        self.sweeps_left -= self._step is not _SearchStep.BOUNDING
        self._sweeps += 1
        if self._step is _SearchStep.BOUNDING:
            return self._end_bounding()
        self._method.end(answered)
        return self._end_dive(answered) if self._step is _SearchStep.DIVING else self._end_pricing(answered)

    def _enter(
        self, step: _SearchStep, mode: CommitmentMode, choices: list[bytes], nudges: list[int] | None = None
    ) -> None:
        self._step, self._sweeps = step, 0
        self.orders = CommitmentOrders(mode, choices, nudges or [0] * len(choices))

    def _dive(self) -> None:
        """Begin a trial, either from the relaxed dispatch or from a good schedule with some LCs nudged."""
        base, draw, count = self._base, self._random.random, len(self._answers.choices)
        nudges, natural = [0] * count, self._relaxed.natural_rho
        if base is None or draw() < _FRESH_CHANCE * (1 + self._repeats / 2):
            self._state, choices = _copied(self._relaxed), [b""] * count
            self._state.rho, self._rho_growth = rho.for_fresh_dive(natural, draw() if self._seen else None)
            self._dive_length, self._must_balance = _LONGEST_DIVE, True
            if self._seen:
                self._state.set_price(self._state.price * [self._random.gauss(1, 0.1) for _ in self._state.price])
        else:
            self._state, choices = _copied(base.state), base.choices
            self._state.rho, self._rho_growth = rho.for_nudged_dive(natural, draw(), self._answers.committable_count)
            self._dive_length, self._must_balance = 1 + int(_LONGEST_NUDGED_DIVE * draw() ** 2), False
            # Where trials keep coming to what has been seen, they must go further.
            for _ in range(1 + (draw() < _SECOND_NUDGE_CHANCE) + int(self._repeats / 5 * draw())):
                nudges[self._random.choice(self._committable_count)] = self._random.randrange(1, 2**31)
        self._start_dive(choices, nudges)

    def _start_dive(self, choices: list[bytes], nudges: list[int]) -> None:
        self._method = self._make_method(self._state, tunes_rho=False, step=None)
        self._still, self._chosen, self._unforced_price = 0, choices, None
        self._enter(_SearchStep.DIVING, "choose", choices, nudges)

    def _end_dive(self, answered: BoolArray) -> bool:
        state, chosen = self._state, list(self._answers.choices)
        self._still, self._chosen = self._still + 1 if chosen == self._chosen else 0, chosen
        residuals = state.residuals(self._lost)
        is_settled = self._still >= _STILL and (residuals.primal <= _ROUGH or not self._must_balance)
        if is_settled or self._sweeps >= self._dive_length:
            if hash(tuple(chosen)) in self._seen:
                self._repeats += 1
                return self._next_trial()
            self._repeats = 0
            self._price(chosen)
        else:
            self._method.prepare(residuals, answered)
            # While the choices stand still, the price must be left to build up against them.
            state.rho *= 1.0 if self._still >= _STILL else self._rho_growth
        return False

    def _price(self, choices: list[bytes]) -> None:
        """Begin the dispatch of `choices`, which the LCs hold."""
        self._seen.add(hash(tuple(choices)))
        state = self._state
        state.rho = rho.for_pricing(self._relaxed.natural_rho)
        if self._unforced_price is not None:
            state.set_price(self._unforced_price)
        self._method = self._make_method(state, tunes_rho=True, step=None)
        self._method.warm_up.is_over = True
        self._imbalances: list[float] = []
        self._patient_until = 0
        self._enter(_SearchStep.PRICING, "hold", choices)

    def _scores(self, plans: Array) -> Array:
        """Return each block's score in money an hour. A lost LC's plan is fixed, so it scores 0."""
        scores, state = self._answers.scores / self._slot_hours, self._state
        scores[:-1][self._lost] = 0
        scores[-1] = state.own_cost(plans[-1])
        return scores

    def _candidate(self) -> Candidate:
        state, scores = self._state, self._scores(self._state.plans)
        # For an LC that gives no score, the mean of its marginal costs along the way stands in.
        slopes = (state.marginals + self._relaxed.marginals) / 2
        estimates = np.where(np.isnan(scores), (slopes * (state.plans - self._relaxed.plans)).sum(axis=1), scores)
        value = float(estimates.sum() - state.price @ state.imbalance)
        return Candidate(state, list(self._answers.choices), scores, value, list(self._answers.costs))

    def _end_pricing(self, answered: BoolArray) -> bool:
        state, best, base = self._state, self.best, self._base
        residuals, candidate = state.residuals(self._lost), self._candidate()
        self._imbalances.append(residuals.primal)
        if residuals.worst <= 1 and (best is None or candidate.value < best.value):
            self.best = self._base = candidate
            return self._next_trial()
        if (best is None and self._may_balance_by_shedding()) or (residuals.worst > 1 and self._may_yet_balance()):
            self._method.prepare(residuals, answered)
            return False
        may_repair = self._may_go_on and self._is_stuck(_STALL)
        if best and may_repair and self._is_far_cheaper_despite_surplus(candidate, best):
            self._repair()
            return False
        # What the LCs could still gain by moving to where their marginal costs agree.
        possible_gain = state.disagreement / 2
        if best and base and self._sweeps >= 2 and candidate.value - possible_gain > best.value - 1e-6 * self._turnover:
            threshold = best.value + _ACCEPTANCE_SHARE * self._turnover / (1 + self._answers.committable_count)
            if candidate.value - possible_gain > threshold:
                return self._next_trial()
            if residuals.worst <= _ROUGH:
                self._base = candidate if candidate.value < threshold else base
                return self._next_trial()
        is_promising = best is None or candidate.value < best.value
        is_stuck = self._is_stuck(2 * _STALL if best is None else _STALL * (1 + 3 * is_promising))
        if is_stuck and best is None and self._price_the_shortfall():
            self._imbalances.clear()
            return False
        if is_stuck and best is None and self._may_go_on:
            self._repair()
            return False
        if is_stuck or residuals.worst <= 1 or self._sweeps >= (_LONGEST_POLISH if is_promising else _LONGEST_PRICING):
            return self._next_trial()
        self._method.prepare(residuals, answered)
        return False

    def _may_balance_by_shedding(self) -> bool:
        """Return whether to go on pricing a commitment in a shortage, although its imbalance may stand still.

        Almost any commitment then balances, but the price has far to go between the LCs' costs and that of lost load.
        A price far beyond that range shows a surplus or a shortfall that shedding cannot remove.
        """
        state = self._state
        if not isinstance(state.lost_load_price, np.ndarray) or self._sweeps >= _LONGEST_SHORTAGE_PRICING:
            return False
        shares = state.price / state.lost_load_price[0]
        return bool(shares.min() > -0.5 and shares.max() < 2)

    def _may_yet_balance(self) -> bool:
        """Return whether a search that must persist goes on pricing a commitment, which it will not try again.

        It does while the imbalance is small, or a surplus is still driving the price down to where plants are
        curtailed, and for some sweeps after that, since acceleration makes both jump about.
        """
        if not self._must_persist or self._sweeps >= _LONGEST_SHORTAGE_PRICING:
            return False
        state = self._state
        slot = np.abs(state.imbalance).argmax()
        may_curtail = state.imbalance[slot] > 0 and state.price[slot] > -np.abs(self._relaxed.price).max()
        if may_curtail or self._imbalances[-1] <= _SMALL_IMBALANCE:
            self._patient_until = self._sweeps + 4 * _STALL
        return self._sweeps < self._patient_until

    def _is_stuck(self, sweeps: int) -> bool:
        """Return whether the imbalance is large and has fallen by less than a tenth in so many sweeps."""
        past = self._imbalances
        return len(past) > sweeps and past[-1] > max(_SMALL_IMBALANCE, 0.9 * past[-sweeps])

    def _is_far_cheaper_despite_surplus(self, candidate: Candidate, best: Candidate) -> bool:
        imbalance = self._state.imbalance
        saving = best.value - candidate.value - self._state.price @ imbalance
        return bool(imbalance.max() > -10 * imbalance.min() and saving > _REPAIR_SAVING_SHARE * self._turnover)

    def _price_the_shortfall(self) -> bool:
        """Lift the price to that of lost load where power is short, and return whether it was anywhere.

        A small shortfall would take long to lift the price so far.
        """
        state = self._state
        price, power = state.price.copy(), state.layout.power
        is_short = power(state.imbalance) < -0.1 * np.abs(state.imbalance).max()
        if state.lost_load_price is None or not (is_short & (power(price) < 0.9 * state.lost_load_price)).any():
            return False
        np.copyto(power(price), state.lost_load_price, where=is_short)
        state.set_price(price)
        return True

    def _repair(self) -> None:
        """Begin a dive from held choices that cannot balance.

        Under a rising ρ, only changes that lessen the imbalance are made. That is slow, and fails where every change
        first makes it worse. So most repairs force a change by extreme prices.
        """
        state, relaxed = self._state, self._relaxed
        excesses = np.sign(state.imbalance) * (np.abs(state.imbalance) > 0.1 * np.abs(state.imbalance).max())
        self._excesses = excesses if self.best else self._excesses + excesses
        self._repairs += 1
        self._trials += 1
        if self.best is None and self._repairs % 4 == 1:
            state.rho, self._rho_growth = rho.for_repair(relaxed.natural_rho, self._random.random())
            state.set_price(relaxed.price)
            self._dive_length, self._must_balance = _LONGEST_DIVE, True
        else:
            state.rho, self._dive_length = rho.for_forced_repair(relaxed.natural_rho), 1
            forcing = relaxed.price - state.rho * relaxed.power_scale * self._excesses
            state.set_price(np.where(self._excesses, forcing, state.price))
        self._start_dive(self.orders.choices, [0] * len(self.orders.choices))
        if self._dive_length == 1:
            self._unforced_price = np.where(self._excesses, relaxed.price, state.price)

    def _next_trial(self) -> bool:
        """Begin the next trial or a search for a bound, or return True if the search is over.

        Bounds are sought once there is a schedule, in case that settles the matter, and again at the end.
        """
        self._trials += 1
        is_spent = not self._may_go_on or (self._repeats >= _MAX_REPEATS and self.best is not None)
        if self.best and (is_spent or self._ascent.tightest is None):
            self._is_last = is_spent
            self._rounds_left = min(_BOUND_ROUNDS if is_spent else _FIRST_BOUND_ROUNDS, 2 + self._all_sweeps // 20)
            price = self._relaxed.price if self._ascent.tightest is None else self.best.state.price
            self._bound_round = BestResponseRound(self.best.state, price)
            self._enter(_SearchStep.BOUNDING, "bound", self.best.choices)
            return False
        if self._is_proven or (self.best is None and is_spent and self.sweeps_left <= -self._all_sweeps):
            return True
        self._dive()
        return False

    @property
    def _may_go_on(self) -> bool:
        """Whether there are sweeps left, or the search persists because a shortfall may be only its own failing."""
        if self.sweeps_left > 0:
            return True
        has_persisted = self._all_sweeps - self.sweeps_left >= _PERSISTENT_SWEEPS and self._trials >= _PERSISTENT_TRIALS
        return self._must_persist and not has_persisted

    @property
    def _must_persist(self) -> bool:
        """Whether a persistent search has no schedule, or only one that sheds more than the relaxed dispatch."""
        return self._is_persistent and (self.best is None or self.sheds_more_than_relaxed)

    @property
    def sheds_more_than_relaxed(self) -> bool:
        """Whether the best schedule sheds load that the relaxed dispatch serves, so that another schedule might."""
        if self.best is None:
            return False
        avoidable = self.best.state.unserved - self._relaxed.unserved
        return bool(avoidable.max() > _AVOIDABLE_SHARE * self._relaxed.power_scale)

    @property
    def _is_proven(self) -> bool:
        if self.best is None or (gap := self.gap) is None:
            return False
        costs = [cost or 0.0 for cost, is_lost in zip(self.best.costs, self._lost, strict=True) if not is_lost]
        net_cost = None if None in self.best.costs else sum(costs) + self.best.scores[-1] * self._slot_hours
        return proves_optimal(gap, net_cost)

    def _end_bounding(self) -> bool:
        best, bound_round = self.best, self._bound_round
        assert best is not None
        responses = BestResponses(bound_round.price, ScoredPlans(bound_round.plans, self._scores(bound_round.plans)))
        schedule = ScoredPlans(best.state.plans, best.scores)
        price = self._ascent.next_price(responses, schedule, best.state.marginals, best.state.demand)
        if self._is_proven or self._sweeps >= self._rounds_left:
            if self._is_last or self._is_proven:
                return True
            self._dive()
        else:
            self._bound_round = BestResponseRound(
                best.state, best.state.price if self._sweeps == 1 and not self._is_last else price
            )
        return False
