"""Among equally cheap plans, one in which the stores cycle least.

From the optimum, the same method runs on with every discharge slightly dearer, and with ρ as slight. Plans then move
only where costs tie. What comes of it is only a new starting point: it must pass the usual test, at the true costs.
"""

import copy
from collections.abc import Callable

import numpy as np

from ...casefile.arrays import Array
from ...protocol.messages import Ties
from .method import AdmmMethod, Turns
from .rho import for_ties
from .state import AdmmState, BoolArray, Residuals, RoundSummary

# As a share of a typical price; and how closely, as a share of the tie-break, marginal costs must then agree.
_TIE_BREAK_SHARE, _PRICE_SHARE = 1e-3, 0.1
_MAX_ITERATIONS = 400


def needs_tie_breaking(state: AdmmState, ties: Ties | None) -> bool:
    # A price within its tolerance of zero counts; so do all, where none is above the least that is told apart.
    free = np.abs(state.layout.power(state.price)).min() <= max(
        _TIE_BREAK_SHARE * state.price_scale, state.min_price_scale
    )
    return ties == "at_any_price" or (ties == "at_zero_price" and bool(free))


class _TieBreakingState(AdmmState):
    """The same dispatch, with the tie-break as its scale of price."""

    def __init__(self, optimum: AdmmState, tie_break: float) -> None:
        vars(self).update(copy.deepcopy(vars(optimum)))
        self._tie_break = tie_break
        self.rho = self.natural_rho

    @property
    def natural_rho(self) -> float:
        return for_ties(self._tie_break, self.power_scale)

    def residuals(self, ignored: BoolArray) -> Residuals:
        residuals = super().residuals(ignored)
        return residuals._replace(dual=residuals.price_gap / (_PRICE_SHARE * self._tie_break))


class TieBreaking:
    name = "tidying"

    def __init__(self, optimum: AdmmState, start_method: Callable[[AdmmState], AdmmMethod]) -> None:
        self.tie_break = _TIE_BREAK_SHARE * optimum.typical_price
        self._state = _TieBreakingState(optimum, self.tie_break)
        self._method = start_method(self._state)
        self._iterations = 0

    @property
    def plans(self) -> Array:
        return self._state.plans

    @property
    def summary(self) -> RoundSummary | None:
        return self._state.summary

    def imbalance(self) -> Array:
        return self._state.imbalance

    def begin(self, present: BoolArray) -> Turns:
        return self._method.begin(present)

    def end(self, answered: BoolArray) -> bool:
        """Whether it is over."""
        self._method.end(answered)
        self._iterations += 1
        residuals = self._state.residuals(~answered)
        if residuals.worst <= 1 or self._iterations >= _MAX_ITERATIONS:
            return True
        self._method.prepare(residuals, answered)
        return False
