"""How long the shipped loss study takes, as a user runs it."""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure() -> tuple[int, float]:
    """Return the number of runs, and the wall seconds of the whole command."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "microdispatch.cli", "experiment", "loss", "--out", out]
        started = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if done.returncode:
            raise RuntimeError(f"the loss study failed:\n{done.stderr}")
        with (Path(out) / "runs.csv").open(encoding="utf-8", newline="") as file:
            return len(list(csv.DictReader(file))), seconds


if __name__ == "__main__":
    print("{} runs in {:.1f} s".format(*measure()))
