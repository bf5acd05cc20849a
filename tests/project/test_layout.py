"""Imports run one way, and direct steps stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import paper
import pytest

ROOT = Path(__file__).resolve().parents[2]
MAY_IMPORT = {
    "casefile": set(),
    "protocol": {"casefile"},
    "agents": {"casefile", "protocol"},
    "coordinator": {"casefile", "protocol"},
    "runtime": {"casefile", "protocol", "agents", "coordinator", "configs"},
    "study": {"casefile", "protocol", "agents", "runtime", "configs"},
    "report": {"casefile", "agents", "coordinator", "runtime", "study", "configs"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(ROOT).parts):
                imported.add((node.module or node.names[0].name).partition(".")[0])
    assert imported == MAY_IMPORT[folder]


def test_a_run_with_direct_steps_loads_no_heavy_library():
    script = (
        "import sys; from microdispatch.study import load_case, solve;"
        f"solve(load_case({str(paper.FOLDER)!r}), inline=True);"
        "print(sorted({'cvxpy', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "[]"
