"""Installed outside the checkout, the command works in any folder."""

import os
import shutil
import site
import subprocess
import sys
import venv

import paper
import pytest
from installed_copy import clone

# The dependencies are borrowed from this environment, so that the test needs no network.
OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, **options):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_run_paper_after_installing(tmp_path, origin):
    source = clone(tmp_path / "source")
    if origin == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("needs git")
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@invalid", "commit", "-m", "all"],
        ):
            run("git", *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    home = tmp_path / "environment"
    venv.create(home)
    (site_packages,) = home.glob("lib/python*/site-packages")
    (site_packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    run(home / "bin" / "python", "-m", "pip", "install", *OFFLINE, "--ignore-installed", package, cwd=tmp_path)
    shutil.rmtree(source)

    work = tmp_path / "work"
    work.mkdir()
    for module in ("agents", "coordinator", "protocol", "cli", "numpy"):
        (work / f"{module}.py").write_text("raise SystemExit('a module of the user was imported')")
    assert (site_packages / "microdispatch" / "configs" / "campus" / "electric_vehicle.py").exists()
    run(home / "bin" / "microdispatch", "run", "paper", "--out", "out", "--report", cwd=work)
    paper.assert_optimum(paper.read_result(work / "out"))
    assert (work / "out" / "report.html").exists()
