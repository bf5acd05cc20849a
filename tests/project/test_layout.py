"""Imports run one way, and direct steps stay light."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import paper
import pytest
from commands import microdispatch
from dispatching import tie, write_case
from installed_copy import clone
from manual import BLOCK, page

ROOT = Path(__file__).resolve().parents[2]
LEVELS = [
    ["casefile", "configs"],
    ["protocol"],
    ["live"],
    ["agents", "coordinator"],
    ["runtime"],
    ["study"],
    ["report"],
    ["cli"],
]
LEVEL_OF = {room: level for level, rooms in enumerate(LEVELS) for room in rooms}


def imports_of(folder):
    """The dotted paths of all that it imports, the project's own without their prefix."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
                for alias in node.names:
                    yield ".".join(filter(None, [*package, node.module, alias.name])).removeprefix("microdispatch.")
            elif isinstance(node, ast.Import):
                yield from (alias.name.removeprefix("microdispatch.") for alias in node.names)


@pytest.mark.parametrize("room", LEVEL_OF)
def test_imports_run_one_way(room):
    others = {name.partition(".")[0] for name in imports_of(room)} & LEVEL_OF.keys() - {room}
    assert {other for other in others if LEVEL_OF[other] >= LEVEL_OF[room]} == set()


def test_the_mathematics_knows_of_no_time_and_no_conversation():
    imported = set(imports_of("coordinator/admm"))
    assert "coordinator.admm.state.AdmmState" in imported
    outside = {name for name in imported if name.startswith(("coordinator.", "protocol.", "time", "zmq"))}
    allowed = (
        "coordinator.admm.",
        "protocol.rows.",
        "protocol.messages.Ties",
        "protocol.messages.CommitmentMode",
        "protocol.masked.local_state.",
        "protocol.masked.terms.",
    )
    assert {name for name in outside if not name.startswith(allowed)} == set()


def test_every_package_has_a_level_and_is_installed():
    packages = {path.parent.relative_to(ROOT).parts for path in ROOT.glob("[a-z]*/**/__init__.py")}
    packages = {parts for parts in packages if parts[0] != "build"}
    assert {parts[0] for parts in packages} == LEVEL_OF.keys()
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) - {"microdispatch"} == {".".join(["microdispatch", *parts]) for parts in packages}


def test_the_tests_mirror_the_rooms():
    folders = {path.parent.name for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders == LEVEL_OF.keys() - {"configs"} | {"project"}


def test_a_new_kind_is_one_file_and_one_line(tmp_path):
    copy = clone(tmp_path / "microdispatch")
    (code,) = [text for _, language, text in BLOCK.findall(page("architecture.md")) if language == "python"]
    (copy / "agents" / "devices" / "heater.py").write_text(code, encoding="utf-8")
    with (copy / "agents" / "devices" / "__init__.py").open("a") as file:
        file.write("from . import heater as heater\n")
    agents = {"heater": {"kind": "heater", "max_power": 2, "worth": 3}, "tie": tie([1, 5])}
    case = write_case(tmp_path / "case", agents, [0, 0])
    done = microdispatch("run", case, "--inline", "--verify", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert re.search(r"heater +-2.000 +0.000", done.stdout), done.stderr


def test_a_run_with_direct_steps_loads_no_heavy_library():
    script = (
        "import sys; from microdispatch.study import load_case, solve;"
        f"solve(load_case({str(paper.FOLDER)!r}), inline=True);"
        "print(sorted({'cvxpy', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "[]"
