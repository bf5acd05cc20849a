"""What the state folder of `operate` remembers and refuses, and who may read it."""

import os
import shutil
import stat
import sys
from contextlib import closing
from pathlib import Path

import pytest
from commands import free_address, microdispatch
from dispatching import case_of, generator, write_case
from live_site import LiveSite
from microdispatch.casefile.errors import CaseError
from microdispatch.coordinator.checkpoint import CHECKPOINT_FILE, Checkpoint, load_checkpoint, save_checkpoint
from microdispatch.coordinator.run_log import RunHistory
from microdispatch.coordinator.single_run import SingleRunCoordinator
from microdispatch.live.state_store import StateStore, open_live_store
from microdispatch.protocol.codec import decode_for_coordinator
from single_devices import near

AGENTS = {"a": generator(1), "b": generator(2), "c": generator(3)}
STORED = Path(__file__).parents[1] / "stored" / "operate-1"
has_modes = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no file modes")


def case(masked, demand=15, **keys):
    agents = {name: table | keys for name, table in AGENTS.items()}
    grid = {"start": "2026-06-01T00:00", "operation": {"replan_seconds": 600}, "admm": {"masked": masked}}
    return case_of(agents, [demand] * 2, **grid)


@pytest.fixture
def site(tmp_path):
    """A site that has begun in the clear."""
    site = LiveSite(case(masked=False), tmp_path)
    yield site
    site.close()


def restart(site, new_case, names=("coordinator", *AGENTS)):
    site.stop(*names)
    site.use_case(new_case)
    site.start(*names)
    site.run_for(20)


def test_masking_can_be_turned_on_and_off(site):
    restart(site, case(masked=True, demand=16))
    assert (site.coordinator.result.method, site.setpoint("b")) == ("masked", (pytest.approx(6, abs=1e-3), "optimal"))
    restart(site, case(masked=False, demand=17, require_masking=False))
    assert site.setpoint("b") == (near(7), "optimal")
    # Having run in the clear, it needs the key no longer.
    restart(site, case(masked=False, demand=18))
    assert site.setpoint("b") == (near(8), "optimal")


@pytest.mark.parametrize("names", [("coordinator", *AGENTS), ("coordinator",)], ids=["restarted", "running"])
def test_an_lc_that_has_run_masked_refuses_the_clear(site, names, capsys):
    restart(site, case(masked=True))
    sent = set()
    deliver = site._deliver_to_coordinator
    site._deliver_to_coordinator = lambda address, data: (
        sent.add(type(decode_for_coordinator(data)).__name__),
        deliver(address, data),
    )
    restart(site, case(masked=False, demand=17), names)
    site.run_for(100)
    # An Ack only answers a Ping.
    assert sent - {"Ack"} == {"Hello"}
    assert site.setpoint("b")[0] == pytest.approx(5, abs=1e-3)
    assert "`require_masking = false`" in site.view("b").problems[0]
    assert capsys.readouterr().err.count("a.toml: this LC has run masked") == 1
    restart(site, case(masked=True, demand=16), ["coordinator"])
    assert (site.setpoint("b"), site.view("b").problems) == ((pytest.approx(6, abs=1e-3), "optimal"), [])


def test_the_others_are_planned_without_an_lc_that_refuses_the_clear(site):
    restart(site, case(masked=True))
    restart(site, case(masked=False, demand=17, require_masking=False), ["coordinator", "b", "c"])
    site.run_for(100)
    assert [site.setpoint(name)[0] for name in "bc"] == pytest.approx([10, 7], abs=1e-3)


def test_a_running_lc_that_allows_the_clear_follows_its_coordinator_both_ways(site):
    restart(site, case(masked=True, require_masking=False))
    for masked, demand in [(False, 16), (True, 17)]:
        restart(site, case(masked, demand), ["coordinator"])
        assert site.setpoint("b") == (pytest.approx(demand - 10, abs=1e-3), "optimal")


@pytest.mark.parametrize("party", ["agent", "coordinator"])
def test_a_party_that_runs_alone_refuses_a_simulations_state(tmp_path, party):
    folder, state = write_case(tmp_path / "case", AGENTS, [15]), tmp_path / "state"
    # As release c773e1b marks it.
    shutil.copytree(STORED, state)
    (state / "simulated").touch()
    arguments = [folder / "a.toml", "--connect"] if party == "agent" else [folder / "grid.toml", "--bind"]
    done = microdispatch(party, *arguments, free_address(), "--operate", "--state", state, timeout=30)
    assert (done.returncode, "holds a simulation's state; name another --state" in done.stderr) == (2, True)


@pytest.mark.parametrize(("simulated", "holds"), [(True, "a simulation's"), (False, "a real site's")])
def test_state_is_never_taken_for_the_other_kind(tmp_path, simulated, holds):
    for _ in range(2):
        open_live_store(tmp_path / "one", "a", simulated=simulated).close()
    with pytest.raises(CaseError, match=f"one: holds {holds} state"):
        open_live_store(tmp_path / "one", "coordinator", simulated=not simulated)
    open_live_store(tmp_path / "other", "coordinator", simulated=not simulated).close()
    shutil.copy(tmp_path / "one" / "a.sqlite", tmp_path / "other")
    with pytest.raises(CaseError, match=rf"a\.sqlite: holds {holds} state"):
        open_live_store(tmp_path / "other", "a", simulated=not simulated)


@pytest.fixture
def _open_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def modes(folder):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}


@has_modes
@pytest.mark.usefixtures("_open_umask")
def test_a_state_store_and_its_log_are_private_even_if_they_were_not(tmp_path):
    with closing(StateStore(tmp_path / "new" / "a.sqlite")) as state_store:
        state_store.write({"kept": 7})
        assert modes(tmp_path / "new") == {"a.sqlite": 0o600, "a.sqlite-wal": 0o600}
        # As a killed process of an earlier release leaves them.
        shutil.copytree(tmp_path / "new", tmp_path / "old", copy_function=shutil.copyfile)
    assert set(modes(tmp_path / "old").values()) == {0o666}
    with closing(StateStore(tmp_path / "old" / "a.sqlite")) as state_store:
        assert (set(modes(tmp_path / "old").values()), state_store.state("kept", int)) == ({0o600}, 7)


@has_modes
@pytest.mark.usefixtures("_open_umask")
def test_a_checkpoint_is_private_even_if_it_was_not(tmp_path):
    grid = case(masked=False).grid
    admm = SingleRunCoordinator(grid, 0, nonce=0).admm
    save_checkpoint(tmp_path, Checkpoint.of(grid, "run", admm, [None] * 3, RunHistory(), None))
    assert modes(tmp_path) == {CHECKPOINT_FILE: 0o600}
    (tmp_path / CHECKPOINT_FILE).chmod(0o644)
    assert load_checkpoint(tmp_path, grid, print).run_id == "run"
    assert modes(tmp_path) == {CHECKPOINT_FILE: 0o600}
