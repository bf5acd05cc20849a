"""The central solve of cases with on/off decisions, and `--verify` on them."""

import itertools
import json
import re
from contextlib import suppress
from pathlib import Path

import cvxpy as cp
import islands
import kazarlis
import microdispatch
import numpy as np
import pytest
from commitment_check import check, generator_cost
from microdispatch.agents.committable import Committable
from microdispatch.agents.device import ProxFailed
from microdispatch.study import build_case, solve, solve_central
from microdispatch.study.central.conic_form import conic_form
from microdispatch.study.central.problem import solve_at_a_fitting_base
from microdispatch.study.comparison import contradicts
from microdispatch.study.verification import breaches
from msgspec.structs import replace

DIESEL = {"kind": "generator", "can_stop": True, "min_power": 4, "max_power": 10, "cost": {"linear": 1, "constant": 3}}
STORE = {"kind": "storage", "capacity": 6, "initial_energy": 3, "max_charge": 4, "max_discharge": 4}
LOSSY = STORE | {"one_way": True, "charge_efficiency": 0.8, "discharge_efficiency": 0.8}
TIE = {"kind": "grid", "max_import": 30, "max_export": 30}


def market(prices):
    return TIE | {"buy_price": prices, "sell_price": prices}


def cheapest_of_every_combination(case):
    grid, devices = case.grid, [agent.device for agent in case.load_agents()]
    options = []
    for device in devices:
        options.append([] if isinstance(device, Committable) else [device])
        if isinstance(device, Committable):
            for bits in itertools.product([False, True], repeat=device.switches * grid.horizon.slots):
                with suppress(ProxFailed):
                    options[-1].append(device.with_commitment(np.reshape(bits, (device.switches, -1))))
    problems = (solve_at_a_fitting_base(grid, list(held), break_ties=False) for held in itertools.product(*options))
    return min(each.cost.value * each.money for each in problems if each.missing is None) * grid.horizon.slot_hours


def assert_is_the_cheapest(case, folder):
    result = solve_central(case, out=folder)
    assert (result.status, result.net_cost) == ("optimal", pytest.approx(cheapest_of_every_combination(case), abs=1e-5))
    assert breaches(case, result, folder) == []
    return result


@pytest.mark.parametrize("seed", range(6))
def test_a_generator_agrees_with_every_combination(seed, tmp_path):
    rng, slots = np.random.default_rng(seed), 4
    unit = DIESEL | {
        "max_power": np.where(np.arange(slots) == rng.integers(2, 8), 0, rng.uniform(9, 11, slots)).tolist(),
        "cost": [{"quadratic": 0.1, "linear": 0.5, "constant": 3}, {"points": [[4, 7], [7, 10], [11, 18]]}][seed % 2],
        "start_cost": [[hours, rng.uniform(0, 3)] for hours in (0, 1, 1.5)],
        "min_up_hours": rng.integers(3) / 2,
        "min_down_hours": rng.integers(3) / 2,
        "initial_hours": rng.integers(1, 3) / 2,
        "ramp_up": rng.uniform(4, 14),
        "ramp_down": rng.uniform(4, 14),
    }
    unit |= [{}, {"initial_power": rng.uniform(4, 9)}, {"start_power": 7, "stop_power": 6}][seed % 3]
    spinning = {"kind": "generator", "max_power": 3, "cost": {"linear": 0.2}}
    agents = {"unit": unit, "spinning": spinning, "tie": market(rng.choice([-3.0, 1.5, 6.0], slots).tolist())}
    case = build_case(agents, slots=slots, slot_minutes=30, fixed_load=5, spinning_reserve=2)
    result = assert_is_the_cheapest(case, tmp_path)
    assert check(agents, result, 0.5) == pytest.approx(result.net_cost)


@pytest.mark.parametrize("seed", range(6))
def test_start_costs_agree_with_the_checker_in_any_order(seed):
    rng, slots = np.random.default_rng(seed), 9
    costs, prices = rng.uniform(0, 8, 3), rng.uniform(-1, 4, slots)
    tiers = [[hours, cost] for hours, cost in zip((1, 2, 4), sorted(costs) if seed % 2 else costs, strict=True)]
    unit = DIESEL | {"min_power": 10, "start_cost": tiers, "initially_on": seed < 3, "initial_hours": 1}
    least = min(
        generator_cost("unit", unit, 10 * np.array(on), on, 1) - 10 * prices @ on
        for on in itertools.product([False, True], repeat=slots)
    )
    result = solve_central(build_case({"unit": unit, "tie": market(prices)}, slots=slots, fixed_load=0))
    assert (result.status, result.net_cost) == ("optimal", pytest.approx(least, abs=1e-5))


