"""The search over on and off: against HiGHS and against trying every combination, at limits, and under faults."""

import itertools

import islands
import kazarlis
import numpy as np
import pytest
from commands import free_address
from commitment_check import check
from dispatching import case_of, generator, solar, write_case
from microdispatch.study import build_case, load_result, solve
from single_devices import near
from wire import ForeignAgent


def diesel(price, **keys):
    return generator(price, can_stop=True, min_power=4) | keys


def assert_sound(tables, result, optimum):
    assert result.status in ("optimal", "feasible")
    assert np.abs(result.imbalance).max() <= 1e-5 * np.mean(tables["fixed_load"])
    assert check(tables["agents"], result, 1.0, lost_load_price=tables.get("lost_load_price")) is not None
    slack = 1e-4 * abs(optimum)
    assert -slack <= result.net_cost - optimum <= result.gap + slack
    assert (result.status == "optimal") == (result.gap <= 1e-4 * result.net_cost + 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_islands_against_highs(seed):
    tables = islands.island(seed)
    result, optimum = solve(build_case(**tables, admm={"effort": 0.5}), inline=True), islands.optimum(**tables)
    assert_sound(tables, result, optimum)
    assert result.net_cost <= 1.02 * optimum


def cheapest_of_all(units, demand, lost_load_price):
    """Merit order in each slot, for every pattern that keeps the run times."""

    def patterns(unit):
        for on in itertools.product([False, True], repeat=len(demand)):
            runs = [(state, len(list(run))) for state, run in itertools.groupby(on)]
            if all(length >= unit["min_up_hours"] for state, length in runs[:-1] if state):
                yield on, unit["start_cost"] * sum(state for state, _ in runs) + unit["cost"]["constant"] * sum(on)

    def slot_cost(running, need):
        left, cost = need - sum(unit["min_power"] for unit in running), 0.0
        if left < 0:
            return np.inf
        for unit in sorted(running, key=lambda unit: unit["cost"]["linear"]):
            more = min(left, unit["max_power"] - unit["min_power"])
            left, cost = left - more, cost + unit["cost"]["linear"] * (unit["min_power"] + more)
        return cost + lost_load_price * left

    return min(
        sum(fixed for _, fixed in choice)
        + sum(
            slot_cost([unit for unit, (on, _) in zip(units, choice, strict=True) if on[slot]], need)
            for slot, need in enumerate(demand)
        )
        for choice in itertools.product(*map(patterns, units))
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_few_slots_agree_with_trying_every_combination(seed):
    rng = np.random.default_rng(seed)
    units = [
        diesel(0, min_power=rng.uniform(2, 5), start_cost=rng.uniform(0, 6), min_up_hours=int(rng.integers(1, 4)))
        | {"cost": {"linear": rng.uniform(1, 2), "constant": rng.uniform(0, 4)}}
        for _ in range(2 + seed % 2)
    ]
    demand = rng.uniform(3, 9 * len(units), 4).tolist()
    tables = {
        "agents": {f"unit{n}": unit for n, unit in enumerate(units)},
        "slots": 4,
        "fixed_load": demand,
        "lost_load_price": 9.0,
    }
    result, optimum = (
        solve(build_case(**tables, admm={"effort": 0.5}), inline=True),
        cheapest_of_all(units, demand, 9.0),
    )
    assert_sound(tables, result, optimum)
    assert result.net_cost == pytest.approx(optimum, rel=1e-4)


def test_kazarlis(shared_data):
    tables = kazarlis.tables(shared_data)
    result = solve(build_case(**tables), inline=True)
    assert_sound(tables, result, 563_937.69)
    assert result.net_cost <= 1.003 * 563_938


def test_an_easy_case_is_proven_optimal_at_once():
    result = solve(case_of({"cheap": diesel(1), "dear": diesel(3, start_cost=5)}, [6, 8]), inline=True)
    assert (result.status, result.on, result.gap) == ("optimal", {"cheap": [True] * 2, "dear": [False] * 2}, near(0))
    assert result.iterations < 200


@pytest.mark.parametrize(("demand", "status"), [(2, "not_converged"), (12, "infeasible")])
def test_only_what_is_proven_is_infeasible(demand, status):
    result = solve(case_of({"engine": diesel(1)}, [6, demand], admm={"effort": 0.1}), inline=True)
    assert result.status == status
    assert ("though there may be some" in result.message) == (status == "not_converged")


@pytest.fixture(scope="module")
def island():
    tables = islands.island(1, slots=12)
    return tables, build_case(**tables, admm={"effort": 0.2}), islands.optimum(**tables)


def test_a_seed_replays_and_a_limit_keeps_the_best(island):
    tables, case, optimum = island
    assert solve(case, inline=True).power == solve(case, inline=True).power
    cut_short = solve(case.changed({"grid.admm.effort": 9, "grid.admm.max_iterations": 300}), inline=True)
    assert cut_short.iterations == 300
    assert_sound(tables, cut_short, optimum)


@pytest.mark.parametrize("options", [{"schedule": "parallel"}, {"workers": 2}, {"solver": "clarabel"}], ids=str)
def test_other_ways_to_run(island, options):
    tables, case, optimum = island
    effort = 0.05 if "solver" in options else 0.2
    assert_sound(tables, solve(case.changed({"grid.admm.effort": effort}), inline=True, **options), optimum)


@pytest.mark.parametrize("seed", range(6))
def test_under_loss_and_kills(island, seed):
    tables, case, optimum = island
    moments = np.random.default_rng(seed).integers(1, 400, 3).tolist()
    kills = [
        {"process": name, "after_iteration": at, "restart_after": 1}
        for name, at in zip(["coordinator", "diesel0", "battery"], moments, strict=True)
    ]
    assert_sound(tables, solve(case, inline=True, loss=0.2, seed=seed, faults={"kill": kills}), optimum)


def test_costs_need_not_be_shared_and_an_lc_of_protocol_1_can_take_part(tmp_path, start):
    agents = {"small": diesel(2, max_power=5), "large": diesel(1, start_cost=30), "pv": solar(0)}
    case, address = write_case(tmp_path / "case", agents, [5, 7], admm={"effort": 0.1}), free_address()
    coordinator = start("coordinator", case / "grid.toml", "--bind", address, "--out", tmp_path / "out")
    start("agent", case / "small.toml", case / "large.toml", "--connect", address)
    with ForeignAgent(address, "pv") as agent:
        agent.join()
        *turns, final = agent.serve_as_solar([1, 3])
    assert coordinator.exit_code() == 0
    result = load_result(tmp_path / "out")
    assert (result.on, result.net_cost) == ({"small": [True, True], "large": [False, False]}, None)
    assert not any("choosing" in turn for turn in turns) and final["status"] in ("optimal", "balanced")
