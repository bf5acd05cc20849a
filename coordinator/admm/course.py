"""The course of a dispatch: which method runs, and when to stop. It knows of no time and no messages."""

from enum import Enum, auto
from functools import partial
from math import inf

import numpy as np

from ...casefile.grid import Grid
from ...casefile.settings import Schedule
from ...casefile.source import Array
from ...protocol.messages import Ties
from .feasibility import FeasibilityCheck
from .gauss_seidel import GaussSeidel
from .method import Method, Turns
from .parallel import Parallel
from .state import Errors, Mask, State, norm, peak
from .tidying import Tidying, is_worth_tidying

PAPER_TOLERANCE = 0.01
# A feasibility check takes turns one by one, which costs the parallel schedule more.
_STILL_ITERATIONS: dict[Schedule, int] = {"gauss-seidel": 10, "parallel": 40}
_METHODS = {"gauss-seidel": GaussSeidel, "parallel": Parallel}
_STALL_ITERATIONS = 100
_DIVERGENCE = 1e8
_COST_SHARE, _MOST_POLISHING = 2e-5, 20
_MOST_ITERATIONS_AROUND_SILENCE = 30


class Verdict(Enum):
    GO_ON = auto()
    FELL_BACK = auto()
    WAIT = auto()
    """Nothing more can be done until a silent LC is back, or lost."""
    OPTIMAL = auto()
    BALANCED = auto()
    INFEASIBLE = auto()
    DIVERGED = auto()


class _Progress:
    """Whether the iterations are getting anywhere."""

    def __init__(self, state: State) -> None:
        self.best_error, self.best_price, self.best_rho = inf, state.price, state.rho
        self.since_halved = self.still_for = 0
        self._imbalance = np.zeros(state.width)

    def record(self, state: State, error: float) -> None:
        self.since_halved += 1
        if error < self.best_error / 2:
            self.best_error, self.best_price, self.best_rho, self.since_halved = error, state.price, state.rho, 0
        imbalance = state.imbalance
        still = norm(imbalance - self._imbalance) < 0.02 * norm(imbalance)
        self.still_for, self._imbalance = self.still_for + 1 if still else 0, imbalance


