"""Hardware can follow what is called optimal, and what it cannot follow is refused or warned of."""

import functools
import json

import msgpack
import numpy as np
import pytest
from commands import free_address, microdispatch
from dispatching import (
    SCHEDULES,
    battery,
    case_of,
    every_way,
    generator,
    lossy_battery,
    planned,
    published,
    site,
    solar,
    tie,
    write_case,
)
from linear_program import LinearProgram
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.controller import LocalController
from microdispatch.agents.devices.renewable import RenewablePlant
from microdispatch.cli.solving import run
from microdispatch.protocol.rows import Row
from microdispatch.study import RunError, build_case, load_result, solve, solve_central
from microdispatch.study.comparison import contradicts
from microdispatch.study.verification import breaches
from random_cases import five_homes_tables, full_site_tables, island_tables, linear_site_tables
from single_devices import near
from wire import ForeignAgent, matrix


@every_way
def test_a_lossless_battery_that_starts_and_ends_empty(way):
    agents = {
        "tie": tie([0.1, 0.2, 0.2, 0.2], max_import=3),
        "pv": generator(0, max_power=[0, 0, 3, 0]),
        "battery": battery(capacity=8, max_charge=16, max_discharge=16),
    }
    result, _ = planned(way, agents, [1.4, 1.1, 1.1, 1.2], slot_minutes=360)
    assert result.net_cost == pytest.approx(6 * (1.4 + 1.1) * 0.1, rel=1e-4)


@every_way
def test_a_battery_just_below_its_minimum_is_recharged(way):
    agents = {"battery": lossy_battery(initial_energy=1.4, min_energy=1.5), "tie": tie(0.3)}
    result, own = planned(way, agents, [1] * 4)
    assert own["battery"]["details"]["energy"] == pytest.approx([1.5] * 4, abs=1e-3)
    assert result.net_cost == pytest.approx(0.3 * (4 + 0.1 / 0.9), rel=1e-4)
    assert len(result.warnings) == 1


@every_way
def test_solar_does_not_stand_in_for_a_small_connection_at_night(way):
    agents = {"pv": solar([0, 6, 0]), "battery": lossy_battery(initial_energy=5), "tie": tie(0.2, max_import=1)}
    result, _ = published(way, case_of(agents, [4] * 3))
    assert result.status == "infeasible"
    assert result.power["pv"] == near([0, 6, 0])


SUNNY_DEVICES = {"pv": solar([8, 8, 8, 0]), "battery": lossy_battery(initial_energy=10, final_energy=5)}
PRICED_SOLAR = {"max_power": [8, 8, 8, 0], "buy_price": 1, "sell_price": 0, "curtail": True}
SMALL_EXPORT = tie(0.3, max_export=2, sell_price=0.08)
# The agents, and the LC and prefix under which the battery's details are found.
SUNNY = {
    "plant": (SUNNY_DEVICES, "battery", ""),
    "priced solar": (SUNNY_DEVICES | {"pv": SUNNY_DEVICES["pv"] | PRICED_SOLAR}, "battery", ""),
    "site": ({"home": site(SUNNY_DEVICES)}, "home", "battery/"),
    "limited site": ({"home": site(SUNNY_DEVICES, max_export=[2, 2, 2, 3])}, "home", "battery/"),
    "site without a direct step": ({"home": site(SUNNY_DEVICES | {"spare": battery(capacity=0)})}, "home", "battery/"),
}
VARIANTS = {
    "gauss-seidel": ("gauss-seidel", {}),
    "parallel": ("parallel", {}),
    "central": ("central", {}),
    "clarabel": ("gauss-seidel", {"solver": "clarabel"}),
    "one worker": ("gauss-seidel", {"workers": 1}),
    "lost messages": ("gauss-seidel", {"loss": 0.3, "duplicate": 0.1, "seed": 1}),
    "lost messages in parallel": ("parallel", {"loss": 0.3, "seed": 2}),
}


