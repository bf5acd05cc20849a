"""A party's own SQLite file in rolling dispatch, with its present state and an entry for each executed slot."""

import errno
import heapq
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from ..casefile.errors import CaseError
from ..casefile.files import PRIVATE_MODE, make_folder, make_private, write_atomically
from ..casefile.results.result import Status
from ..casefile.validation import require_format


class AgentEntry(Struct, frozen=True, omit_defaults=True):
    """An LC's record of one slot: its mean power, its cost in money, and the price."""

    power: float
    cost: float
    price: float
    details: dict[str, float]
    planned: bool = True
    """False if no plan was made for this slot, so that the LC went by an earlier plan or by its fallback."""
    warnings: list[str] = []


class GridEntry(Struct, frozen=True, omit_defaults=True):
    """The coordinator's record of one slot. `shed` is the fixed load left unserved at `lost_load_price`."""

    status: Status
    iterations: int
    fixed_load: float
    shed: float
    price: float
    warnings: list[str] = []
    details: dict[str, float] = {}


T = TypeVar("T")
STATE_FORMAT = 1
MAX_UNWRITTEN_ENTRIES = 2000
# By default SQLite reuses its log after 1,000 pages. This cuts it back to about that size after a larger write.
_MAX_IDLE_LOG_BYTES = 2**22
_encode = msgspec.msgpack.Encoder().encode
_NIL = _encode(None)
_WRITE_STATE = "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
# The name of a file in a simulation's state folder, and of a key in each of its state stores.
_SIMULATED = "simulated"
# A live store that has written nothing in one such interval tests its disk, so it does that once a minute at most.
_PROBE_SECONDS = 30.0


def state_path(folder: Path, party: str) -> Path:
    """Return the path of a party's state store in a state folder."""
    return folder / f"{party}.sqlite"


class StateStore:
    """A party's stored state by key, and its entries by slot. Only its owner can read the file.

    Each write is atomic, and outlasts a kill. If `durable`, it outlasts a power cut too.
    """

    failure = ""
    """Why the latest writes are not on disk, or "" if they are. Only a live party's store goes on after a failure."""

    def __init__(self, path: Path, *, durable: bool = False) -> None:
        self.path = path
        self._durable = durable
        make_folder(path.parent)
        with self._reporting_failure():
            self._database = self._connect()
            self._prepare()

    def _connect(self) -> sqlite3.Connection:
        """Open and lock the file, and check its format. This writes no data, so it works on a full disk."""
        # SQLite gives a new write-ahead log the mode of its database. It also reports a file that cannot be made.
        with suppress(OSError):
            self.path.touch(PRIVATE_MODE, exist_ok=False)
        for suffix in ("", "-wal", "-shm", "-journal"):
            make_private(self.path.with_name(self.path.name + suffix))
        database = sqlite3.connect(self.path, timeout=3)
        try:
            # Set before the first read, this also does without a file of shared memory.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            if found := database.execute("PRAGMA user_version").fetchone()[0]:
                require_format(found, STATE_FORMAT, self.path)
        except (sqlite3.Error, CaseError):
            database.close()
            raise
        return database

    def _prepare(self) -> None:
        """Set up the write-ahead log, and make the tables if they are not there."""
        self._database.executescript(
            f"""
            PRAGMA journal_mode = WAL;
            PRAGMA journal_size_limit = {_MAX_IDLE_LOG_BYTES};
            PRAGMA synchronous = {"FULL" if self._durable else "NORMAL"};
            PRAGMA cache_size = -256;
            CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value BLOB NOT NULL);
            CREATE TABLE IF NOT EXISTS slots (step INTEGER PRIMARY KEY, entry BLOB NOT NULL);
            PRAGMA user_version = {STATE_FORMAT};
            """
        )

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError) as error:
            is_held = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            cause = "another process is using it" if is_held else f"cannot be used: {error}"
            raise CaseError.at(self.path, "", cause) from None

    def write(self, state: dict[str, Any], entries: dict[int, Any] | None = None) -> None:
        """Store values by key and entries by slot, in one transaction."""
        with self._reporting_failure():
            self._commit(_encoded(state), _encoded(entries or {}))

    def _commit(self, state: dict[str, bytes], entries: dict[int, bytes]) -> None:
        with self._database as database:
            # Unlike REPLACE, an update leaves the index alone, which is one page less to write.
            database.executemany(_WRITE_STATE, state.items())
            database.executemany("REPLACE INTO slots VALUES (?, ?)", entries.items())

    def retry(self, now: float | None = None) -> None:
        """Try again to store what is unwritten. This store has no such thing, since its `write` raises."""

    def state(self, key: str, shape: type[T]) -> T | None:
        """Return the value that is stored under a key, decoded as `shape`, or None if there is none."""
        with self._reporting_failure():
            data = self._state_data(key)
            return None if data == _NIL else msgspec.msgpack.decode(data, type=shape)

    def _state_data(self, key: str) -> bytes:
        row = self._database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return _NIL if row is None else row[0]

    def entries(self, steps: range, shape: type[T]) -> Iterator[tuple[int, T]]:
        """Yield the key and the entry of each stored slot in a range of keys, in order."""
        decode = msgspec.msgpack.Decoder(shape).decode
        with self._reporting_failure():
            for step, entry in self._entry_data(steps):
                yield step, decode(entry)

    def _entry_data(self, steps: range) -> Iterable[tuple[int, bytes]]:
        query = "SELECT step, entry FROM slots WHERE step >= ? AND step < ? ORDER BY step"
        return self._database.execute(query, (steps.start, steps.stop))

    def forget_before(self, step: int, keep: int = 0) -> None:
        """Delete the entries whose keys are below `step`, but none of the `keep` with the highest keys."""
        last_unkept = "SELECT step FROM slots ORDER BY step DESC LIMIT 1 OFFSET ?"
        with self._reporting_failure(), self._database as database:
            database.execute(f"DELETE FROM slots WHERE step < ? AND step <= ({last_unkept})", (step, keep))

    def close(self) -> None:
        """Close the file, so that another process can open it."""
        self._database.close()


