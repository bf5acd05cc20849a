"""Running the real command, as a user would."""

import importlib.util
import socket
import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-P", "-m", "microdispatch.cli"]


def microdispatch(*arguments, timeout=120, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Background:
    """A command left running, with its output in a file."""

    def __init__(self, arguments, log, **options):
        self._log = log
        with log.open("wb") as stream:
            self.process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=stream, stderr=stream, **options)

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.process.poll() is not None)
        assert text in self.output, self.output

    def exit_code(self, seconds=90):
        code = self.process.wait(seconds)
        assert "Traceback" not in self.output, self.output
        return code

    def kill(self):
        self.process.kill()
        self.process.wait()


def needs_ecos(*values):
    missing = importlib.util.find_spec("ecos") is None
    return pytest.param(*values, marks=pytest.mark.skipif(missing, reason="ECOS has no wheel for this platform"))
