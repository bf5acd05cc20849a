"""The ADMM driver, which runs the paper's Algorithm 1 one iteration at a time and decides when to stop.

The caller asks `AdmmDriver.begin` for the turns of an iteration, collects the LCs' answers into them, and calls
`AdmmDriver.end`. In the paper's terms:

| the paper                                | the code                                                        |
| primal updates (8) to (10), Gauss–Seidel | `gauss_seidel.GaussSeidelSweep`                                 |
| dual update (11)                         | `method.AdmmMethod.dual_update`                                 |
| primal residual (7)                      | `state.AdmmState.primal_residual`                               |
| stopping test, step 5 of Algorithm 1     | `AdmmDriver._end_dispatch`, on `state.AdmmState.residuals`      |

Most iterations work on the dispatch itself. In three stages the dispatch waits while a *subproblem* takes the turns,
on plans of its own. `STAGE_TRANSITIONS` lists every change of stage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

import numpy as np

from ...casefile.arrays import Array
from ...casefile.defaults import Schedule
from ...casefile.grid import Grid
from ...protocol.messages import Ties
from . import rho
from .commitment.budget import SWEEPS_AT_FULL_EFFORT
from .commitment.search import CommitmentSearch, SearchSettings
from .commitment.steps import CommitmentAnswers, CommitmentOrders
from .feasibility import Feasibility, FeasibilityCheck
from .gauss_seidel import GaussSeidel
from .method import MethodFactory, Turns
from .parallel import Parallel
from .stall_detection import STALL_ITERATIONS, StallDetector
from .state import AdmmState, BoolArray, DualSnapshot, Residuals, max_norm
from .tie_breaking import TieBreaking, needs_tie_breaking
from .warm_start import WarmStart

PAPER_TOLERANCE = 0.01
"""The paper's ε_res, which the primal residual (7) must reach under `admm.stop = "paper"`."""
MIN_SEARCH_SWEEPS = 200
_METHODS = {"gauss-seidel": GaussSeidel, "parallel": Parallel}
# Feasibility is checked once the imbalance is unchanged for this many iterations. The check gives turns one by one,
# which costs the parallel order more.
_UNCHANGED_BEFORE_CHECK: dict[Schedule, int] = {"gauss-seidel": 10, "parallel": 40}
_COST_TOLERANCE, _MAX_EXTRA_ITERATIONS = 2e-5, 20
# An imbalance of fewer tolerances than this is rounding, which no extra iteration lessens.
_ROUNDING_TOLERANCES = 1e-6
_MAX_ITERATIONS_IN_OUTAGE = 30
# The relaxed dispatch is only a start for the search, so it need be no nearer than this many tolerances.
_RELAXATION_TOLERANCES = 100

Subproblem = FeasibilityCheck | TieBreaking | CommitmentSearch


class Stage(Enum):
    """What the iterations are working on."""

    DISPATCH = auto()
    """The dispatch itself. On/off decisions are relaxed before the commitment search, and held after it."""
    FEASIBILITY_CHECK = auto()
    COMMITMENT_SEARCH = auto()
    TIE_BREAKING = auto()
    CONFIRMATION = auto()
    """The dispatch again: the plans from tie-breaking must pass the stopping test at the true costs."""


# For each stage, the events that can end it, and the stage that follows. Any other event is a bug, and raises KeyError.
STAGE_TRANSITIONS: dict[Stage, dict[str, Stage]] = {
    Stage.DISPATCH: {
        "stalled": Stage.FEASIBILITY_CHECK,
        "relaxation solved": Stage.COMMITMENT_SEARCH,
        "optimal with ties": Stage.TIE_BREAKING,
        "restart": Stage.DISPATCH,
    },
    Stage.FEASIBILITY_CHECK: {"not infeasible": Stage.DISPATCH, "restart": Stage.DISPATCH},
    Stage.COMMITMENT_SEARCH: {"commitment found": Stage.DISPATCH, "restart": Stage.DISPATCH},
    Stage.TIE_BREAKING: {"ties broken": Stage.CONFIRMATION, "restart": Stage.DISPATCH},
    Stage.CONFIRMATION: {"relaxation solved": Stage.COMMITMENT_SEARCH, "restart": Stage.DISPATCH},
}


