"""The on/off search on small sites, where few commitments balance: by hand, against HiGHS, and in replays."""

from itertools import groupby

import numpy as np
import on_off_families as families
import pytest
from commitment_check import check
from dispatching import case_of, generator, lossy_battery, published, site, solar, tie
from masked_runs import MASKED, is_action, recorded
from microdispatch.protocol.messages import Turn
from microdispatch.study import build_case, replay, solve, solve_central
from microdispatch.study.verification import breaches

DIESEL = generator(0.3, can_stop=True, min_power=4, max_power=6) | {"cost": {"linear": 0.3, "constant": 0.4}}
SMALL_BATTERY = lossy_battery(capacity=4, initial_energy=2, max_charge=4, max_discharge=4)
FIVE_SLOTS = {"diesel": DIESEL, "battery": SMALL_BATTERY, "pv": solar(0)}, [3, 3, 1, 1, 1]
START = "2026-01-05T00:00"
clear_and_masked = pytest.mark.parametrize("changes", [{}, MASKED], ids=["clear", "masked"])


def runs(on):
    return sum(is_on for is_on, _ in groupby(on))


@clear_and_masked
def test_a_diesel_that_is_too_large_for_the_load_runs_in_bursts(changes):
    # Three slots at its least power: two would leave the battery emptier than it began.
    result = solve(case_of(*FIVE_SLOTS).changed(changes), inline=True)
    assert (result.status, result.net_cost) == ("feasible", pytest.approx(3 * (0.4 + 0.3 * 4), rel=1e-4))


def test_the_same_inside_a_site():
    agents, demand = FIVE_SLOTS
    result, _ = published("gauss-seidel", case_of({"cabin": site(agents)}, demand))
    assert result.net_cost == pytest.approx(4.8, rel=1e-4)


@clear_and_masked
def test_a_cheap_unit_stays_off_where_its_run_would_outlast_the_load(changes):
    units = {
        "a": generator(1, can_stop=True, min_power=1, min_up_hours=3, min_down_hours=3),
        "b": generator(3, can_stop=True, min_power=1),
        "pv": solar(0),
    }
    result = solve(case_of(units, [0, 0, 5, 5, 0, 5], lost_load_price=50).changed(changes), inline=True)
    assert result.net_cost == pytest.approx(2 * 5 * 3 + 5 * 1, rel=1e-4)


@pytest.mark.parametrize("family", families.ISLANDS + families.HOMES, ids=lambda family: family.__name__)
def test_families_against_highs(family, tmp_path):
    # HiGHS takes minutes on some homes of 48 slots.
    tables = family(4 if family is families.export_above_import else 1)
    case = build_case(**tables)
    result, optimum = solve(case, inline=True, out=tmp_path), solve_central(case).net_cost
    hours = case.grid.horizon.slot_hours
    assert check(tables["agents"], result, hours, lost_load_price=tables.get("lost_load_price")) is not None
    assert breaches(case, result, tmp_path) == []
    slack = 1e-4 * abs(optimum)
    assert -slack <= result.net_cost - optimum <= result.gap + slack
    assert result.net_cost - optimum <= (0.03 if family in families.ISLANDS else 0.06) * abs(optimum)


def test_a_masked_cabin_balances_and_no_limits_are_exchanged():
    case = build_case(**families.cabin(3))
    run = recorded(case.changed(MASKED))
    run.assert_balanced()
    assert run.result.net_cost == pytest.approx(solve_central(case).net_cost, rel=0.03)
    searches = [turn.search for turn in run.messages(Turn) if turn.search]
    assert any(is_action(turn, "screen") for turn in run.messages(Turn))
    assert not any(each.margins or (each.screening and each.screening.imbalance_price) for each in searches)


def test_a_car_on_a_flat_tariff_charges_in_one_session():
    agents = {
        "pv": solar([3] * 8 + [0] * 40),
        "car": {"kind": "load", "can_stop": True, "min_power": 4.14, "max_power": 11, "min_energy": 20},
        "tie": tie(0.3, max_export=6, sell_price=0.07),
    }
    result = solve(case_of(agents, [0.6] * 48, slot_minutes=30), inline=True)
    # It takes all the solar surplus, so everything else is bought.
    assert result.net_cost == pytest.approx(0.3 * (20 + 0.6 * 24 - 3 * 4), rel=1e-4)
    assert runs(result.on["car"]) == 1 and result.iterations < 400


@pytest.mark.parametrize("admm", [{"effort": 0.1}, {"max_iterations": 12}], ids=str)
def test_a_search_that_fails_has_no_cost(admm):
    result = solve(case_of({"diesel": DIESEL}, [5, 2], admm=admm), inline=True)
    assert (result.status, result.net_cost, result.cost, result.gap) == ("not_converged", None, {"diesel": None}, None)


def test_a_later_limit_never_gives_a_dearer_schedule():
    case = build_case(**families.unpriced_island(1))
    results = [solve(case.changed({"grid.admm.max_iterations": limit}), inline=True) for limit in (200, 333, 500)]
    assert all(each.status == "feasible" and np.abs(each.imbalance).max() < 2e-3 for each in results)
    assert [each.net_cost for each in results] == sorted((each.net_cost for each in results), reverse=True)


def test_a_peaking_unit_ramps_down_in_time_to_stop():
    demand = dict(zip([f"{hour:02}:00" for hour in range(9)], [10, 12, 14, 16, 18, 16, 14, 12, 10], strict=True))
    agents = {
        "base": generator(1, max_power=12, ramp_up=1, ramp_down=1, initial_power=10),
        "peak": generator(3, can_stop=True, min_power=2, ramp_up=2, ramp_down=2, start_cost=1),
    }
    case = build_case(agents, slots=4, start=START, fixed_load={"daily": demand})
    result = replay(case, until="2026-01-05T08:00", inline=True)
    assert np.sum(list(result.power.values()), axis=0) == pytest.approx(result.fixed_load, abs=1e-3)
    assert result.power["peak"] == pytest.approx([0, 2, 3, 4, 6, 4, 3, 2], abs=1e-3) and not result.warnings


@clear_and_masked
def test_a_replay_does_not_flap_between_equal_units(changes, tmp_path):
    unit = generator(1, can_stop=True, min_power=4) | {"cost": {"linear": 1, "constant": 1}}
    # Each is cheaper in turn, by far less than would be worth a change.
    prices = {"daily": {f"{hour:02}:00": 1 + 2e-4 * (-1) ** hour for hour in range(24)}}
    agents = {"a": unit | {"cost": {"linear": prices, "constant": 1}}, "b": unit, "pv": solar(0)}
    case = build_case(agents, slots=3, start=START, fixed_load=6).changed(changes)
    result = replay(case, until="2026-01-05T12:00", inline=True, baselines=False)
    # The first window has no commitment to keep.
    later = [round(power) for power in result.power["a"][2:]]
    assert later in ([6] * 10, [0] * 10)
