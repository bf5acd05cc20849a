"""Open files, host names and changing keys, with real processes on loopback."""

import shutil
import socket
import time
from contextlib import ExitStack, suppress

import pytest
import zmq
from commands import free_address, microdispatch, wait_until
from microdispatch.protocol.keys import load_keys, make_keys

# Loaded by a command's interpreter at start. It answers for one name from a file, and leaves the system's resolver out.
RESOLVER = """
import pathlib, socket

system = socket.getaddrinfo

def getaddrinfo(host, *arguments, **options):
    if host != "localhost":
        return system(host, *arguments, **options)
    folder = pathlib.Path(__file__).parent
    addresses = (folder / "addresses").read_text().split()
    (folder / "asked").touch()
    if not addresses:
        raise socket.gaierror(socket.EAI_NONAME, "unknown name")
    return [entry for address in addresses for entry in system(address, *arguments, **options)]

socket.getaddrinfo = getaddrinfo
"""


def fleet(folder, count):
    """Writes a case of equal generators, with its keys, and returns the LCs' files."""
    names = [f"unit{number}" for number in range(count)]
    grid = f"slots = 1\nfixed_load = {count / 2}\nagents = {names}\n[admm]\njoin_timeout = 200"
    (folder / "grid.toml").write_text(grid)
    for name in names:
        (folder / f"{name}.toml").write_text('kind = "generator"\nmax_power = 1\ncost = { quadratic = 1 }')
    make_keys(names, folder / "keys")
    return [folder / f"{name}.toml" for name in names]


def file_limit(soft, hard=None):
    resource = pytest.importorskip("resource")
    limits = (soft, hard or resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits)}


def port_of(address):
    return int(address.rpartition(":")[2])


def test_both_sides_raise_a_low_soft_limit(start, tmp_path):
    files, address = fleet(tmp_path, 100), free_address()
    options = ("--keys", tmp_path / "keys", "--out", tmp_path / "out")
    coordinator = start("coordinator", tmp_path / "grid.toml", "--bind", address, *options, **file_limit(64))
    agent = start("agent", *files, "--connect", address, *options, **file_limit(64))
    assert (agent.exit_code(), coordinator.exit_code()) == (0, 0), agent.output + coordinator.output
    assert len(list((tmp_path / "out").glob("*.schedule.json"))) == 100


def test_a_low_hard_limit_is_refused_with_a_number_that_is_enough(start, tmp_path):
    files, address = fleet(tmp_path, 60), free_address()
    commands = [("coordinator", tmp_path / "grid.toml", "--bind"), ("agent", *files, "--connect")]
    parties = []
    for command in commands:
        arguments = (*command, address, "--keys", tmp_path / "keys", "--out", tmp_path / command[0])
        done = microdispatch(*arguments, **file_limit(64, 64))
        assert (done.returncode, "but the limit is 64; raise the hard limit" in done.stderr) == (2, True), done.stderr
        needed = int(done.stderr.partition("60 LCs with keys need ")[2].split()[0])
        parties.append(start(*arguments, **file_limit(needed, needed)))
    assert [party.exit_code() for party in parties] == [0, 0]


def test_a_coordinator_without_keys_says_when_connections_use_up_its_files(start, tmp_path):
    fleet(tmp_path, 80)
    address = free_address()
    coordinator = start("coordinator", tmp_path / "grid.toml", "--bind", address, **file_limit(48, 64))
    coordinator.wait_for("listening")
    with ExitStack() as connections, suppress(ConnectionError):
        for _ in range(80):
            connections.enter_context(socket.create_connection(("127.0.0.1", port_of(address))))
        coordinator.exit_code()
    assert (coordinator.exit_code(), "used up the limit of 64 open files" in coordinator.output) == (2, True)


def test_many_links_do_not_stretch_the_wait(start, tmp_path):
    files = fleet(tmp_path, 400)
    agent = start("agent", *files, "--connect", free_address(), "--keys", tmp_path / "keys", "--wait", 2)
    agent.wait_for("connecting")
    began = time.monotonic()
    assert (agent.exit_code() != 0, "no word from the coordinator for 2 s" in agent.output) == (True, True)
    # A tenth of a second for each link would be 40 s.
    assert time.monotonic() - began < 25


@pytest.fixture
def addresses(tmp_path, monkeypatch):
    """The file that lists the addresses of `localhost`, as the commands see it."""
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    folder = tmp_path / "resolver"
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(RESOLVER)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    return folder / "addresses"


@pytest.mark.parametrize(("known", "bound"), [("::1", "[::1]"), ("::1 127.0.0.1", "127.0.0.1")])
def test_a_host_name_works_in_either_family(start, tmp_path, addresses, known, bound):
    files, address = fleet(tmp_path, 2), f"tcp://localhost:{port_of(free_address())}"
    addresses.write_text(known)
    coordinator = start("coordinator", tmp_path / "grid.toml", "--bind", address)
    coordinator.wait_for(f"listening on tcp://{bound}:")
    assert start("agent", *files, "--connect", address).exit_code() == coordinator.exit_code() == 0


def test_an_ipv6_name_may_appear_while_the_agent_waits(start, tmp_path, addresses):
    files, port = fleet(tmp_path, 2), port_of(free_address())
    addresses.write_text("")
    agent = start("agent", *files, "--connect", f"tcp://localhost:{port}")
    wait_until(addresses.with_name("asked").exists)
    addresses.write_text("::1")
    coordinator = start("coordinator", tmp_path / "grid.toml", "--bind", f"tcp://[::1]:{port}")
    assert agent.exit_code() == coordinator.exit_code() == 0


def connect_once(address, keys):
    """Stands in for a coordinator until an agent has spoken to it."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.rcvtimeo, router.linger = 60_000, 0
        router.curve_server, router.curve_secretkey = True, load_keys(keys, "coordinator", []).secret
        router.bind(address)
        assert b"hello" in router.recv_multipart()[1]


@pytest.mark.parametrize(
    ("replaced", "connected_before", "words"),
    [
        ("coordinator", False, "is not the one that this key was made for"),
        ("coordinator", True, "has changed its key"),
        ("unit0", True, "does not know it"),
        (None, True, "runs without keys"),
    ],
)
def test_a_change_of_keys_is_named(start, tmp_path, replaced, connected_before, words):
    files, address = fleet(tmp_path, 2), free_address()
    new = shutil.copytree(tmp_path / "keys", tmp_path / "new")
    if replaced:
        shutil.rmtree(new / replaced)
        make_keys(["unit0", "unit1"], new)
    agent = start("agent", files[0], "--connect", address, "--keys", tmp_path / "keys")
    if connected_before:
        connect_once(address, tmp_path / "keys")
    start("coordinator", tmp_path / "grid.toml", "--bind", address, *(["--keys", new] if replaced else []))
    assert (agent.exit_code(), words in agent.output) == (2, True), agent.output


def test_a_tunnel_that_hangs_up_during_a_restart_is_no_change_of_key(start, tmp_path):
    files, address = fleet(tmp_path, 1), free_address()
    agent = start("agent", *files, "--connect", address, "--keys", tmp_path / "keys")
    connect_once(address, tmp_path / "keys")
    with socket.create_server(("127.0.0.1", port_of(address))) as tunnel:
        tunnel.settimeout(60)
        for _ in range(12):
            tunnel.accept()[0].close()
    coordinator = start("coordinator", tmp_path / "grid.toml", "--bind", address, "--keys", tmp_path / "keys")
    assert agent.exit_code() == coordinator.exit_code() == 0
