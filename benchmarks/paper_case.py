"""The paper's case: the whole command, one turn, and one agent's memory, with that of a battery from `campus`."""

import importlib.util
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import zmq
from baselines.fastest import against_fastest_solver
from harness import (
    BASELINES,
    MICRODISPATCH,
    Row,
    duration,
    megabytes,
    output_of,
    seconds_per_iteration,
    side_by_side,
)
from microdispatch.study import load_case, load_result, solve

ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(b"ready")
while data := socket.recv():
    socket.send(data)
"""
# A child's own ru_maxrss starts from its parent's, so it reads its high-water mark itself.
REPORT_PEAK = (
    "import atexit; atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]));"
)


def whole_command(scratch: Path) -> Iterator[Row]:
    """Time `run paper` against central scripts in cvxpy and PyPSA."""
    case = load_case("paper")
    wind, result = case.load_agents()[-1].device, solve(case)
    np.savez(scratch / "wind.npz", samples=wind.scenarios.samples, mean=wind.mean)
    script = [sys.executable, BASELINES / "paper_cvxpy.py", scratch / "wind.npz"]

    def run() -> None:
        output_of(*MICRODISPATCH, "run", "paper")

    yield against_fastest_solver("`run paper`", run, script, result.net_cost, rounds=9, limit=0.6)
    yield Row("iterations on `paper`", str(result.iterations), target="≤ 30", met=result.iterations <= 30)
    if importlib.util.find_spec("pypsa"):
        script[1] = BASELINES / "paper_pypsa.py"
        assert math.isclose(float(output_of(*script).split()[-1]), result.power["gen1"][0], abs_tol=0.02)
        ours, pypsa = side_by_side([run, lambda: output_of(*script)], rounds=3)
        yield Row("`run paper` against PyPSA with mean wind", duration(ours), duration(pypsa), f"{ours / pypsa:.2f}×")
    else:
        yield Row("`run paper` against PyPSA", "skipped: install the `benchmark` extra")


def _bare_round_trip(size: int, peers: int) -> float:
    """Return the median seconds of a round trip of `size` bytes with bare pyzmq, to `peers` echo processes."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket, ExitStack() as stack:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        for _ in range(peers):
            stack.enter_context(subprocess.Popen([sys.executable, "-c", ECHO, address]))
        names, payload, times = [socket.recv_multipart()[0] for _ in range(peers)], bytes(size), []
        for _ in range(200):
            started = time.perf_counter()
            for name in (names * 7)[:7]:
                socket.send_multipart([name, payload])
                socket.recv_multipart()
            times.append((time.perf_counter() - started) / 7)
        for name in names:
            socket.send_multipart([name, b""])
    return statistics.median(times)


def _run_apart(folder: Path, names: list[str]) -> list[int]:
    """Run the coordinator and each agent as a command of its own, and return the agents' peak memory."""
    command = [*MICRODISPATCH, "coordinator", folder, "--bind", "tcp://127.0.0.1:*", "--out", folder / "out"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as coordinator:
        assert coordinator.stderr is not None
        address = coordinator.stderr.readline().split()[-1]
        agent = [
            sys.executable,
            "-c",
            f"{REPORT_PEAK} from microdispatch.cli import main; main()",
            "agent",
            "--connect",
            address,
        ]
        agents = [
            subprocess.Popen([*agent, folder / f"{name}.toml"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            for name in names
        ]
        coordinator.communicate()
        return [1024 * int(process.communicate()[0].split()[-1]) for process in agents]


def _storage_peak(scratch: Path) -> int:
    folder, names = scratch / "campus", load_case("campus").names
    output_of(*MICRODISPATCH, "init", folder, "--from", "campus")
    peaks = _run_apart(folder, names)
    assert load_result(folder / "out").status == "optimal"
    return peaks[names.index("battery")]


def turn_and_memory(scratch: Path) -> Iterator[Row]:
    """Measure a turn over TCP against bare pyzmq, and an LC's peak memory against its bare imports."""
    folder, names = scratch / "paper", load_case("paper").names
    output_of(*MICRODISPATCH, "init", folder, "--from", "paper")
    turns, alone, in_rotation, peaks = [], [], [], []
    for _ in range(11):
        peaks = _run_apart(folder, names)
        result = load_result(folder / "out")
        turns.append(seconds_per_iteration(result) / len(names))
        size = result.traffic.bytes // result.traffic.messages
        alone.append(_bare_round_trip(size, peers=1))
        in_rotation.append(_bare_round_trip(size, peers=7))
    turn = statistics.median(turns)
    for echo, times in ("seven echo processes in rotation", in_rotation), ("one echo process", alone):
        work, round_trip = f"a turn over TCP, against bare pyzmq to {echo}", statistics.median(times)
        yield Row(work, duration(turn), duration(round_trip), f"{turn / round_trip:.2f}×")
    bare = 1024 * int(output_of(sys.executable, "-c", f"{REPORT_PEAK} import numpy, zmq"))
    for kind, peak in ("generator or load", max(peaks[:-1])), ("storage", _storage_peak(scratch)):
        work = f"peak memory of a {kind} process, against importing numpy and pyzmq"
        yield Row(work, megabytes(peak), megabytes(bare), f"{peak / bare:.2f}×", "≤ 45 MB", peak <= 45e6)