class LiveStateStore(StateStore):
    """A live party's state store, which goes on in memory while its disk is full or failing.

    What cannot be written is kept, read back as if it were stored, and written in one transaction once that works.
    Only entries beyond the latest `MAX_UNWRITTEN_ENTRIES` are lost. A file whose content cannot be read is refused,
    since starting afresh would overwrite it.
    """

    retry_seconds = 1.0
    """The least time between attempts to write to a disk that has failed."""

    def __init__(self, path: Path, *, durable: bool = False) -> None:
        self.path = path
        self._durable = durable
        self._unwritten_state: dict[str, bytes] = {}
        self._unwritten_entries: dict[int, bytes] = {}
        self._retry_at = 0.0
        self._probe_at = -inf
        self._has_written = True
        self._is_connected = False
        self._is_prepared = False
        self._has_tables = False
        with self._reporting_failure():
            try:
                self._open()
            except (sqlite3.Error, OSError) as error:
                has_content = os.path.exists(path) and path.stat().st_size > 0
                if not _is_disk_failure(error, path) or (has_content and not self._is_connected):
                    self.close()
                    if isinstance(error, OSError):
                        raise CaseError.at(path.parent, "", f"cannot be made a folder: {error.strerror}") from None
                    raise
                self._note_failure(error)

    def _open(self) -> None:
        """Take those steps of opening the file that have not yet succeeded."""
        if not self._is_connected:
            self._database = self._connect()
            tables = self._database.execute("SELECT name FROM sqlite_master").fetchall()
            self._has_tables = ("slots",) in tables
            self._is_connected = True
        if not self._is_prepared:
            self._prepare()
            # A long log could take the last free space, and leave none for moving it into the database.
            self._database.execute("PRAGMA wal_autocheckpoint = 100")
            self._is_prepared = True
            self._has_tables = True

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        make_folder(self.path.parent)
        return super()._connect()

    def write(self, state: dict[str, Any], entries: dict[int, Any] | None = None) -> None:
        """Store values by key and entries by slot in one transaction, or else keep them and set `failure`."""
        self._unwritten_state.update(_encoded(state))
        self._unwritten_entries.update(_encoded(entries or {}))
        while len(self._unwritten_entries) > MAX_UNWRITTEN_ENTRIES:
            del self._unwritten_entries[next(iter(self._unwritten_entries))]
        self._flush_if_due()

    def retry(self, now: float | None = None) -> None:
        """Try again to store what is unwritten, or test an idle disk with a small write, so that `failure` is current.

        `now` is in seconds of a clock that never steps, which by default is the system's.
        """
        now = time.monotonic() if now is None else now
        if now >= self._probe_at:
            self._probe_at = now + _PROBE_SECONDS
            if not self._has_written:
                self._unwritten_state["probe"] = _encode(now)
            self._has_written = False
        if self.failure or self._unwritten_state:
            self._flush_if_due()

    def _flush_if_due(self) -> None:
        if not self.failure or time.monotonic() >= self._retry_at:
            self._flush()

    def _flush(self) -> None:
        self._has_written = True
        try:
            self._open()
            try:
                self._commit(self._unwritten_state, self._unwritten_entries)
            except sqlite3.Error:
                # A log that cannot grow can be used again from its start, once its content is in the database.
                self._database.execute("PRAGMA wal_checkpoint(RESTART)")
                self._commit(self._unwritten_state, self._unwritten_entries)
        except (sqlite3.Error, OSError, CaseError) as error:
            self._note_failure(error)
        else:
            self._forget_unwritten()

    def _note_failure(self, error: Exception) -> None:
        self.failure = f"its state cannot be stored: {getattr(error, 'strerror', None) or error}"
        self._retry_at = time.monotonic() + self.retry_seconds

    def _forget_unwritten(self) -> None:
        self._unwritten_state.clear()
        self._unwritten_entries.clear()
        self.failure = ""

    def _state_data(self, key: str) -> bytes:
        if key in self._unwritten_state:
            return self._unwritten_state[key]
        return super()._state_data(key) if self._has_tables else _NIL

    def _entry_data(self, steps: range) -> Iterable[tuple[int, bytes]]:
        unwritten = dict(self._unwritten_entries)
        stored = super()._entry_data(steps) if self._has_tables else ()
        return heapq.merge(
            (row for row in stored if row[0] not in unwritten),
            sorted(row for row in unwritten.items() if row[0] in steps),
        )

    def forget_before(self, step: int, keep: int = 0) -> None:
        """Delete old entries if the disk allows. Otherwise a later call does it."""
        if self._has_tables:
            with suppress(CaseError):
                super().forget_before(step, keep)

    def close(self) -> None:
        """Make a last attempt to store what is unwritten, and close the file."""
        if self.failure:
            self._flush()
        if self._is_connected:
            super().close()


