"""A generator's `max_energy` and a unit's `max_starts` in one window, against brute force and a general solver."""

from contextlib import suppress
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from dispatching import generator
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.device import DeviceDispatch, ProxFailed, ProxParameters, SlotPart
from microdispatch.agents.devices.common.commitment_dp import cheapest_commitment
from microdispatch.agents.devices.common.min_up_down import CommitmentSpec, MinUpDownTimes
from microdispatch.agents.devices.common.periods import EnergyPeriod
from microdispatch.agents.prox.commitment_trials import inner_prox, run_trial
from microdispatch.casefile.horizon import Horizon
from microdispatch.casefile.party import PartyFile
from microdispatch.casefile.series.providers import ReplayProvider
from microdispatch.casefile.series.source import InputSource
from microdispatch.protocol.rows import Row
from microdispatch.study import CaseError
from single_devices import agent_for, assert_step_holds_at_extreme_rho, outcome
from turns import turn

PATH = Path("unit.toml")
COSTS = [{"linear": 1}, {"linear": 0.5, "quadratic": 0.1, "constant": 1}, {"points": [[0, 1], [4, 3], [10, 15]]}]
DIESEL = generator(1, can_stop=True, min_power=2)


def before_midnight(slots, hours):
    return Horizon(slots, start=f"2026-01-01T{24 - hours:02}:00+00:00")


def window(table, horizon, **fields):
    source = InputSource(PATH, horizon, provider=ReplayProvider(horizon, range(1)), **fields)
    return AgentFile(PartyFile(PATH, table)).build(source)


def patterns(slots):
    return np.array(list(product((False, True), repeat=slots)))


def by_day(values, midnight):
    return np.array([values[:midnight].sum(), values[midnight:].sum()])


def starts_by_day(on, was_on, midnight):
    return by_day(np.diff(on.astype(int), prepend=was_on) > 0, midnight)


def run_keys(rng):
    return {
        "can_stop": True,
        "start_cost": [0.0, 0.5, [[0.0, 0.1], [2.0, 1.0]], [[1.0, 1.0], [3.0, 0.0]]][rng.integers(4)],
        "min_up_hours": float(rng.choice([0, 0, 0, 1.5, 3])),
        "min_down_hours": float(rng.choice([0, 0, 2])),
        "initially_on": bool(rng.integers(2)),
        "initial_hours": float(rng.choice([0, 1, 200])),
    }


def test_the_best_pattern_is_the_cheapest_with_few_enough_starts():
    rng = np.random.default_rng(0)
    limited = 0
    for _ in range(250):
        slots, midnight, most = int(rng.integers(1, 9)), int(rng.integers(1, 10)), int(rng.choice([0, 1, 1, 2]))
        keys = run_keys(rng)
        horizon = before_midnight(slots, midnight)
        source = InputSource(
            PATH, horizon, left=float(rng.choice([1, 0.3])), provider=ReplayProvider(horizon, range(1))
        )
        available = rng.random(slots) < 0.9
        free = MinUpDownTimes(CommitmentSpec(**keys), source, available, was_on=False)
        times = MinUpDownTimes(CommitmentSpec(**keys, max_starts=most), source, available, was_on=False)
        costs = rng.uniform(0, 4, slots).round() * (-1.0) ** np.arange(slots) * rng.choice([-1, 1])
        at_start, at_stop = rng.random((2, slots)) * rng.integers(2)

        def cost_of(on, ends=1, times=times, costs=costs, at_start=at_start, at_stop=at_stop):
            changes = np.diff(on.astype(int), prepend=times.was_on)
            return (
                costs @ on
                + times.start_costs(on)
                + ends * (at_start @ (changes > 0) + at_stop[:-1] @ (changes[1:] < 0))
            )

        allowed = []
        for on in patterns(slots):
            if not free.violations(on):
                keeps = starts_by_day(on, times.was_on, midnight).max() <= most
                assert keeps == (not times.violations(on))
                allowed += [on] * int(keeps)
        best = times.best(costs, at_start.tolist(), at_stop.tolist())
        assert (times.violations(best), cost_of(best)) == ([], pytest.approx(min(map(cost_of, allowed))))
        limited += bool(times.violations(free.best(costs, at_start.tolist(), at_stop.tolist())))
        ones = np.ones(slots)
        tracked, _ = cheapest_commitment(times, costs, (ones, ones), [EnergyPeriod(slice(0, slots), 0, slots)])
        least = min(cost_of(on, ends=0) for on in allowed)
        assert (times.violations(tracked), cost_of(tracked, ends=0)) == ([], pytest.approx(least))
    assert limited > 50


