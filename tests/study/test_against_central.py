"""The distributed solve against the central one, and against published values."""

import numpy as np
import paper
import pytest
from microdispatch.study import build_case, load_case, solve, solve_central
from random_cases import random_tables

SCHEDULES = ["gauss-seidel", "parallel"]


def agreed(case, **options):
    result, optimum = solve(case, inline=True, **options), solve_central(case)
    assert result.status == optimum.status
    if optimum.status == "optimal":
        assert result.net_cost == pytest.approx(optimum.net_cost, rel=1e-4, abs=1e-6)
    return result


def generator(linear, max_power=100, quadratic=0, **others):
    return {"kind": "generator", "max_power": max_power, "cost": {"linear": linear, "quadratic": quadratic}} | others


@pytest.mark.parametrize("seed", range(70))
def test_random_cases(seed):
    agreed(build_case(**random_tables(seed)), schedule="parallel" if seed % 4 == 3 else None, workers=seed % 3 or None)


RAMPED = generator(10, ramp_up=5, ramp_down=5)
ELASTIC = {"kind": "load", "max_power": 50, "utility": {"quadratic": -0.2, "linear": 20}}
SPECIAL_CASES = {
    "ties": ({"a": generator(10), "b": generator(10), "c": generator(10, 5)}, [50, 150, 205]),
    "near tie": ({"dearer": generator(10.003), "cheaper": generator(10)}, [50, 80]),
    "one slot, one LC": ({"only": generator(7, quadratic=0.1)}, [42]),
    "zero demand, idle": ({"a": generator(10), "b": generator(20)}, [0, 0]),
    "zero demand, trading": ({"a": generator(10, quadratic=0.1), "load": ELASTIC}, [0, 0]),
    "zero demand, no deal": ({"load": ELASTIC, "a": generator(30)}, [0, 0]),
    "tiny demand": ({"a": generator(10, quadratic=0.1), "load": ELASTIC}, [1e-9, 0]),
    "demand that is only rounding": ({"a": generator(10, quadratic=0.1), "load": ELASTIC}, [1e-14, 0]),
    "negative demand": ({"a": generator(10), "load": ELASTIC}, [-30, -45]),
    "zero price": ({"dear": generator(30, min_power=5), "free": generator(0)}, [20, 60]),
    "no cost at all": ({"a": generator(0), "b": generator(0)}, [20, 160]),
    "zero price in most slots": ({"free": generator(0), "dear": generator(30, quadratic=0.1)}, [20, 60, 30, 150]),
    "negative price": ({"subsidised": generator(-5, quadratic=0.01), "dear": generator(3)}, [20, 60]),
    "demand equal to capacity": ({"a": generator(10, quadratic=0.1), "b": generator(20)}, [200, 50]),
    "value of lost load": (
        {"a": generator(10, quadratic=0.1), "b": generator(12), "shed": generator(1e6)},
        [201, 50, 70],
    ),
    "limit that means none": ({"a": generator(10, 1e9, 0.1), "b": generator(15, 1e9)}, [20, 60]),
    "ramps": ({"slow": RAMPED, "quick": generator(30)}, [10, 60, 20, 70]),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("name", SPECIAL_CASES)
def test_special_cases(name, schedule):
    agents, demand = SPECIAL_CASES[name]
    assert agreed(build_case(agents, slots=len(demand), fixed_load=demand), schedule=schedule).status == "optimal"


def grid_in_units(power, money):
    def rescaled(linear, quadratic):
        return {"linear": linear * money / power, "quadratic": quadratic * money / power**2}

    battery = {"capacity": 30, "max_charge": 10, "max_discharge": 10, "initial_energy": 5}
    agents = {
        "a": {"kind": "generator", "max_power": 70 * power, "ramp_up": 10 * power, "cost": rescaled(14, 0.06)},
        "b": {"kind": "generator", "max_power": 80 * power, "cost": rescaled(20, 0.03)},
        "load": {"kind": "load", "max_power": 30 * power, "utility": rescaled(25, -0.2)},
        "battery": {"kind": "storage"} | {key: value * power for key, value in battery.items()},
    }
    demand = np.array([30, 34, 90, 60]) * power
    return build_case(agents, slots=4, fixed_load=demand, spinning_reserve=60 * power)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("power", "money"), [(1e3, 1), (1, 1), (1e-3, 1), (1e3, 1e-2), (1e-3, 1e4)])
