"""A kind of device is one file, and nothing outside agents/devices/ asks which kind a device is."""

import ast
import json
import os
import re
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from commands import Background, free_address, wait_until
from dispatching import tie, write_case
from installed_copy import ROOT, clone
from microdispatch.agents.kinds import KINDS, find_kind

TANK = {"kind": "tank", "max_power": 3, "capacity": 3, "initial_energy": 1, "draw": 1}
# One process runs all the commands, since starting each would take longer than its work.
RUN_COMMANDS = """
import json, sys
from microdispatch.cli import main
for arguments in json.loads(sys.argv[1]):
    sys.argv = ["microdispatch", *arguments]
    try:
        main()
    except SystemExit as ending:
        assert not ending.code, arguments

from pathlib import Path
from microdispatch.report import device_plots, run_folder
run = run_folder.read_run_folder(Path("run"))
print(device_plots.draw_energy(run.result, run.devices()).axes[0].get_ylabel())
"""


def kind_tests(source):
    """The imports of a device's module, and the comparisons with a kind's name, in a module's source."""
    assert find_kind("storage")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
            if any("agents.devices" in name for name in names):
                yield ast.unparse(node)
        elif isinstance(node, ast.Compare | ast.Match):
            texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
            if texts & KINDS.keys() and "kind" in ast.unparse(node):
                yield ast.unparse(node)


def test_nothing_outside_the_devices_asks_for_a_kind():
    # Without an import from the devices, there can be no isinstance or match on their classes either.
    paths = [path for folder in ("study", "report", "cli", "runtime") for path in (ROOT / folder).rglob("*.py")]
    found = {path: list(kind_tests(path.read_text(encoding="utf-8"))) for path in paths}
    assert {path: tests for path, tests in found.items() if tests} == {}
    offences = "from ..agents import devices\nfrom ..agents.devices.load import Load\nkinds[name] in ('grid', 'site')"
    assert len(list(kind_tests(offences))) == 3


@pytest.fixture(scope="module")
def with_tanks(tmp_path_factory):
    """The environment of a copy of the package that has the made-up kind."""
    folder = tmp_path_factory.mktemp("copy")
    devices = clone(folder / "microdispatch") / "agents" / "devices"
    (devices / "tank.py").write_bytes((ROOT / "tests" / "helpers" / "hot_water_tank.py.txt").read_bytes())
    with (devices / "__init__.py").open("a") as file:
        file.write("from . import tank as tank\n")
    return os.environ | {"PYTHONPATH": str(folder)}


def test_a_new_kind_is_planned_verified_replayed_and_reported(with_tanks, tmp_path):
    home = {"kind": "site", "max_import": 2, "devices": [TANK | {"name": "tank"}]}
    agents = {"tank": TANK, "home": home, "mains": tie([1, 5, 2, 5])}
    write_case(tmp_path / "case", agents, [0] * 4, start="2026-01-01T00:00")
    commands = [
        "run case --inline --verify --out run",
        "central case --out central",
        "replay case --inline --verify --until 2026-01-01T04:00 --out replay",
        "report run",
        "report replay",
    ]
    script = [sys.executable, "-P", "-c", RUN_COMMANDS, json.dumps([command.split() for command in commands])]
    done = subprocess.run(script, cwd=tmp_path, env=with_tanks, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr

    # Each tank needs 3. The lone one buys them at 1, and the site's limit leaves the other one to buy at 2.
    optimum = 3 + (2 + 2)
    run, central = (json.loads(Path(tmp_path, name, "result.json").read_text()) for name in ("run", "central"))
    assert [run["net_cost"], central["net_cost"]] == pytest.approx([optimum] * 2, abs=1e-2)
    assert run["verification"]["breaches"] == run["verification"]["unchecked"] == []
    replay = json.loads((tmp_path / "replay" / "replay.json").read_text())
    assert replay["verification"]["breaches"] == replay["verification"]["unchecked"] == []
    # Under the rules, a tank is heated only once it is empty.
    assert list(replay["baselines"].values()) == pytest.approx([2 * (5 + 2 + 5)] * 2 + [optimum], abs=1e-3)
    assert re.search(r"^energy +start", done.stdout, re.MULTILINE)
    assert done.stdout.endswith("Stored heat\n")
    for name in ("run", "replay"):
        page = (tmp_path / name / "report.html").read_text(encoding="utf-8")
        assert "The charge or other energy that each device holds" in page and "battery" not in page.lower()


def test_a_new_kind_is_operated_on_its_measurement(with_tanks, tmp_path):
    address = free_address().removeprefix("tcp://")
    # A full tank needs no power within the window. An empty one needs all that it can take.
    tank = TANK | {"http": address, "draw": 3, "capacity": 100, "initial_energy": 100}
    case = write_case(tmp_path / "case", {"tank": tank, "mains": tie(1)}, [0, 0])

    def request(route, body=None):
        call = urllib.request.Request(f"http://{address}/{route}", body, method="PUT" if body else "GET")
        with suppress(OSError), urllib.request.urlopen(call, timeout=5) as answer:
            return answer.read() or b"{}"

    def is_planned_at(power):
        setpoint = json.loads(request("setpoint") or "{}")
        return setpoint.get("status") == "optimal" and setpoint["power"] == pytest.approx(power, abs=1e-2)

    service = Background(["operate", case, "--state", tmp_path / "state"], tmp_path / "log", env=with_tanks)
    try:
        wait_until(lambda: is_planned_at(0))
        assert request("measurement", b'{"energy": 0}')
        wait_until(lambda: is_planned_at(-3))
    finally:
        service.process.terminate()
        service.exit_code()
