"""Compose projects and the commands of docs/how-to/machines.md, on a real engine."""

import http.client
import json
import os
import re
import shutil
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import pytest
from awkward_case import NAMES, write_awkward_case
from commands import free_address, microdispatch, wait_until
from containers import Machines, Project, docker, setting
from installed_copy import ROOT, clone, install
from microdispatch.runtime.deployment.layout import plain_name
from microdispatch.study import load_case, load_result, solve_central

pytestmark = pytest.mark.docker

PAPER_LCS = ["gen1", "gen2", "gen3", "load1", "load2", "load3", "wind"]
HOST_USER = 4321


@pytest.fixture
def project():
    with ExitStack() as stack:

        def open_project(*arguments, **variables):
            opened = Project(*arguments, **variables)
            stack.callback(opened.remove)
            return opened

        yield open_project


def give(folder, user):
    for path in (folder, *folder.rglob("*")):
        os.chown(path, user, user)


def assert_optimal(out, case):
    result, central = load_result(out), solve_central(load_case(case))
    assert result.status == "optimal", result.message
    assert result.unconfirmed_agents == []
    assert result.price == pytest.approx(central.price, rel=2e-3)
    for name, power in central.power.items():
        assert result.power[name] == pytest.approx(power, abs=0.05), name
    return result


def assert_all_exit_zero(project, count):
    codes = project.exit_codes()
    assert len(codes) == count
    assert set(codes.values()) == {0}, project.compose("logs")


def as_host_user(folder, line):
    """In a container, because another user cannot reach into pytest's private folder."""
    mount = f"--volume={folder}:/clone"
    image = setting("MICRODISPATCH_IMAGE")
    return docker("run", "--rm", "--network=none", f"--user={HOST_USER}", mount, "--entrypoint=sh", image, "-ec", line)


@pytest.mark.parametrize("generation", ["v1", "v2"])
def test_a_fresh_clone_runs_and_runs_again_with_loss(tmp_path, project, generation):
    folder = clone(tmp_path / "clone")
    give(folder, HOST_USER)
    paper = project(folder, generation)
    printed = paper.compose("up", "--no-build")
    assert "made keys for coordinator" in printed
    assert re.search(r"gen1 +5\.0\d +8\.7\d +20\.7\d", printed), printed
    assert_all_exit_zero(paper, 9)
    first = assert_optimal(folder / "out", "paper")
    assert not [event for event in first.events if event.kind == "loss"]
    for name in PAPER_LCS:
        own = folder / "out" / "agents" / name
        assert sorted(path.name for path in own.iterdir()) == [f"{name}.schedule.csv", f"{name}.schedule.json"]
        assert json.loads((own / f"{name}.schedule.json").read_text())["power"] == first.power[name]

    paper.variables["MICRODISPATCH_LOSS"] = "0.1"
    assert "kept every key" in paper.compose("up", "--no-build")
    assert_all_exit_zero(paper, 9)
    second = assert_optimal(folder / "out", "paper")
    assert second.run_id != first.run_id
    assert any(event.kind == "loss" for event in second.events)
    assert second.run_id in as_host_user(folder, "cat /clone/out/result.json; touch /clone/out/a; rm -r /clone/out")


def test_each_party_sees_only_its_own_and_a_private_clone_runs_as_its_owner(tmp_path, project):
    folder = clone(tmp_path / "clone")
    give(folder, HOST_USER)
    for path in (folder / "configs" / "paper").iterdir():
        path.chmod(0o600)
    paper = project(folder, "v2", MICRODISPATCH_UID=str(HOST_USER))
    paper.compose("up", "--no-build")
    assert_all_exit_zero(paper, 9)
    assert (folder / "out" / "result.json").stat().st_uid == HOST_USER

    look = "id -u; stat -c '%a %u' /keys/secret.toml; grep ^name /keys/secret.toml; find /case /keys /out -type f"
    look += "; find /opt -name 'gen?.toml'"
    for party, files in {
        "gen2": ["/case/gen2.toml", "/out/gen2.schedule.csv", "/out/gen2.schedule.json", "/keys/roster.toml"],
        "coordinator": ["/case/grid.toml", "/out/result.json", "/out/schedule.csv", "/out/trace.csv"],
    }.items():
        seen = paper.compose("--progress=quiet", "run", "--rm", "--no-deps", "-T", "--entrypoint=sh", party, "-c", look)
        user, secret, name, *paths = seen.splitlines()
        assert (user, secret, name) == (str(HOST_USER), f"600 {HOST_USER}", f'name = "{party}"')
        assert sorted(paths) == sorted([*files, "/keys/peers.toml", "/keys/secret.toml"])