class Admm:
    def __init__(self, grid: Grid) -> None:
        self.settings = grid.admm
        self.state = State(grid)
        self.known = np.zeros(self.state.count, dtype=bool)
        """Whose marginal costs are at hand."""
        self.all_known = False
        self.lost = np.zeros(self.state.count, dtype=bool)
        self.schedule: Schedule = grid.admm.schedule
        self.errand: FeasibilityCheck | Tidying | None = None
        """Iterations on plans of their own, during which the dispatch stands still."""
        self.ties: Ties | None = None
        self.errors = Errors(inf, inf, inf)
        self._before_silence: tuple[Array, float] | None = None
        self._iterations_around_silence = 0
        self._slot_hours, self._polishing_left = grid.horizon.slot_hours, _MOST_POLISHING
        self.start_afresh()

    def start_afresh(self) -> None:
        """From the plans and the price as they stand, for when the problem itself has changed."""
        self.errand, self._feasibility_settled, self._tidied = None, False, False
        self._check: FeasibilityCheck | None = None
        self._check_in = 0
        self.state.measure_plans()
        self._start_method()
        self._progress = _Progress(self.state)

    def _start_method(self) -> None:
        # The fallback's proof needs ν = ρ.
        step = self.settings.step if self.schedule == self.settings.schedule else None
        self._method: Method = _METHODS[self.schedule](self.state, tunes_rho=self.settings.rho is None, step=step)

    def set_lost(self, places: list[int], lost: bool) -> None:
        self.lost[places] = lost
        if lost and self.settings.on_outage == "drop":
            self.state.plans[places] = 0
            self.known[places] = False
        self._undo_runaway_price()
        self.start_afresh()

    def _undo_runaway_price(self) -> bool:
        """If the others could not balance without a silent LC, the price has climbed for nothing."""
        before, self._before_silence, self._iterations_around_silence = self._before_silence, None, 0
        if before is None or self.errors.imbalance <= 1 or self._progress.still_for < 2:
            return False
        price, self.state.rho = before
        self.state.set_price(price)
        return True

    @property
    def method_name(self) -> str:
        return (self.errand or self._method).name

    @property
    def tie_break(self) -> float | None:
        return self.errand.tie_break if isinstance(self.errand, Tidying) else None

    def begin(self, present: Mask) -> Turns:
        if self._before_silence and (present | self.lost).all() and self._undo_runaway_price():
            self._start_method()
        self._before_iteration = self.state.price, self.state.rho
        return (self.errand or self._method).begin(present)

    def end(self, answered: Mask, net_cost: float | None) -> Verdict:
        everyone = bool((answered | self.lost).all())
        if self.errand and not everyone:
            return Verdict.WAIT
        if isinstance(self.errand, FeasibilityCheck):
            return self._end_check(self.errand, answered)
        if self.errand:
            return self._end_tidying(self.errand, answered)
        state = self.state
        self._method.end(answered)
        self.known |= answered
        self.errors = errors = state.errors(self.lost)
        self.all_known = everyone or bool((self.known | self.lost).all())
        if errors.worst <= 1 and self.all_known and not (everyone and self._worth_polishing(net_cost)):
            return self._accept_or_tidy()
        error = errors.worst
        if self.settings.stop == "paper":
            error = norm(state.imbalance) / PAPER_TOLERANCE
            if error <= 1 and everyone:
                return Verdict.BALANCED
        self._feasibility_settled |= errors.imbalance <= 1
        if everyone:
            self._progress.record(state, error)
            return self._steer(error, answered)
        return self._go_on_around_silence(answered)

    def _accept_or_tidy(self) -> Verdict:
        if self._tidied or not is_worth_tidying(self.state, self.ties):
            return Verdict.OPTIMAL
        self.errand = Tidying(self.state, partial(_METHODS[self.schedule], tunes_rho=True, step=None))
        return Verdict.GO_ON

    def _end_tidying(self, tidying: Tidying, answered: Mask) -> Verdict:
        if tidying.end(answered):
            self.errand, self._tidied, self._feasibility_settled = None, True, True
            self.state.plans[:], self.known[:] = tidying.plans, False
            self.state.measure_plans()
            self._start_method()
            self._progress = _Progress(self.state)
        return Verdict.GO_ON

    def _worth_polishing(self, net_cost: float | None) -> bool:
        """Where costs and utilities nearly cancel, even a tolerable imbalance is worth a large part of the net cost."""
        if net_cost is None or self.settings.stop == "paper" or self._polishing_left == 0:
            return False
        self._polishing_left -= 1
        return abs(float(self.state.price @ self.state.imbalance)) * self._slot_hours > _COST_SHARE * abs(net_cost)

    def _go_on_around_silence(self, answered: Mask) -> Verdict:
        self._before_silence = self._before_silence or self._before_iteration
        self._iterations_around_silence += 1
        self._progress.record(self.state, inf)
        self._progress.since_halved -= 1
        errors = self.state.errors(~answered)
        self._method.prepare(errors, answered)
        stuck = self._progress.still_for >= 3 or self._iterations_around_silence >= _MOST_ITERATIONS_AROUND_SILENCE
        return Verdict.WAIT if errors.worst <= 1 or stuck else Verdict.GO_ON

    def _steer(self, error: float, answered: Mask) -> Verdict:
        progress = self._progress
        stalled = progress.since_halved >= _STALL_ITERATIONS or error > _DIVERGENCE * progress.best_error
        checked = self._feasibility_settled or self._check is not None
        if stalled and checked and self.settings.fallback and self.schedule != "parallel":
            self.schedule = "parallel"
            self.state.set_price(progress.best_price)
            self.state.rho = progress.best_rho
            self._start_method()
            return Verdict.FELL_BACK
        if peak(self.state.price) > 1e60 * self.state.rho:
            return Verdict.DIVERGED
        self._method.prepare(self.errors, answered)
        self._check_in -= 1
        doubtful = stalled or progress.still_for >= _STILL_ITERATIONS[self.schedule]
        if doubtful and not self._feasibility_settled and self._check_in <= 0:
            self.errand = self._check = self._check or FeasibilityCheck(self.state)
        return Verdict.GO_ON

    def _end_check(self, check: FeasibilityCheck, answered: Mask) -> Verdict:
        finding = check.end(answered)
        if finding == "infeasible":
            return Verdict.INFEASIBLE
        if finding:
            self.errand, self._feasibility_settled, self._check_in = None, finding == "feasible", _STALL_ITERATIONS
        return Verdict.GO_ON