def test_the_same_grid_in_any_unit(power, money, schedule):
    result = agreed(grid_in_units(power, money), schedule=schedule)
    assert result.net_cost / money == pytest.approx(solve_central(grid_in_units(1, 1)).net_cost, rel=1e-4)


def test_wood_and_wollenberg():
    units = [(0.001562, 7.92, 561, 150, 600), (0.00194, 7.85, 310, 100, 400), (0.00482, 7.97, 78, 50, 200)]
    agents = {
        f"unit{number}": {"kind": "generator", "min_power": low, "max_power": high}
        | {"cost": {"quadratic": quadratic, "linear": linear, "constant": constant}}
        for number, (quadratic, linear, constant, low, high) in enumerate(units)
    }
    result = solve(build_case(agents, slots=1, fixed_load=850))
    assert result.net_cost == pytest.approx(8194.356, rel=1e-5)
    assert result.price == pytest.approx([9.148], abs=1e-3)
    assert [power for (power,) in result.power.values()] == pytest.approx([393.2, 334.6, 122.2], abs=0.2)


@pytest.mark.parametrize("rho", [1e-3, 100, 1e6, 1e15])
@pytest.mark.parametrize("stop", ["optimal", "paper"])
def test_a_bad_rho_is_right_or_not_called_optimal(rho, stop):
    settings = {"rho": rho, "step": rho / 2, "stop": stop, "max_iterations": 600}
    result = solve(load_case("paper").changed({"grid.admm": settings}), inline=True)
    if result.status == "optimal":
        paper.assert_optimum(result)
    else:
        assert result.status in ("balanced", "not_converged")


def test_the_papers_rule_stops_far_from_the_optimum_at_a_large_rho_and_says_so():
    case = load_case("paper").changed({"grid.admm": {"rho": 100, "step": 50, "stop": "paper"}})
    result = solve(case, inline=True)
    assert result.status == "balanced"
    assert result.net_cost > 2 * solve_central(case).net_cost


def test_plain_iterations_stall_and_the_fallback_solves_it():
    case = load_case("stall")
    plain = solve(case.changed({"grid.admm.fallback": False, "grid.admm.max_iterations": 650}), inline=True)
    sweeps = [row.imbalance for row in plain.trace if row.method == "gauss-seidel"]
    assert plain.status == "not_converged"
    assert max(sweeps[-50:]) > max(sweeps[10:60]) > 0.1
    result = solve(case, inline=True)
    assert (result.status, result.method) == ("optimal", "parallel")
    assert [event.kind for event in result.events] == ["fallback"]
    # The only levels at which the three shapes add up to the load.
    assert [power[0] for power in result.power.values()] == pytest.approx([1, 2, 3], abs=1e-3)


def test_a_step_that_diverges_falls_back_too():
    paper.assert_optimum(solve(load_case("paper").changed({"grid.admm": {"rho": 0.3, "step": 30}}), inline=True))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("agents", "grid", "words"),
    [
        ({"a": generator(1, min_power=30)}, {"fixed_load": [50, 20]}, "slot 2 has a surplus of 10"),
        ({"a": generator(1)}, {"fixed_load": [100.05, 20]}, "slot 1 has a shortfall of 0.05"),
        ({"a": generator(1)}, {"fixed_load": [50, 95], "spinning_reserve": 8}, "slot 2 has a reserve shortfall of 3"),
        ({"a": RAMPED | {"initial_power": 0}}, {"fixed_load": [5, 14]}, "slot 2 has a shortfall of 4"),
    ],
)
def test_infeasibility_is_named(agents, grid, words, schedule):
    case = build_case(agents, slots=2, **grid)
    for result in (solve(case, inline=True, schedule=schedule), solve_central(case)):
        assert (result.status, result.net_cost) == ("infeasible", None)
        assert result.message.endswith(f": {words}")
