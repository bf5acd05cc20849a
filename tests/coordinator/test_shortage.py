"""Rolling dispatch when power is short: the present load is served first. The cases are worked by hand."""

import pytest
from dispatching import battery, generator, solar
from microdispatch.study import build_case, replay

MODES = [{}, {"schedule": "parallel"}, {"masked": True}]
BACK_AT_FOUR = {"daily": {"00:00": 0, "04:00": 100}}


def near(values):
    return pytest.approx(values, abs=0.02)


def replayed(agents, hours=3, options=None, **grid):
    case = build_case(agents, **{"slots": 4, "fixed_load": 40, "start": "2026-06-01T00:00"} | grid)
    return replay(case, until=f"2026-06-01T{hours:02}:00", inline=True, **options or {})


def outage(diesel_power=0, **keys):
    keys = {"capacity": 100, "initial_energy": 70, "max_charge": 50, "max_discharge": 50} | keys
    return {"battery": battery(**keys), "diesel": generator(0.3, max_power=diesel_power), "pv": solar(0)}


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("price", [5, None])
def test_stored_energy_serves_the_present_load(price, options):
    found = replayed(outage(), options=options, lost_load_price=price)
    assert (found.power["battery"], found.unserved) == (near([40, 30, 0]), near([0, 10, 40]))
    assert found.status == ["optimal" if price else "infeasible"] * 3
    assert found.price[1:] == near([price or 0] * 2)
    if price:
        assert found.net_cost == pytest.approx(5 * 50, abs=0.1)


@pytest.mark.parametrize("price", [5, None])
def test_a_final_value_saves_nothing_for_later_shortfalls(price):
    found = replayed(outage(final_value=0.2, discharge_efficiency=0.8), lost_load_price=price)
    assert found.power["battery"] == near([40, 16, 0])


@pytest.mark.parametrize("price", [5, None])
def test_the_end_target_returns_when_the_shortage_is_over(price):
    found = replayed(outage(BACK_AT_FOUR), hours=5, slots=1, lost_load_price=price)
    # With its diesel back, the empty battery charges as fast as it can toward its 70.
    assert (found.power["battery"], found.power["diesel"][4]) == (near([40, 30, 0, 0, -50]), near(90))
    assert (found.status[4], found.price[4]) == ("optimal", near(0.3))


@pytest.mark.parametrize(("price", "options"), [(5, {"masked": True}), (None, {})], ids=str)
def test_a_unit_is_started_to_lessen_the_shortfall(price, options):
    agents = outage(initial_energy=30)
    agents["diesel"] = generator(0.3, min_power=10, max_power=20, start_cost=2, can_stop=True)
    found = replayed(agents, options=options, lost_load_price=price)
    assert (found.power["diesel"], found.power["battery"]) == (near([20] * 3), near([20, 10, 0]))


@pytest.mark.parametrize("price", [5, None])
def test_reserve_that_cannot_be_held_does_not_keep_energy_from_the_load(price):
    found = replayed(outage(provides_reserve=True), 2, lost_load_price=price, spinning_reserve=80)
    assert (found.power["battery"], found.status) == (near([40, 30]), ["infeasible"] * 2)


def test_the_demand_of_an_lc_comes_first_too():
    found = replayed(outage() | {"house": {"kind": "load", "min_power": 40, "max_power": 40}}, fixed_load=0)
    assert found.power["battery"] == near([40, 30, 0])