def test_a_masked_run_needs_only_a_variable(tmp_path, project):
    folder = clone(tmp_path / "clone")
    paper = project(folder, "v2", MICRODISPATCH_MASKED="1")
    paper.compose("up", "--no-build")
    assert_all_exit_zero(paper, 9)
    result = json.loads((folder / "out" / "result.json").read_text())
    assert (result["status"], result["method"], result["power"]) == ("optimal", "masked", {})
    plans = [json.loads(path.read_text())["power"] for path in folder.glob("out/agents/*/*.schedule.json")]
    assert [sum(slot) for slot in zip(*plans, strict=True)] == pytest.approx(result["fixed_load"], abs=0.01)


def test_an_lc_added_without_deploying_again_is_named(tmp_path, project):
    assert microdispatch("deploy", "paper", "--out", tmp_path).returncode == 0
    grid = tmp_path / "configs" / "paper" / "grid.toml"
    grid.write_text(grid.read_text().replace('"wind"', '"wind", "spare"'))
    paper = project(tmp_path, "v2")
    assert "has no container for 'spare'" in paper.compose("up", "--no-build", "setup")
    assert paper.exit_codes() == {"setup": 2}


@pytest.fixture
def in_mid_run(tmp_path, project):
    """The paper's case, slowed down and past its first iterations."""

    def start(outage_timeout):
        folder = clone(tmp_path / "clone")
        with (folder / "configs" / "paper" / "grid.toml").open("a") as grid:
            grid.write(f"\n[admm]\noutage_timeout = {outage_timeout}\n")
        paper = project(folder, "v2", MICRODISPATCH_DELAY_MS="60")
        paper.compose("up", "--no-build", "--detach")
        paper.wait_for(r"iteration 2\b")
        return paper

    return start


def events_of(result, name):
    return Counter(event.kind for event in result.events if event.agent == name)


def test_a_killed_lc_rejoins(in_mid_run):
    paper = in_mid_run(outage_timeout=60)
    docker("kill", paper.container("gen1"))
    paper.wait_for("silent: gen1")
    docker("start", paper.container("gen1"))
    assert_all_exit_zero(paper, 9)
    assert events_of(assert_optimal(paper.folder / "out", "paper"), "gen1")["restart"] == 1


def test_a_disconnected_lc_comes_back(in_mid_run):
    paper = in_mid_run(outage_timeout=60)
    link = f"{paper.name}_default", paper.container("load2")
    docker("network", "disconnect", *link)
    paper.wait_for("silent: load2")
    docker("network", "connect", *link)
    assert_all_exit_zero(paper, 9)
    events = events_of(assert_optimal(paper.folder / "out", "paper"), "load2")
    assert events["back"] >= 1
    assert events["restart"] == 0


def test_a_killed_coordinator_resumes(in_mid_run):
    paper = in_mid_run(outage_timeout=60)
    docker("kill", paper.container("coordinator"))
    docker("start", paper.container("coordinator"))
    assert_all_exit_zero(paper, 9)
    assert events_of(assert_optimal(paper.folder / "out", "paper"), "coordinator")["resumed"] == 1


def test_an_lc_that_never_comes_back_degrades_the_run(in_mid_run):
    paper = in_mid_run(outage_timeout=5)
    docker("kill", paper.container("load3"))
    assert paper.exit_codes() == dict.fromkeys(["coordinator", *PAPER_LCS], 5) | {"setup": 0, "load3": 137}
    assert {container["RestartCount"] for container in paper.containers().values()} == {0}
    result = load_result(paper.folder / "out")
    assert (result.status, result.lost_agents) == ("degraded", ["load3"])
    held = [-power for power in result.power["load3"]]
    central = solve_central(load_case("paper").changed({"load3.min_power": held, "load3.max_power": held}))
    for name in PAPER_LCS:
        assert result.power[name] == pytest.approx(central.power[name], abs=0.05), name


def test_campus_builds_and_runs_when_deployed_from_a_wheel(tmp_path, project):
    installed = install(clone(tmp_path / "clone"), tmp_path / "site")
    installed("deploy", "campus", "--out", tmp_path / "written")
    shutil.rmtree(tmp_path / "site")
    folder = (tmp_path / "written").rename(tmp_path / "moved $here")
    shutil.copytree(ROOT / setting("WHEELS"), folder / setting("WHEELS"))
    campus = project(folder, "v2", MICRODISPATCH_IMAGE=f"{setting('MICRODISPATCH_IMAGE')}-campus")
    campus.compose("up")
    assert_all_exit_zero(campus, 10)
    result = load_result(folder / "out")
    assert result.status == "optimal"
    assert result.net_cost == pytest.approx(solve_central(load_case("campus")).net_cost, rel=1e-3)


