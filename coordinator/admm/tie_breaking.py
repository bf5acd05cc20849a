"""Tie-breaking, which finds among equally cheap plans one in which storage cycles least.

From the optimum, the same method runs on with every discharge slightly dearer, and with ρ as slight. Plans then move
only where costs tie. What comes of it is only a new starting point: it must pass the usual test, at the true costs.
"""

import copy

import numpy as np

from ...casefile.arrays import Array
from ...protocol.messages import Ties
from .method import MethodFactory, Turns
from .rho import for_ties
from .state import AdmmState, BoolArray, Residuals

# As a share of a typical price; and how closely, as a share of the tie-break, marginal costs must then agree.
_TIE_BREAK_SHARE, _PRICE_SHARE = 1e-3, 0.1
_MAX_ITERATIONS = 400


def needs_tie_breaking(state: AdmmState, ties: Ties | None) -> bool:
    """Return whether some storage could cycle at no cost. `ties` says at which prices the LCs' storage can."""
    # A price within its tolerance of zero counts; so do all, where none is above the least that is told apart.
    zero_price = max(_TIE_BREAK_SHARE * state.price_scale, state.min_price_scale)
    has_free_slot = bool(np.abs(state.layout.power(state.price)).min() <= zero_price)
    return ties == "at_any_price" or (ties == "at_zero_price" and has_free_slot)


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
    """The subproblem that breaks ties, on a copy of the optimal state."""

    name = "tidying"

    def __init__(self, optimum: AdmmState, make_method: MethodFactory) -> None:
        self.tie_break = _TIE_BREAK_SHARE * optimum.typical_price
        self.state = _TieBreakingState(optimum, self.tie_break)
        self._method = make_method(self.state, tunes_rho=True, step=None)
        self._iterations = 0

    def imbalance(self) -> Array:
        """Return the imbalance of the subproblem's own plans."""
        return self.state.imbalance

    def begin(self, present: BoolArray) -> Turns:
        """Begin an iteration, and return its turns."""
        return self._method.begin(present)

    def end(self, answered: BoolArray) -> bool:
        """End an iteration, and return whether tie-breaking is over."""
        self._method.end(answered)
        self._iterations += 1
        residuals = self.state.residuals(~answered)
        if residuals.worst <= 1 or self._iterations >= _MAX_ITERATIONS:
            return True
        self._method.prepare(residuals, answered)
        return False
