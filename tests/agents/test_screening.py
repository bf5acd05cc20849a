"""What an LC tells the commitment search without a dispatch, against trying every pattern."""

from itertools import product

import numpy as np
import pytest
from dispatching import generator, lossy_battery, site, solar, tie
from microdispatch.agents.device import PowerRange, ProxFailed
from microdispatch.agents.prox.commitment_moves import Moves
from microdispatch.agents.prox.commitment_screening import Cuts, Screener
from microdispatch.agents.prox.commitment_trials import inner_prox, price_response_request, run_trial
from microdispatch.casefile.horizon import Horizon
from microdispatch.protocol.codec import MalformedMessage, pack
from microdispatch.protocol.messages import Screening
from microdispatch.protocol.rows import Row
from single_devices import agent_for

SLOTS = 6
PATTERNS = np.array(list(product((False, True), repeat=SLOTS)))
DIESEL = generator(1, can_stop=True, min_power=4, start_cost=[[0, 1], [3, 4]], min_up_hours=2)
CAR = {"kind": "load", "can_stop": True, "min_power": 2, "max_power": 5, "min_energy": 9, "max_energy": 9}
TWO_PRICES = tie(1.0, max_import=8, max_export=5, sell_price=1.5, one_way=True)
DEVICES = {
    "diesel": DIESEL,
    "running diesel": DIESEL | {"initially_on": True, "initial_hours": 1, "min_down_hours": 2, "max_starts": 1},
    "diesel with a quota": DIESEL | {"max_energy": 22, "cost": {"quadratic": 0.05, "constant": 1}},
    "car": CAR,
    "grid connection": TWO_PRICES,
    "site": site({"car": CAR, "battery": lossy_battery(), "pv": solar(2)}),
}


def device_of(table):
    return agent_for(table, Horizon(SLOTS)).device


def least_at(device, on, price):
    """The least cost − price·plan under a pattern, with its plan, or None if the device cannot keep the pattern."""
    try:
        operator = inner_prox(device.with_commitment(on[None]))
    except ProxFailed:
        return None
    trial = run_trial(operator, *price_response_request(Row(price), device.size))
    return trial.cost - price @ trial.plan.power, trial.plan.power


def one_cut(price, on, imbalance_price=None):
    return Cuts(Screening(1, pack(price), 0.0, imbalance_price), price[None], [on.tobytes()], b"")


@pytest.mark.parametrize("name", DEVICES)
def test_a_cut_is_below_the_true_rise_in_cost_and_ranges_hold_the_plans(name):
    device, rng = device_of(DEVICES[name]), np.random.default_rng(0)
    screener, tight = Screener(device, SLOTS), 0
    for _ in range(3):
        price = rng.uniform(-0.5, 2.5, SLOTS)
        found = [least_at(device, on, price) for on in PATTERNS]
        assert np.isfinite(device.start_costs(0, PATTERNS)).tolist() == [each is not None for each in found]
        feasible = [(on, *each) for on, each in zip(PATTERNS, found, strict=True) if each]
        origin, least, _ = feasible[rng.integers(len(feasible))]
        cuts = one_cut(price, origin, imbalance_price=1.0)
        for on, value, power in feasible:
            rise, _, *limits = screener.usage(cuts, on.tobytes())
            assert rise <= value - least + 1e-3
            tight += rise > value - least - 1e-3
            assert (np.concatenate((power, -power)) >= np.array(limits) - 1e-6).all()
    assert tight > 6


@pytest.mark.parametrize("name", ["diesel", "running diesel", "grid connection"])
def test_moves_reach_the_cheapest_pattern_under_one_cut(name):
    device, price = device_of(DEVICES[name]), np.array([2.0, 2.2, 0.1, 0.2, 0.1, 1.9])
    values = {on.tobytes(): each[0] for on in PATTERNS if (each := least_at(device, on, price))}
    choices = max(values, key=values.get)
    screener, cuts = Screener(device, SLOTS), one_cut(price, np.frombuffer(choices, bool))
    for _ in range(3):
        choices = screener.improved(cuts, choices, np.array([-1e3, 1e3]))
    assert values[choices] == pytest.approx(min(values.values()), abs=1e-4)


def test_a_move_fills_the_slots_that_the_others_cannot_supply():
    device, off = device_of(DIESEL), np.zeros(SLOTS, bool)
    lacking = np.array([0, 0, 3, 0, 0, 0])
    room = np.concatenate(([20.0, 1e3], np.full(SLOTS, 5.0), -lacking))
    # There is no room for its least power in the slot before, so its second slot must come after.
    room[3] = 1
    choices = Screener(device, SLOTS).improved(one_cut(np.zeros(SLOTS), off, 100.0), off.tobytes(), room)
    assert list(choices) == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize("slots", [1, 2, 30, 3000])
def test_the_changes_of_moves_are_those_of_their_patterns(slots):
    rng = np.random.default_rng(slots)
    on, costs = np.repeat(rng.random(slots) < 0.5, 3)[:slots], rng.normal(size=(3, slots))
    moves = Moves(on, lambda patterns: np.zeros(len(patterns)))
    patterns = np.array([moves.pattern(move) for move in range(len(moves.sizes))])
    assert patterns.size <= 2e6 and len(np.unique(patterns, axis=0)) == len(patterns)
    assert ((patterns != on).sum(axis=1) == moves.sizes).all()
    assert moves.changes(costs) == pytest.approx(patterns @ costs.T - costs @ on)


def test_cutting_the_limits_keeps_the_bound_true_for_plans_within_them():
    device, price = device_of(TWO_PRICES), np.array([0.5, 1.2, 1.3, 2.0, 1.1, 1.4])
    plan, cost = device.within(PowerRange(np.full(SLOTS, -2.0), np.full(SLOTS, 3.0))).best_response(Row(price))
    by_hand = np.minimum(np.minimum(3 * (1.0 - price), 2 * (price - 1.5)), 0).sum()
    assert cost - price @ plan.power == pytest.approx(by_hand)


def test_a_cut_from_before_the_device_had_choices_is_passed_over_and_a_missing_one_is_malformed():
    screener, cuts = Screener(device_of(DIESEL), SLOTS), one_cut(np.ones(SLOTS), np.zeros(0, bool))
    assert screener.usage(cuts, bytes(SLOTS)).tolist() == [0, 0]
    with pytest.raises(MalformedMessage):
        screener.usage(cuts._replace(choices=[]), bytes(SLOTS))
