"""The project as a user has it: cloned, or installed from a wheel, away from this checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_NOT_CLONED = (".git", ".venv", ".*_cache", "__pycache__", "*.egg-info", "build", "dist", "out")


def clone(folder):
    return shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*_NOT_CLONED))


def install(source, folder):
    """Installs `source` through a wheel, and returns a function that runs that copy's command."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, source]
    subprocess.run(pip, check=True, timeout=200)
    # Without `site`, the editable install of this checkout is out of reach, while the dependencies are not.
    path = os.pathsep.join([str(folder), sysconfig.get_path("purelib")])

    def run(*arguments):
        command = [sys.executable, "-S", folder / "bin" / "microdispatch", *map(str, arguments)]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done

    return run
