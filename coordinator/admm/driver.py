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
from .commitment_search import SWEEPS_AT_FULL_EFFORT, CommitmentAnswers, CommitmentOrders, CommitmentSearch
from .feasibility import Feasibility, FeasibilityCheck
from .gauss_seidel import GaussSeidel
from .method import AdmmMethod, MethodFactory, Turns
from .parallel import Parallel
from .stall_detection import STALL_ITERATIONS, StallDetector
from .state import AdmmState, BoolArray, DualSnapshot, Residuals, max_norm, norm
from .tie_breaking import TieBreaking, needs_tie_breaking
from .warm_start import WarmStart

PAPER_TOLERANCE = 0.01
# A feasibility check takes turns one by one, which costs the parallel schedule more.
_STILL_ITERATIONS: dict[Schedule, int] = {"gauss-seidel": 10, "parallel": 40}
_METHODS = {"gauss-seidel": GaussSeidel, "parallel": Parallel}
_COST_SHARE, _MAX_POLISHING = 2e-5, 20
_MAX_ITERATIONS_AROUND_SILENCE = 30
# The relaxed dispatch is only a start, so it need be no nearer than this many tolerances.
_ROUGH, MIN_SEARCH_SWEEPS = 100, 200


class Stage(Enum):
    """SEEKING ⇄ CHECKING, and SEEKING → TIDYING → CONFIRMING. A change of the problem leads back to SEEKING.

    Either-or decisions are first relaxed. SEEKING then leads to SEARCHING, and that back to SEEKING with them held.
    """

    DISPATCH = auto()
    FEASIBILITY_CHECK = auto()
    """Whether the grid can balance at all. Like tidying it works on plans of its own, while the dispatch waits."""
    COMMITMENT_SEARCH = auto()
    TIE_BREAKING = auto()
    CONFIRMATION = auto()
    """The tidied plans must pass the stopping test at the true costs."""


