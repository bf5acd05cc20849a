"""The course of a dispatch: which stage it is in, and when to stop."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from math import inf

import numpy as np

from ...casefile.arrays import Array
from ...casefile.defaults import Schedule
from ...casefile.grid import Grid
from ...protocol.messages import Ties
from . import rho
from .commitment_search import SWEEPS_AT_FULL_EFFORT, Answers, CommitmentSearch, Orders
from .feasibility import FeasibilityCheck, Finding
from .gauss_seidel import GaussSeidel
from .method import Method, MethodMaker, Turns
from .parallel import Parallel
from .stall_detection import STALL_ITERATIONS, StallDetector
from .state import AdmmState, DualSnapshot, Mask, Residuals, norm, peak
from .tie_breaking import TieBreaking, needs_tie_breaking
from .warm_start import WarmStart

PAPER_TOLERANCE = 0.01
# A feasibility check takes turns one by one, which costs the parallel schedule more.
_STILL_ITERATIONS: dict[Schedule, int] = {"gauss-seidel": 10, "parallel": 40}
_METHODS = {"gauss-seidel": GaussSeidel, "parallel": Parallel}
_COST_SHARE, _MOST_POLISHING = 2e-5, 20
_MOST_ITERATIONS_AROUND_SILENCE = 30
# The relaxed dispatch is only a start, so it need be no nearer than this many tolerances.
_ROUGH, LEAST_SEARCH = 100, 200


class Stage(Enum):
    """SEEKING ⇄ CHECKING, and SEEKING → TIDYING → CONFIRMING. A change of the problem leads back to SEEKING.

    Either-or decisions are first relaxed. SEEKING then leads to SEARCHING, and that back to SEEKING with them held.
    """

    SEEKING = auto()
    CHECKING = auto()
    """Whether the grid can balance at all. Like tidying it works on plans of its own, while the dispatch waits."""
    SEARCHING = auto()
    TIDYING = auto()
    CONFIRMING = auto()
    """The tidied plans must pass the stopping test at the true costs."""


class IterationStatus(Enum):
    GO_ON = auto()
    FELL_BACK = auto()
    WAIT = auto()
    """Nothing more can be done until a silent LC is back, or lost."""
    OPTIMAL = auto()
    BALANCED = auto()
    INFEASIBLE = auto()
    DIVERGED = auto()
    TOO_FEW = auto()
    """Too few LCs are left for a masked sum to hide any."""
    UNMATCHED = auto()
    """The masks have not cancelled."""
    OUT_OF_RANGE = auto()
    """A number was too large for a masked sum."""
    NONE_FOUND = auto()
    """The search has found no choices that balance, though there may be some."""


@dataclass
class _Silence:
    """The others are going on around an LC that does not answer."""

    before: DualSnapshot
    iterations: int = 0


class AdmmDriver:
    def __init__(self, grid: Grid, masked: MethodMaker | None = None) -> None:
        """A `masked` method takes the place of both schedules. The grid then has one LC, which is the sum of all."""
        self._masked = masked
        self.settings = grid.admm
        self.state = AdmmState(grid)
        self.known = np.zeros(self.state.count, dtype=bool)
        """Whose marginal costs are at hand."""
        self.lost = np.zeros(self.state.count, dtype=bool)
        self.schedule: Schedule = "parallel" if masked else grid.admm.schedule
        self.ties: Ties | None = None
        self.errors = Residuals(inf, inf, inf)
        self._silence: _Silence | None = None
        self._last_plans: Array | None = None
        self._is_warm = self._is_restarted = False
        self.answers = Answers(self.state.count)
        self.search: CommitmentSearch | None = None
        self.held: list[bytes] | None = None
        """The best choices so far, to be tried first if the search must start again."""
        self.search_sweeps = round(grid.admm.effort * SWEEPS_AT_FULL_EFFORT)
        self._orders: Orders | None = None
        self._slot_hours, self._polishing_left = grid.horizon.slot_hours, _MOST_POLISHING
        self.start_afresh()

    def start_afresh(self) -> None:
        """From the plans and the price as they stand, for when the problem itself has changed."""
        self._finding, self._check_in = Finding.UNASKED, 0
        if self.search:
            self.held, self.search_sweeps = self.best_choices, max(self.search.sweeps_left, LEAST_SEARCH)
        self.search, nothing = None, [b""] * self.state.count
        self._orders = Orders("relax", nothing, [0] * len(nothing)) if any(self.answers.choices) else None
        self._start_dispatch(Stage.SEEKING)

    def start_from(self, seed: WarmStart, lost: Mask, *, warm: bool) -> None:
        """For a window of rolling dispatch. An LC that is lost goes by its last plan, even if the rest start cold."""
        state = self.state
        self.lost[:], self._last_plans = lost, seed.plans * seed.planned if self.settings.on_outage == "hold" else None
        state.earlier_price_scale = seed.price_scale
        if warm:
            state.plans[:] = seed.plans
            state.measure_plans()
            state.set_price(seed.price)
            state.rho = self.settings.rho or rho.for_warm_start(seed.price_scale, state.power_scale)
        self._hold(np.flatnonzero(lost).tolist())
        self._is_warm = warm
        self.start_afresh()

    def _start_dispatch(self, stage: Stage) -> None:
        self.stage = stage
        self.state.measure_plans()
        self._start_method()
        self._progress = StallDetector(self.state)

    @property
    def _make_method(self) -> MethodMaker:
        return self._masked or _METHODS[self.schedule]

    def _start_method(self) -> None:
        # The fallback's proof needs ν = ρ.
        step = self.settings.step if self.schedule == self.settings.schedule else None
        self._method: Method = self._make_method(self.state, tunes_rho=self.settings.rho is None, step=step)
        self._method.warm_up.is_over = self._is_warm

    def set_lost(self, places: list[int], lost: bool) -> None:
        self.lost[places] = lost
        if lost:
            self._hold(places)
        self._end_silence()
        self.start_afresh()

    def _hold(self, places: list[int]) -> None:
        if self.settings.on_outage == "drop" or self._last_plans is not None:
            self.state.plans[places] = 0 if self._last_plans is None else self._last_plans[places]
            self.known[places] = False

    def _end_silence(self) -> None:
        """If the others could not balance without the silent LC, the price has climbed for nothing."""
        silence, self._silence = self._silence, None
        if silence and self.errors.imbalance > 1 and self._progress.still_for >= 2:
            self.state.return_to(silence.before)
            self._start_method()

    @property
    def subproblem(self) -> FeasibilityCheck | TieBreaking | CommitmentSearch | None:
        """What runs in place of the dispatch, in the stages in which that waits."""
        match self.stage:
            case Stage.SEEKING | Stage.CONFIRMING:
                return None
            case Stage.CHECKING:
                return self._check
            case Stage.TIDYING:
                return self._tidying
            case Stage.SEARCHING:
                return self.search

    @property
    def orders(self) -> Orders | None:
        """How turns treat either-or decisions, once an LC has shown that it has some."""
        return self.search.orders if self.search and self.stage is Stage.SEARCHING else self._orders

    @property
    def best_choices(self) -> list[bytes] | None:
        return self.search.best.choices if self.search and self.search.best else self.held

    def note_restart(self, places: list[int]) -> None:
        """A new process may have been given other files."""
        self.known[places] = False
        self._is_restarted = self.search is not None

    def fall_back_on_best(self) -> bool:
        """At a limit. Whether there is a schedule that has passed the stopping test."""
        if self.search is None or self.search.best is None:
            return self.stage is Stage.TIDYING
        vars(self.state).update(vars(self.search.best.state))
        return True

    @property
    def method_name(self) -> str:
        return (self.subproblem or self._method).name

    @property
    def tie_break(self) -> float | None:
        return self._tidying.tie_break if self.stage is Stage.TIDYING else None

    @property
    def all_known(self) -> bool:
        return bool((self.known | self.lost).all())

    def begin(self, present: Mask) -> Turns:
        if self._is_restarted or (self._orders is None and any(self.answers.choices)):
            self._is_restarted = False
            self.start_afresh()
        if self._silence and (present | self.lost).all():
            self._end_silence()
        self._before_iteration = self.state.mark
        return (self.subproblem or self._method).begin(present)

    def end(self, answered: Mask, net_cost: float | None) -> IterationStatus:
        everyone = bool((answered | self.lost).all())
        match self.stage:
            case Stage.SEEKING | Stage.CONFIRMING:
                return self._end_dispatch(answered, everyone, net_cost)
            case Stage.CHECKING:
                return self._end_check(answered) if everyone else IterationStatus.WAIT
            case Stage.SEARCHING:
                return self._end_search(answered) if everyone else IterationStatus.WAIT
            case Stage.TIDYING:
                return self._end_tidying(answered) if everyone else IterationStatus.WAIT

    def _end_dispatch(self, answered: Mask, everyone: bool, net_cost: float | None) -> IterationStatus:
        state = self.state
        self._method.end(answered)
        self.known |= answered
        self.errors = errors = state.errors(self.lost)
        if self._orders and self.search is None and errors.worst <= _ROUGH and everyone:
            return self._start_search()
        if (
            errors.worst <= 1
            and self.all_known
            and self._is_convex
            and not (everyone and self._worth_polishing(net_cost))
        ):
            return self._accept_or_tidy()
        error = errors.worst
        if self.settings.stop == "paper" and not any(self.answers.choices):
            error = norm(state.imbalance) / PAPER_TOLERANCE
            if error <= 1 and everyone:
                return IterationStatus.BALANCED
        if errors.imbalance <= 1:
            self._finding = Finding.FEASIBLE
        return self._steer(error, answered) if everyone else self._go_on_around_silence(answered)

    @property
    def _is_convex(self) -> bool:
        """It has no choices, or they are held."""
        return self.search is not None or not any(self.answers.choices)

    def _start_search(self) -> IterationStatus:
        self.stage, hours = Stage.SEARCHING, self._slot_hours
        self.search = CommitmentSearch(
            self.state,
            self.answers,
            self.lost,
            self.search_sweeps,
            self.settings.seed,
            hours,
            self.held,
            self._masked or GaussSeidel,
        )
        return IterationStatus.GO_ON

    def _end_search(self, answered: Mask) -> IterationStatus:
        search = self.search
        assert search is not None
        if not search.end(answered):
            return IterationStatus.GO_ON
        if not (search.best and self.fall_back_on_best()):
            return IterationStatus.NONE_FOUND
        self.state.plans, self.state.marginals = self.state.plans.copy(), self.state.marginals.copy()
        self._orders, self._finding = Orders("hold", search.best.choices, [0] * self.state.count), Finding.FEASIBLE
        self._is_warm = True
        self._start_dispatch(Stage.SEEKING)
        return IterationStatus.GO_ON

    def _worth_polishing(self, net_cost: float | None) -> bool:
        """Where costs and utilities nearly cancel, even a tolerable imbalance is worth a large part of the net cost."""
        if net_cost is None or self.settings.stop == "paper" or self._polishing_left == 0:
            return False
        self._polishing_left -= 1
        return abs(float(self.state.price @ self.state.imbalance)) * self._slot_hours > _COST_SHARE * abs(net_cost)

    def _accept_or_tidy(self) -> IterationStatus:
        if self.stage is Stage.CONFIRMING or not needs_tie_breaking(self.state, self.ties):
            return IterationStatus.OPTIMAL
        self.stage = Stage.TIDYING
        self._tidying = TieBreaking(self.state, partial(self._make_method, tunes_rho=True, step=None))
        return IterationStatus.GO_ON

    def _end_tidying(self, answered: Mask) -> IterationStatus:
        if self._tidying.end(answered):
            self.state.plans[:], self.known[:], self._finding = self._tidying.plans, False, Finding.FEASIBLE
            self.state.hidden = self._tidying.hidden
            self._start_dispatch(Stage.CONFIRMING)
        return IterationStatus.GO_ON

    def _go_on_around_silence(self, answered: Mask) -> IterationStatus:
        self._silence = silence = self._silence or _Silence(self._before_iteration)
        silence.iterations += 1
        self._progress.record_imbalance(self.state)
        errors = self.state.errors(~answered)
        self._method.prepare(errors, answered)
        stuck = self._progress.still_for >= 3 or silence.iterations >= _MOST_ITERATIONS_AROUND_SILENCE
        return IterationStatus.WAIT if errors.worst <= 1 or stuck else IterationStatus.GO_ON

    def _steer(self, error: float, answered: Mask) -> IterationStatus:
        progress = self._progress
        progress.record(self.state, error)
        stalled = progress.has_stalled(error)
        if stalled and self._finding is not Finding.UNASKED and self.settings.fallback and self.schedule != "parallel":
            self.schedule = "parallel"
            self.state.return_to(progress.best)
            self._start_method()
            return IterationStatus.FELL_BACK
        if peak(self.state.price) > 1e60 * self.state.rho:
            return IterationStatus.DIVERGED
        self._method.prepare(self.errors, answered)
        self._check_in -= 1
        doubtful = stalled or progress.still_for >= _STILL_ITERATIONS[self.schedule]
        if doubtful and self._finding is not Finding.FEASIBLE and self._check_in <= 0:
            self.stage = Stage.CHECKING
            if self._finding is Finding.UNASKED:
                self._check = FeasibilityCheck(self.state, self._masked or GaussSeidel)
        return IterationStatus.GO_ON

    def _end_check(self, answered: Mask) -> IterationStatus:
        finding = self._check.end(answered)
        if finding is Finding.INFEASIBLE:
            return IterationStatus.INFEASIBLE
        if finding:
            self.stage, self._finding, self._check_in = Stage.SEEKING, finding, STALL_ITERATIONS
        return IterationStatus.GO_ON
