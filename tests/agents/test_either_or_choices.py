"""Each device's either-or decisions, against trying every combination on a few slots."""

from contextlib import suppress
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from dispatching import battery, generator, site, solar, tie
from microdispatch.agents.device import DeviceDispatch, ProxFailed, ProxParameters
from microdispatch.agents.devices.common.min_up_down import CommitmentSpec, MinUpDownTimes
from microdispatch.agents.prox.device_prox import DeviceProx
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.series.source import InputSource
from microdispatch.protocol.rows import Row
from microdispatch.study import CaseError
from single_devices import agent_for


def device_for(table, slots):
    return agent_for(table, Horizon(slots=slots)).device


def patterns(slots, switches=1):
    return [np.reshape(bits, (switches, slots)) for bits in product((False, True), repeat=slots * switches)]


def held_turn(device, choices, target, rho):
    """Its objective, less what no plan changes. The plan must pass the device's own check."""
    operator = DeviceProx(device.with_commitment(choices), "held", "direct")
    power = operator.prox(Row(target), ProxParameters(rho, rho)).power
    details = operator.details(power) | device.commitment_details(choices)
    assert device.violations(DeviceDispatch(power, 0 * power, details), 1e-5) == []
    return operator.cost(power) + rho * power @ (power / 2 - target)


def least_of_all(device, target, rho):
    values = []
    for choices in patterns(len(target), device.switches):
        with suppress(ProxFailed):
            values.append(held_turn(device, choices, target, rho))
    return min(values)


def run_keys(rng):
    return {
        "can_stop": True,
        "start_cost": [0.0, 1.5, [[0.0, 0.5], [2.0, 3.0]], [[1.0, 2.0], [3.0, 0.0]]][rng.integers(4)],
        "min_up_hours": float(rng.choice([0, 0, 1.5, 3, 99])),
        "min_down_hours": float(rng.choice([0, 0, 2, 99])),
        "initially_on": bool(rng.integers(2)),
        "initial_hours": float(rng.choice([0, 1, 200])),
    }


def washer(rng, slots):
    energy = 2.0 * int(rng.integers(slots + 1))
    limits = {"min_power": 2, "max_power": 2, "min_energy": energy, "max_energy": energy}
    return {"kind": "load", "utility": {"constant": rng.random()}} | limits | run_keys(rng)


def car(rng, slots):
    least = rng.uniform(0, 4 * slots)
    curve = [{"linear": 1.0, "quadratic": -0.05}, {"points": [[1.4, 1], [5, 6], [11, 8]]}, {}][rng.integers(3)]
    limits = {"min_power": 1.4, "max_power": rng.choice([0.0, 7, 11], slots).tolist(), "min_energy": least}
    return {"kind": "load", "utility": curve, "max_energy": least + rng.choice([0.0, 3, 50])} | limits | run_keys(rng)


def lamp(rng, slots):
    limits = {"min_power": 1, "max_power": rng.choice([0.0, 1, 5], slots).tolist()}
    return {"kind": "load", "utility": {"linear": 1, "constant": -1}} | limits | run_keys(rng)


def diesel(rng, slots):
    return generator(1, min_power=3, cost={"linear": 1, "constant": 2}) | run_keys(rng)


def plain_tie(rng, slots):
    limits = {key: rng.choice([0.0, 3, 8], slots).tolist() for key in ("max_import", "max_export")}
    return tie(rng.normal(1, 1, slots).tolist(), sell_price=rng.normal(1, 1, slots).tolist(), one_way=True) | limits


def peak_tie(rng, slots):
    return plain_tie(rng, slots) | {"peak_charges": [{"price": rng.uniform(0, 4), "so_far": rng.uniform(0, 3)}]}


def twice_charged_tie(rng, slots):
    charges = [{"price": 1, "interval_minutes": 120}, {"price": 2, "so_far": 1, "interval_minutes": 120}]
    return plain_tie(rng, slots) | {"peak_charges": charges}


def store(rng, slots):
    keys = {"capacity": 6, "initial_energy": float(rng.choice([0, 3, 6])), "max_charge": 4, "one_way": True}
    losses = {"charge_efficiency": float(rng.choice([0.7, 1])), "self_discharge": float(rng.choice([0, 0.05]))}
    return battery(max_discharge=rng.choice([0.0, 3, 5], slots).tolist(), **keys, **losses)


def fused_site(rng, slots):
    devices = {"lamp": lamp(rng, slots), "diesel": diesel(rng, slots), "pv": solar(2)}
    return site(devices, max_import=2, max_export=4)


def drawn(make, count, most_slots=4):
    rng = np.random.default_rng(7)
    while count:
        slots = int(rng.integers(1, most_slots + 1))
        try:
            device = device_for(make(rng, slots), slots)
        except CaseError:
            continue
        count -= 1
        yield device, rng.normal(0, 6, slots) * (count % 7 > 0), rng


