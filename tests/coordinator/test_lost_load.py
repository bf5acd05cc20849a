"""Fixed load that may go unserved, at a price."""

import csv

import pytest
from commands import microdispatch
from dispatching import SCHEDULES, battery, case_of, every_way, generator, planned, published, tie, write_case
from microdispatch.study import CaseError, load_result, solve
from single_devices import near

ENGINE, DEMAND = {"engine": generator(2)}, [4, 13, 10.5, 8]
UNSERVED = [0, 3, 0.5, 0]


@every_way
@pytest.mark.parametrize("minutes", [60, 15])
def test_what_cannot_be_served_is_shed_paid_for_and_warned_of(way, minutes):
    hours = minutes / 60
    result, _ = planned(way, ENGINE, DEMAND, lost_load_price=100, slot_minutes=minutes)
    assert result.unserved == near(UNSERVED)
    assert (result.unserved[0], result.unserved[3]) == (0, 0)
    assert result.price == near([2, 100, 100, 2])
    assert result.imbalance == pytest.approx([0] * 4, abs=1e-3)
    assert (result.cost["engine"], result.net_cost) == (near(64 * hours), near((64 + 350) * hours))
    (warning,) = result.warnings
    energy, _, words = warning.partition(" ")
    assert float(energy) == near(3.5 * hours)
    assert words.startswith("of the fixed load goes unserved, in slots 2") and words.endswith("3")


@every_way
@pytest.mark.parametrize("price", [None, 3, 1e3, 1e6])
def test_none_at_all_is_shed_where_none_need_be(way, price):
    agents = ENGINE | {"battery": battery(wear_cost=0.1)}
    result, _ = planned(way, agents, DEMAND, lost_load_price=price)
    assert (result.unserved, result.warnings) == ([0] * 4, [])
    assert result.net_cost == near(2 * 35.5 + 0.35)


@every_way
def test_load_is_shed_where_serving_it_costs_more(way):
    result, _ = planned(way, {"tie": tie([1, 9, 4])}, [5, 5, 5], lost_load_price=6)
    assert (result.unserved, result.net_cost) == (near([0, 5, 0]), near(55))


@every_way
def test_no_more_is_shed_than_there_is(way):
    # Shedding beyond the load would be a source of power to sell at 9.
    result, _ = planned(way, {"tie": tie(9, max_export=50, sell_price=9)}, [5, 0, -2], lost_load_price=6)
    assert (result.unserved, result.power["tie"]) == (near([5, 0, 0]), near([0, 0, -2]))


@every_way
@pytest.mark.parametrize(
    ("agents", "grid", "words"),
    [
        ({"engine": generator(2, min_power=7)}, {}, "slot 1 has a surplus of 2"),
        (ENGINE | {"pump": {"kind": "load", "min_power": 12, "max_power": 12}}, {}, "slot 1 has a shortfall of 2"),
        (ENGINE, {"spinning_reserve": 12}, "reserve shortfall"),
    ],
)
def test_it_mends_only_a_shortfall_of_the_fixed_load(way, agents, grid, words):
    result, _ = published(way, case_of(agents, [5], lost_load_price=100, **grid))
    assert (result.status, result.net_cost) == ("infeasible", None)
    assert words in result.message


@every_way
def test_load_is_shed_to_hold_reserve(way):
    result, _ = planned(way, ENGINE, [9], spinning_reserve=3, lost_load_price=100)
    assert (result.unserved, result.reserve_price) == (near([2]), near([98]))


@pytest.mark.parametrize("command", [["run"], ["central"]], ids=" ".join)
def test_every_output_shows_it(tmp_path, command):
    case = write_case(tmp_path / "case", ENGINE, DEMAND, lost_load_price=100, units={"power": "kW"})
    done = microdispatch(*command, case, "--out", tmp_path / "out")
    assert done.returncode == 0
    lines = done.stdout.splitlines()
    assert ["unserved", "0.00", "3.00", "0.50", "0.00"] in [line.split() for line in lines]
    assert any(line.startswith("warning: ") and "kWh of the fixed load goes unserved" in line for line in lines)
    assert load_result(tmp_path / "out").unserved == near(UNSERVED)
    with (tmp_path / "out" / "schedule.csv").open(encoding="utf-8-sig") as table:
        assert [float(row["unserved"]) for row in csv.DictReader(table)] == near(UNSERVED)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_coordinator_can_be_killed_early_or_late(schedule):
    case = case_of(ENGINE | {"battery": battery(capacity=1)}, DEMAND, lost_load_price=100)
    iterations = solve(case, inline=True, schedule=schedule).iterations
    for number in (1, iterations // 3, 2 * iterations // 3, iterations - 1):
        kill = {"process": "coordinator", "after_iteration": number, "restart_after": 0.1}
        result = solve(case, inline=True, schedule=schedule, faults={"kill": [kill]})
        assert "resumed" in [event.kind for event in result.events]
        assert (result.status, sum(result.unserved), result.net_cost) == ("optimal", near(2.5), near(66 + 250))


def test_a_real_coordinator_resumes_with_its_lost_load():
    kill = {"process": "coordinator", "after_iteration": 2, "restart_after": 0.1}
    result = solve(case_of(ENGINE, DEMAND, lost_load_price=100), faults={"kill": [kill]}, delay_ms=20)
    assert "resumed" in [event.kind for event in result.events]
    assert (result.status, result.unserved, result.net_cost) == ("optimal", near(UNSERVED), near(414))


@pytest.mark.parametrize("price", [0, -1, "high", [1, 2, 3, 4]])
def test_the_price_is_one_positive_number(price):
    with pytest.raises(CaseError, match=r"build_case: lost_load_price"):
        case_of(ENGINE, DEMAND, lost_load_price=price)
