"""The paper's claims, each judged on the runs."""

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
class Claim:
    figure: int
    statement: str
    test: str
    finding: str
    holds: bool

    @property
    def verdict(self) -> str:
        return "reproduced" if self.holds else "not reproduced"


def judge(runs: PaperRuns) -> list[Claim]:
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


def message_order(recording: Recording) -> Claim:
    sweep = [(block, is_answer) for block in BLOCKS for is_answer in (False, True)]
    seen: dict[int, list[tuple[str, bool]]] = {}
    for message in recording.messages:
        seen.setdefault(message.iteration, []).append((message.block, message.is_answer))
    in_order, iterations = sum(order == sweep for order in seen.values()), recording.result.iterations
    return Claim(
        2,
        "Generators, loads and wind update in that order, and then the multiplier does",
        "In every iteration, each block answers before the next is asked",
        f"{in_order} of {iterations} iterations in that order, over {len(recording.messages)} recorded messages",
        in_order == iterations,
    )


def iteration_count(result: Result) -> Claim:
    imbalance = result.trace[-1].imbalance
    return Claim(
        3,
        f"It converges in under {_CLAIMED_ITERATIONS} iterations",
        f"ξ ≤ {PAPER_TOLERANCE} before iteration {_CLAIMED_ITERATIONS}",
        f"ξ = {imbalance:.2g} after {result.iterations} iterations",
        imbalance <= PAPER_TOLERANCE and result.iterations < _CLAIMED_ITERATIONS,
    )


def optimality(result: Result, central: Result) -> Claim:
    gap = cost_gap(result, central)
    finding = f"net cost {number(result.net_cost, 2)} against {number(central.net_cost, 2)} {result.units.money}"
    return Claim(
        3,
        "The schedule that it reaches is optimal",
        f"Net cost within {_COST_TOLERANCE:.1%} of a central solve",
        finding if gap is None else f"{finding}, a gap of {gap:.3%}",
        gap is not None and abs(gap) <= _COST_TOLERANCE,
    )


def wind_at_limit(result: Result, limit: float) -> Claim:
    wind, unit = np.array(result.power[WIND]), result.units.power
    at_limit = int((np.abs(wind - limit) <= PAPER_TOLERANCE).sum())
    return Claim(
        5,
        "Wind is scheduled at its limit",
        f"Within {PAPER_TOLERANCE} {unit} of {limit:g} {unit} in every slot",
        f"at the limit in {at_limit} of {len(wind)} slots; the least is {wind.min():.2f} {unit}",
        at_limit == len(wind),
    )


def generation_follows(result: Result) -> Claim:
    correlation = _correlation(result.power[GENERATORS], result.fixed_load)
    return Claim(
        5,
        "Generation follows the fixed load",
        f"Correlation over the slots above {_STRONG_CORRELATION}",
        f"correlation {number(correlation, 4)}; {_span(result.power[GENERATORS], result)}",
        correlation > _STRONG_CORRELATION,
    )


def elastic_load_opposes(result: Result) -> Claim:
    consumption = -np.array(result.power[LOADS])
    correlation = _correlation(consumption, result.fixed_load)
    return Claim(
        5,
        "Elastic load moves against the fixed load",
        f"Correlation over the slots below −{_STRONG_CORRELATION}",
        f"correlation {number(correlation, 4)}; {_span(consumption, result)}",
        correlation < -_STRONG_CORRELATION,
    )


def cost_falls(by_ratio: dict[float, Result]) -> Claim:
    ratios = sorted(by_ratio)
    costs = [by_ratio[ratio].net_cost if by_ratio[ratio].exit_code == 0 else None for ratio in ratios]
    falls = sum(before is not None and after is not None and after < before for before, after in pairwise(costs))
    ends = f"{number(costs[0], 0)} at {ratios[0]:g} to {number(costs[-1], 0)} {by_ratio[ratios[0]].units.money}"
    return Claim(
        6,
        "Net cost falls as β/α rises",
        "Every run balances, and each costs less than the one before",
        f"falls at {falls} of {len(costs) - 1} steps, from {ends} at {ratios[-1]:g}",
        falls == len(costs) - 1,
    )


def _correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Zero if either is flat to within the paper's tolerance, since noise follows nothing."""
    if min(np.ptp(first), np.ptp(second)) <= PAPER_TOLERANCE:
        return 0.0
    return float(np.corrcoef(np.array([first, second]))[0, 1])


def _span(power: ArrayLike, result: Result) -> str:
    return f"it ranges from {np.min(power):.1f} to {np.max(power):.1f} {result.units.power}"
