"""What a live LC does when its device, its file, its clock or its disk misbehaves, in cases worked by hand."""

import random

import pytest
from dispatching import battery, generator, site, solar, tie, write_case
from live_site import START, HandClock, LiveSite
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.live.executor import LiveExecutor
from microdispatch.casefile.party import PartyFile
from microdispatch.live.connectors.http.documents import health
from microdispatch.live.mailbox import Override
from microdispatch.live.state_store import MemoryStateStore
from microdispatch.runtime.case import as_case

GRID = {"start": "2026-06-01T00:00", "operation": {"replan_seconds": 1800}}
DIESEL = generator(1, max_power=100, min_power=10, can_stop=True)
EMPTYING = {"battery": battery(initial_energy=2, final_energy=0), "tie": tie({"daily": {"00:00": 3, "01:00": 1}})}
DAY = 86_400


def near(value):
    return pytest.approx(value, abs=0.05)


@pytest.fixture
def live(tmp_path):
    sites = []

    def make(agents, demand=4, **options):
        case = as_case(write_case(tmp_path / "case", agents, [demand] * 3, **GRID))
        sites.append(LiveSite(case, **options))
        return sites[-1]

    yield make
    for each in sites:
        each.close()


def status(grid, name):
    return health(grid.view(name), grid.mailboxes[name].clock.now(), detailed=False)["status"]


def powers(grid, *names):
    return [grid.setpoint(name)[0] for name in names]


