"""Time one proximal step at 96 slots: the direct algorithm against a compiled cvxpy problem solved with ECOS."""

from collections.abc import Callable, Iterator
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import Row, at_most, duration, faster, side_by_side
from microdispatch.agents.agent_file import Agent
from microdispatch.agents.device import ProxParameters
from microdispatch.protocol.rows import Row as PlanRow
from microdispatch.study import build_case

SLOTS, HOURS, RHO = 96, 0.25, 0.5
GENERATOR = {"kind": "generator", "min_power": 5, "max_power": 70, "cost": {"quadratic": 0.006, "linear": 14}}
STORAGE = {"capacity": 100, "max_charge": 25, "max_discharge": 25, "initial_energy": 40, "charge_efficiency": 0.9}
FARM = {"rated_power": 80, "weibull_scale": 9}
WIND = {"kind": "wind", "max_power": 60, "buy_price": 20, "sell_price": 5, "farms": [FARM], "mean_sample_count": 1}
# The device, the middle of its targets, and how many times faster it must be.
DEVICES = {
    "load": ({"kind": "load", "min_power": 5, "max_power": 30, "utility": {"quadratic": -0.2, "linear": 20}}, 15, 30),
    "wind": (WIND, 55, 30),
    "generator, slack ramps": (GENERATOR | {"ramp_up": 200, "ramp_down": 200}, 65, 30),
    "generator, binding ramps": (GENERATOR | {"ramp_up": 10, "ramp_down": 10}, 65, 5),
    "storage": ({"kind": "storage", "wear_cost": 1} | STORAGE, 0, 5),
}


def _agent(table: dict) -> Agent:
    return build_case({"unit": table}, slots=SLOTS, slot_minutes=60 * HOURS, fixed_load=0).load_agents()[0]


def _targets(middle: float, count: int) -> np.ndarray:
    return middle + 20 * np.sin(np.arange(SLOTS) / 8) + np.random.default_rng(0).normal(0, 5, (count, SLOTS))


def _direct_step(table: dict) -> Callable[[np.ndarray], np.ndarray]:
    operator = _agent(table).prox_operator("direct")
    return lambda target: operator.prox(PlanRow(target), ProxParameters(RHO, RHO)).power


def _reference_model(table: dict, power: cp.Variable) -> tuple[cp.Expression, list]:
    """Return the device's cost and constraints as a cvxpy user would write them, as the reference."""
    if table["kind"] == "storage":
        charge, discharge = cp.Variable(SLOTS, nonneg=True), cp.Variable(SLOTS, nonneg=True)
        energy = table["initial_energy"] + HOURS * cp.cumsum(table["charge_efficiency"] * charge - discharge)
        limits = [energy >= 0, energy <= table["capacity"], energy[-1] >= table["initial_energy"]]
        limits += [power == discharge - charge, charge / table["max_charge"] + discharge / table["max_discharge"] <= 1]
        return table["wear_cost"] * cp.sum(discharge), limits
    amount = -power if table["kind"] == "load" else power
    limits = [amount >= table.get("min_power", 0), amount <= table["max_power"]]
    if table["kind"] == "wind":
        samples, buy, sell = _agent(table).device.scenarios.samples, table["buy_price"], table["sell_price"]
        shortfall = cp.sum(cp.pos(power[:, None] - samples.T)) / len(samples)
        return (buy - sell) * shortfall + sell * cp.sum(power), limits
    if table["kind"] == "generator":
        limits += [cp.diff(power) <= HOURS * table["ramp_up"], cp.diff(power) >= -HOURS * table["ramp_down"]]
    sign, curve = (1, table["cost"]) if "cost" in table else (-1, table["utility"])
    return sign * (curve["quadratic"] * cp.sum_squares(amount) + curve["linear"] * cp.sum(amount)), limits


def _cvxpy_step(table: dict) -> Callable[[np.ndarray], np.ndarray]:
    power, target_parameter = cp.Variable(SLOTS), cp.Parameter(SLOTS)
    cost, limits = _reference_model(table, power)
    problem = cp.Problem(cp.Minimize(cost + RHO / 2 * cp.sum_squares(power - target_parameter)), limits)

    def step(target: np.ndarray) -> np.ndarray:
        target_parameter.value = target
        problem.solve(solver=cp.ECOS)
        return power.value

    return step


def _seconds_per_step(steps: list[Callable], targets: np.ndarray, rounds: int) -> list[float]:
    times = side_by_side([lambda step=step: [step(target) for target in targets] for step in steps], rounds)
    return [seconds / len(targets) for seconds in times]


def direct_steps(scratch: Path) -> Iterator[Row]:
    """Yield the speed-up for each kind of device, and the growth of the wind step's time with its samples."""
    for name, (table, middle, factor) in DEVICES.items():
        steps, targets = [_direct_step(table), _cvxpy_step(table)], _targets(middle, 1 if name == "wind" else 20)
        agrees = np.allclose(*(step(targets[0]) for step in steps), atol=0.1)
        ours, baseline = _seconds_per_step(steps, targets, rounds=1 if name == "wind" else 7)
        yield faster(f"direct step against cvxpy + ECOS: {name}", ours, baseline, factor, agrees)
    steps = [_direct_step(WIND | {"sample_count": count}) for count in (100_000, 1000)]
    many, few = _seconds_per_step(steps, _targets(55, 200), rounds=15)
    yield at_most("wind step with 100,000 samples against 1,000", many, few, 2, duration)
