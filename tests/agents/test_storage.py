"""Stores: each key in a case worked by hand, and the direct step against the cvxpy model."""

import numpy as np
import pytest
import random_cases
from dispatching import battery, case_of, every_way, generator, lossy_battery, planned, published, site, solar, tie
from microdispatch.agents.device import DeviceDispatch, ProxFailed
from microdispatch.agents.devices.storage.energy_trajectory import EnergyTrajectory
from microdispatch.agents.prox.cvxpy_prox import CvxpyProx
from microdispatch.study import CaseError, Horizon, RunError, solve
from single_devices import agent_for, near
from turns import turn

# Its keys, the price by slot, and then its power and its energy.
BINDING = {
    "max_charge": ({"max_charge": [2, 6, 0]}, [1, 2, 5], [-2, -6, 8], [2, 8, 0]),
    "max_discharge": ({"max_discharge": [0, 3, 20]}, [1, 5, 4], [-10, 3, 7], [10, 7, 0]),
    "min_energy": ({"min_energy": [0, 4, 0]}, [1, 5, 4], [-10, 6, 4], [10, 4, 0]),
    "min_energy charged up to": ({"min_energy": [0, 4, 0]}, [5, 4, 1], [0, -4, 4], [0, 4, 0]),
    "max_energy": ({"max_energy": 6}, [1, 2, 5], [-6, 0, 6], [6, 6, 0]),
    "max_energy by slot": ({"max_energy": [3, 10, 10]}, [1, 2, 5], [-3, -7, 10], [3, 10, 0]),
    "self_discharge": ({"self_discharge": 0.1}, [1, 2, 5], [-10, -1, 9], [10, 10, 0]),
    "self_discharge beyond the gain": ({"self_discharge": 0.6}, [1, 2, 4], [0, 0, 0], [0, 0, 0]),
    "self_discharge made up": ({"self_discharge": 0.5, "initial_energy": 8}, [3, 2, 1], [4, 0, -8], [0, 0, 8]),
    "final_value": ({"initial_energy": 4, "final_value": 3}, [1, 5, 2], [-6, 10, -10], [10, 0, 10]),
    "final_value too low": ({"initial_energy": 4, "final_value": 1.5}, [1, 5, 2], [-6, 10, 0], [10, 0, 0]),
    "final_value of 0": ({"initial_energy": 4, "final_value": 0, "min_energy": 1}, [1, 5, 2], [-6, 9, 0], [10, 1, 1]),
    "final_value and final_energy": ({"final_value": 1.5, "final_energy": 2}, [1, 5, 2], [-10, 10, -2], [10, 0, 2]),
}


@every_way
@pytest.mark.parametrize("name", BINDING)
def test_each_key_binds(way, name):
    keys, price, power, energy = BINDING[name]
    table = battery(**keys)
    result, own = planned(way, {"battery": table, "tie": tie(price)}, [20] * 3)
    assert result.power["battery"] == near(power)
    assert own["battery"]["details"]["energy"] == near(energy)
    end_value = keys.get("final_value", 0) * (energy[-1] - table["initial_energy"])
    assert result.net_cost == near(np.dot(price, 20 - np.array(power)) - end_value)
    assert result.warnings == []


@every_way
def test_self_discharge_is_by_the_hour_and_final_value_by_the_energy(way):
    # Half an hour keeps 0.9. At 3, the end is worth refilling for.
    table = battery(self_discharge=0.19, final_value=3, max_charge=30)
    result, _ = planned(way, {"battery": table, "tie": tie([1, 2, 5, 2])}, [20] * 4, slot_minutes=30)
    assert result.power["battery"] == near([-20, -2, 18, -20])
    assert result.cost["battery"] == near(-30)


