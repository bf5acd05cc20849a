"""A schedule's cost on wind and sun that it was not planned on."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from ...casefile.errors import CaseError, RunError, listing
from ...casefile.files import write_whole
from ...casefile.limits import MAX_SAMPLE_VALUES
from ...casefile.result import RESULT_FILE, Result, load_result
from ...casefile.settings import Units
from ...casefile.source import Array
from ...casefile.tables.read import Reading
from .. import solve_central
from ..case import Case
from .actuals import read_actuals
from .commitments import OUTPUT_KEYS, Renewable, confirm_result, find_plants, find_renewables, read_commitment

EVALUATION_FORMAT = 1
EVALUATION_FILE = "evaluation.json"
DEFAULT_SAMPLES = 10_000
# Planning seeds its streams with no spawn key, so no choice of seed here can repeat its samples.
_EVALUATION_STREAM = 1


class Estimate(Struct, frozen=True):
    """A mean over the scenarios. `interval` is its 95% confidence interval, which one scenario cannot give."""

    mean: float
    interval: tuple[float, float] | None


class Costs(Struct, frozen=True):
    """`planned` is what the plan expected. The worst 5% are the costliest twentieth of the scenarios, rounded up."""

    planned: float
    net_cost: Estimate
    worst_5_percent_mean: float
    worst_5_percent_from: float
    commitment: dict[str, list[float]]


class Evaluation(Struct, frozen=True, kw_only=True):
    format: int = EVALUATION_FORMAT
    run_id: str
    units: Units
    scenarios: int
    seed: int
    sources: dict[str, str]
    schedule: Costs
    mean_forecast: Costs
    saving: Estimate
    notes: list[str]

    def save(self, folder: str | Path) -> Path:
        path = Path(folder) / EVALUATION_FILE
        write_whole(path, msgspec.json.format(msgspec.json.encode(self)) + b"\n")
        return path


@dataclass(frozen=True)
class _Plan:
    """`firm_cost` is the part of the net cost that no weather changes."""

    planned: float
    firm_cost: float
    commitments: dict[str, Array]
    unserved_energy: float


def evaluate(
    case: Case,
    folder: str | Path,
    *,
    samples: int | None = None,
    seed: int = 0,
    actuals: Sequence[str] = (),
    each_day: bool = False,
) -> Evaluation:
    """Test the result in `folder`, with the options of `microdispatch evaluate`."""
    folder, horizon = Path(folder), case.grid.horizon
    if each_day and not actuals:
        raise CaseError("--each-day: give --actuals too, as the series to cut into days")
    result, agents = load_result(folder), case.load_agents()
    renewables, plants = find_renewables(case, agents), find_plants(agents)
    if plants and not renewables:
        cause = (
            f"there is nothing to evaluate, since an ordinary plant ({listing(plants)}) has no price for a shortfall"
        )
        raise CaseError.at(case.grid_file.path, "agents", f"{cause}; give it buy_price and sell_price, and plan again")
    if not renewables:
        raise CaseError.at(case.grid_file.path, "agents", "there is no wind or solar, so the cost is certain")
    net_cost = confirm_result(case, agents, renewables, result, folder / RESULT_FILE)
    plan = _read_plan(renewables, result, net_cost, folder)
    measured = read_actuals(actuals, [renewable.name for renewable in renewables], plants, horizon, each_day)
    count = _count_scenarios(renewables, measured, samples, horizon.slots)
    rival = _plan_on_mean(case, renewables)

    costs, rival_costs, sources = np.full(count, plan.firm_cost), np.full(count, rival.firm_cost), {}
    for index, renewable in enumerate(renewables):
        stream = np.random.SeedSequence(seed, spawn_key=(_EVALUATION_STREAM, index))
        outputs = measured.get(renewable.name) or _draw(renewable, count, np.random.default_rng(stream))
        sources[renewable.name] = outputs.description
        for total, commitments in ((costs, plan.commitments), (rival_costs, rival.commitments)):
            total += horizon.slot_hours * renewable.device.realised_costs(commitments[renewable.name], outputs.values)
    return Evaluation(
        run_id=result.run_id,
        units=case.grid.units,
        scenarios=count,
        seed=seed,
        sources=sources,
        schedule=_summarise(plan, costs),
        mean_forecast=_summarise(rival, rival_costs),
        saving=_estimate(rival_costs - costs),
        notes=_fixed_parts(plants, plan, rival, case.grid.units)
        + _caveats(renewables, measured, result, plan, rival, count),
    )


def _read_plan(renewables: list[Renewable], result: Result, net_cost: float, folder: Path) -> _Plan:
    commitments = {renewable.name: read_commitment(renewable, result, folder) for renewable in renewables}
    expected = sum(renewable.device.cost(commitments[renewable.name]) for renewable in renewables)
    hours = result.horizon.slot_hours
    return _Plan(net_cost, net_cost - expected * hours, commitments, sum(result.unserved) * hours)


def _plan_on_mean(case: Case, renewables: list[Renewable]) -> _Plan:
    """The whole case planned again, by someone who takes each renewable's mean output for certain."""
    changes = {}
    for renewable in renewables:
        changes |= {f"{renewable.key}.{key}": None for key in OUTPUT_KEYS}
        changes[f"{renewable.key}.forecast"] = renewable.device.scenarios.for_mean.mean(axis=0)
    certain = case.changed(changes)
    with tempfile.TemporaryDirectory(prefix="microdispatch-") as scratch:
        result = solve_central(certain, out=scratch)
        if result.net_cost is None:
            raise RunError(f"planning on the mean forecast failed: {result.message}")
        return _read_plan(find_renewables(certain, certain.load_agents()), result, result.net_cost, Path(scratch))


