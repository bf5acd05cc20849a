"""Out-of-sample evaluation: a schedule's cost on weather, consumption and prices that it was not planned on.

The bids stay as planned, and each scenario settles their imbalances. The same scenarios price a second plan, made on
the mean forecast, so the difference is the value of planning with uncertainty.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct

from ...agents.device import largest
from ...agents.scenarios.sources import ORIGINS
from ...casefile.arrays import Array
from ...casefile.errors import CaseError, RunError, format_list
from ...casefile.files import write_atomically
from ...casefile.limits import MAX_SAMPLE_VALUES
from ...casefile.results.result import RESULT_FILE, Result, load_result
from ...casefile.settings import Units
from ...casefile.tables.read import TableValues
from ...runtime.case import Case
from .. import solve_central
from .actuals import read_actuals
from .commitments import Renewable, confirm_result, find_renewables, read_commitment
from .statistics import Estimate, Shortfall, estimate, measure_shortfall, worst_5_percent
from .trials import measurables, notes_on_actuals, own_actuals, price_notes, sampled_prices, tested_prices

EVALUATION_FORMAT = 1
EVALUATION_FILE = "evaluation.json"
DEFAULT_SAMPLES = 10_000
# Planning seeds its streams with no spawn key, so no choice of seed here can repeat its samples.
_EVALUATION_STREAM = 1
_PLANT_STREAM = 2
_MODELS = {"output": "output with farms or history", "consumption": "consumption with history"}


class Costs(Struct, frozen=True):
    """One plan's costs over the scenarios.

    `planned` is the plan's net cost, of which `risk` added `risk_premium` to the mean. The worst 5% are the costliest
    twentieth of the scenarios, rounded up.
    """

    planned: float
    net_cost: Estimate
    worst_5_percent_mean: float
    worst_5_percent_from: float
    commitment: dict[str, list[float]]
    risk_premium: float = 0.0


class Evaluation(Struct, frozen=True, kw_only=True):
    """What `evaluate` found, as evaluation.json holds it."""

    format: int = EVALUATION_FORMAT
    run_id: str
    units: Units
    scenarios: int
    seed: int
    sources: dict[str, str]
    schedule: Costs
    mean_forecast: Costs
    saving: Estimate
    shortfall: dict[str, Shortfall] = {}
    notes: list[str]

    def save(self, folder: str | Path) -> Path:
        """Write evaluation.json in a folder, and return its path."""
        path = Path(folder) / EVALUATION_FILE
        write_atomically(path, msgspec.json.format(msgspec.json.encode(self)) + b"\n")
        return path


@dataclass(frozen=True)
class _EvaluatedPlan:
    """What the evaluation needs of a plan. `firm_cost` is the part of the net cost that no weather changes."""

    planned: float
    firm_cost: float
    commitments: dict[str, Array]
    unserved_energy: float
    risk_premium: float
    is_proven: bool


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
    folder = Path(folder)
    if each_day and not actuals:
        raise CaseError("--each-day: give --actuals too, as the series to cut into days")
    result = load_result(folder)
    if result.horizon.start is not None:
        case = case.changed({"grid.start": result.horizon.start})
    horizon = case.grid.horizon
    agents = case.load_agents()
    renewables = find_renewables(case, agents)
    priced = [renewable for renewable in renewables if renewable.is_priced]
    plants = [renewable for renewable in renewables if not renewable.is_priced]
    if not renewables:
        cause = "there is no wind or solar, and no demand, so the cost is certain"
        raise CaseError.at(case.grid_file.path, "agents", cause)
    net_cost = confirm_result(case, agents, renewables, result, folder / RESULT_FILE)
    plan = _read_plan(renewables, result, net_cost, folder)
    measured = read_actuals(actuals, measurables(renewables), case.grid, each_day)
    for renewable in renewables:
        measured |= own_actuals(renewable, measured, horizon)
    count, plant_draws = _count_scenarios(priced, plants, measured, samples, horizon.slots)
    mean_plan = _plan_on_mean(case, priced) if priced else plan

    costs = np.full(count, plan.firm_cost)
    mean_plan_costs = np.full(count, mean_plan.firm_cost)
    sources = {}
    for index, renewable in enumerate(priced):
        outputs = measured.get(renewable.name) or _draw(renewable, count, seed, (_EVALUATION_STREAM, index))
        sources[renewable.name] = outputs.description
        for name in sampled_prices(renewable):
            sources[name] = measured[name].description if name in measured else "the mean of its samples"
        trades = renewable.settlement.trades(outputs.values, *tested_prices(renewable, measured))
        for total, commitments in ((costs, plan.commitments), (mean_plan_costs, mean_plan.commitments)):
            total += horizon.slot_hours * trades.costs(commitments[renewable.name]).sum(axis=1)
    shortfalls = {}
    for index, plant in enumerate(plants):
        outputs = measured.get(plant.name) or _draw(plant, plant_draws, seed, (_PLANT_STREAM, index))
        sources[plant.name] = outputs.description
        shortfalls[plant.name] = measure_shortfall(plan.commitments[plant.name], outputs.values, horizon.slot_hours)
    if not priced:
        count = max(shortfall.scenarios for shortfall in shortfalls.values())
        costs = mean_plan_costs = np.full(count, plan.firm_cost)
    return Evaluation(
        run_id=result.run_id,
        units=case.grid.units,
        scenarios=count,
        seed=seed,
        sources=sources,
        schedule=_summarise(plan, costs),
        mean_forecast=_summarise(mean_plan, mean_plan_costs),
        saving=estimate(mean_plan_costs - costs),
        shortfall=shortfalls,
        notes=_fixed_cost_notes(plants, plan, mean_plan, case.grid.units)
        + _caveats(priced, result, [count, *(shortfall.scenarios for shortfall in shortfalls.values())])
        + [note for renewable in renewables for note in _scenario_notes(renewable, measured.get(renewable.name))]
        + [note for renewable in priced for note in price_notes(renewable, measured)]
        + _nothing_to_save(priced, plan, mean_plan),
    )


def _read_plan(renewables: list[Renewable], result: Result, net_cost: float, folder: Path) -> _EvaluatedPlan:
    commitments = {renewable.name: read_commitment(renewable, result, folder) for renewable in renewables}
    expected = sum(renewable.uncertainty.cost(commitments[renewable.name]) for renewable in renewables)
    hours = result.horizon.slot_hours
    priced = [renewable for renewable in renewables if renewable.is_priced]
    premium = sum(renewable.settlement.risk_premium(commitments[renewable.name]) for renewable in priced)
    firm_cost = net_cost - expected * hours
    unserved = sum(result.unserved) * hours
    return _EvaluatedPlan(net_cost, firm_cost, commitments, unserved, premium * hours, result.status == "optimal")


def _plan_on_mean(case: Case, priced: list[Renewable]) -> _EvaluatedPlan:
    """Plan the whole case again, with each priced device's mean power and prices taken as certain."""
    changes = {}
    for renewable in priced:
        changes |= {f"{renewable.key}.{key}": None for key in (*ORIGINS, "risk")}
        changes[f"{renewable.key}.forecast"] = renewable.uncertainty.scenarios.mean
        if renewable.settlement.prices.sampled:
            buy, sell = (prices[0] for prices in tested_prices(renewable, {}))
            # Rounding must not lift a mean above a price that no sample exceeds.
            changes |= {f"{renewable.key}.buy_price": buy, f"{renewable.key}.sell_price": np.minimum(sell, buy)}
    certain = case.changed(changes)
    with tempfile.TemporaryDirectory(prefix="microdispatch-") as scratch:
        result = solve_central(certain, out=scratch)
        if result.net_cost is None:
            raise RunError(f"planning on the mean forecast failed: {result.message}")
        renewables = find_renewables(certain, certain.load_agents())
        return _read_plan(renewables, result, result.net_cost, Path(scratch))