@every_way
@pytest.mark.parametrize(
    ("keys", "offer"),
    [
        ({"provides_reserve": False}, 0),
        ({"max_discharge": 2}, 2),
        ({}, 3 * 0.8),
        ({"reserve_minutes": 30}, 2 * 3 * 0.8),
        ({"reserve_minutes": 240}, 3 * 0.8 / 4),
        ({"self_discharge": 0.25, "final_energy": 0, "wear_cost": 10}, 2 * 0.8),
    ],
)
def test_reserve_is_limited_by_power_and_by_energy(way, keys, offer):
    # What the battery does not offer, the cheap engine must hold back, and the tie then supplies at 5.
    table = battery(initial_energy=4, min_energy=1, max_charge=0, discharge_efficiency=0.8, provides_reserve=True)
    agents = {"engine": generator(1), "battery": table | keys, "tie": tie(5)}
    result, own = planned(way, agents, [10], spinning_reserve=8)
    assert own["battery"]["reserve"] == near([offer])
    assert result.power["engine"] == near([2 + offer])
    assert result.net_cost == near(2 + offer + 5 * (8 - offer))
    assert result.reserve_price == near([4])


@every_way
def test_charging_that_can_be_stopped_counts_as_reserve(way):
    table = battery(initial_energy=6, max_discharge=3, final_value=0, provides_reserve=True)
    result, _ = planned(way, {"battery": table, "tie": tie(1)}, [10], spinning_reserve=5)
    assert (result.power["battery"], result.reserve["battery"]) == (near([-2]), near([5]))


@every_way
@pytest.mark.parametrize(
    ("keys", "price", "power", "limit"),
    [
        ({"initial_energy": 1, "min_energy": 6}, [9, 8, 7, 1], [-2, -2, -1, 0], "below min_energy, 6"),
        ({"initial_energy": 9, "max_energy": 4}, [1, 2, 3, 9], [2, 2, 1, 0], "above max_energy, 4"),
        ({"initial_energy": 10.5}, [1, 2, 3, 9], [0.5, 0, 0, 0], "above capacity, 10"),
        ({"initial_energy": 0, "min_energy": 10}, [9, 8, 7, 1], [-2, -2, -2, -2], "below min_energy, 10"),
    ],
)
def test_from_outside_its_limits_it_returns_at_once_whatever_the_price(way, keys, price, power, limit):
    agents = {"battery": battery(max_charge=2, max_discharge=2, **keys), "tie": tie(price)}
    result, own = planned(way, agents, [20] * 4)
    assert result.power["battery"] == near(power)
    (warning,) = own["battery"]["warnings"]
    assert limit in warning and "as fast as it can" in warning
    assert result.warnings == [f"battery: {warning}"]


@every_way
def test_a_leak_that_cannot_be_made_up_is_warned_of(way):
    table = battery(initial_energy=8, self_discharge=0.5, max_charge=1)
    result, _ = planned(way, {"battery": table, "tie": tie(1)}, [5, 5])
    assert result.power["battery"] == near([-1, -1])
    (warning,) = result.warnings
    assert "ends as full as it can, at 3.5" in warning


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial_energy": 10_000}, "initial_energy.*above capacity, 10"),
        ({"final_energy": 11}, "final_energy.*above capacity, 10"),
        ({"final_energy": 9, "max_charge": 2}, "final_energy.*reaches only 6"),
        ({"final_energy": 9, "max_energy": 7}, "final_energy.*only 7"),
        ({"max_energy": [10, 12, 10]}, "max_energy.*slot 2.*above capacity"),
        ({"min_energy": 11}, "min_energy.*above capacity"),
        ({"min_energy": [0, 0, 5], "max_energy": 4}, "min_energy.*slot 3.*above max_energy"),
        ({"min_energy": [0, 9, 0], "max_charge": 2}, "min_energy, slot 2.*reaches only 4"),
        ({"initial_energy": 10, "max_energy": [10, 1, 10], "max_discharge": 2}, "max_energy, slot 2.*leaves 6"),
        ({"max_charge": [1, -1, 1]}, "max_charge.*slot 2"),
        ({"max_discharge": [1, 1]}, "max_discharge.*3 slots"),
        ({"self_discharge": 1}, "self_discharge"),
        ({"self_discharge": -0.1}, "self_discharge"),
        ({"reserve_minutes": 0}, "reserve_minutes"),
        ({"final_value": "high"}, "final_value"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(CaseError, match=rf"agents\['battery'\].*{message}"):
        case_of({"battery": battery(**keys)}, [0] * 3)


def turns(rng, slots):
    """Each target is followed by near ones, for which the last turn's binding limits are almost right."""
    for rho in (1.0, 0.1, 1e20):
        target = rng.integers(-8, 9, slots).astype(float) if rng.random() < 0.6 else rng.normal(0, 5, slots)
        for nudge in (0, 1e-9, 0.1, 1):
            target = target + nudge * rng.choice([0, 0, 1, -1], slots)
            yield target, rho


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("make", [random_cases.degenerate_storage, random_cases.degenerate_site])
def test_the_direct_prox_solves_the_models_prox_on_degenerate_input(make, seed):
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 2, 6, 20]))
    agent = agent_for(make(rng, slots), Horizon(slots, float(rng.choice([60, 15]))))
    # Neither may hand a turn to the other, as `agent.operator` would let it.
    direct, reference = agent.device.direct_prox(), CvxpyProx(agent.device, prefer_ecos=False)
    for target, rho in turns(rng, slots):
        plan, expected = turn(direct, target, rho, rho), turn(reference, target, rho, rho)
        assert plan == pytest.approx(expected, abs=1e-3)
        assert direct.cost(plan) / rho + np.sum((plan - target) ** 2) / 2 == pytest.approx(
            reference.cost(expected) / rho + np.sum((expected - target) ** 2) / 2, rel=1e-7, abs=1e-5
        )
        assert agent.device.violations(DeviceDispatch(plan, 0 * plan, direct.details(plan)), 1e-7) == []