def assert_rests_until_dark(layout, way, **options):
    agents, name, prefix = SUNNY[layout]
    result, own = published(way, case_of(agents | {"tie": SMALL_EXPORT}, [1] * 4), **options)
    details = own[name]["details"]
    assert (result.status, result.warnings) == ("optimal", [])
    assert details[f"{prefix}charge"] == near([0, 0, 0, 0])
    assert details[f"{prefix}discharge"] == near([0, 0, 0, 3])
    assert details[f"{prefix}energy"] == near([10, 10, 10, 10 - 3 / 0.9])


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("layout", SUNNY)
def test_a_full_battery_rests_while_solar_is_curtailed(layout, variant):
    way, options = VARIANTS[variant]
    assert_rests_until_dark(layout, way, **options)


def test_it_rests_on_real_processes_too():
    assert_rests_until_dark("plant", "parallel", inline=False)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("in_sites", [False, True])
def test_lossless_batteries_do_not_cycle_at_a_flat_price(in_sites, variant):
    way, options = VARIANTS[variant]
    stores = {"small": battery(initial_energy=2), "large": battery(capacity=30, initial_energy=25)}
    agents = {name: site({"cells": table}) for name, table in stores.items()} if in_sites else stores
    result, _ = published(way, case_of(agents | {"tie": tie(0.3)}, [3, 9, 1, 6]), **options)
    assert result.status == "optimal"
    assert result.power["small"] + result.power["large"] == near([0] * 8)


def test_a_coordinator_killed_while_it_tidies_still_tidies():
    case = case_of(SUNNY_DEVICES | {"tie": SMALL_EXPORT}, [1] * 4)
    first, *_, last = [row.iteration for row in solve(case, inline=True).trace if row.method == "tidying"]
    for number in (first, last):
        kill = {"process": "coordinator", "after_iteration": number, "restart_after": 0.1}
        assert_rests_until_dark("plant", "gauss-seidel", faults={"kill": [kill]})


@every_way
@pytest.mark.parametrize(("seed", "slots", "lossless"), [(1, 48, False), (0, 24, True)])
def test_an_islands_batteries_cycle_no_more_than_the_least_cost_needs(way, seed, slots, lossless):
    tables = island_tables(seed, slots, lossless)
    reference = LinearProgram(**tables)
    result, own = published(way, build_case(**tables))
    assert (result.status, result.warnings) == ("optimal", [])
    assert result.net_cost == pytest.approx(reference.cost(), rel=1e-4)
    discharged = 0
    for name, table in tables["agents"].items():
        if table["kind"] == "storage":
            power, details = np.array(result.power[name]), own[name]["details"]
            taken_in = np.where(power < 0, -power * table["charge_efficiency"], -power / table["discharge_efficiency"])
            assert table["initial_energy"] + taken_in.cumsum() == pytest.approx(details["energy"], abs=0.1)
            discharged += sum(details["discharge"])
    assert discharged == pytest.approx(reference.least_discharge(), rel=2e-3)


@every_way
@pytest.mark.parametrize("in_a_site", [False, True])
def test_forced_burning_is_warned_of_and_both_flows_are_published(way, in_a_site):
    full, prefix = lossy_battery(initial_energy=10), "cells/" * in_a_site
    agents = {"diesel": generator(0.3, min_power=4.4), "battery": site({"cells": full}) if in_a_site else full}
    result, own = planned(way, agents, [4] * 4)
    charge, discharge = (np.array(own["battery"]["details"][prefix + key]) for key in ("charge", "discharge"))
    assert result.power["battery"] == near([-0.4] * 4)
    assert discharge - charge == near([-0.4] * 4)
    # It ends as full as it began, so 0.9·charge = discharge/0.9 in all.
    assert discharge.sum() == near(4 * 0.4 * 0.81 / 0.19)
    assert (0.9 * charge - discharge / 0.9).cumsum().max() <= 1e-3
    (warning,) = own["battery"]["warnings"]
    assert "both charges and discharges" in warning
    assert result.warnings == [f"battery: {warning}"]


@every_way
def test_burning_that_pays_is_confined_to_the_slot_in_which_it_pays(way):
    agents = {"battery": lossy_battery(initial_energy=10), "tie": tie([-1, 0.3, 0.3])}
    result, own = planned(way, agents, [1, 0, 0])
    assert own["battery"]["details"]["charge"] == near([5 / 1.81, 0, 0])
    assert own["battery"]["details"]["discharge"] == near([5 * 0.81 / 1.81, 0, 0])
    (warning,) = result.warnings
    assert "both charges and discharges in slot 1," in warning