def _count_scenarios(
    priced: list[Renewable],
    plants: list[Renewable],
    measured: dict[str, TableValues],
    samples: int | None,
    slots: int,
) -> tuple[int, int]:
    """Return how many scenarios the costs have, and how many a plant draws. Each plant is judged on its own draws.

    For the costs, row k of every table is one scenario. A single row holds in all of them.
    """
    unmeasured = [renewable for renewable in priced if renewable.name not in measured]
    for renewable in unmeasured:
        if renewable.origin == "samples":
            cause = "a list is no model to draw fresh samples from; give days that the plan has not seen"
            models = _MODELS[renewable.uncertainty.quantity]
            remedy = f"with --actuals {renewable.name}=FILE, or describe the {models}"
            raise CaseError.at(renewable.file, "samples", f"{cause} {remedy}")
    draws = any(renewable.uncertainty.scenarios.sampler for renewable in unmeasured)
    if not (draws or measured) and all(plant.origin == "forecast" for plant in plants):
        cause = "a forecast is no model to draw fresh samples from; give the measured output with --actuals"
        raise CaseError.at([*priced, *plants][0].file, "forecast", cause)
    names = [name for renewable in priced for name in (renewable.name, *sampled_prices(renewable))]
    lengths = {name: len(measured[name].values) for name in names if name in measured}
    rows = {name: length for name, length in lengths.items() if length > 1}
    if len(set(rows.values())) > 1:
        found = format_list([f"{name} has {count:,}" for name, count in rows.items()])
        raise CaseError(f"--actuals: each row is one scenario for all, so their numbers must agree, but {found}")
    is_settled = bool(rows) or not draws
    plants_draw = any(plant.uncertainty.scenarios.sampler for plant in plants if plant.name not in measured)
    if samples is not None and is_settled and not plants_draw:
        settling = "actuals" if measured else "case's own samples"
        raise CaseError(f"--samples: the {settling} already settle the number of scenarios")
    limit = MAX_SAMPLE_VALUES // slots
    if samples is not None and not 2 <= samples <= limit:
        raise CaseError(f"--samples: is {samples:,}; with {slots:,} slots it must lie between 2 and {limit:,}")
    fresh = samples or min(DEFAULT_SAMPLES, limit)
    return max(rows.values(), default=1) if is_settled else fresh, fresh