@pytest.mark.parametrize("rho", [1e-9, 1, 1e90])
@pytest.mark.parametrize(
    ("initial", "direction", "expected"),
    [(0, 1, [0] * 4), (10, -1, [0] * 4), (10, 1, [2.5] * 4), (0, -1, [-2.5] * 4), (5, 0, [0] * 4)],
)
def test_tied_targets_share_a_lossless_battery_equally(initial, direction, expected, rho):
    table = battery(initial_energy=initial, final_energy=0, max_charge=1e9, max_discharge=1e9)
    operator = agent_for(table, Horizon(4)).device.direct_prox()
    for _ in range(2):
        assert turn(operator, np.full(4, 7.0 * direction), rho, rho) == pytest.approx(expected, abs=1e-8)


ARBITRAGE = {"battery": lossy_battery(), "tie": tie([1, 5])}
ARBITRAGE_IN_A_SITE = ARBITRAGE | {"battery": site({"cells": lossy_battery(), "pv": solar(0)})}


@pytest.fixture
def break_down(monkeypatch):
    """Makes a method fail at every nth call. Returns the list of its calls."""

    def patch(owner, name, error=ProxFailed, every=1):
        original, calls = getattr(owner, name), []

        def failing(*arguments):
            calls.append(arguments)
            if len(calls) % every == 0:
                raise error
            return original(*arguments)

        monkeypatch.setattr(owner, name, failing)
        return calls

    return patch


@pytest.mark.parametrize("agents", [ARBITRAGE, ARBITRAGE_IN_A_SITE], ids=["store", "site"])
@pytest.mark.parametrize(
    ("solver", "failure"),
    [
        ("direct", (EnergyTrajectory, "best_levels")),
        ("direct", (EnergyTrajectory, "best_levels", ZeroDivisionError, 2)),
        ("clarabel", (CvxpyProx, "prox")),
    ],
)
def test_when_one_way_fails_the_other_takes_the_turn(break_down, agents, solver, failure):
    calls = break_down(*failure)
    result, own = published("gauss-seidel", case_of(agents, [10, 10]), solver=solver)
    assert len(calls) > 2
    assert (result.status, own["battery"]["power"]) == ("optimal", near([-5, 4.05]))


def test_only_when_both_ways_fail_does_the_run_end(break_down):
    break_down(EnergyTrajectory, "best_levels")
    break_down(CvxpyProx, "prox")
    with pytest.raises(RunError, match="battery: no solver could solve its turn"):
        solve(case_of(ARBITRAGE, [10, 10]), inline=True)


@every_way
def test_storage_that_keeps_next_to_nothing_is_still_planned(way):
    # Of 10 bought at 1, a tenth is left to save 20.
    result, _ = planned(way, {"battery": battery(self_discharge=0.9), "tie": tie([1, 20] * 4)}, [20] * 8)
    assert result.power["battery"] == near([-10, 1] * 4)
