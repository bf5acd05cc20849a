"""The paper's update order: the LCs take turns, and each sees the imbalance that those before it left."""

from typing import ClassVar

import numpy as np

from ...casefile.arrays import Array
from .anderson import Anderson
from .method import AdmmMethod, ProxRequest
from .rho import Plateaus, WarmUp
from .state import AdmmState, BoolArray, Residuals, max_norm

_RHO_MULTIPLE = 0.7
_MIN_WARM_UP = 5
_MEMORY = 5


class GaussSeidelSweep:
    """One Gauss–Seidel sweep over the roster: the paper's primal updates (8) to (10).

    With the square completed, minimising the augmented Lagrangian (6) over one LC's plan is a proximal step. Its target
    is the LC's last plan plus the *remainder*, π/ρ − imbalance. What the LC leaves of its target, target − plan, is the
    remainder for the next LC. A sweep takes O(LCs × slots) time in the coordinator.
    """

    sequential: ClassVar[bool] = True

    def __init__(
        self, state: AdmmState, plans: Array, basis: Array, scaled_price: Array, rho: float, reserve_rho: float
    ) -> None:
        """Answers go into `plans`. Targets are built on the plans in `basis`, and `scaled_price` is π/ρ."""
        self._state, self._plans, self._basis = state, plans, basis
        self._rho, self._reserve_rho = rho, reserve_rho
        self._remainder = scaled_price - (np.add.reduce(basis) - state.demand)
        self.remainders = np.zeros(plans.shape)

    def ask(self, start: int, stop: int) -> ProxRequest:
        """Return the first LC's target and the others' last plans, to which their link adds each remainder."""
        count = stop - start
        targets = self._basis[start] + self._remainder
        if count > 1:
            targets = np.concatenate((targets, self._basis[start + 1 : stop].ravel()))
        return ProxRequest(targets, [self._rho] * count, [self._reserve_rho] * count)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        """Store these LCs' plans, and the remainder that each has left."""
        if stop - start == 1:
            self._plans[start] = answers
            self.remainders[start] = self._remainder = question.targets - answers
        else:
            self._plans[start:stop] = answers.reshape(stop - start, -1)
            np.add.accumulate((question.targets - answers).reshape(stop - start, -1), out=self.remainders[start:stop])
            self._remainder = self.remainders[stop - 1]

    def skip(self, start: int, stop: int) -> None:
        """Leave these LCs at their last plans, from which acceleration may have moved the basis."""
        self._remainder = self._remainder + (self._basis[start:stop] - self._plans[start:stop]).sum(axis=0)

    def end(self) -> None:
        """Take the last turn, which is that of the coordinator's own block."""
        target = self._basis[-1] + self._remainder
        self._plans[-1] = plan = self._state.own_prox(target, self._rho)
        self.remainders[-1] = target - plan


class GaussSeidel(AdmmMethod):
    """ADMM in Gauss–Seidel order. With ρ given, this is the paper's Algorithm 1.

    Otherwise ρ is tuned and, unless ν is given, Anderson acceleration extrapolates the plans and the price.
    """

    name = "gauss-seidel"

    def __init__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho, step=step)
        self._basis, self._price = state.plans.copy(), state.price
        self._anderson = Anderson(_MEMORY, state.plans.size) if tunes_rho and step is None else None
        self.warm_up = WarmUp(_RHO_MULTIPLE, _MIN_WARM_UP)
        self._plateaus = Plateaus()

    def begin(self, present: BoolArray) -> GaussSeidelSweep:
        """Return the next sweep, in which absent LCs stay at their last plans."""
        state = self.state
        _copy_for_absent(self._basis, state.plans, present)
        self._present = present
        self._sweep = GaussSeidelSweep(state, state.plans, self._basis, self._price / state.rho, state.rho, state.rho)
        return self._sweep

    def end(self, answered: BoolArray) -> None:
        """Finish the sweep, take the marginal costs from its remainders, and make the dual update (11)."""
        state = self.state
        self._sweep.end()
        marginals = self._sweep.remainders * state.rho
        _copy_for_absent(marginals, state.marginals, answered)
        state.marginals = marginals
        state.update_imbalance()
        state.set_price(self.dual_update(self._price))

    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        """Tune ρ, and choose the plans and the price that the next sweep starts from."""
        state, rho = self.state, self.state.rho
        if not self.warm_up.is_over:
            state.rho = self.warm_up.next(rho, self._natural_rho)
        elif self.tunes_rho:
            state.rho = self._plateaus.next(rho, residuals, max_norm(state.imbalance))
        if self._anderson and state.rho == rho and not np.count_nonzero(answered != self._present):
            self._accelerate(self._anderson)
            return
        if self._anderson:
            self._anderson.reset()
        self._basis, self._price = state.plans.copy(), state.price

    def _accelerate(self, anderson: Anderson) -> None:
        """Start the next sweep from extrapolated plans and an extrapolated price."""
        state = self.state
        # The first LC's old plan cancels out of its own target, so the price takes its row.
        point, image = self._basis, state.plans.copy()
        point[0] = self._price / state.rho
        image[0] = state.price / state.rho
        self._basis = anderson.next_point(point.ravel(), image.ravel()).reshape(image.shape).copy()
        self._price = self._basis[0] * state.rho
        self._basis[0] = state.plans[0]


def _copy_for_absent(rows: Array, source: Array, present: BoolArray) -> None:
    """Copy from `source` the rows of the LCs that are not `present`."""
    if np.count_nonzero(present) < len(present):
        np.copyto(rows[:-1], source[:-1], where=~present[:, None])
