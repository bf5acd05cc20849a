"""The paper's claims, each tested against real runs."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..casefile.results.result import Result
from ..coordinator.admm.driver import PAPER_TOLERANCE
from ..study.comparison import cost_gap
from ..study.paper_runs import BLOCKS, GENERATORS, LOADS, WIND, PaperRuns, Recording, wind_setting
from .page import number

_CLAIMED_ITERATIONS = 50
_COST_TOLERANCE = 1e-3
_STRONG_CORRELATION = 0.9


@dataclass(frozen=True)
class PaperClaim:
    """A `statement` about one of the paper's figures, the `test` that we apply to it, and our `finding`."""

    figure: int
    statement: str
    test: str
    finding: str
    holds: bool

    @property
    def verdict(self) -> str:
        """Whether the claim holds, in words."""
        return "reproduced" if self.holds else "not reproduced"


def judge(runs: PaperRuns) -> list[PaperClaim]:
    """Test every claim against the runs."""
    result = runs.main.result
    return [
        message_order(runs.main),
        iteration_count(result),
        optimality(result, runs.central),
        wind_at_limit(result, wind_setting(runs.case, "max_power")),
        generation_follows(result),
        elastic_load_opposes(result),
        cost_falls(runs.by_ratio),
    ]


def message_order(recording: Recording) -> PaperClaim:
    """Test that the blocks take their turns in the paper's order."""
    expected = [(block, is_answer) for block in BLOCKS for is_answer in (False, True)]
    seen: dict[int, list[tuple[str, bool]]] = {}
    for message in recording.messages:
        seen.setdefault(message.iteration, []).append((message.block, message.is_answer))
    in_order = sum(order == expected for order in seen.values())
    iterations = recording.result.iterations
    return PaperClaim(
        2,
        "Generators, loads and wind update in that order, and then the multiplier does",
        "In every iteration, each block answers before the next is asked",
        f"{in_order} of {iterations} iterations in that order, over {len(recording.messages)} recorded messages",
        in_order == iterations,
    )


def iteration_count(result: Result) -> PaperClaim:
    """Test that ADMM converges within the number of iterations that the paper claims."""
    imbalance = result.trace[-1].imbalance
    return PaperClaim(
        3,
        f"It converges in under {_CLAIMED_ITERATIONS} iterations",
        f"ξ ≤ {PAPER_TOLERANCE} before iteration {_CLAIMED_ITERATIONS}",
        f"ξ = {imbalance:.2g} after {result.iterations} iterations",
        imbalance <= PAPER_TOLERANCE and result.iterations < _CLAIMED_ITERATIONS,
    )


def optimality(result: Result, central: Result) -> PaperClaim:
    """Test that the net cost matches that of the central solve."""
    gap = cost_gap(result, central)
    finding = f"net cost {number(result.net_cost, 2)} against {number(central.net_cost, 2)} {result.units.money}"
    return PaperClaim(
        3,
        "The schedule that it reaches is optimal",
        f"Net cost within {_COST_TOLERANCE:.1%} of a central solve",
        finding if gap is None else f"{finding}, a gap of {gap:.3%}",
        gap is not None and abs(gap) <= _COST_TOLERANCE,
    )


def wind_at_limit(result: Result, limit: float) -> PaperClaim:
    """Test that wind is scheduled at `limit` in every slot."""
    wind, unit = np.array(result.power[WIND]), result.units.power
    at_limit = int((np.abs(wind - limit) <= PAPER_TOLERANCE).sum())
    return PaperClaim(
        5,
        "Wind is scheduled at its limit",
        f"Within {PAPER_TOLERANCE} {unit} of {limit:g} {unit} in every slot",
        f"at the limit in {at_limit} of {len(wind)} slots; the least is {wind.min():.2f} {unit}",
        at_limit == len(wind),
    )


def generation_follows(result: Result) -> PaperClaim:
    """Test that generation rises and falls with the fixed load."""
    correlation = _correlation(result.power[GENERATORS], result.fixed_load)
    return PaperClaim(
        5,
        "Generation follows the fixed load",
        f"Correlation over the slots above {_STRONG_CORRELATION}",
        f"correlation {number(correlation, 4)}; {_describe_range(result.power[GENERATORS], result)}",
        correlation > _STRONG_CORRELATION,
    )


def elastic_load_opposes(result: Result) -> PaperClaim:
    """Test that the elastic load falls when the fixed load rises."""
    consumption = -np.array(result.power[LOADS])
    correlation = _correlation(consumption, result.fixed_load)
    return PaperClaim(
        5,
        "Elastic load moves against the fixed load",
        f"Correlation over the slots below −{_STRONG_CORRELATION}",
        f"correlation {number(correlation, 4)}; {_describe_range(consumption, result)}",
        correlation < -_STRONG_CORRELATION,
    )


def cost_falls(by_ratio: dict[float, Result]) -> PaperClaim:
    """Test that the net cost falls as the ratio of the selling price to the buying price rises."""
    ratios = sorted(by_ratio)
    costs = [by_ratio[ratio].net_cost if by_ratio[ratio].exit_code == 0 else None for ratio in ratios]
    falls = sum(before is not None and after is not None and after < before for before, after in pairwise(costs))
    ends = f"{number(costs[0], 0)} at {ratios[0]:g} to {number(costs[-1], 0)} {by_ratio[ratios[0]].units.money}"
    return PaperClaim(
        6,
        "Net cost falls as β/α rises",
        "Every run balances, and each costs less than the one before",
        f"falls at {falls} of {len(costs) - 1} steps, from {ends} at {ratios[-1]:g}",
        falls == len(costs) - 1,
    )


def _correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Return the correlation of two series, or zero if either is flat to within the paper's tolerance."""
    if min(np.ptp(first), np.ptp(second)) <= PAPER_TOLERANCE:
        return 0.0
    return float(np.corrcoef(np.array([first, second]))[0, 1])


def _describe_range(power: ArrayLike, result: Result) -> str:
    return f"it ranges from {np.min(power):.1f} to {np.max(power):.1f} {result.units.power}"