@pytest.mark.parametrize("seed", range(24))
def test_the_direct_step_solves_the_model(seed):
    rng = np.random.default_rng(seed)
    ramps = [{}, {"ramp_up": 2, "ramp_down": 3}, {"ramp_down": 1.5, "initial_power": 5}, {"ramp_up": 1}][seed % 4]
    table = generator(1, cost=COSTS[seed % 3], min_power=rng.choice([0.0, 1, 2], 10).tolist(), max_energy=24) | ramps
    midnight, left = int(rng.integers(3, 8)), float(rng.choice([1, 0.4]))
    agent = window(table, before_midnight(10, midnight), left=left)
    direct, reference = agent.device.direct_prox(), agent.prox_operator("clarabel")
    for width, rho in product((10, 20), (0.2, 5)):
        target = rng.normal(7, 5, width)
        plan = turn(direct, target, rho, 2 * rho, 10)
        assert plan == pytest.approx(turn(reference, target, rho, 2 * rho, 10), abs=1e-3)
        assert by_day(plan[:10] * np.append(left, np.ones(9)), midnight).max() <= 24 + 1e-8


@pytest.mark.parametrize("cost", COSTS)
def test_the_step_holds_at_extreme_rho(cost):
    rng = np.random.default_rng(1)
    device = agent_for(generator(1, cost=cost, min_power=1, max_energy=17), before_midnight(8, 3)).device
    assert_step_holds_at_extreme_rho(device, rng.uniform(0, 5, 8), rng.normal(8, 4, 8))


def drawn_units(count):
    rng = np.random.default_rng(2)
    while count:
        slots, midnight = int(rng.integers(2, 6)), int(rng.integers(1, 7))
        table = generator(1, cost=COSTS[rng.integers(3)], min_power=3, max_energy=float(rng.choice([0, 5, 7, 9, 16])))
        table |= run_keys(rng) | [{}, {"max_starts": 1}][rng.integers(2)]
        table |= [{}, {}, {"ramp_up": 4, "ramp_down": 2, "initial_power": 6 * table["initially_on"]}][rng.integers(3)]
        with suppress(CaseError):
            yield agent_for(table, before_midnight(slots, midnight)).device, table, slots, midnight, rng
            count -= 1


def feasible_units(device, slots):
    units = {}
    for on in patterns(slots):
        with suppress(ProxFailed):
            units[on.tobytes()] = inner_prox(device.with_commitment(on[None]))
    return units


def test_choices_bounds_and_relaxation_against_all_patterns():
    excesses, gaps = [], []
    for device, table, slots, midnight, rng in drawn_units(80):
        units = feasible_units(device, slots)
        if "ramp_up" not in table:
            fitting = [on for on in patterns(slots) if by_day(3 * on, midnight).max() <= table["max_energy"]]
            assert set(units) == {on.tobytes() for on in fitting if not device.times.violations(on)}
        reserve = rng.uniform(0, 1, slots) if rng.random() < 0.3 else None
        target, parameters = Row(rng.normal(6, 4, slots), reserve), ProxParameters(1.0, 1.0)
        trials = {key: run_trial(unit, target, parameters) for key, unit in units.items()}
        chosen = device.choose(target, parameters, None, None)
        excesses.append(trials[chosen.tobytes()].value - min(trial.value for trial in trials.values()))
        assert device.choose(target, parameters, None, rng.integers(-1, 2, (1, slots), np.int8)).tobytes() in units
        relaxed = device.relaxed()
        for key, trial in trials.items():
            dispatch = DeviceDispatch(trial.plan.power, np.zeros(slots), {"on": 1.0 * np.frombuffer(key, bool)})
            assert device.violations(dispatch, 1e-8) == relaxed.violations(dispatch, 1e-8) == []
            assert by_day(dispatch.power, midnight).max() <= table["max_energy"] + 1e-7

        price = Row(rng.uniform(0, 4, slots), reserve)

        def loss(plan, cost, price=price):
            sells_reserve = price.reserve is not None and plan.reserve is not None
            return cost - price.power @ plan.power - (price.reserve @ plan.reserve if sells_reserve else 0)

        far = Row(price.power / 1e-5, None if reserve is None else reserve / 1e-5)
        answers = [run_trial(unit, far, ProxParameters(1e-5, 1e-5)) for unit in units.values()]
        gaps.append(min(loss(each.plan, each.cost) for each in answers) - loss(*device.best_response(price)))
    assert min(gaps) > -1e-6
    assert np.mean(np.array(gaps) < 1e-3) >= 0.6
    assert np.mean(np.array(excesses) < 1e-6) >= 0.85


def test_the_mixed_integer_model_finds_the_best_of_all_patterns():
    for device, table, slots, _, rng in drawn_units(25):
        if "quadratic" not in table["cost"]:
            price = rng.uniform(0, 4, slots)
            units = feasible_units(device, slots).values()
            answers = [run_trial(unit, Row(price / 1e-5), ProxParameters(1e-5, 1e-5)) for unit in units]
            model = device.model(10.0)
            found = cp.Problem(cp.Minimize(model.cost - price @ model.power), model.constraints).solve(cp.HIGHS)
            assert found == pytest.approx(min(each.cost - price @ each.plan.power for each in answers), abs=5e-3)