@every_way
def test_a_surplus_too_large_to_burn_is_infeasible(way):
    agents = {"diesel": generator(0.3, min_power=5), "battery": lossy_battery(initial_energy=10)}
    result, _ = published(way, case_of(agents, [4] * 2))
    assert (result.status, result.imbalance) == ("infeasible", near([1 - 5 * 0.19 / 1.81] * 2))


FULL = lossy_battery(capacity=5, initial_energy=5)
CAR = {"kind": "load", "max_power": 11, "min_energy": 10}


@every_way
@pytest.mark.parametrize(
    ("table", "demand", "causes"),
    [
        (FULL, [2, 2, 12, 2], ["final_energy"]),
        (site({"cells": FULL}), [2, 2, 12, 2], ["cells/final_energy"]),
        (battery(min_energy=[0, 6, 0, 0]), [2] * 4, ["min_energy"]),
        (CAR, [2] * 4, ["min_energy"]),
        (site({"car": CAR}), [2] * 4, ["car/min_energy"]),
        # It lacks power, and has all the time that it needs to refill.
        (FULL | {"max_discharge": 1}, [12, 0, 0, 0], []),
        (CAR | {"min_energy": 2}, [12, 0, 0, 0], []),
    ],
)
def test_an_lc_names_the_need_that_causes_a_shortfall(way, table, demand, causes):
    result, own = published(way, case_of({"tie": tie(0.3, max_import=3), "unit": table}, demand))
    assert result.status == "infeasible"
    warnings = own["unit"]["warnings"]
    assert [text.partition(" is a cause of the shortfall")[0] for text in warnings] == [f"its {key}" for key in causes]
    assert result.warnings == [f"unit: {text}" for text in warnings]


@functools.cache
def least_tie(seed):
    low, high = 0.0, 10.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if LinearProgram(**five_homes_tables(seed, middle)).cost() is None else (low, middle)
    return high


@every_way
@pytest.mark.parametrize("seed", [1, 7])
def test_five_homes_behind_a_connection_1_percent_too_small_are_infeasible(way, seed):
    result, _ = published(way, build_case(**five_homes_tables(seed, 0.99 * least_tie(seed))))
    assert result.status == "infeasible"
    assert "shortfall" in result.message


def test_verify_replays_and_a_run_prints_its_warnings(tmp_path):
    agents = {"diesel": generator(0.3, min_power=4.4), "battery": lossy_battery(initial_energy=10)}
    done = microdispatch("run", write_case(tmp_path, agents, [4] * 4), "--inline", "--verify")
    assert done.returncode == 0
    assert "warning: battery: it both charges and discharges" in done.stdout
    assert "verified: each LC's plan keeps within its own limits" in done.stdout


def test_verify_fails_where_a_step_breaks_a_limit_at_no_cost(tmp_path, monkeypatch):
    monkeypatch.setattr(RenewablePlant, "prox", lambda plant, target, terms: Row(target.power.clip(0)))
    case = write_case(tmp_path, {"east": solar([5, 0]), "west": solar([0, 5])}, [4, 4])
    with pytest.raises(RunError, match="following this plan breaks a limit: east: power is 4 in slot 2"):
        run.main([str(case), "--inline", "--verify"], standalone_mode=False)


@pytest.mark.parametrize(
    ("name", "power", "breach"),
    [
        ("battery", [-0.4, -0.4, -0.4, 0], "energy is 11.08 in slot "),
        ("battery", [0, 0, 0, 4.9], "energy is 4.55556 in slot 4, beyond its limit of 5"),
        ("battery", [6, -5, -2, 0], "discharge is 6 in slot 1, beyond its limit of 5"),
        ("battery", [5, -6, 0, 0], "charge is 6 in slot 2, beyond its limit of 5"),
        ("pv", [3, 3, 3, 1], "power is 1 in slot 4, beyond its limit of 0"),
        ("tie", [0, -2.5, 0, 0], "export is 2.5 in slot 2, beyond its limit of 2"),
        ("home", [0, 0, 1.5, 0], "power is 1.5 in slot 3, beyond its limit of 1"),
        ("home", [0, 0, 0, 0.5], "the sum of its devices is 0 in slot 4"),
    ],
)
def test_a_doctored_plan_is_caught(tmp_path, name, power, breach):
    case = case_of(SUNNY_DEVICES | {"home": site({"pv": solar(0)}, max_export=1), "tie": SMALL_EXPORT}, [1] * 4)
    result = solve(case, inline=True, out=tmp_path)
    assert breaches(case, result, tmp_path) == []
    result.power[name] = power
    assert breaches(case, result, tmp_path)[0].startswith(f"{name}: {breach}")