def keep_measuring(grid, name, values, seconds):
    for _ in range(seconds // 30):
        grid.measure(name, values)
        grid.run_for(29.5)


def test_an_unavailable_unit_stops_at_once_and_is_planned_around_across_a_restart(live):
    grid = live({"diesel": DIESEL, "tie": tie(2)}, demand=50)
    grid.measure("diesel", {"available": 0})
    assert grid.setpoint("diesel")[0] == 0
    grid.stop("diesel")
    grid.start("diesel")
    grid.run_until(1)
    assert powers(grid, "diesel", "tie") == near([0, 50])
    grid.measure("diesel", {"available": 1})
    grid.run_for(7)
    assert powers(grid, "diesel", "tie") == near([50, 0])


def test_an_override_holds_until_it_expires(live):
    grid = live({"diesel": DIESEL, "tie": tie(2)}, demand=50)
    grid.ask("diesel", Override(20, START + 300))
    assert grid.setpoint("diesel") == (near(20), "override")
    grid.run_for(7)
    assert grid.setpoint("tie")[0] == near(30)
    grid.run_for(300)
    assert (grid.setpoint("diesel"), grid.setpoint("tie")[0]) == ((near(50), "optimal"), near(0))


@pytest.mark.parametrize("restarts", [False, True])
def test_with_no_coordinator_an_override_ends_in_the_fallback(live, restarts):
    grid = live({"engine": generator(1, fallback_power=1), "tie": tie(2)})
    grid.ask("engine", Override(3, START + 4000))
    grid.run_for(7)
    grid.stop("coordinator")
    if restarts:
        grid.stop("engine")
        grid.start("engine")
    grid.run_until(1)
    assert grid.setpoint("engine") == (near(3), "override")
    grid.run_for(500)
    assert grid.setpoint("engine") == (near(1), "fallback")
    assert grid.view("engine").plan.values["power"] == near([1, 4, 1])


def test_a_unit_is_not_stopped_in_the_first_minute_after_an_override(live):
    grid = live({"diesel": DIESEL | {"min_down_hours": 2, "fallback_power": 0}, "tie": tie(2)}, demand=50)
    grid.ask("diesel", Override(20, START + 9000))
    grid.run_for(7)
    grid.stop("coordinator")
    grid.ask("diesel", Override(None, None))
    grid.run_for(50)
    assert grid.setpoint("diesel") == (near(10), "fallback")
    grid.run_for(15)
    assert grid.setpoint("diesel") == (near(0), "fallback")


def test_a_failure_to_follow_an_override_ends_with_it(live):
    grid = live({"diesel": DIESEL, "tie": tie(2)}, demand=50)
    grid.ask("diesel", Override(80, START + 300))
    keep_measuring(grid, "diesel", {"power": 30}, 240)
    assert status(grid, "diesel") == "impaired"
    grid.run_for(70)
    assert (grid.setpoint("diesel")[0], status(grid, "diesel")) == (near(50), "ok")


def test_balancing_storage_that_does_not_follow_is_left_to_balance(live):
    storage = battery(initial_energy=9, final_energy=0, max_discharge=3, balancing=True)
    grid = live(
        {"battery": storage, "tie": tie(3, max_export=9, sell_price={"daily": {"00:00": 3, "01:00": 0}})}, demand=1
    )
    assert grid.view("battery").commands["mode"][0] == "discharge"
    keep_measuring(grid, "battery", {"power": 0.5}, 180)
    assert (status(grid, "battery"), grid.view("battery").commands["mode"][0]) == ("impaired", "self_consumption")


def test_a_unit_that_holds_the_frequency_is_reported_but_not_kept_at_its_power(live):
    grid = live({"diesel": DIESEL, "tie": tie(2)}, demand=50)
    keep_measuring(grid, "diesel", {"power": 70}, 180)
    assert (grid.setpoint("diesel")[0], status(grid, "diesel")) == (near(50), "impaired")
    keep_measuring(grid, "diesel", {"power": 30}, 120)
    assert powers(grid, "diesel", "tie") == near([30, 20])
    keep_measuring(grid, "diesel", {"power": 15}, 30)
    assert powers(grid, "diesel", "tie") == near([50, 0])


@pytest.mark.parametrize("prefix", ["", "engine/"])
def test_a_unit_that_does_not_start_is_reported_planned_around_and_tried_again(live, prefix):
    unit = DIESEL | {"min_down_hours": 0.1}
    grid = live({"diesel": site({"engine": unit}) if prefix else unit, "tie": tie(2)}, demand=50)
    dead = {f"{prefix}on": 0, f"{prefix}power": 0}
    keep_measuring(grid, "diesel", dead, 60)
    assert status(grid, "diesel") == "ok"
    keep_measuring(grid, "diesel", dead, 120)
    assert "does not follow its setpoint (off when ordered on)" in grid.view("diesel").problems[0]
    assert powers(grid, "diesel", "tie") == near([0, 50])
    keep_measuring(grid, "diesel", dead, 600)
    assert powers(grid, "diesel", "tie") == near([50, 0])
    grid.measure("diesel", {f"{prefix}on": 1, f"{prefix}power": 49})
    assert status(grid, "diesel") == "ok"


def test_noise_starts_no_plan_and_news_does(live):
    grid = live({"pv": solar(3), **EMPTYING}, demand=8)
    grid.measure("pv", {"output": 3})
    grid.run_for(10)
    planned_at = grid.view("tie").planned_at
    noise = random.Random(1)
    for _ in range(20):
        grid.measure("pv", {"output": 3 + noise.uniform(-0.1, 0.1)})
        grid.measure("battery", {"energy": 2 - 2 * grid.now / 3600 + noise.uniform(-0.1, 0.1)})
        grid.run_for(5)
    assert grid.view("tie").planned_at == planned_at
    grid.measure("pv", {"output": 1})
    grid.run_for(2)
    assert sum(powers(grid, "pv", "battery", "tie")) == near(8)
    # Half a kWh is too little to act on at once, but it lasts.
    grid.run_for(10)
    planned_at = grid.view("tie").planned_at
    grid.measure("battery", {"energy": 2.5})
    grid.run_for(50)
    assert grid.view("tie").planned_at == planned_at
    grid.run_for(15)
    assert grid.view("tie").planned_at > planned_at


def test_curtailment_is_lifted(live):
    grid = live({"pv": solar(6), "tie": tie(1)})
    assert grid.view("pv").commands["limit"][0] == near(4)
    grid.measure("pv", {"output": 4, "power": 4})
    grid.measure("coordinator", {"fixed_load": 7})
    grid.run_for(12)
    assert (grid.setpoint("pv")[0], grid.view("pv").commands["limit"][0]) == (near(6), None)


def test_a_plant_is_not_curtailed_for_giving_a_little_more_than_planned(live):
    grid = live({"pv": solar(3), "tie": tie(1)})
    for output in (3, 3.1):
        grid.measure("pv", {"output": output})
        grid.run_for(10)
    assert (grid.setpoint("pv")[0], grid.view("pv").commands["limit"][0]) == (near(3), None)


def test_with_no_plan_balancing_storage_keeps_to_self_consumption(live):
    grid = live({"battery": battery(initial_energy=5, balancing=True), "tie": tie(1)})
    grid.stop("coordinator")
    grid.run_until(3)
    assert (grid.setpoint("battery")[1], grid.view("battery").commands["mode"][0]) == ("fallback", "self_consumption")


def test_the_history_has_planned_beside_actual_power(live):
    grid = live({"tie": tie(1)})
    grid.measure("tie", {"power": 5})
    grid.run_until(1)
    past = grid.view("tie").past.values
    assert past["planned_power"] + past["power"] == near([4, 5])


@pytest.mark.parametrize(
    "unit", [generator(1), {"kind": "load", "min_power": 1, "max_power": 2, "utility": {"linear": 9}}]
)
def test_a_unit_that_is_initially_on_is_not_stopped_before_its_first_plan(live, unit):
    grid = live({"unit": unit | {"can_stop": True, "initially_on": True, "min_down_hours": 2}, "tie": tie(2)})
    grid.run_until(0.5)
    assert grid.view("unit").plan.values["on"] == [1, 1, 1]


def test_a_shortage_lasts_as_long_as_its_plan(live):
    grid = live({"battery": battery(initial_energy=9, max_charge=0.1), "tie": tie(1, max_import=0)}, demand=2)
    grid.stop("coordinator")
    grid.run_until(1)
    assert grid.setpoint("battery") == (near(2), "last_plan")


@pytest.mark.parametrize(
    ("old", "new", "power", "warning"),
    [
        ("max_power = 10\n", "max_power = 3\n", 3, None),
        ("max_power = 10\n", "max_power = \n", 4, "is not valid TOML"),
        ("max_power = 10\n", "max_power = 3\nmin_power = 5\n", 4, "min_power"),
        ("linear = 1\n", "linear = 3", 4, "half-written"),
        ("max_power = 10\n", 'max_power = 3\nhttp = "127.0.0.1:0"\n', 3, "http takes effect only when it is restarted"),
    ],
)
def test_an_edit_takes_effect_or_says_why_not(live, tmp_path, old, new, power, warning):
    grid = live({"engine": generator(1), "tie": tie(2)})
    grid.measure("engine", {"power": 4})
    path = tmp_path / "case" / "engine.toml"
    path.write_text(path.read_text().replace(old, new))
    for _ in range(4):
        grid.run_for(2)
    assert powers(grid, "engine", "tie") == near([power, 4 - power])
    assert [warning in text for text in grid.view("engine").warnings] == ([True] if warning else [])


def test_an_lc_with_a_bad_file_stands_idle_until_it_is_mended(live, tmp_path):
    grid = live({"engine": generator(1, fallback_power=0.5, max_pwoer=3), "tie": tie(2)})
    assert (grid.setpoint("engine"), grid.setpoint("tie")) == ((0.5, "fallback"), (near(4), "optimal"))
    assert "max_pwoer" in grid.view("engine").problems[0]
    path = tmp_path / "case" / "engine.toml"
    path.write_text(path.read_text().replace("max_pwoer = 3\n", ""))
    for _ in range(4):
        grid.run_for(2)
    assert (grid.setpoint("engine"), status(grid, "engine")) == ((near(4), "optimal"), "ok")


def test_a_mended_file_that_needs_protection_needs_a_restart(tmp_path):
    path = tmp_path / "engine.toml"
    path.write_text("")
    clock = HandClock()
    executor = LiveExecutor(AgentFile(PartyFile(path), lenient=True), "direct", MemoryStateStore("engine"), clock)
    path.write_text('kind = "generator"\nmax_power = 1\nrequire_masking = true\n')
    for clock.seconds in (1, 3):
        executor.poll(is_connected=False)
    assert executor.mailbox.view.problems and "require_masking: is read only" in executor.mailbox.view.warnings[-1]


def count_writes(store):
    writes = []
    write = store.write
    store.write = lambda *values: writes.append(write(*values))
    return writes


@pytest.mark.parametrize("step", [-600, -3 * DAY, 500 * DAY])
def test_a_clock_step_passes_no_time_for_the_device(live, step):
    grid = live({"battery": battery(initial_energy=9, final_energy=0, max_discharge=1), "tie": tie(1)})
    grid.run_until(1.05)
    writes = count_writes(grid.open_store("battery"))
    grid.clock.offset = step
    for _ in range(20):
        grid.run_for(0.5)
        assert grid.setpoint("battery")[0] == near(1)
    view = grid.view("battery")
    assert (grid.setpoint("battery")[1], status(grid, "battery")) == ("optimal", "ok")
    assert 0 <= grid.clock.now() - view.planned_at <= 10 and len(writes) < 10
    assert view.stored["energy"] == near((9 - 1.05, 10))
    assert [key for key, _ in grid.open_store("battery").entries(range(2**62), dict)] == [1000 * START]


@pytest.mark.parametrize("step", [-3 * DAY, 3 * DAY])
def test_a_start_with_the_clock_days_from_the_stored_state(live, step):
    grid = live({"battery": battery(initial_energy=9, final_energy=0, max_discharge=1), "tie": tie(1)})
    grid.run_until(1)
    grid.stop("coordinator", "battery", "tie")
    grid.clock.offset = step
    grid.start("coordinator", "battery", "tie")
    grid.run_for(10)
    assert (grid.setpoint("battery"), grid.view("battery").stored["energy"][0]) == ((near(1), "optimal"), near(8))
    assert len([*grid.open_store("battery").entries(range(2**62), dict)]) == 1


@pytest.mark.parametrize("skew", [-90, 2 * DAY + 7200])
def test_an_lc_whose_clock_differs_goes_by_the_coordinators(live, skew):
    grid = live(EMPTYING, skews={"battery": skew})
    grid.run_until(0.9)
    assert (grid.setpoint("battery")[0], status(grid, "battery")) == (near(2), "ok")
    assert any(f"clock is {-skew:+.0f} s from its own" in text for text in grid.view("battery").warnings)
    grid.run_until(1)
    assert grid.view("battery").past.values["power"] == near([2])


def test_with_a_full_disk_it_controls_from_memory_and_recovers(live):
    grid = live(EMPTYING)
    store = grid.open_store("battery")
    store.is_full = True
    grid.measure("battery", {"energy": 1})
    grid.run_for(10)
    assert (grid.setpoint("battery"), status(grid, "battery")) == ((near(1), "optimal"), "impaired")
    grid.run_until(1)
    store.is_full = False
    grid.run_for(120)
    assert status(grid, "battery") == "ok"
    assert len([*store.entries(range(2**62), dict)]) == 1
