"""An evaluation in words."""

import math

from ...casefile.results.text_columns import aligned
from .pricing import Evaluation
from .shortfall import shortfall_rows
from .statistics import Estimate


def describe(evaluation: Evaluation) -> list[str]:
    ours, theirs, money = evaluation.schedule, evaluation.mean_forecast, f" {evaluation.units.money}".rstrip()
    size = max(abs(ours.net_cost.mean), abs(ours.worst_5_percent_mean), 1e-6)
    decimals = max(2, 3 - math.floor(math.log10(size)))

    def amount(value: float) -> str:
        return f"{value:z,.{decimals}f}{money}"

    def span(estimate: Estimate) -> str:
        return " to ".join(map(amount, estimate.interval or ())).replace(f"{money} to ", " to ")

    many = evaluation.scenarios > 1
    rows = [
        ["net cost", "this schedule", "planned on the mean"],
        ["as planned", amount(ours.planned), amount(theirs.planned)],
        *([["  of which for risk, not paid", amount(ours.risk_premium), amount(0)]] if ours.risk_premium else []),
        ["mean" if many else "as it turned out", amount(ours.net_cost.mean), amount(theirs.net_cost.mean)],
    ]
    if many:
        rows += [
            ["  95% confidence interval", span(ours.net_cost), span(theirs.net_cost)],
            ["mean of the worst 5%", amount(ours.worst_5_percent_mean), amount(theirs.worst_5_percent_mean)],
            ["  which begin at", amount(ours.worst_5_percent_from), amount(theirs.worst_5_percent_from)],
        ]
    confidence = f" (95% confidence interval {span(evaluation.saving)})" if many else ""
    costs = [
        *aligned(rows, gap=3),
        "",
        f"saving over planning on the mean: {amount(evaluation.saving.mean)}{confidence}",
    ]
    has_prices = evaluation.sources.keys() != evaluation.shortfall.keys()
    shortfalls = aligned(shortfall_rows(evaluation.shortfall, evaluation.units), gap=3)
    return [
        f"{evaluation.scenarios:,} scenario{'s' * many}",
        *(f"  {name}: {source}" for name, source in evaluation.sources.items()),
        "",
        *([*shortfalls, ""] if evaluation.shortfall else []),
        *(costs if has_prices else [f"net cost as planned: {amount(ours.planned)}"]),
        *(f"note: {note}" for note in evaluation.notes),
    ]
