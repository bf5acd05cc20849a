"""The simulated plant's physics and sensors, checked by hand."""

from datetime import timedelta

import pytest
from dispatching import battery, case_of, generator, solar, tie
from microdispatch.runtime.plant.bus import Plant
from microdispatch.runtime.plant.mishaps import Mishap
from plant_sites import START


class Orders:
    """A link that gives fixed setpoints for an hour, and keeps what it is sent."""

    def __init__(self, **setpoints):
        self.setpoints, self.sent = setpoints, []

    def setpoint(self, name):
        times = {"time": START.isoformat(), "valid_until": (START + timedelta(hours=1)).isoformat()}
        return times | {"power": 0.0} | self.setpoints[name] if name in self.setpoints else None

    def measure(self, name, readings, age):
        self.sent.append((name, readings, age))


def after_a_step(agents, load, mishaps=(), seconds=360, **setpoints):
    plant = Plant(case_of(agents, [load] * 2), START.timestamp(), 1, mishaps)
    plant.read_setpoints(Orders(**setpoints))
    plant.advance(seconds)
    return plant, {name: each.power for name, each in plant.equipment.items()}


@pytest.mark.parametrize(
    ("setpoint", "given"),
    [
        ({"mode": "self_consumption", "power": -1}, None),
        ({"mode": "hold", "power": 1}, 0),
        ({"mode": "charge", "power": -1}, -1),
        ({"power": 0.5}, 0.5),
    ],
)
def test_the_mains_carry_what_the_inverter_leaves(setpoint, given):
    storage = battery(initial_energy=5, charge_efficiency=0.8, discharge_efficiency=0.5)
    plant, power = after_a_step({"battery": storage, "mains": tie(1)}, 2, battery=setpoint)
    given = plant.load if given is None else given
    assert power == pytest.approx({"battery": given, "mains": plant.load - given})
    assert plant.equipment["battery"].energy == pytest.approx(5 - 0.1 * given * (2 if given > 0 else 0.8))


def test_an_island_sheds_what_neither_storage_nor_a_running_generator_gives():
    agents = {"battery": battery(initial_energy=1.1, min_energy=1), "diesel": generator(1, can_stop=True, max_power=99)}
    orders = {"battery": {"mode": "self_consumption"}}
    plant, power = after_a_step(agents, 8, diesel={"on": True}, **orders)
    assert (power, plant.unserved) == (pytest.approx({"battery": 1, "diesel": plant.load - 1}), pytest.approx(0))
    plant, power = after_a_step(agents, 8, diesel={"on": False}, **orders)
    assert (power, plant.unserved) == (pytest.approx({"battery": 1, "diesel": 0}), pytest.approx(plant.load - 1))
    plant, power = after_a_step(agents, 8, battery={"mode": "charge", "power": -3})
    assert (power, plant.unserved) == ({"battery": 0, "diesel": 0}, plant.load)


def test_a_curtailed_plant_measures_only_what_it_gives():
    agents = {"pv": solar(8), "mains": tie(1, max_export=50, sell_price=0)}
    plant, _ = after_a_step(agents, 0, pv={"limit": 3.0})
    plant.send_measurements(link := Orders())
    assert ("pv", {"power": 3, "output": 3, "available": True}, 0) in link.sent
    assert 6 <= after_a_step(agents, 0, pv={"limit": None, "power": 3})[1]["pv"] <= 10


@pytest.mark.parametrize(("what", "available"), [("outage", False), ("silent_outage", True)])
def test_a_device_that_is_out_gives_nothing(what, available):
    plant, _ = after_a_step(
        {"diesel": generator(1, can_stop=True)}, 2, [Mishap(0, 9, what, "diesel")], diesel={"on": 1}
    )
    plant.send_measurements(link := Orders())
    assert link.sent[-1] == ("diesel", {"power": 0, "on": False, "available": available}, 0)
    plant.advance(1)
    assert plant.unserved == 0


def test_late_readings_carry_their_age_and_missing_ones_never_come():
    mishaps = [Mishap(0, 9999, "late", "coordinator"), Mishap(0, 9999, "missing", "mains")]
    plant, _ = after_a_step({"mains": tie(1)}, 2, mishaps)
    first_load = plant.load
    plant.send_measurements(link := Orders())
    plant.advance(400)
    plant.send_measurements(link)
    assert link.sent == [("coordinator", {"fixed_load": first_load}, 400)]


def test_the_load_moves_about_the_series_and_repeats_from_its_seed():
    def loads(seed):
        plant = Plant(case_of({"mains": tie(1)}, [2, 2]), START.timestamp(), seed)
        return [plant.advance(120) or plant.load for _ in range(2000)]

    first = loads(1)
    assert first == loads(1) != loads(2)
    assert len(set(first[:30])) > 5 and sum(first) / 2000 == pytest.approx(2, rel=0.05)
