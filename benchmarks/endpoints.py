"""The benchmark of whether HTTP clients slow a party's turn. Run as a script, it floods the given loopback port."""

import selectors
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, at_most, duration
from microdispatch.live.clock import Clock
from microdispatch.live.connectors.http.server import serving
from microdispatch.live.mailbox import Mailbox, PartyView, SlotSeries

CLIENTS, IDLERS, SECONDS, ROUNDS = 32, 200, 2.0, 3


def _turn(matrix: np.ndarray) -> None:
    """Imitate a proximal step: Python code, between short calls that release the GIL."""
    for _ in range(20):
        np.linalg.solve(matrix, matrix[0])
        sum(index * index for index in range(2000))


def _turns(seconds: float) -> list[float]:
    matrix, taken, end = np.random.default_rng(0).random((48, 48)), [], time.perf_counter() + seconds
    while (started := time.perf_counter()) < end:
        _turn(matrix)
        taken.append(time.perf_counter() - started)
    return taken


def flooded_turns(scratch: Path) -> Iterator[Row]:
    """Time a turn while clients flood the party's endpoint, against a turn with no clients."""
    plan = SlotSeries(
        [time.time() + 900 * slot for slot in range(96)], {key: [1 / 3] * 96 for key in ("power", "price", "energy")}
    )
    view = PartyView(name="battery", kind="storage", slot_seconds=900, plan=plan, statuses=["optimal"] * 96)
    quiet, flooded, answers = [], [], 0
    with serving(Mailbox(Clock(), view), None, None, place="", preferred_port=0) as url:
        for _ in range(ROUNDS):
            quiet += _turns(SECONDS)
            with subprocess.Popen([sys.executable, __file__, url.rpartition(":")[2]], stdout=subprocess.PIPE) as flood:
                assert flood.stdout is not None
                flood.stdout.readline()
                flooded += _turns(SECONDS)
                answers += int(flood.stdout.readline())
    work = f"a turn with {CLIENTS} clients that ask without pause ({answers / ROUNDS / SECONDS:,.0f} answers a second)"
    means = statistics.mean(flooded), statistics.mean(quiet)
    yield at_most(f"{work}, against none", *means, 1.25, duration, answers > 0)
    tails = [duration(float(np.percentile(each, 99))) for each in (flooded, quiet)]
    yield Row("its 99th percentile", tails[0], tails[1])


def _flood(port: int) -> None:
    request, answers = b"GET /plan HTTP/1.1\r\nHost: localhost\r\n\r\n", 0
    # The idle ones come first, and are pushed out by those that ask.
    connections = [socket.create_connection(("127.0.0.1", port), timeout=10) for _ in range(IDLERS + CLIENTS)]
    with selectors.DefaultSelector() as selector:
        for connection in connections[IDLERS:]:
            connection.sendall(request)
            selector.register(connection, selectors.EVENT_READ, connection)
        print("flooding", flush=True)
        end = time.monotonic() + SECONDS
        while time.monotonic() < end:
            for key, _ in selector.select(0.1):
                if key.data.recv(1 << 16).endswith(b"}\n"):
                    answers += 1
                    key.data.sendall(request)
    print(answers)


if __name__ == "__main__":
    _flood(int(sys.argv[1]))