def test_a_doctored_offer_of_reserve_is_caught(tmp_path):
    case = case_of(
        {"battery": battery(initial_energy=4, provides_reserve=True), "tie": tie(1)}, [1], spinning_reserve=3
    )
    result = solve(case, inline=True, out=tmp_path)
    path = tmp_path / "agents" / "battery.schedule.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"reserve": [6]}))
    (breach,) = breaches(case, result, tmp_path)
    assert breach.startswith("battery: reserve is 6 in slot 1, beyond its limit of 4")


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_sites_cost_what_highs_finds(seed):
    tables = linear_site_tables(seed)
    case, cost = build_case(**tables), LinearProgram(**tables).cost()
    for way in (SCHEDULES[seed % 2], "central"):
        result, _ = published(way, case)
        assert (result.status, result.net_cost) == ("optimal", pytest.approx(cost, rel=1e-4))


@pytest.mark.parametrize("seed", range(12, 16))
def test_random_sites_with_every_key_agree_with_central(seed):
    case = build_case(**full_site_tables(seed))
    result, optimum = published(SCHEDULES[seed % 2], case)[0], solve_central(case)
    assert (result.status, optimum.status) == ("optimal", "optimal")
    assert not contradicts(result, optimum)


def test_an_lc_that_sends_no_ties_is_sent_no_tie_break(tmp_path, start):
    case, address = write_case(tmp_path / "case", SUNNY_DEVICES | {"tie": SMALL_EXPORT}, [1] * 4), free_address()
    coordinator = start("coordinator", case / "grid.toml", "--bind", address, "--out", tmp_path / "out")
    start("agent", case / "battery.toml", case / "tie.toml", "--connect", address)
    with ForeignAgent(address, "pv") as foreign:
        foreign.join()
        *turns, final = foreign.serve_as_solar([8, 8, 8, 0])
    assert coordinator.exit_code() == 0
    result = load_result(tmp_path / "out")
    assert "tidying" in {row.method for row in result.trace}
    assert result.power["battery"] == near([0, 0, 0, 3])
    required = {"type", "number", "sent", "names", "chained", "rho", "reserve_rho", "targets"}
    assert {key for turn in turns for key in turn} == required
    assert set(final) == {"type", "number", "run_id", "status", "names", "plans", "prices", "targets", "rho"}


@pytest.mark.parametrize(
    ("table", "number", "extra"),
    [
        (battery(), 1, {}),
        (battery(), 2**52 - 1, {}),
        (battery(), 2**52, {"ties": "at_any_price"}),
        (lossy_battery(), 2**52, {"ties": "at_zero_price"}),
        (battery(wear_cost=1), 2**52, {"ties": "never"}),
        (generator(1), 2**52, {}),
    ],
)
def test_ties_go_only_from_storage_to_a_coordinator_that_takes_them(table, number, extra):
    controller = LocalController([AgentFile(*case_of({"unit": table}, [0, 0]).agent_files)], 0.0)
    horizon = {"slots": 2, "slot_minutes": 60.0, "start": None, "timezone": "UTC"}
    controller.receive(msgpack.packb({"type": "welcome", "version": 1, "horizon": horizon, "ready": False}), 0.0)
    turn = {"type": "turn", "number": number, "sent": 0.0, "names": ["unit"], "chained": False}
    turn |= {"rho": [1.0], "reserve_rho": [1.0], "targets": matrix([0, 0])}
    plan = msgpack.unpackb(controller.receive(msgpack.packb(turn), 0.0))
    del plan["plans"]
    assert plan == {"type": "plan", "number": number, "sent": 0.0, "shared_costs": [None]} | extra | (
        {"choices": []} if number >= 2**52 else {}
    )