class IterationStatus(Enum):
    """What follows an iteration. The first three let the run go on, and the others end it."""

    CONTINUE = auto()
    FELL_BACK = auto()
    """Gauss–Seidel has stalled, and the parallel order takes over."""
    WAIT = auto()
    """Nothing more can be done until a silent LC is back, or lost."""
    OPTIMAL = auto()
    BALANCED = auto()
    """The paper's stopping test has passed, which does not prove optimality."""
    INFEASIBLE = auto()
    DIVERGED = auto()
    TOO_FEW = auto()
    """Too few LCs are left for a masked sum to hide any."""
    UNMATCHED = auto()
    """The masks have not cancelled."""
    OUT_OF_RANGE = auto()
    """A number was too large for a masked sum."""
    NONE_FOUND = auto()
    """The search has found no commitment that balances, though there may be one."""


@dataclass
class _OutageIterations:
    """A run of iterations without an LC that does not answer, and the price and ρ from before them."""

    before: DualSnapshot
    iterations: int = 0


class AdmmDriver:
    """The ADMM iterations of one dispatch: their state, their stage and their stopping test.

    A `masked` method takes the place of both update orders. The grid then has one LC, which is the sum of all.
    """

    def __init__(self, grid: Grid, masked: MethodFactory | None = None) -> None:
        self._masked = masked
        self._slot_hours = grid.horizon.slot_hours
        self.settings = grid.admm
        self.schedule: Schedule = "parallel" if masked else grid.admm.schedule
        self.state = AdmmState(grid)
        self.stage = Stage.DISPATCH
        self.residuals = Residuals(inf, inf, inf)
        self.known = np.zeros(self.state.count, dtype=bool)
        """For each LC, whether its marginal costs are known."""
        self.lost = np.zeros(self.state.count, dtype=bool)
        self.ties: Ties | None = None
        self.answers = CommitmentAnswers(self.state.count)
        self.search: CommitmentSearch | None = None
        self.held: list[bytes] | None = None
        """The best commitment so far, to be tried first if the search must start again."""
        self.search_sweeps = round(grid.admm.effort * SWEEPS_AT_FULL_EFFORT)
        self.is_persistent = False
        """Whether the search may overrun `search_sweeps` while it has no schedule that serves the load."""
        self.can_screen: Callable[[], bool] = lambda: True
        """Tells whether the LCs that are present can screen commitments against cuts."""
        self._outage: _OutageIterations | None = None
        self._last_plans: Array | None = None
        self._is_warm = self._needs_restart = False
        self._extra_iterations_left = _MAX_EXTRA_ITERATIONS
        self.restart()

    def _transition(self, event: str, subproblem: Subproblem | None = None) -> None:
        """Enter the stage that follows `event`. A `subproblem` takes the turns in it, in place of the dispatch."""
        self.stage = STAGE_TRANSITIONS[self.stage][event]
        self.subproblem = subproblem

    def restart(self) -> None:
        """Start the dispatch again from the present plans and price, because the problem has changed."""
        self._feasibility = Feasibility.UNCHECKED
        self._check: FeasibilityCheck | None = None
        self._iterations_to_check = 0
        if self.search:
            self.held = self.best_choices
            self.search_sweeps = max(self.search.budget.left, MIN_SEARCH_SWEEPS)
        self.search = None
        count = self.state.count
        self._orders = CommitmentOrders("relax", [b""] * count, [0] * count) if any(self.answers.choices) else None
        self._start_dispatch("restart")

    def start_from(self, start: WarmStart, lost: BoolArray, *, warm: bool) -> None:
        """Start a window of rolling dispatch from the one before.

        Under `on_outage = "hold"` a lost LC goes by its last plan, even if the others start cold.
        """
        state = self.state
        self.lost[:] = lost
        self._last_plans = start.plans * start.planned if self.settings.on_outage == "hold" else None
        state.earlier_price_scale = start.price_scale
        if warm:
            state.plans[:] = start.plans
            state.update_imbalance()
            state.set_price(start.price)
            state.rho = self.settings.rho or rho.for_warm_start(start.price_scale, state.power_scale, start.rho)
        self._fix_lost_plans(np.flatnonzero(lost).tolist())
        self._is_warm = warm
        self.restart()

    def _start_dispatch(self, event: str) -> None:
        self._transition(event)
        self.state.update_imbalance()
        self._start_method()
        self._stall_detector = StallDetector(self.state)

    @property
    def _make_method(self) -> MethodFactory:
        return self._masked or _METHODS[self.schedule]

    def _start_method(self) -> None:
        # The fallback's proof of convergence needs ν = ρ.
        step = self.settings.step if self.schedule == self.settings.schedule else None
        self._method = self._make_method(self.state, tunes_rho=self.settings.rho is None, step=step)
        self._method.warm_up.is_over = self._is_warm

    def set_lost(self, indices: list[int], lost: bool) -> None:
        """Count these LCs as lost, or as back, and restart the dispatch."""
        self.lost[indices] = lost
        if lost:
            self._fix_lost_plans(indices)
        self._end_outage()
        self.restart()

    def _fix_lost_plans(self, indices: list[int]) -> None:
        """Set lost LCs' plans to zero or to those of the last window. In one run, "hold" leaves them as they are."""
        if self.settings.on_outage == "drop" or self._last_plans is not None:
            self.state.plans[indices] = 0 if self._last_plans is None else self._last_plans[indices]
            self.known[indices] = False

    def _end_outage(self) -> None:
        """Take back the price's climb if the others could not balance without the silent LC."""
        if self._outage and self.residuals.primal > 1 and self._stall_detector.unchanged_for >= 2:
            self.state.restore_dual(self._outage.before)
            self._start_method()
        self._outage = None

    def note_restart(self, indices: list[int]) -> None:
        """Forget what is known of these LCs, since their new process may have been given other files."""
        self.known[indices] = False
        self._needs_restart = self.search is not None

    def drop_held(self, indices: range) -> None:
        """Forget the held choices of those of these LCs that have answered with none, as an unavailable unit does."""
        if not self.held:
            return
        for index in indices:
            if self.held[index] and not self.answers.choices[index]:
                self.held = [*self.held[:index], b"", *self.held[index + 1 :]]
        if not any(self.held):
            self.held = None

    def fall_back_on_best(self) -> bool:
        """Go back to the best schedule that has passed the stopping test, and return whether there is one."""
        if self.search is None or self.search.best is None:
            return self.stage is Stage.TIE_BREAKING
        vars(self.state).update(vars(self.search.best.state))
        return True

    def rounds_to_keep(self) -> list[int]:
        """Return the masked rounds whose plans the LCs must keep, because the iterations may go on from them.

        These are the latest round of the dispatch, of a feasibility check (which may be resumed) and of tie-breaking,
        and those of the search's five states and its cuts. So there are never more than `MAX_CUTS` + 8.
        """
        summaries = [self.state.summary, *(self.search.summaries if self.search else [])]
        if isinstance(self.subproblem, TieBreaking):
            summaries.append(self.subproblem.state.summary)
        if self._check:
            summaries.append(self._check.summary)
        return sorted({summary.round for summary in summaries if summary})

    @property
    def orders(self) -> CommitmentOrders | None:
        """How the next turns treat on/off decisions, or None until an LC has shown that it has some."""
        return self.search.orders if self.search and self.subproblem is self.search else self._orders

    @property
    def best_choices(self) -> list[bytes] | None:
        """Each LC's on/off decisions in the cheapest schedule so far."""
        return self.search.best.choices if self.search and self.search.best else self.held

    @property
    def method_name(self) -> str:
        """The name that the trace gives the present iteration."""
        return (self.subproblem or self._method).name

    @property
    def tie_break(self) -> float | None:
        """The extra cost of discharging storage while ties are broken, and otherwise None."""
        return self.subproblem.tie_break if isinstance(self.subproblem, TieBreaking) else None

    @property
    def all_known(self) -> bool:
        """Whether the marginal costs of every LC that is not lost are known."""
        return bool((self.known | self.lost).all())

    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration among the LCs that are `present`, and return its turns."""
        if self._needs_restart or (self._orders is None and any(self.answers.choices)):
            self._needs_restart = False
            self.restart()
        if self._outage and (present | self.lost).all():
            self._end_outage()
        self._before_iteration = self.state.dual_snapshot
        return (self.subproblem or self._method).begin(present)

    def end(self, answered: BoolArray, net_cost: float | None) -> IterationStatus:
        """End the iteration, and return what follows. A subproblem needs every answer, or repeats the iteration."""
        all_answered = bool((answered | self.lost).all())
        match self.subproblem:
            case None:
                return self._end_dispatch(answered, all_answered, net_cost)
            case _ if not all_answered:
                return IterationStatus.WAIT
            case FeasibilityCheck() as check:
                return self._end_check(check, answered)
            case CommitmentSearch() as search:
                return self._end_search(search, answered)
            case TieBreaking() as tie_breaking:
                return self._end_tie_breaking(tie_breaking, answered)

    def _end_dispatch(self, answered: BoolArray, all_answered: bool, net_cost: float | None) -> IterationStatus:
        """Make the dual update (11), and apply the stopping test.

        The default test needs both the primal and the dual residual within tolerance. The paper's test, step 5 of
        Algorithm 1, needs only the primal residual (7) to be within `PAPER_TOLERANCE`.
        """
        self._method.end(answered)
        self.known |= answered
        self.residuals = self.state.residuals(self.lost)
        error = self.residuals.worst
        if self._orders and self.search is None and error <= _RELAXATION_TOLERANCES and all_answered:
            return self._start_search()
        has_commitment = any(self.answers.choices)
        is_convex = self.search is not None or not has_commitment
        is_optimal = error <= 1 and self.all_known and is_convex
        if is_optimal and not (all_answered and self._takes_extra_iteration(net_cost)):
            return self._accept_or_break_ties()
        if self.settings.stop == "paper" and not has_commitment:
            error = self.state.primal_residual / PAPER_TOLERANCE
            if error <= 1 and all_answered:
                return IterationStatus.BALANCED
        if self.residuals.primal <= 1:
            self._feasibility = Feasibility.FEASIBLE
        return self._prepare_next(error, answered) if all_answered else self._continue_in_outage(answered)

    def _takes_extra_iteration(self, net_cost: float | None) -> bool:
        """Return whether to iterate once more, to make the net cost exact, although the stopping test has passed.

        Where costs and utilities nearly cancel, even a tolerable imbalance is worth a large part of the net cost.
        """
        if net_cost is None or self.settings.stop == "paper" or self._extra_iterations_left == 0:
            return False
        self._extra_iterations_left -= 1
        imbalance_value = abs(float(self.state.price @ self.state.imbalance)) * self._slot_hours
        return imbalance_value > _COST_TOLERANCE * abs(net_cost) and self.residuals.primal > _ROUNDING_TOLERANCES

    def _prepare_next(self, error: float, answered: BoolArray) -> IterationStatus:
        """Prepare the next iteration. If progress has stalled, check feasibility first and then fall back."""
        detector = self._stall_detector
        detector.record(self.state, error)
        stalled = detector.has_stalled(error)
        is_checked = self._feasibility is not Feasibility.UNCHECKED
        if stalled and is_checked and self.settings.fallback and self.schedule != "parallel":
            self.schedule = "parallel"
            self.state.restore_dual(detector.best)
            self._start_method()
            return IterationStatus.FELL_BACK
        if max_norm(self.state.price) > 1e60 * self.state.rho:
            return IterationStatus.DIVERGED
        self._method.prepare(self.residuals, answered)
        self._iterations_to_check -= 1
        may_be_infeasible = stalled or detector.unchanged_for >= _UNCHANGED_BEFORE_CHECK[self.schedule]
        if may_be_infeasible and self._feasibility is not Feasibility.FEASIBLE and self._iterations_to_check <= 0:
            self._check = self._check or FeasibilityCheck(self.state, self._masked or GaussSeidel)
            self._transition("stalled", self._check)
        return IterationStatus.CONTINUE

    def _continue_in_outage(self, answered: BoolArray) -> IterationStatus:
        """Iterate around the silent LCs' last plans, until the others have converged or make no more progress."""
        self._outage = self._outage or _OutageIterations(self._before_iteration)
        self._outage.iterations += 1
        self._stall_detector.record_imbalance(self.state)
        residuals = self.state.residuals(~answered)
        self._method.prepare(residuals, answered)
        stuck = self._stall_detector.unchanged_for >= 3 or self._outage.iterations >= _MAX_ITERATIONS_IN_OUTAGE
        return IterationStatus.WAIT if residuals.worst <= 1 or stuck else IterationStatus.CONTINUE

    def _end_check(self, check: FeasibilityCheck, answered: BoolArray) -> IterationStatus:
        finding = check.end(answered)
        if finding is Feasibility.INFEASIBLE:
            return IterationStatus.INFEASIBLE
        if finding:
            self._feasibility = finding
            self._iterations_to_check = STALL_ITERATIONS
            self._transition("not infeasible")
        return IterationStatus.CONTINUE

    def _start_search(self) -> IterationStatus:
        settings = SearchSettings(
            self.search_sweeps, self.settings.seed, self._slot_hours, self.held, self.is_persistent, self.can_screen()
        )
        self.search = CommitmentSearch(self.state, self.answers, self.lost, self._masked or GaussSeidel, settings)
        self._transition("relaxation solved", self.search)
        return IterationStatus.CONTINUE

    def _end_search(self, search: CommitmentSearch, answered: BoolArray) -> IterationStatus:
        """End an iteration of the search. After its last, the dispatch goes on with the best commitment held."""
        if not search.end(answered):
            return IterationStatus.CONTINUE
        if search.best is None:
            return IterationStatus.NONE_FOUND
        self.fall_back_on_best()
        self.state.plans, self.state.marginals = self.state.plans.copy(), self.state.marginals.copy()
        self._orders = CommitmentOrders("hold", search.best.choices, [0] * self.state.count)
        self._feasibility = Feasibility.FEASIBLE
        self._is_warm = True
        self._start_dispatch("commitment found")
        return IterationStatus.CONTINUE

    def _accept_or_break_ties(self) -> IterationStatus:
        if self.stage is Stage.CONFIRMATION or not needs_tie_breaking(self.state, self.ties):
            return IterationStatus.OPTIMAL
        self._transition("optimal with ties", TieBreaking(self.state, self._make_method))
        return IterationStatus.CONTINUE

    def _end_tie_breaking(self, tie_breaking: TieBreaking, answered: BoolArray) -> IterationStatus:
        if tie_breaking.end(answered):
            self.state.plans[:] = tie_breaking.state.plans
            self.state.summary = tie_breaking.state.summary
            self.known[:] = False
            self._feasibility = Feasibility.FEASIBLE
            self._start_dispatch("ties broken")
        return IterationStatus.CONTINUE
