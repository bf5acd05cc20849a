import os
import signal
from pathlib import Path

import pytest
from commands import Background
from microgrid import Microgrid

# A test run started in the background ignores SIGINT, and would pass that on to the commands that it interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(
        os.environ.get("MICRODISPATCH_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
    ).resolve()
    if not folder.is_dir():
        pytest.skip("needs public data: set MICRODISPATCH_DATA, as docs/benchmarks.md says")
    return folder


@pytest.fixture
def start(tmp_path_factory):
    """Starts commands in the background, and ends whichever are left."""
    logs, started = tmp_path_factory.mktemp("logs"), []

    def start_command(*arguments, **options):
        started.append(Background(arguments, logs / f"{len(started)}.log", **options))
        return started[-1]

    yield start_command
    for command in started:
        command.kill()


@pytest.fixture
def microgrid(tmp_path, start):
    return lambda admm="": Microgrid(tmp_path, start, admm)
