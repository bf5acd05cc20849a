"""State stores on a disk that takes no more, which a limit on the size of files makes of the real one."""

import subprocess
import sys
from contextlib import closing

import pytest
from microdispatch.casefile.errors import CaseError
from microdispatch.live.state_store import MAX_UNWRITTEN_ENTRIES, MemoryStateStore, StateStore, open_live_store

# The limit would also hit pytest's own files, so it is set in a child.
CHILD = """
import resource, sys
from pathlib import Path
from microdispatch.casefile.errors import CaseError
from microdispatch.live.state_store import StateStore, open_live_store

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

folder, roomy = Path(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)[0]
for name, at_start, later in [("new", 0, 0), ("old", 0, 0), ("running", roomy, 40_000)]:
    limit(at_start)
    store = open_live_store(folder, name, simulated=False)
    store.retry_seconds = 0
    assert store.state("count", int) == (-1 if name == "old" else None)
    limit(later)
    for count in range(50):
        store.write({"count": count}, {count: "x" * 2000})
    store.forget_before(0)
    assert "cannot be stored" in store.failure, name
    assert store.state("count", int) == 49 and len(list(store.entries(range(99), str))) == 50
    limit(roomy)
    while store.failure:
        store.retry()

replay = StateStore(folder / "replay.sqlite")
limit(0)
try:
    replay.write({"count": 1})
except CaseError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_live_store_goes_on_and_recovers_but_a_replay_fails(tmp_path):
    with closing(open_live_store(tmp_path, "old", simulated=False)) as store:
        store.write({"count": -1})
    done = subprocess.run([sys.executable, "-c", CHILD, tmp_path], capture_output=True, text=True, timeout=60)
    assert "replay.sqlite: cannot be used" in done.stdout, done.stderr
    for name in ("new", "old", "running"):
        with closing(StateStore(tmp_path / f"{name}.sqlite")) as store:
            assert (store.state("count", int), store.state("simulated", bool)) == (49, False)
            assert [key for key, _ in store.entries(range(99), str)] == list(range(50))


def test_only_the_oldest_unwritten_entries_are_lost():
    store = MemoryStateStore("a")
    store.write({}, {0: 0})
    store.is_full = True
    for key in range(1, MAX_UNWRITTEN_ENTRIES + 11):
        store.write({}, {key: key})
    store.is_full = False
    store.retry()
    assert not store.failure
    assert [key for key, _ in store.entries(range(2**62), int)] == [0, *range(11, MAX_UNWRITTEN_ENTRIES + 11)]


def test_an_idle_store_tests_its_disk_once_a_minute():
    store = MemoryStateStore("a")
    probes = set()
    for now in range(600):
        store.retry(now)
        probes.add(store.state("probe", int))
    assert probes == {None, *range(30, 600, 60)}
    store.is_full = True
    for now in range(600, 660):
        store.retry(now)
    assert "disk is full" in store.failure


def test_the_log_shrinks_again_after_a_large_write(tmp_path):
    with closing(StateStore(tmp_path / "a.sqlite")) as store:
        store.write({"pushed": bytes(6 * 2**20)})
        store.write({"count": 1})
        assert (tmp_path / "a.sqlite-wal").stat().st_size <= 4 * 2**20


def test_a_damaged_file_is_still_refused(tmp_path):
    (tmp_path / "a.sqlite").write_text("not a database" * 100)
    with pytest.raises(CaseError, match=r"a\.sqlite: cannot be used"):
        open_live_store(tmp_path, "a", simulated=False)