PUMP = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 5, "start_cost": 1, "min_energy": 5}
PRICES = [-2.0, -1.0, 3.0]
WIND = {"kind": "wind", "max_power": 8, "samples": [[1, 5, 2], [6, 2, 7], [3, 3, 0]], "buy_price": 4, "sell_price": 0}
OTHERS = {
    "load": {"pump": PUMP | {"max_energy": 7, "utility": {"quadratic": -0.2, "linear": 1}}, "tie": market(PRICES)},
    "store": {"store": LOSSY, "tie": market(PRICES)},
    "tie": {
        "store": STORE,
        "tie": TIE | {"one_way": True, "buy_price": [1, 2, 1], "sell_price": 2.5, "peak_charges": [{"price": 1}]},
    },
    "no limits": {
        "store": STORE,
        "tie": TIE | {"one_way": True, "max_import": 1e9, "max_export": 1e9, "buy_price": 1, "sell_price": 2.5},
    },
    "site": {
        "home": {
            "kind": "site",
            "max_import": 6,
            "devices": [LOSSY | {"name": "z"}, PUMP | {"name": "a", "min_up_hours": 3}],
        },
        "tie": market(PRICES),
    },
    "risk": {"unit": DIESEL, "store": STORE, "wind": WIND | {"risk": {"level": 0.5, "weight": 0.5}}},
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_devices_agree_with_every_combination(name, tmp_path):
    assert_is_the_cheapest(build_case(OTHERS[name], slots=3, fixed_load=2), tmp_path)


@pytest.mark.parametrize("cost", ["cp.exp(power / 3)", "cp.norm(power - 1) + cp.power(power, 2.5) / 9"])
def test_a_curved_custom_device_agrees_with_every_combination(cost, tmp_path):
    (tmp_path / "cell.py").write_text(
        "import cvxpy as cp\n\nclass Cell:\n    def __init__(self, horizon): pass\n    def model(self, power):\n"
        f"        return {cost}, [power >= 0, power <= 9]\n"
    )
    agents = {"unit": DIESEL, "cell": {"kind": "custom", "class": "cell.py:Cell"}}
    result = assert_is_the_cheapest(
        build_case(agents, folder=tmp_path, slots=3, fixed_load=[2, 5, 14]), tmp_path / "out"
    )
    assert result.on["unit"][::2] == [False, True]


@pytest.mark.parametrize("seed", [0, 2])
def test_islands_have_the_cost_of_an_independent_program(seed):
    tables = islands.island(seed)
    result = solve_central(build_case(**tables))
    assert result.status == "optimal"
    assert check(tables["agents"], result, 1, lost_load_price=5) == pytest.approx(islands.optimum(**tables), rel=2e-6)


def test_the_shipped_island_has_its_known_cost():
    """It costs 512.28 if the variables that may be negative are held at or above 0."""
    result = solve_central("island")
    assert (result.status, result.net_cost) == ("optimal", pytest.approx(491.366, abs=1e-3))


def test_the_conic_form_keeps_the_constant_and_finds_each_choice():
    first, second, free = cp.Variable(2, boolean=True), cp.Variable(1, boolean=True), cp.Variable()
    form = conic_form(np.array([3, 5]) @ first + 11 * second[0] + cp.square(free) + 7, [free <= -1])
    weights = {first.id: [3, 5], second.id: [11]}
    assert form.costs[form.boolean_columns].tolist() == [cost for each in form.booleans for cost in weights[each.id]]
    assert (form.offset, form.inequalities, form.nonlinear_sizes) == (7, 1, [3])


def test_only_cvxpys_top_level_names_are_imported():
    root = Path(microdispatch.__file__).parent
    files = [path for folder in ("agents", "study") for path in (root / folder).rglob("*.py")]
    assert files and [path.name for path in files if re.search(r"(from|import) cvxpy\.", path.read_text("utf-8"))] == []


def test_kazarlis_ten_units_have_their_known_cost(shared_data):
    tables = kazarlis.tables(shared_data)
    result = solve_central(build_case(**tables, admm={"time_limit": 60}))
    assert result.status == "optimal"
    assert check(tables["agents"], result, 1) == pytest.approx(kazarlis.OPTIMUM, abs=0.01)


def test_prices_are_those_with_the_commitment_fixed(tmp_path):
    agents = {"unit": DIESEL, "tie": TIE | {"max_export": 0, "buy_price": 2}}
    result = solve_central(build_case(agents, slots=2, fixed_load=[1, 8]), out=tmp_path)
    assert (result.on, result.gap, result.price) == ({"unit": [False, True]}, 0, pytest.approx([2, 1]))
    assert json.loads((tmp_path / "agents" / "unit.schedule.json").read_text())["details"]["on"] == [0, 1]


def test_a_load_that_only_a_fraction_of_a_unit_could_meet_is_infeasible():
    result = solve_central(build_case({"unit": DIESEL}, slots=3, fixed_load=[1, 6, 12]))
    assert (result.status, result.gap, result.net_cost) == ("infeasible", None, None)
    assert "slot 1 has a shortfall of 1" in result.message and "slot 3 has a shortfall of 2" in result.message


def test_running_out_of_time_is_not_infeasible():
    case = build_case({"unit": DIESEL}, slots=2, fixed_load=6)
    late = solve_central(case.changed({"grid.admm.time_limit": 1e-6}))
    assert (late.status, late.net_cost) == ("not_converged", None) and "admm.time_limit" in late.message
    assert not contradicts(solve_central(case), late)


HOME = {
    "pv": {"kind": "solar", "forecast": [0, 2, 5, 6, 2, 0]},
    "store": LOSSY | {"one_way": False, "wear_cost": 0.01},
    "tie": TIE | {"one_way": True, "max_import": 8, "max_export": 8, "buy_price": 0.2, "sell_price": 0.25},
}


@pytest.mark.parametrize("agents", [HOME, {"store": LOSSY, "tie": market([1, -2, -3, -2, -1, 2])}])
def test_solve_matches_central_on_one_way_devices(agents):
    case = build_case(agents, slots=6, fixed_load=[1, 1, 2, 1, 3, 2], admm={"effort": 0.15})
    result, central = solve(case, inline=True), solve_central(case)
    assert result.net_cost == pytest.approx(central.net_cost, rel=1e-4)
    assert result.exit_code == 0 and not contradicts(result, central)
    for name, inward in central.on.items():
        assert (np.where(inward, 1, -1) * central.power[name]).min() > -1e-6


@pytest.mark.parametrize(
    ("status", "cost", "gap", "central_gap", "is_wrong"),
    [
        ("feasible", 105, 6, 0, False),
        ("feasible", 105, 4, 0, True),
        ("feasible", 105, None, 0, False),
        ("feasible", 99, 6, 0, True),
        ("feasible", 99, 6, 2, False),
        ("optimal", 99, 0, 2, False),
        ("optimal", 97, 0, 2, True),
        ("optimal", 101, 0, 2, True),
        ("infeasible", None, None, 2, True),
    ],
)
def test_verify_holds_each_side_to_its_gap(status, cost, gap, central_gap, is_wrong):
    central = solve_central(build_case({"unit": DIESEL}, slots=1, fixed_load=6))
    central = replace(central, status="feasible" if central_gap else "optimal", net_cost=100, gap=central_gap)
    assert contradicts(replace(central, status=status, net_cost=cost, gap=gap), central) == is_wrong


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"min_up_hours": 3}, "stops too soon"),
        ({"min_down_hours": 2}, "starts too soon"),
        ({"start_power": 5}, "starts too high"),
        ({"stop_power": 7}, "stops from too high"),
        ({"ramp_up": 1, "start_power": 9}, "ramps too fast"),
        ({"min_power": 7}, "outside its limits"),
        ({"start_cost": 1}, "its cost is"),
    ],
)
def test_the_checker_finds_faults(keys, fault):
    result = solve_central(build_case({"unit": DIESEL}, slots=4, fixed_load=[6, 8, 0, 6]))
    with pytest.raises(AssertionError, match=fault):
        check({"unit": DIESEL | keys}, result, 1)