def test_the_best_run_times_are_the_cheapest_that_keep_the_rules():
    rng = np.random.default_rng(0)
    for _ in range(300):
        slots, keys = int(rng.integers(1, 7)), run_keys(rng)
        source = InputSource(Path("unit.toml"), Horizon(slots=slots), left=float(rng.choice([1, 0.3])))
        available = (rng.random(slots) < 0.8) | keys["initially_on"]
        times = MinUpDownTimes(CommitmentSpec(**keys), source, available, was_on=False)
        gains = rng.normal(0, 2, slots).round() * rng.integers(2)
        least = min(gains @ on + times.start_costs(on) for (on,) in patterns(slots) if not times.violations(on))
        best = times.best(gains)
        assert (times.violations(best), gains @ best + times.start_costs(best)) == ([], pytest.approx(least))


@pytest.mark.parametrize("make", [diesel, lamp, washer, plain_tie, store])
def test_the_choices_are_the_best_of_all(make):
    for device, target, rng in drawn(make, 30):
        rho = float(rng.choice([0.05, 1, 20]))
        chosen = device.choose(Row(target), ProxParameters(rho, rho), None, None)
        assert held_turn(device, chosen, target, rho) == pytest.approx(least_of_all(device, target, rho), abs=1e-6)


@pytest.mark.parametrize(("make", "most_slots"), [(car, 4), (peak_tie, 4), (twice_charged_tie, 4), (fused_site, 2)])
def test_harder_choices_can_be_kept_and_are_mostly_the_best(make, most_slots):
    excess = []
    for device, target, rng in drawn(make, 30, most_slots):
        rho = float(rng.choice([0.05, 1, 20]))
        chosen = device.choose(Row(target), ProxParameters(rho, rho), None, None)
        excess.append(held_turn(device, chosen, target, rho) - least_of_all(device, target, rho))
    assert np.mean(np.array(excess) < 1e-6) >= 0.85


@pytest.mark.parametrize("make", [diesel, washer, car, peak_tie, store, fused_site])
def test_choices_can_be_kept_under_any_pressure_and_any_rho(make):
    for device, target, rng in drawn(make, 15, most_slots=8):
        start = rng.random((device.switches, len(target))) < 0.5
        pressure, rho = rng.integers(-1, 2, start.shape).astype(np.int8), float(rng.choice([1e-9, 1, 1e30]))
        assert np.isfinite(
            held_turn(device, device.choose(Row(target), ProxParameters(rho, rho), start, pressure), target, 1)
        )


@pytest.mark.parametrize(
    ("make", "is_exact"),
    [(make, True) for make in (diesel, lamp, washer, plain_tie, peak_tie, store)]
    + [(make, False) for make in (car, twice_charged_tie, fused_site)],
)
def test_no_plan_beats_the_best_response(make, is_exact):
    for device, price, _ in drawn(make, 20, most_slots=2 if make is fused_site else 4):
        plan, cost = device.best_response(Row(price))
        bound, least = cost - price @ plan.power, least_of_all(device, price / 1e-8, 1e-8)
        assert bound <= least + 1e-6
        assert not is_exact or bound == pytest.approx(least, abs=1e-4)


def test_the_bound_holds_with_reserve_and_with_devices_that_have_no_direct_prox():
    lossy = battery(max_charge=4, max_discharge=4, charge_efficiency=0.8, initial_energy=9, provides_reserve=True)
    device = device_for(site({"a": lossy | {"one_way": True}, "b": lossy, "pv": solar(1)}), 3)
    price = Row(np.array([-2.0, -1, 3]), np.array([0.5, 0, 1]))
    plan, cost = device.best_response(price)
    model, offer = device.model(1.0), cp.Variable(3, nonneg=True)
    objective = cp.Minimize(model.cost - price.power @ model.power - price.reserve @ offer)
    least = cp.Problem(objective, [*model.constraints, offer <= model.headroom]).solve(cp.HIGHS)
    assert least - 2 <= cost - price.power @ plan.power - price.reserve @ plan.reserve <= least + 1e-6


def test_a_load_is_refused_only_if_no_pattern_meets_its_energy():
    rng = np.random.default_rng(3)
    for _ in range(60):
        powers, energy = rng.integers(1, 9, 5), int(rng.integers(1, 20))
        table = {"kind": "load", "can_stop": True, "min_power": powers.tolist(), "max_power": powers.tolist()}
        table |= {"min_energy": energy, "max_energy": energy}
        if any(powers @ on == energy for (on,) in patterns(5)):
            chosen = device_for(table, 5).choose(Row(rng.normal(0, 5, 5)), ProxParameters(1, 1), None, None)
            assert powers @ chosen[0] == energy
        else:
            with pytest.raises(CaseError, match=r"unit\.toml.*m(in|ax)_energy"):
                device_for(table, 5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (tie(1, sell_price=2, max_export=1), "sell_price.*one_way = true"),
        ({"kind": "load", "max_power": 1, "start_cost": 1}, "start_cost.*needs can_stop = true"),
        (
            site({"oven": {"kind": "load", "can_stop": True, "min_power": 3, "max_power": 3, "min_energy": 3}})
            | {"max_import": 2},
            "max_import.*no schedule",
        ),
    ],
)
def test_what_cannot_be_is_refused(table, message):
    with pytest.raises(CaseError, match=message):
        device_for(table, 3)