@pytest.mark.parametrize("generation", ["v1", "v2"])
def test_awkward_names_and_paths_run(tmp_path, project, generation):
    case, folder = write_awkward_case(tmp_path), tmp_path / "project"
    assert microdispatch("deploy", case, "--out", folder).returncode == 0
    awkward = project(folder, generation)
    awkward.compose("up", "--no-build")
    assert_all_exit_zero(awkward, len(NAMES) + 2)
    assert_optimal(folder / "out", case)
    for name in NAMES:
        assert (folder / "out" / "agents" / plain_name(name) / f"{name}.schedule.json").is_file()


def test_the_commands_for_separate_machines(tmp_path):
    page = (ROOT / "docs" / "how-to" / "machines.md").read_text()
    blocks = re.findall(r"```sh\n# on (\w+)\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == page.count("```") / 2
    make_keys, *parties = blocks
    files = dict(re.findall(r"^\| (\w+) \| `(\w+\.toml)` \|", page, re.MULTILINE))
    folders = {machine: tmp_path / machine for machine in files}
    lcs = [machine for machine in files if machine != "control"]

    with Machines(folders, HOST_USER) as machines:
        for machine, file in files.items():
            folders[machine].mkdir()
            shutil.copy(ROOT / "configs" / "starter" / file, folders[machine])
            give(folders[machine], HOST_USER)
            machines.boot(machine)
        assert f"made {len(files)} keys" in machines.type_in(*make_keys).communicate(timeout=60)[0]
        for name in lcs:
            (folders[name] / "keys").mkdir()
            Path(folders["control"], "keys", name).rename(folders[name] / "keys" / name)
        for process in [machines.type_in(*party) for party in parties]:
            printed = process.communicate(timeout=120)[0]
            assert process.returncode == 0, printed

    result = assert_optimal(folders["control"] / "out", "starter")
    for name in lcs:
        assert json.loads((folders[name] / "out" / f"{name}.schedule.json").read_text())["power"] == result.power[name]


def ask(port, path, token=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
        answer = connection.getresponse()
        return answer.status, json.load(answer)
    finally:
        connection.close()


def test_a_service_keeps_safe_setpoints_through_a_partition(tmp_path, project):
    limits = {"diesel": (0, 9), "pump": (-3, -1)}
    ports = {name: int(free_address().rpartition(":")[2]) for name in ("coordinator", *limits)}
    files = {
        "grid": 'slots = 20\nslot_minutes = 0.05\nfixed_load = 4\nagents = ["diesel", "pump"]\n[operation]',
        "diesel": 'kind = "generator"\nmax_power = 9\ncost = { quadratic = 0.02, linear = 0.1 }',
        "pump": 'kind = "load"\nmin_power = 1\nmax_power = 3\nutility = { quadratic = -0.05, linear = 0.5 }',
    }
    for (name, text), port in zip(files.items(), ports.values(), strict=True):
        (tmp_path / f"{name}.toml").write_text(f'{text}\nhttp = "127.0.0.1:{port}"\n')
    folder = tmp_path / "project"
    assert microdispatch("deploy", tmp_path, "--out", folder, "--operate").returncode == 0
    tokens = {name: (folder / "tokens" / name).read_text().strip() for name in ports}
    service = project(folder, "v2")
    service.compose("up", "--no-build", "--detach")

    def is_healthy(name):
        try:
            return ask(ports[name], "/health")[0] == 200
        except OSError:
            return False

    def statuses():
        found = {}
        for name, (low, high) in limits.items():
            asked_at = time.time()
            code, setpoint = ask(ports[name], "/setpoint", tokens[name])
            assert code == 200
            assert datetime.fromisoformat(setpoint["valid_until"]).timestamp() > asked_at, setpoint
            assert low - 1e-6 <= setpoint["power"] <= high + 1e-6, setpoint
            found[name] = setpoint["status"]
        return found

    def polling_while(*command):
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(docker, *command)
            wait_until(lambda: statuses() and done.done())
        done.result()

    wait_until(lambda: all(map(is_healthy, ports)), 40)
    wait_until(lambda: set(statuses().values()) == {"optimal"}, 10)
    assert ask(ports["pump"], "/setpoint", tokens["diesel"])[0] == 401
    pump = service.containers()["pump"]
    probe = ["exec", pump["Id"], *pump["Config"]["Healthcheck"]["Test"][1:]]
    polling_while(*probe)

    link = f"{service.name}_default", pump["Id"]
    polling_while("network", "disconnect", *link)
    wait_until(lambda: statuses() and not is_healthy("pump"), 15)
    with pytest.raises(AssertionError):
        docker(*probe)
    until = time.monotonic() + 6
    while time.monotonic() < until:
        assert statuses()["pump"] == "last_plan"
        time.sleep(0.02)

    polling_while("network", "connect", *link)
    wait_until(lambda: set(statuses().values()) == {"optimal"}, 25)
    assert {container["RestartCount"] for container in service.containers().values()} == {0}