class IterationStatus(Enum):
    CONTINUE = auto()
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
    def __init__(self, grid: Grid, masked: MethodFactory | None = None) -> None:
        """A `masked` method takes the place of both schedules. The grid then has one LC, which is the sum of all."""
        self._masked = masked
        self.settings = grid.admm
        self.state = AdmmState(grid)
        self.known = np.zeros(self.state.count, dtype=bool)
        """Whose marginal costs are at hand."""
        self.lost = np.zeros(self.state.count, dtype=bool)
        self.schedule: Schedule = "parallel" if masked else grid.admm.schedule
        self.ties: Ties | None = None
        self.residuals = Residuals(inf, inf, inf)
        self._silence: _Silence | None = None
        self._last_plans: Array | None = None
        self._is_warm = self._is_restarted = False
        self.answers = CommitmentAnswers(self.state.count)
        self.search: CommitmentSearch | None = None
        self.held: list[bytes] | None = None
        """The best choices so far, to be tried first if the search must start again."""
        self.search_sweeps = round(grid.admm.effort * SWEEPS_AT_FULL_EFFORT)
        self._orders: CommitmentOrders | None = None
        self._slot_hours, self._polishing_left = grid.horizon.slot_hours, _MAX_POLISHING
        self.restart()

    def restart(self) -> None:
        """From the plans and the price as they stand, for when the problem itself has changed."""
        self._feasibility, self._check_in = Feasibility.UNCHECKED, 0
        if self.search:
            self.held, self.search_sweeps = self.best_choices, max(self.search.sweeps_left, MIN_SEARCH_SWEEPS)
        self.search, nothing = None, [b""] * self.state.count
        self._orders = CommitmentOrders("relax", nothing, [0] * len(nothing)) if any(self.answers.choices) else None
        self._start_dispatch(Stage.DISPATCH)

    def start_from(self, seed: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        """For a window of rolling dispatch. An LC that is lost goes by its last plan, even if the rest start cold."""
        state = self.state
        self.lost[:], self._last_plans = lost, seed.plans * seed.planned if self.settings.on_outage == "hold" else None
        state.earlier_price_scale = seed.price_scale
        if warm:
            state.plans[:] = seed.plans
            state.update_imbalance()
            state.set_price(seed.price)
            state.rho = self.settings.rho or rho.for_warm_start(seed.price_scale, state.power_scale)
        self._hold(np.flatnonzero(lost).tolist())
        self._is_warm = warm
        self.restart()

    def _start_dispatch(self, stage: Stage) -> None:
        self.stage = stage
        self.state.update_imbalance()
        self._start_method()
        self._stall_detector = StallDetector(self.state)

    @property
    def _make_method(self) -> MethodFactory:
        return self._masked or _METHODS[self.schedule]

    def _start_method(self) -> None:
        # The fallback's proof needs ν = ρ.
        step = self.settings.step if self.schedule == self.settings.schedule else None
        self._method: AdmmMethod = self._make_method(self.state, tunes_rho=self.settings.rho is None, step=step)
        self._method.warm_up.is_over = self._is_warm

    def set_lost(self, indices: list[int], lost: bool) -> None:
        self.lost[indices] = lost
        if lost:
            self._hold(indices)
        self._end_silence()
        self.restart()

    def _hold(self, indices: list[int]) -> None:
        if self.settings.on_outage == "drop" or self._last_plans is not None:
            self.state.plans[indices] = 0 if self._last_plans is None else self._last_plans[indices]
            self.known[indices] = False

    def _end_silence(self) -> None:
        """If the others could not balance without the silent LC, the price has climbed for nothing."""
        silence, self._silence = self._silence, None
        if silence and self.residuals.primal > 1 and self._stall_detector.unchanged_for >= 2:
            self.state.restore_dual(silence.before)
            self._start_method()

    @property
    def subproblem(self) -> FeasibilityCheck | TieBreaking | CommitmentSearch | None:
        """What runs in place of the dispatch, in the stages in which that waits."""
        match self.stage:
            case Stage.DISPATCH | Stage.CONFIRMATION:
                return None
            case Stage.FEASIBILITY_CHECK:
                return self._check
            case Stage.TIE_BREAKING:
                return self._tie_breaking
            case Stage.COMMITMENT_SEARCH:
                return self.search

    @property
    def orders(self) -> CommitmentOrders | None:
        """How turns treat either-or decisions, once an LC has shown that it has some."""
        return self.search.orders if self.search and self.stage is Stage.COMMITMENT_SEARCH else self._orders

    @property
    def best_choices(self) -> list[bytes] | None:
        return self.search.best.choices if self.search and self.search.best else self.held

    def note_restart(self, indices: list[int]) -> None:
        """A new process may have been given other files."""
        self.known[indices] = False
        self._is_restarted = self.search is not None

    def fall_back_on_best(self) -> bool:
        """At a limit. Whether there is a schedule that has passed the stopping test."""
        if self.search is None or self.search.best is None:
            return self.stage is Stage.TIE_BREAKING
        vars(self.state).update(vars(self.search.best.state))
        return True

    @property
    def method_name(self) -> str:
        return (self.subproblem or self._method).name

    @property
    def tie_break(self) -> float | None:
        return self._tie_breaking.tie_break if self.stage is Stage.TIE_BREAKING else None

    @property
    def all_known(self) -> bool:
        return bool((self.known | self.lost).all())

    def begin(self, present: BoolArray) -> Turns:
        if self._is_restarted or (self._orders is None and any(self.answers.choices)):
            self._is_restarted = False
            self.restart()
        if self._silence and (present | self.lost).all():
            self._end_silence()
        self._before_iteration = self.state.dual_snapshot
        return (self.subproblem or self._method).begin(present)

    def end(self, answered: BoolArray, net_cost: float | None) -> IterationStatus:
        everyone = bool((answered | self.lost).all())
        match self.stage:
            case Stage.DISPATCH | Stage.CONFIRMATION:
                return self._end_dispatch(answered, everyone, net_cost)
            case Stage.FEASIBILITY_CHECK:
                return self._end_check(answered) if everyone else IterationStatus.WAIT
            case Stage.COMMITMENT_SEARCH:
                return self._end_search(answered) if everyone else IterationStatus.WAIT
            case Stage.TIE_BREAKING:
                return self._end_tidying(answered) if everyone else IterationStatus.WAIT

    def _end_dispatch(self, answered: BoolArray, everyone: bool, net_cost: float | None) -> IterationStatus:
        state = self.state
        self._method.end(answered)
        self.known |= answered
        self.residuals = residuals = state.residuals(self.lost)
        if self._orders and self.search is None and residuals.worst <= _ROUGH and everyone:
            return self._start_search()
        if (
            residuals.worst <= 1
            and self.all_known
            and self._is_convex
            and not (everyone and self._worth_polishing(net_cost))
        ):
            return self._accept_or_tidy()
        error = residuals.worst
        if self.settings.stop == "paper" and not any(self.answers.choices):
            error = norm(state.imbalance) / PAPER_TOLERANCE
            if error <= 1 and everyone:
                return IterationStatus.BALANCED
        if residuals.primal <= 1:
            self._feasibility = Feasibility.FEASIBLE
        return self._steer(error, answered) if everyone else self._go_on_around_silence(answered)

    @property
    def _is_convex(self) -> bool:
        """It has no choices, or they are held."""
        return self.search is not None or not any(self.answers.choices)

    def _start_search(self) -> IterationStatus:
        self.stage, hours = Stage.COMMITMENT_SEARCH, self._slot_hours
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
        return IterationStatus.CONTINUE

    def _end_search(self, answered: BoolArray) -> IterationStatus:
        search = self.search
        assert search is not None
        if not search.end(answered):
            return IterationStatus.CONTINUE
        if not (search.best and self.fall_back_on_best()):
            return IterationStatus.NONE_FOUND
        self.state.plans, self.state.marginals = self.state.plans.copy(), self.state.marginals.copy()
        self._orders, self._feasibility = (
            CommitmentOrders("hold", search.best.choices, [0] * self.state.count),
            Feasibility.FEASIBLE,
        )
        self._is_warm = True
        self._start_dispatch(Stage.DISPATCH)
        return IterationStatus.CONTINUE

    def _worth_polishing(self, net_cost: float | None) -> bool:
        """Where costs and utilities nearly cancel, even a tolerable imbalance is worth a large part of the net cost."""
        if net_cost is None or self.settings.stop == "paper" or self._polishing_left == 0:
            return False
        self._polishing_left -= 1
        return abs(float(self.state.price @ self.state.imbalance)) * self._slot_hours > _COST_SHARE * abs(net_cost)

    def _accept_or_tidy(self) -> IterationStatus:
        if self.stage is Stage.CONFIRMATION or not needs_tie_breaking(self.state, self.ties):
            return IterationStatus.OPTIMAL
        self.stage = Stage.TIE_BREAKING
        self._tie_breaking = TieBreaking(self.state, partial(self._make_method, tunes_rho=True, step=None))
        return IterationStatus.CONTINUE

    def _end_tidying(self, answered: BoolArray) -> IterationStatus:
        if self._tie_breaking.end(answered):
            self.state.plans[:], self.known[:], self._feasibility = (
                self._tie_breaking.plans,
                False,
                Feasibility.FEASIBLE,
            )
            self.state.summary = self._tie_breaking.summary
            self._start_dispatch(Stage.CONFIRMATION)
        return IterationStatus.CONTINUE

    def _go_on_around_silence(self, answered: BoolArray) -> IterationStatus:
        self._silence = silence = self._silence or _Silence(self._before_iteration)
        silence.iterations += 1
        self._stall_detector.record_imbalance(self.state)
        residuals = self.state.residuals(~answered)
        self._method.prepare(residuals, answered)
        stuck = self._stall_detector.unchanged_for >= 3 or silence.iterations >= _MAX_ITERATIONS_AROUND_SILENCE
        return IterationStatus.WAIT if residuals.worst <= 1 or stuck else IterationStatus.CONTINUE

    def _steer(self, error: float, answered: BoolArray) -> IterationStatus:
        detector = self._stall_detector
        detector.record(self.state, error)
        stalled = detector.has_stalled(error)
        if (
            stalled
            and self._feasibility is not Feasibility.UNCHECKED
            and self.settings.fallback
            and self.schedule != "parallel"
        ):
            self.schedule = "parallel"
            self.state.restore_dual(detector.best)
            self._start_method()
            return IterationStatus.FELL_BACK
        if max_norm(self.state.price) > 1e60 * self.state.rho:
            return IterationStatus.DIVERGED
        self._method.prepare(self.residuals, answered)
        self._check_in -= 1
        doubtful = stalled or detector.unchanged_for >= _STILL_ITERATIONS[self.schedule]
        if doubtful and self._feasibility is not Feasibility.FEASIBLE and self._check_in <= 0:
            self.stage = Stage.FEASIBILITY_CHECK
            if self._feasibility is Feasibility.UNCHECKED:
                self._check = FeasibilityCheck(self.state, self._masked or GaussSeidel)
        return IterationStatus.CONTINUE

    def _end_check(self, answered: BoolArray) -> IterationStatus:
        finding = self._check.end(answered)
        if finding is Feasibility.INFEASIBLE:
            return IterationStatus.INFEASIBLE
        if finding:
            self.stage, self._feasibility, self._check_in = Stage.DISPATCH, finding, STALL_ITERATIONS
        return IterationStatus.CONTINUE
