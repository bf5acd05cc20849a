"""The LCs take turns, each seeing the imbalance that those before it left."""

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
    """One pass over the roster. An LC's target is its last plan plus what is left over: π/ρ − imbalance."""

    sequential: ClassVar[bool] = True

    def __init__(
        self, state: AdmmState, plans: Array, basis: Array, scaled_price: Array, rho: float, reserve_rho: float
    ) -> None:
        """Answers go into `plans`. `basis` is the plans that targets are built on, and `scaled_price` is π/ρ."""
        self._state, self._plans, self._basis = state, plans, basis
        self._rho, self._reserve_rho = rho, reserve_rho
        self._remainder = scaled_price - (basis.sum(axis=0) - state.demand)
        self.remainders = np.zeros(plans.shape)

    def ask(self, start: int, stop: int) -> ProxRequest:
        count = stop - start
        targets = self._basis[start] + self._remainder
        if count > 1:
            targets = np.concatenate((targets, self._basis[start + 1 : stop].ravel()))
        return ProxRequest(targets, [self._rho] * count, [self._reserve_rho] * count)

    def accept(self, start: int, stop: int, question: ProxRequest, answers: Array) -> None:
        if stop - start == 1:
            self._plans[start] = answers
            self.remainders[start] = self._remainder = question.targets - answers
        else:
            self._plans[start:stop] = answers.reshape(stop - start, -1)
            np.cumsum((question.targets - answers).reshape(stop - start, -1), axis=0, out=self.remainders[start:stop])
            self._remainder = self.remainders[stop - 1]

    def skip(self, start: int, stop: int) -> None:
        self._remainder = self._remainder + (self._basis[start:stop] - self._plans[start:stop]).sum(axis=0)

    def end(self) -> None:
        last = self._state.count
        question = self.ask(last, last + 1)
        self.accept(last, last + 1, question, self._state.own_prox(question.targets, self._rho))


class GaussSeidel(AdmmMethod):
    """With ρ given, this is the textbook method. Otherwise ρ tunes itself, and unless ν is given it is accelerated."""

    name = "gauss-seidel"

    def __init__(self, state: AdmmState, *, tunes_rho: bool, step: float | None) -> None:
        super().__init__(state, tunes_rho=tunes_rho)
        self._step = step
        self._basis, self._price = state.plans.copy(), state.price
        self._anderson = Anderson(_MEMORY, state.plans.size) if tunes_rho and step is None else None
        self.warm_up, self._plateaus = WarmUp(_RHO_MULTIPLE, _MIN_WARM_UP), Plateaus()

    def begin(self, present: BoolArray) -> GaussSeidelSweep:
        state = self.state
        np.copyto(self._basis[:-1], state.plans[:-1], where=~present[:, None])
        self._present = present
        self._sweep = GaussSeidelSweep(state, state.plans, self._basis, self._price / state.rho, state.rho, state.rho)
        return self._sweep

    def end(self, answered: BoolArray) -> None:
        state = self.state
        self._sweep.end()
        marginals = self._sweep.remainders * state.rho
        np.copyto(marginals[:-1], state.marginals[:-1], where=~answered[:, None])
        state.marginals = marginals
        state.update_imbalance()
        state.set_price(self._price - (self._step or state.rho) * state.imbalance)

    def prepare(self, residuals: Residuals, answered: BoolArray) -> None:
        state, rho = self.state, self.state.rho
        if not self.warm_up.is_over:
            state.rho = self.warm_up.next(rho, self._natural_rho)
        elif self.tunes_rho:
            state.rho = self._plateaus.next(rho, residuals, max_norm(state.imbalance))
        basis, price = state.plans.copy(), state.price
        if self._anderson and (state.rho != rho or (answered != self._present).any()):
            self._anderson.reset()
        elif self._anderson:
            # The first LC's old plan cancels out of its own target, so the price takes its row.
            point, image = self._basis, state.plans.copy()
            point[0], image[0] = self._price / rho, price / rho
            basis = self._anderson.next_point(point.ravel(), image.ravel()).reshape(basis.shape).copy()
            price = basis[0] * rho
            basis[0] = state.plans[0]
        self._basis, self._price = basis, price
