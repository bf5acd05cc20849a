"""Private numbers stay in their own process."""

import struct
import sys
import threading
from pathlib import Path

import msgpack
import paper
import psutil
import pytest
import zmq
from commands import free_address, wait_until
from microdispatch.study import load_case, solve

# None of these binds, so no plan can equal one.
SECRETS = {
    "gen1": ("quadratic = 0.006", 0.00600173519),
    "gen2": ("max_power = 80", 80.9182736455),
    "load1": ("linear = 20", 20.0004817263),
    "wind": ("weibull_scale = 9.0", 9.01357924681),
}
PUBLIC_FIELDS = {
    "hello": {"version", "names", "horizon"},
    "welcome": {"version", "horizon", "ready"},
    "turn": {"number", "sent", "names", "chained", "rho", "reserve_rho", "targets"},
    "plan": {"number", "sent", "plans", "shared_costs", "choices", "revision"},
    "final": {"number", "run_id", "status", "names", "plans", "prices", "targets", "rho"},
    "ack": {"number"},
    "busy": set(),
    "goodbye": set(),
}


def plant_secret(path):
    old, secret = SECRETS[path.stem]
    paper.edit(path, old, f"{old.partition('=')[0]}= {secret}")


def holds(data, name):
    secret = SECRETS[name][1]
    return any(form in data for form in (repr(secret).encode(), struct.pack("<d", secret), struct.pack(">d", secret)))


def test_recorded_traffic_has_no_place_for_costs_limits_or_samples(microgrid):
    grid = microgrid()
    for name in paper.NAMES:
        paper.edit(grid.folder / name / f"{name}.toml", "share_cost = true", "")
        if name in SECRETS:
            plant_secret(grid.folder / name / f"{name}.toml")
    coordinator = grid.coordinator()
    recorded = []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as front, context.socket(zmq.DEALER) as back:
        back.connect(grid.address)
        grid.address = free_address()
        front.bind(grid.address)
        front.linger = back.linger = 0
        grid.others(None)
        while coordinator.process.poll() is None:
            for socket in zmq.select([front, back], [], [], 0.1)[0]:
                if socket is front:
                    address, data = front.recv_multipart()
                    back.send(data)
                else:
                    front.send_multipart([address, data := back.recv()])
                recorded.append(data)
    messages = [msgpack.unpackb(data) for data in recorded]
    assert {"turn", "plan", "final"} <= {message["type"] for message in messages}
    assert all(message.keys() - {"type"} == PUBLIC_FIELDS[message["type"]] for message in messages)
    assert {cost for message in messages for cost in message.get("shared_costs", [])} == {None}
    assert not any(message.get("choices") for message in messages)
    assert not any(holds(b"".join(recorded), name) for name in SECRETS)
    assert (grid.result()["status"], grid.result()["net_cost"]) == ("optimal", None)


def test_run_respects_an_explicit_refusal_to_share():
    result = solve(load_case("paper").changed({"gen1.share_cost": False, "gen2.share_cost": None}), inline=True)
    assert (result.net_cost, result.cost["gen1"]) == (None, None)
    assert result.cost["gen2"] == pytest.approx(8 * (0.003 * 25 + 100))


def secrets_in_memory(pid):
    found = set()
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, permissions, *_ = line.split()
            begin, end = (int(edge, 16) for edge in span.split("-"))
            if permissions.startswith("rw"):
                memory.seek(begin)
                data = memory.read(end - begin)
                found |= {name for name in SECRETS if holds(data, name)}
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads its own children's memory through /proc")
@pytest.mark.parametrize("built_in_code", [False, True])
def test_no_child_holds_anothers_data_even_when_the_caller_holds_it_all(tmp_path, built_in_code):
    folder = paper.copy(tmp_path / "case", "outage_timeout = 200")
    for name in SECRETS:
        plant_secret(folder / f"{name}.toml")
    case = load_case(folder)
    if built_in_code:
        case = case.changed({f"{name}.share_cost": True for name in paper.NAMES})
    under_way, scanned, earlier = threading.Event(), threading.Event(), psutil.Process().children(recursive=True)

    def pause(news):
        if getattr(news, "iteration", 0):
            under_way.set()
            scanned.wait()
            raise InterruptedError

    def run():
        with pytest.raises(InterruptedError):
            solve(case, faults={"outage": [{"agent": "gen3", "after_iteration": 1}]}, observer=pause)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        wait_until(under_way.is_set)
        children = [child for child in psutil.Process().children(recursive=True) if child not in earlier]
        found = sorted(sorted(secrets_in_memory(child.pid)) for child in children)
    finally:
        scanned.set()
        thread.join()
    # The supervisor, the coordinator and three LCs hold none; each of the rest holds only its own.
    assert found == [[]] * 5 + [[name] for name in SECRETS]