class MemoryStateStore(LiveStateStore):
    """A live party's state store in memory, for the simulator. While `is_full` is set, it acts as on a full disk."""

    retry_seconds = 0.0
    is_full = False

    def __init__(self, party: str) -> None:
        super().__init__(Path(party))

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(":memory:")

    def _commit(self, state: dict[str, bytes], entries: dict[int, bytes]) -> None:
        if self.is_full:
            raise sqlite3.OperationalError("database or disk is full")
        super()._commit(state, entries)

    def close(self) -> None:
        """Keep what was stored and lose the rest, as when a party is killed."""
        self._forget_unwritten()


def _encoded(values: dict[T, Any]) -> dict[T, bytes]:
    return {key: _encode(value) for key, value in values.items()}


def _is_disk_failure(error: Exception, path: Path) -> bool:
    """Return whether an error in opening a file comes of a full or failing disk, and not of a wrong path or mode."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO)
    # The low byte of an extended result code is the primary one.
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_CANTOPEN:
        return not os.path.lexists(path) or (path.is_file() and os.access(path, os.R_OK | os.W_OK))
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def open_live_store(folder: Path, party: str, *, simulated: bool) -> StateStore:
    """Open a party's state under `operate`, and refuse to take a simulation's for a real site's, or the reverse.

    The folder is marked, which is all that earlier releases did. So is each state store, since it may be copied alone.
    """
    cause = "holds a real site's state" if simulated else "holds a simulation's state"
    cause += "; name another --state"
    if os.path.exists(folder / _SIMULATED):
        if not simulated:
            raise CaseError.at(folder, "", cause)
    elif simulated:
        make_folder(folder)
        if any(folder.glob("*.sqlite")):
            raise CaseError.at(folder, "", cause)
        write_atomically(folder / _SIMULATED, "")
    state_store = LiveStateStore(state_path(folder, party), durable=not simulated)
    try:
        stored = state_store.state(_SIMULATED, bool)
        if stored is None:
            state_store.write({_SIMULATED: simulated})
        elif stored != simulated:
            raise CaseError.at(state_store.path, "", cause)
    except CaseError:
        state_store.close()
        raise
    return state_store