@pytest.mark.parametrize(("start", "hours"), [("2026-03-29T00:00+01:00", 23), ("2026-10-25T00:00+02:00", 25)])
def test_a_day_on_which_the_clocks_change(start, hours):
    horizon = Horizon(hours + 2, start=start, timezone="Europe/Oslo")
    device = agent_for(generator(0, max_energy=hours), horizon).device
    assert turn(device, np.full(hours + 2, 8.0), 1, 1) == pytest.approx([1] * hours + [8, 8])
    times = agent_for(DIESEL | {"max_starts": 1}, horizon).device.times
    assert [bool(times.violations(np.isin(range(hours + 2), [0, slot]))) for slot in (hours - 1, hours)] == [
        True,
        False,
    ]


def test_the_limit_check_names_the_day():
    device = agent_for(generator(1, max_energy=10), before_midnight(4, 2)).device
    assert device.violations(outcome([5, 5, 10, 0]), 1e-6) == []
    assert device.violations(outcome([5, 5, 10, 1]), 1e-6) == [
        "the day's energy is 11 in slot 4, beyond its limit of 10"
    ]
    device = agent_for(DIESEL | {"max_starts": 1, "max_energy": 5}, Horizon(3)).device
    for power, sentence in (
        ([2, 0, 2], "its starts number 2, where max_starts leaves 1"),
        ([3, 3, 0], "the day's energy is 6 in slot 3, beyond its limit of 5"),
    ):
        dispatch = DeviceDispatch(np.array(power, float), np.zeros(3), {"on": np.sign(power)})
        assert device.violations(dispatch, 1e-6) == [sentence]


HELD_ON = DIESEL | {"initially_on": True, "initial_hours": 0, "min_up_hours": 3}
PUMP = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": [2, 0, 2], "min_energy": 4}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            generator(1, min_power=2, max_energy=5),
            "max_energy: is 5, but with its min_power and ramps it gives at least 6",
        ),
        (generator(1, initial_power=9, ramp_down=3, max_energy=5), "max_energy: is 5, but .* gives at least 9"),
        (generator(1, min_power=[0, 0, 4], ramp_up=2, max_energy=5), "max_energy: is 5, but .* gives at least 6"),
        (HELD_ON | {"max_energy": 5}, "max_energy: is 5, but with its min_power, min_up_hours and ramps .* at least 6"),
        (PUMP | {"max_starts": 1}, "min_energy: is 4, but no choice of slots .* and max_starts; the nearest takes 2"),
    ],
)
def test_an_impossible_limit_is_refused_in_a_plan_and_conceded_in_a_window(table, message):
    with pytest.raises(CaseError, match=rf"^unit.toml: {message}$"):
        agent_for(table, Horizon(3))
    agent = window(table, before_midnight(3, 3))
    assert agent.warnings[-1].partition(", but")[0] == message.partition(", but")[0]
    operator = agent.prox_operator("direct")
    power = turn(operator, np.full(3, 9.0), 1, 1)
    assert abs(power.sum()) == pytest.approx(int(message[-1]))
    assert agent.device.violations(DeviceDispatch(power, np.zeros(3), operator.details(power)), 1e-6) == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_starts": 1}, "max_starts: needs can_stop = true"),
        ({"can_stop": True, "max_starts": 1.5}, "max_starts: "),
        ({"can_stop": True, "max_starts": -1}, "max_starts: "),
        ({"max_energy": -1}, "max_energy: "),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(CaseError, match=f"^unit.toml: {message}"):
        agent_for(generator(1) | keys, Horizon(3))


def test_the_totals_count_parts_of_slots_and_lapse_with_their_day():
    table = DIESEL | {"max_energy": 10, "max_starts": 1}
    evening = before_midnight(2, 5)
    running = DeviceDispatch(np.array([8.0, 8.0]), np.zeros(2), {"on": np.ones(2)})
    state = window(table, evening).device.advance(running, SlotPart(0.25, False)).state
    state = window(table, evening, state=state, left=0.75).device.advance(running, SlotPart(0.25, False)).state
    assert (state["given"], state["starts"]) == (4, 1)

    def energy(shift, state):
        return turn(
            window(table, evening.shifted(shift), state=state).prox_operator("direct"), np.full(2, 20.0), 1, 1
        ).sum()

    assert [energy(shift, state) for shift in (1, 5, 24 * 9, -24)] == pytest.approx([6, 10, 10, 6])
    stopped = state | {"on": False, "timed": False}
    assert [energy(shift, stopped) for shift in (1, 5)] == pytest.approx([0, 10])
    of_an_earlier_release = {"on": False, "timed": False, "hours": 3.0, "power": 0.0}
    assert energy(1, of_an_earlier_release) == pytest.approx(10)


@pytest.mark.parametrize("keys", [{}, {"can_stop": True}, {"ramp_down": 4}])
def test_a_fixed_power_stays_within_the_days_energy(keys):
    agent = window(generator(1, max_energy=14) | keys, before_midnight(4, 3), state={"fixed_power": [8, 8, 8, 8]})
    expected = [8, 5, 1, 8] if "ramp_down" in keys else [8, 6, 0, 8]
    assert turn(agent.prox_operator("direct"), np.zeros(4), 1, 1) == pytest.approx(expected, abs=1e-6)
    assert "beyond its limits in slot 2" in agent.warnings[0]