def _draw(renewable: Renewable, count: int, seed: int, stream: tuple[int, int]) -> TableValues:
    """Return fresh samples of a device's power, or its planned samples if it has no model to draw from."""
    scenarios = renewable.uncertainty.scenarios
    if scenarios.sampler is None:
        if renewable.origin == "samples":
            return TableValues(scenarios.samples, "the samples that it was planned on")
        return TableValues(scenarios.samples, "its forecast, taken as certain")
    origin = "resampled from its history" if renewable.origin == "history" else "drawn afresh from its wind model"
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
    return TableValues(scenarios.sampler(count, generator), origin)


def _summarise(plan: _EvaluatedPlan, costs: Array) -> Costs:
    commitments = {name: power.tolist() for name, power in plan.commitments.items()}
    return Costs(plan.planned, estimate(costs), *worst_5_percent(costs), commitments, plan.risk_premium)


def _fixed_cost_notes(
    plants: list[Renewable], plan: _EvaluatedPlan, mean_plan: _EvaluatedPlan, units: Units
) -> list[str]:
    """Return notes on what is held as planned in every scenario."""
    notes = []
    if plants:
        notes.append(
            f"{format_list([plant.name for plant in plants])}: an ordinary plant has no price for a shortfall, so its "
            "shortfall is in no cost; every cost takes it to deliver as planned"
        )
    if mean_plan is not plan and not mean_plan.is_proven:
        notes.append("admm.time_limit came before the plan on the mean was proven optimal, which may add to the saving")
    unserved = {"this schedule": plan.unserved_energy}
    if mean_plan is not plan:
        unserved["the plan on the mean"] = mean_plan.unserved_energy
    for title, energy in unserved.items():
        if energy > 0:
            amount = f"{energy:,.4g} {units.energy}".rstrip()
            notes.append(f"{title} leaves {amount} of fixed load unserved, which its costs count at lost_load_price")
    return notes


def _caveats(priced: list[Renewable], result: Result, counts: list[int]) -> list[str]:
    """Return notes on a schedule that may not be optimal, and on too few scenarios."""
    notes = []
    if result.status in ("balanced", "feasible") and priced:
        notes.append(f"the schedule is {result.status} but may not be optimal, which counts against its saving")
    if few := [count for count in counts if 1 < count <= 20]:
        notes.append(f"with {max(few)} scenarios the worst 5% is the single worst, and the intervals are rough")
    return notes


def _scenario_notes(renewable: Renewable, actuals: TableValues | None) -> list[str]:
    """Return notes on why a device's scenarios may not be a fair test."""
    name = renewable.name
    uncertainty = renewable.uncertainty
    notes = []
    is_plant = not renewable.is_priced
    if actuals:
        notes += notes_on_actuals(name, actuals, uncertainty.scenarios)
        rows = actuals.values
        size = largest(uncertainty.scenarios.samples) if is_plant else renewable.size
        if rows.max() > 10 * size or rows.min() < -0.1 * size:
            scale = "its own scenarios reach" if is_plant else "max_power is"
            span = f"the actuals run from {rows.min():g} to {rows.max():g}, and {scale} {size:g}"
            notes.append(f"{name}: {span}; check their unit, their sign and any code for a missing value")
    elif renewable.origin == "history":
        notes.append(
            f"{name}: these samples come from the same past days as the plan's, so they flatter it, and the "
            "intervals leave out how other days differ; to test on other days, give --actuals"
        )
    elif renewable.origin == "samples":
        notes.append(
            f"{name}: the plan was made on these samples, so they flatter it; to test on others, give --actuals"
        )
    elif renewable.origin == "forecast" and is_plant:
        notes.append(f"{name}: it cannot fall short of its own forecast; to test it, give --actuals")
    return notes


def _nothing_to_save(priced: list[Renewable], plan: _EvaluatedPlan, mean_plan: _EvaluatedPlan) -> list[str]:
    """Return a note if both plans make the same bids."""
    if priced and all(
        np.abs(plan.commitments[renewable.name] - mean_plan.commitments[renewable.name]).max() <= 1e-4 * renewable.size
        for renewable in priced
    ):
        return ["both plans commit the same power, as when it is at a limit, so there is nothing to save"]
    return []