def _count_scenarios(renewables: list[Renewable], measured: dict[str, Reading], samples: int | None, slots: int) -> int:
    """Row k of every table is one scenario. A single row holds in all of them."""
    unmeasured = [renewable for renewable in renewables if renewable.name not in measured]
    for renewable in unmeasured:
        if renewable.origin == "samples":
            cause = "a list is no model to draw fresh samples from; give days that the plan has not seen"
            remedy = f"with --actuals {renewable.name}=FILE, or describe the output with farms or history"
            raise CaseError.at(renewable.file, "samples", f"{cause} {remedy}")
    draws = any(renewable.device.scenarios.sampler for renewable in unmeasured)
    if not (draws or measured):
        cause = "a forecast is no model to draw fresh samples from; give the measured output with --actuals"
        raise CaseError.at(renewables[0].file, "forecast", cause)
    rows = {name: len(reading.values) for name, reading in measured.items() if len(reading.values) > 1}
    if len(set(rows.values())) > 1:
        found = listing([f"{name} has {count:,}" for name, count in rows.items()])
        raise CaseError(f"--actuals: each row is one scenario for all, so their numbers must agree, but {found}")
    if rows or not draws:
        if samples is not None:
            raise CaseError("--samples: the actuals already settle the number of scenarios")
        return max(rows.values(), default=1)
    most = MAX_SAMPLE_VALUES // slots
    if samples is not None and not 2 <= samples <= most:
        raise CaseError(f"--samples: is {samples:,}; with {slots:,} slots it must lie between 2 and {most:,}")
    return samples or min(DEFAULT_SAMPLES, most)


def _draw(renewable: Renewable, count: int, generator: np.random.Generator) -> Reading:
    scenarios = renewable.device.scenarios
    if scenarios.sampler is None:
        return Reading(scenarios.samples, "its forecast, taken as certain")
    origin = "resampled from its history" if renewable.origin == "history" else "drawn afresh from its wind model"
    return Reading(scenarios.sampler(count, generator), origin)


def _estimate(values: Array) -> Estimate:
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return Estimate(mean, None)
    margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
    return Estimate(mean, (mean - margin, mean + margin))


def _summarise(plan: _Plan, costs: Array) -> Costs:
    worst = np.sort(costs)[-math.ceil(len(costs) / 20) :]
    commitments = {name: power.tolist() for name, power in plan.commitments.items()}
    return Costs(plan.planned, _estimate(costs), float(worst.mean()), float(worst[0]), commitments)


def _fixed_parts(plants: list[str], plan: _Plan, rival: _Plan, units: Units) -> list[str]:
    """Notes on what is held as planned in every scenario."""
    notes = []
    if plants:
        notes.append(
            f"{listing(plants)}: an ordinary plant has no price for a shortfall, so it is taken to deliver as "
            "planned, and these figures leave out its risk"
        )
    for title, energy in (("this schedule", plan.unserved_energy), ("the plan on the mean", rival.unserved_energy)):
        if energy > 0:
            amount = f"{energy:,.4g} {units.energy}".rstrip()
            notes.append(f"{title} leaves {amount} of fixed load unserved, which its costs count at lost_load_price")
    return notes


def _caveats(
    renewables: list[Renewable], measured: dict[str, Reading], result: Result, plan: _Plan, rival: _Plan, count: int
) -> list[str]:
    notes = []
    if result.status == "balanced":
        notes.append("the schedule is balanced but may not be optimal, which counts against its saving")
    if 1 < count <= 20:
        notes.append(f"with {count} scenarios the worst 5% is the single worst, and the intervals are rough")
    for renewable in renewables:
        name, device = renewable.name, renewable.device
        if name in measured:
            rows, seen = measured[name].values, {row.tobytes() for row in device.scenarios.samples}
            if repeats := sum(row.tobytes() in seen for row in rows):
                notes.append(f"{name}: the plan was made on {repeats:,} of these {len(rows):,} scenarios")
            if rows.max() > 10 * device.size or rows.min() < -0.1 * device.size:
                span = f"the actuals run from {rows.min():g} to {rows.max():g}, and max_power is {device.size:g}"
                notes.append(f"{name}: {span}; check their unit, their sign and any code for a missing value")
        elif renewable.origin == "history":
            notes.append(
                f"{name}: these samples come from the same past days as the plan's, so they flatter it, and the "
                "intervals leave out how other days differ; to test on other days, give --actuals"
            )
    if all(
        np.abs(plan.commitments[renewable.name] - rival.commitments[renewable.name]).max()
        <= 1e-4 * renewable.device.size
        for renewable in renewables
    ):
        notes.append("both plans commit the same power, as when it is at a limit, so there is nothing to save")
    return notes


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
        ["mean" if many else "as it turned out", amount(ours.net_cost.mean), amount(theirs.net_cost.mean)],
    ]
    if many:
        rows += [
            ["  95% confidence interval", span(ours.net_cost), span(theirs.net_cost)],
            ["mean of the worst 5%", amount(ours.worst_5_percent_mean), amount(theirs.worst_5_percent_mean)],
            ["  which begin at", amount(ours.worst_5_percent_from), amount(theirs.worst_5_percent_from)],
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    confidence = f" (95% confidence interval {span(evaluation.saving)})" if many else ""
    return [
        f"{evaluation.scenarios:,} scenario{'s' * many}",
        *(f"  {name}: {source}" for name, source in evaluation.sources.items()),
        "",
        *("   ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for title, *cells in rows),
        "",
        f"saving over planning on the mean: {amount(evaluation.saving.mean)}{confidence}",
        *(f"note: {note}" for note in evaluation.notes),
    ]
