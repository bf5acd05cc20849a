"""The text that the `evaluate` command prints."""

import math

from ...casefile.results.text_columns import align_columns
from .pricing import Evaluation
from .statistics import Estimate


def describe(evaluation: Evaluation) -> list[str]:
    """Return the lines that report an evaluation: its sources, any shortfalls, the costs and any notes."""
    lines = ["1 scenario" if evaluation.scenarios == 1 else f"{evaluation.scenarios:,} scenarios"]
    lines += [f"  {name}: {source}" for name, source in evaluation.sources.items()]
    if evaluation.shortfall:
        lines += ["", *align_columns(_shortfall_rows(evaluation), gap=3)]
    return [*lines, "", *_cost_lines(evaluation), *(f"note: {note}" for note in evaluation.notes)]


def _cost_lines(evaluation: Evaluation) -> list[str]:
    """Return the schedule's costs beside those of a schedule that was planned on the mean forecast."""
    ours, theirs = evaluation.schedule, evaluation.mean_forecast
    money = f" {evaluation.units.money}".rstrip()
    size = max(abs(ours.net_cost.mean), abs(ours.worst_5_percent_mean), 1e-6)
    decimals = max(2, 3 - math.floor(math.log10(size)))

    def amount(value: float) -> str:
        return f"{value:z,.{decimals}f}{money}"

    def span(estimate: Estimate) -> str:
        return " to ".join(map(amount, estimate.interval or ())).replace(f"{money} to ", " to ")

    if evaluation.sources.keys() == evaluation.shortfall.keys():
        # Nothing that was measured has a price.
        return [f"net cost as planned: {amount(ours.planned)}"]
    rows = [["net cost", "this schedule", "planned on the mean"]]
    rows.append(["as planned", amount(ours.planned), amount(theirs.planned)])
    if ours.risk_premium:
        rows.append(["  of which for risk, not paid", amount(ours.risk_premium), amount(0)])
    many = evaluation.scenarios > 1
    rows.append(["mean" if many else "as it turned out", amount(ours.net_cost.mean), amount(theirs.net_cost.mean)])
    saving = f"saving over planning on the mean: {amount(evaluation.saving.mean)}"
    if many:
        rows.append(["  95% confidence interval", span(ours.net_cost), span(theirs.net_cost)])
        rows.append(["mean of the worst 5%", amount(ours.worst_5_percent_mean), amount(theirs.worst_5_percent_mean)])
        rows.append(["  which begin at", amount(ours.worst_5_percent_from), amount(theirs.worst_5_percent_from)])
        saving += f" (95% confidence interval {span(evaluation.saving)})"
    return [*align_columns(rows, gap=3), "", saving]


def _shortfall_rows(evaluation: Evaluation) -> list[list[str]]:
    """Return headings, and a row of planned and missing energy for each plant with no stochastic bid."""
    many = any(shortfall.scenarios > 1 for shortfall in evaluation.shortfall.values())
    titles = ["mean shortfall", "mean of the worst 5%", "scenarios"] if many else ["shortfall"]
    rows = [["ordinary plant", "planned", *titles]]
    for name, shortfall in evaluation.shortfall.items():
        energies = shortfall.planned_energy, shortfall.energy.mean, shortfall.worst_5_percent_mean
        decimals = max(1, 3 - math.floor(math.log10(max(*energies, 1e-6))))
        amounts = [f"{energy:z,.{decimals}f} {evaluation.units.energy}".rstrip() for energy in energies]
        rows.append([name, *amounts, f"{shortfall.scenarios:,}"] if many else [name, *amounts[:2]])
    return rows
