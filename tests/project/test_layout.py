"""Imports run one way, and direct steps stay light."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from collections import Counter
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
LEVEL_OF = {layer: level for level, layers in enumerate(LEVELS) for layer in layers}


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


@pytest.mark.parametrize("layer", LEVEL_OF)
def test_imports_run_one_way(layer):
    others = {name.partition(".")[0] for name in imports_of(layer)} & LEVEL_OF.keys() - {layer}
    assert {other for other in others if LEVEL_OF[other] >= LEVEL_OF[layer]} == set()


def test_the_mathematics_knows_of_no_time_and_no_messages():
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


def test_the_tests_mirror_the_layers():
    folders = {path.parent.name for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders == LEVEL_OF.keys() - {"configs"} | {"project"}


def test_no_two_classes_share_a_name():
    paths = [path for layer in LEVEL_OF for path in (ROOT / layer).rglob("*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_names_on_the_architecture_page_are_defined_where_it_says():
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+\.py)\)", page("architecture.md"))
    assert len(links) > 40
    for dotted, file in links:
        text = (ROOT / file).read_text(encoding="utf-8")
        for name in dotted.split("."):
            assert re.search(rf"(class|def) {name}\b|^{name}\b", text, re.MULTILINE), (dotted, file)


def test_a_new_kind_is_one_file_and_one_line(tmp_path):
    copy = clone(tmp_path / "microdispatch")
    (code,) = [text for _, language, text in BLOCK.findall(page("architecture.md")) if language == "python"]
    (copy / "agents" / "devices" / "heater.py").write_text(code, encoding="utf-8")
    with (copy / "agents" / "devices" / "__init__.py").open("a") as file:
        file.write("from . import heater as heater\n")
    agents = {"heater": {"kind": "heater", "max_power": 2, "utility": 3}, "tie": tie([1, 5])}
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


def test_run_can_start_its_processes_before_numpy_loads():
    script = "import sys, microdispatch.cli.output, microdispatch.study.solving; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "False"
