"""Keys and bad messages, with real processes."""

import math
import random
import shutil
import stat
import sys

import msgpack
import paper
import pytest
import zmq
from commands import free_address, microdispatch
from microdispatch.protocol.keys import load_keys, make_keys
from wire import ForeignAgent, matrix


@pytest.fixture
def keys(tmp_path):
    make_keys(paper.NAMES, tmp_path / "keys")
    return tmp_path / "keys"


def test_secrets_are_private_and_stay_with_their_owners(tmp_path):
    assert microdispatch("keys", "paper", "--out", tmp_path, umask=0).returncode == 0
    secrets = {name: load_keys(tmp_path, name, []).secret for name in ["coordinator", *paper.NAMES]}
    for name, secret in secrets.items():
        assert [path for path in tmp_path.rglob("*.*") if secret in path.read_bytes()] == [
            tmp_path / name / "secret.toml"
        ]
        assert stat.S_IMODE((tmp_path / name / "secret.toml").stat().st_mode) == 0o600
    assert "made 0 keys and kept 8" in microdispatch("keys", "paper", "--out", tmp_path).stdout
    assert load_keys(tmp_path, "gen1", []).secret == secrets["gen1"]


def test_run_with_keys(keys, tmp_path):
    assert microdispatch("run", "paper", "--keys", keys, "--workers", 3, "--out", tmp_path).returncode == 0
    paper.assert_optimum(paper.read_result(tmp_path))


def test_wrong_keys_fail_at_start_and_stop_nothing(microgrid, keys, tmp_path):
    grid = microgrid("join_timeout = 100")
    coordinator = grid.coordinator("--keys", keys / "coordinator")
    make_keys(paper.NAMES, tmp_path / "other")
    unlisted = shutil.copytree(tmp_path / "other" / "gen1", tmp_path / "unlisted")
    shutil.copy(keys / "gen1" / "peers.toml", unlisted)
    relabelled = shutil.copytree(keys / "gen2", tmp_path / "relabelled")
    paper.edit(relabelled / "secret.toml", '"gen2"', '"gen1"')
    attempts = {
        "wrong key: it belongs to 'gen2', not to 'gen1'": grid.agent("gen1", "--keys", keys / "gen2"),
        "refused by the coordinator: wrong key: it belongs to 'gen2'": grid.agent("gen1", "--keys", relabelled),
        "is not the one that this key was made for": grid.agent("gen1", "--keys", tmp_path / "other" / "gen1"),
        "does not know it": grid.agent("gen1", "--keys", unlisted),
        "requires a key": grid.agent("gen1"),
    }
    for words, agent in attempts.items():
        assert (agent.exit_code(), words in agent.output) == (2, True), agent.output
    grid.others("gen1", "--keys", keys)
    assert grid.agent("gen1", "--keys", keys / "gen1").exit_code() == coordinator.exit_code() == 0
    assert "refused 'gen1': wrong key" in coordinator.output
    assert "refused a connection from 127.0.0.1: wrong key" in coordinator.output
    paper.assert_optimum(grid.result())


def test_an_agent_with_a_key_will_not_talk_to_a_coordinator_without(microgrid, keys):
    grid = microgrid()
    grid.coordinator()
    agent = grid.agent("gen1", "--keys", keys / "gen1")
    assert (agent.exit_code(), "runs without keys" in agent.output) == (2, True)


def test_binding_beyond_loopback_needs_keys_or_insecure():
    for host in ("0.0.0.0", "*"):
        done = microdispatch("coordinator", "paper", "--bind", f"tcp://{host}:*")
        assert (done.returncode, "--insecure" in done.stderr, "listening" in done.stderr) == (2, True, False)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_insecure_allows_an_address_that_is_not_known_to_be_loopback(start):
    assert microdispatch("coordinator", "paper", "--bind", "tcp://lo:*").returncode == 2
    start("coordinator", "paper", "--bind", "tcp://lo:*", "--insecure").wait_for("listening on tcp://127.0.0.1:")


def test_a_port_in_use_is_one_message(start):
    address = free_address()
    start("coordinator", "paper", "--bind", address).wait_for("listening")
    done = microdispatch("coordinator", "paper", "--bind", address)
    assert (done.returncode, "cannot listen" in done.stderr) == (2, True)


def test_bad_messages_are_dropped_and_counted_and_a_foreign_lc_completes_the_run(microgrid):
    grid = microgrid()
    coordinator, _ = grid.coordinator(), grid.others("gen3")
    sent = []

    def misbehave_once(turn):
        if sent:
            return
        plan = {
            "type": "plan",
            "number": turn["number"],
            "sent": turn["sent"],
            "plans": matrix([0] * 16),
            "shared_costs": [None],
        }
        changes = [{"plans": matrix([0] * 15)}, {"plans": matrix([math.nan] * 16)}, {"plans": matrix([math.inf] * 16)}]
        changes += [{"plans": bytes(9 * 2**20)}, {"shared_costs": [math.nan]}, {"shared_costs": []}, {"extra": 1}]
        sent.extend([msgpack.packb(plan | change)] for change in changes)
        sent.extend([[b""], [random.Random(0).randbytes(200)], [msgpack.packb(plan), b"second frame"]])
        for frames in sent:
            agent.socket.send_multipart(frames)

    with ForeignAgent(grid.address, "gen3") as agent:
        agent.join()
        assert agent.serve_as_gen3(misbehave_once)["status"] == "optimal"
    assert coordinator.exit_code() == 0
    paper.assert_optimum(grid.result())
    assert grid.result()["dropped_messages"] == len(sent) == 10
    assert grid.result()["net_cost"] is None


def test_an_agent_outlasts_bad_messages_and_refuses_another_version(microgrid):
    grid = microgrid()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as coordinator:
        coordinator.rcvtimeo, coordinator.linger = 60_000, 0
        coordinator.bind(grid.address)
        agent = grid.agent("gen1")
        address, _ = coordinator.recv_multipart()
        horizon = {"slots": 10**12, "slot_minutes": 60, "start": None, "timezone": "UTC"}
        welcome = {"type": "welcome", "version": 1, "horizon": horizon, "ready": False}
        for data in (b"\xc1", msgpack.packb(welcome), msgpack.packb(welcome | {"version": 7})):
            coordinator.send_multipart([address, data])
        assert (agent.exit_code(), "protocol version 7" in agent.output) == (2, True)
