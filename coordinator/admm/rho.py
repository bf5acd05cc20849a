"""Every rule that sets the penalty parameter ρ. A larger ρ favours balance, and a smaller one agreement on price.

| rule                    | when                                                    |
| `initial`               | at the start                                            |
| `for_warm_start`        | at the start of a later window, in place of the warm-up |
| `WarmUp`                | in a method's first iterations                          |
| `Plateaus`              | later, in Gauss–Seidel order                            |
| `rebalanced`            | later, in parallel order                                |
| `for_feasibility_check` | while feasibility is checked                            |
| `for_ties`              | while ties are broken                                   |
| the other `for_…`       | in the commitment search                                |

A given `admm.rho` turns the first five off. Beyond these, ρ only returns with the price to a `DualSnapshot`. The
*natural* ρ is a typical price over a typical power.
"""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .state import Residuals

_RANGE = (1e-60, 1e60)
_LONGEST_WARM_UP, _WARM_MULTIPLE, _LEAST_WARM_SHARE = 40, 0.3, 3e-3
_WINDOW, _PROGRESS, _PLATEAU_STEP, _MAX_PLATEAUS = 3, 0.7, 4.0, 200
# A residual stands still if a sweep changes it by less than `_STILL`, while the other is below `_ONE_SIDED` of it.
_STILL, _ONE_SIDED = 0.02, 0.1
_FEASIBILITY_FACTOR, _MAX_FEASIBILITY_RHO = 1e20, 1e58


def _scaled(rho: float, factor: float, max_factor: float) -> float:
    """Return ρ times `factor`, changed by no more than `max_factor` either way and kept within range."""
    return min(max(rho * min(max(factor, 1 / max_factor), max_factor), _RANGE[0]), _RANGE[1])


def initial(power_scale: float) -> float:
    """Return the first ρ, which takes the unknown price to be about 1."""
    return 1 / power_scale


def for_warm_start(price_scale: float, power_scale: float, last_rho: float) -> float:
    """Return the first ρ of a window, from the prices of the windows before.

    If the last window needed a smaller ρ, this one is likely to have the same near ties, and starts with that.
    """
    usual = _WARM_MULTIPLE * price_scale / power_scale
    return min(max(last_rho, _LEAST_WARM_SHARE * usual), usual)


class WarmUp:
    """The rule that moves ρ toward `multiple` times its natural size, for at least `min_iterations`."""

    def __init__(self, multiple: float, min_iterations: int) -> None:
        self._multiple, self._min_iterations, self._iterations = multiple, min_iterations, 0
        self.is_over = False

    def next(self, rho: float, natural: float | None) -> float:
        """Return the next ρ. With no `natural` size, ρ is fixed, and only the iterations are counted."""
        self._iterations += 1
        factor = 1.0 if natural is None else self._multiple * natural / rho
        self.is_over = self._iterations >= (self._min_iterations if 1 / 2 < factor < 2 else _LONGEST_WARM_UP)
        return rho if natural is None else _scaled(rho, factor, 4)


class Plateaus:
    """The rule that changes ρ when sweeps repeat one small move, as they can with linear costs.

    If the imbalance stands still, the price is crossing a gap between two costs: a larger ρ hurries it. If the
    marginal costs stay apart, power is passing between LCs whose costs nearly tie: a smaller ρ hurries that.
    """

    def __init__(self) -> None:
        self._recent: list[_Progress] = []
        self._latest: _Progress | None = None
        self._changes = 0

    def next(self, rho: float, residuals: "Residuals", largest_imbalance: float) -> float:
        """Return the next ρ, which changes fourfold if the residual that lags stands still, or falls too slowly."""
        before = self._latest
        self._latest = now = _Progress(*residuals, rho * largest_imbalance)
        recent = self._recent
        recent.append(now)
        if self._changes >= _MAX_PLATEAUS:
            return rho
        if not (before and now.stands_still(before)):
            if len(recent) < 2 * _WINDOW:
                return rho
            now = _least(recent[-_WINDOW:])
            if not now.is_slow(_least(recent[-2 * _WINDOW : -_WINDOW])):
                return rho
        self._changes += 1
        recent.clear()
        return _scaled(rho, 1 / _PLATEAU_STEP if now.costs_differ else _PLATEAU_STEP, _PLATEAU_STEP)


class _Progress(NamedTuple):
    """The residuals after a sweep, and the largest step that the price took in it."""

    primal: float
    dual: float
    price_gap: float
    price_step: float

    @property
    def costs_differ(self) -> bool:
        """Whether the dual residual is the one that lags."""
        return self.dual > 1 and (self.primal <= 1 or self.price_gap > 3 * self.price_step)

    def is_slow(self, before: "_Progress") -> bool:
        """Return whether the residual that lags is beyond its tolerance, and has fallen too little since `before`."""
        now, earlier = (self.dual, before.dual) if self.costs_differ else (self.primal, before.primal)
        return now > max(1, _PROGRESS * earlier)

    def stands_still(self, before: "_Progress") -> bool:
        """Return whether one residual is all that is left of the error, and is as it was `before`."""
        if self.costs_differ:
            is_one_sided = self.primal <= 1 or self.price_step < _ONE_SIDED * self.price_gap
            return is_one_sided and abs(self.dual - before.dual) < _STILL * self.dual
        is_one_sided = self.primal > 1 and self.price_gap < _ONE_SIDED * self.price_step
        return is_one_sided and abs(self.primal - before.primal) < _STILL * self.primal


def _least(sweeps: list[_Progress]) -> _Progress:
    """Return the least of each measure over a few sweeps, since acceleration makes them jump about."""
    return _Progress(*map(min, zip(*sweeps, strict=True)))


def rebalanced(rho: float, residuals: "Residuals", before: "Residuals | None") -> float:
    """Return ρ moved to help whichever residual is further from passing. If both stand still, balance goes first."""
    is_unchanged = before and all(0.9 < now / (then or 1) < 1.1 for now, then in zip(residuals, before, strict=True))
    if is_unchanged and residuals.primal > 1:
        return _scaled(rho, 4, 4)
    return _scaled(rho, (max(residuals.primal, 0.3) / max(residuals.dual, 0.3)) ** 0.5, 2)


def for_feasibility_check(rho: float, natural: float) -> float:
    """Return a ρ that dwarfs every cost, so that the LCs minimise only the imbalance."""
    return min(_FEASIBILITY_FACTOR * max(rho, natural), _MAX_FEASIBILITY_RHO)


def for_ties(tie_break: float, power_scale: float) -> float:
    """Return a ρ as slight as the tie-break, so that plans move only where costs tie."""
    return tie_break / power_scale


def for_fresh_dive(natural: float, draw: float | None) -> tuple[float, float]:
    """Return a low ρ, at which choices follow the price, and its growth each sweep until they freeze."""
    return natural * (0.1 if draw is None else 10 ** (2 * draw - 1.5)), 1.1


def for_nudged_dive(natural: float, draw: float, committable_count: int) -> float:
    """Return a high ρ, so that the other LCs change only what they must.

    The more LCs have on/off decisions, the smaller each is beside the demand, and the higher ρ may be.
    """
    return natural * max(10, 3 * committable_count) ** draw


def for_rounding(natural: float) -> float:
    """Return the ρ at which each LC rounds its relaxed plan, and makes up for those before it."""
    return natural


def for_directions(natural: float) -> float:
    """Return a low ρ, at which one-way storage chooses its directions by the price."""
    return 0.1 * natural


def for_dispatch(natural: float) -> float:
    """Return the first ρ for the dispatch of a commitment that is held."""
    return 0.6 * natural
