"""A limit on the sum of a site's devices, as a shared inverter sets."""

import pytest
from dispatching import battery, case_of, every_way, generator, lossy_battery, planned, published, site, solar, tie
from microdispatch.study import CaseError
from single_devices import near

HYBRID = {"pv": solar([9, 0, 0]), "battery": battery(capacity=4)}


@every_way
@pytest.mark.parametrize(
    ("limit", "power", "stored", "spilled"),
    [
        ({}, [5, 4, 0], [-4, 4, 0], 0),
        ({"max_export": 3}, [3, 3, 1], [-4, 3, 1], 2),
        ({"max_export": [6, 1, 2]}, [6, 1, 2], [-3, 1, 2], 0),
        ({"max_export": [0, 3, 3]}, [0, 3, 1], [-4, 3, 1], 5),
    ],
)
def test_solar_and_battery_share_max_export(way, limit, power, stored, spilled):
    result, own = planned(way, {"home": site(HYBRID, **limit), "tie": tie([1, 3, 2])}, [10] * 3)
    details = own["home"]["details"]
    assert result.power["home"] == near(power)
    assert details["battery/power"] == near(stored)
    assert details["pv/spilled"] == near([spilled, 0, 0])
    assert result.warnings == []


@every_way
@pytest.mark.parametrize(("most", "power"), [(3, [-3, -3, 8]), ([0, 5, 0], [0, -5, 7]), (0, [0, 0, 2])])
def test_max_import_does_not_limit_charging_from_its_own_solar(way, most, power):
    home = site({"pv": solar([2, 0, 0]), "battery": battery()}, max_import=most)
    result, _ = planned(way, {"home": home, "tie": tie([1, 2, 5])}, [10] * 3)
    assert result.power["home"] == near(power)


@every_way
def test_a_lone_device_is_limited_too(way):
    result, _ = planned(way, {"plant": site({"engine": generator(1)}, max_export=[4, 20]), "tie": tie(5)}, [12, 12])
    assert result.power["plant"] == near([4, 10])


@every_way
def test_two_batteries_and_a_car_share_the_limit(way):
    # Of the 5 an hour that it may take, the car needs 4 in all. The rest goes first to the store that does not wear.
    car = {"kind": "load", "max_power": [11, 11, 0], "min_energy": 4}
    devices = {"new": battery(capacity=4), "old": battery(wear_cost=1), "car": car}
    result, own = planned(way, {"depot": site(devices, max_import=5), "tie": tie([1, 2, 5])}, [10] * 3)
    assert result.power["depot"] == near([-5, -5, 6])
    assert [own["depot"]["details"][f"{name}/power"][2] for name in ("new", "old")] == near([4, 2])
    assert result.net_cost == near(15 + 30 + 20 + 2)


@every_way
def test_reserve_must_pass_through_the_limit_too(way):
    agents = {"plant": site({"engine": generator(1), "pv": solar(1)}, max_export=7), "tie": tie(5)}
    result, _ = planned(way, agents, [10], spinning_reserve=3)
    assert (result.power["plant"], result.reserve["plant"]) == (near([4]), near([3]))


@every_way
def test_a_limit_can_make_the_grid_infeasible(way):
    result, _ = published(way, case_of({"plant": site({"engine": generator(1)}, max_export=[8, 3])}, [5, 5]))
    assert (result.status, result.imbalance) == ("infeasible", near([0, -2]))


def test_on_real_processes():
    case = case_of({"home": site(HYBRID, max_export=3), "tie": tie([1, 3, 2])}, [10] * 3)
    result, _ = published("gauss-seidel", case, inline=False)
    assert (result.status, result.power["home"]) == ("optimal", near([3, 3, 1]))


@pytest.mark.parametrize(
    ("devices", "limits", "message"),
    [
        (HYBRID, {"max_export": -1}, "max_export"),
        (HYBRID, {"max_import": [1, 1]}, "max_import.*3 slots"),
        ({"engine": generator(1, min_power=5)}, {"max_export": 4}, "max_export.*no schedule"),
        ({"engine": generator(1, min_power=5)}, {"max_export": 4, "max_import": 4}, "max_export.*no schedule"),
        ({"battery": lossy_battery(final_energy=9)}, {"max_import": 2}, "max_import.*no schedule"),
        ({"car": {"kind": "load", "max_power": 11, "min_energy": 10}}, {"max_import": 3}, "max_import.*no schedule"),
    ],
)
def test_bad_input(devices, limits, message):
    with pytest.raises(CaseError, match=rf"agents\['home'\].*{message}"):
        case_of({"home": site(devices, **limits)}, [0] * 3)
