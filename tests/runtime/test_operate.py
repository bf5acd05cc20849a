"""A microgrid that operates, on real processes, sockets and HTTP."""

import signal
import sqlite3
from contextlib import suppress

import psutil
import pytest
import tomli_w
from commands import free_address, microdispatch, wait_until
from dispatching import battery, tie, write_case
from microdispatch.live.clock import Clock
from microdispatch.runtime.plant.links import HttpLink
from plant_program import Battery, call, write_battery_case

SPEED = 5000


@pytest.fixture
def case(tmp_path):
    return write_battery_case(tmp_path / "case")


def url_of(state, name):
    wait_until((state / f"{name}.url").exists)
    return (state / f"{name}.url").read_text().strip().rstrip("/")


def test_a_worse_battery_stays_within_its_limits_though_parties_are_killed(case, tmp_path, start):
    kills = [("coordinator", 9, 3), ("battery", 14, 1)]
    tables = [f'[[kill]]\nprocess = "{name}"\nat = {at}\nrestart_after = {after}' for name, at, after in kills]
    (tmp_path / "kills.toml").write_text("\n".join(tables))
    service = start(
        "operate", case, "--state", tmp_path / "state", "--simulate", SPEED, "--faults", tmp_path / "kills.toml"
    )
    url = url_of(tmp_path / "state", "battery")
    plant = Battery(efficiency=0.85)
    # The second night, after both kills, fills the battery however slowly the processes started.
    plant.run(url, hours=33)
    assert "killed coordinator" in service.output and "killed battery" in service.output
    plant.assert_every_setpoint_was_safe()
    assert max(plant.energies) > 7.5
    statuses = [setpoint["status"] for setpoint in plant.setpoints]
    assert "last_plan" in statuses and "optimal" in statuses[-len(statuses) // 10 :]
    service.process.send_signal(signal.SIGTERM)
    assert service.exit_code() == 128 + signal.SIGTERM
    assert call(f"{url}/setpoint") is None


def test_the_simulated_plant_is_operated_over_http_with_a_token(case, tmp_path, start):
    (token := tmp_path / "token").write_text("0123456789abcdef")
    state = tmp_path / "state"
    start("operate", case, "--state", state, "--simulate", 60, "--mishaps", "--seed", 1, "--token-file", token)
    link = HttpLink({"battery": url_of(state, "battery")}, Clock(), {"battery": token.read_text()})
    wait_until(lambda: {"soc", "power"} <= set(link.call("battery", "/view")["view"]["measurements"]))


def test_bad_files_sighup_and_an_unwritable_note_stop_no_other_party(tmp_path, start):
    agents = {"battery": battery(capacty=1), "deaf": tie(2, http="nonsense"), "gone": tie(2), "tie": tie(1)}
    case = write_case(tmp_path / "case", agents, [2] * 4, admm={"join_timeout": 1})
    (case / "gone.toml").unlink()
    (state := tmp_path / "state").mkdir()
    (state / "coordinator.url").mkdir()
    service = start("operate", case, "--state", state)
    url = url_of(state, "tie")
    wait_until(lambda: call(f"{url}/setpoint")["power"] == pytest.approx(2, abs=1e-3))
    for text in ("capacty: unknown key", "'nonsense' is not an address", "gone.toml: no such", "cannot be written"):
        service.wait_for(text)

    for process in [psutil.Process(service.process.pid), *psutil.Process(service.process.pid).children(True)]:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGHUP)
    (case / "battery.toml").write_text(tomli_w.dumps(battery()))
    battery_url = url_of(state, "battery")
    wait_until(lambda: "energy" in call(f"{battery_url}/plan"))
    assert service.process.poll() is None and "process of tie" not in service.output


@pytest.fixture
def apart(tmp_path, start):
    """Parties as commands of their own, on the wall clock."""
    agents = {"battery": battery(initial_energy=5), "tie": tie(1)}
    folder, address = write_case(tmp_path / "case", agents, [2] * 4, slot_minutes=0.02), free_address()

    def party(name):
        options = (
            ["coordinator", folder / "grid.toml", "--bind"]
            if name == "coordinator"
            else ["agent", folder / f"{name}.toml", "--connect"]
        )
        return start(*options, address, "--operate", "--state", tmp_path / name)

    return party


def status_at(url):
    return (call(f"{url}/setpoint") or {}).get("status")


def test_without_its_coordinator_an_lc_follows_its_plan_and_then_falls_back(apart, tmp_path):
    apart("tie")
    storage = apart("battery")
    url = url_of(tmp_path / "battery", "battery")
    assert (call(f"{url}/setpoint")["power"], status_at(url), call(f"{url}/health")) == (0, "fallback", None)
    coordinator = apart("coordinator")
    wait_until(lambda: status_at(url) == "optimal" and call(f"{url}/health"))
    coordinator.kill()
    wait_until(lambda: status_at(url) == "last_plan")
    wait_until(lambda: status_at(url) == "fallback")
    assert call(f"{url}/health") is None

    assert call(f"{url}/measurement", {"energy": 7.25}) == {"warnings": []}
    storage.kill()
    apart("battery")
    assert wait_until(lambda: call(f"{url}/plan"))["energy"][0] == pytest.approx(7.25)
    apart("coordinator")
    wait_until(lambda: status_at(url) == "optimal")
    assert call(f"{url_of(tmp_path / 'coordinator', 'coordinator')}/plan")["fixed_load"][0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["operate", "paper"], "--state: give a folder"),
        (["operate", "paper", "--state", "s", "--start", "2026-01-01"], "--start: is for --simulate"),
        (["operate", "paper", "--state", "s", "--mishaps"], "--mishaps: is for --simulate"),
        (["coordinator", "paper", "--operate"], "--operate: give --state"),
        (["coordinator", "paper", "--state", "s"], "--state: goes only with --operate"),
    ],
)
def test_bad_options(tmp_path, arguments, message):
    done = microdispatch(*arguments, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_state_of_another_kind_or_format_is_refused(case, tmp_path):
    (state := tmp_path / "state").mkdir()
    with sqlite3.connect(state / "coordinator.sqlite") as database:
        database.execute("PRAGMA user_version = 2")
    assert "holds a real site's state" in microdispatch("operate", case, "--state", state, "--simulate", 10).stderr
    assert "this release reads format 1, not 2" in microdispatch("operate", case, "--state", state).stderr


def test_an_agent_that_does_not_operate_is_told_so(apart, tmp_path):
    coordinator = apart("coordinator")
    coordinator.wait_for("listening on")
    address = coordinator.output.partition("listening on ")[2].split()[0]
    done = microdispatch("agent", tmp_path / "case" / "tie.toml", "--connect", address)
    assert (done.returncode, "give --operate to both or neither" in done.stderr) == (2, True)
