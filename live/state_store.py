"""A party's own SQLite file in rolling dispatch, with its present state and an entry for each executed slot."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
_encode = msgspec.msgpack.Encoder().encode
_NIL = _encode(None)
# The name of a file in a simulation's state folder, and of a key in each of its state stores.
_SIMULATED = "simulated"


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
        make_folder(path.parent)
        # SQLite gives a new write-ahead log the mode of its database. It also reports a file that cannot be made.
        with suppress(OSError):
            path.touch(PRIVATE_MODE, exist_ok=False)
        for suffix in ("", "-wal", "-shm", "-journal"):
            make_private(path.with_name(path.name + suffix))
        self._connect(path, durable)

    def _connect(self, location: Path | str, durable: bool) -> None:
        with self._reporting_failure():
            self._database = database = sqlite3.connect(location, timeout=3)
            if found := database.execute("PRAGMA user_version").fetchone()[0]:
                require_format(found, STATE_FORMAT, self.path)
            database.executescript(
                f"""
                PRAGMA locking_mode = EXCLUSIVE;
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = {"FULL" if durable else "NORMAL"};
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
        with self._reporting_failure(), self._database as database:
            for table, values in (("state", state), ("slots", entries or {})):
                rows = [(key, _encode(value)) for key, value in values.items()]
                database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", rows)

    def retry(self) -> None:
        """Try again to store what is unwritten. This store has no such thing, since its `write` raises."""

    def state(self, key: str, shape: type[T]) -> T | None:
        """Return the value that is stored under a key, decoded as `shape`, or None if there is none."""
        with self._reporting_failure():
            row = self._database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
            return None if row is None or row[0] == _NIL else msgspec.msgpack.decode(row[0], type=shape)

    def entries(self, steps: range, shape: type[T]) -> Iterator[tuple[int, T]]:
        """Yield the key and the entry of each stored slot in a range of keys, in order."""
        decode = msgspec.msgpack.Decoder(shape).decode
        query = "SELECT step, entry FROM slots WHERE step >= ? AND step < ? ORDER BY step"
        with self._reporting_failure():
            for step, entry in self._database.execute(query, (steps.start, steps.stop)):
                yield step, decode(entry)

    def forget_before(self, step: int) -> None:
        """Delete the entries whose keys are below `step`."""
        with self._reporting_failure(), self._database as database:
            database.execute("DELETE FROM slots WHERE step < ?", (step,))

    def close(self) -> None:
        """Close the file, so that another process can open it."""
        self._database.close()


class MemoryStateStore(StateStore):
    """A party's state store in memory, for the simulator."""

    is_full = False

    def __init__(self, party: str) -> None:
        self.path = Path(party)
        self._connect(":memory:", durable=False)

    def close(self) -> None:
        """Keep the content, as a disk would when its party is killed."""


def open_live_store(folder: Path, party: str, *, simulated: bool) -> StateStore:
    """Open a party's state under `operate`, and refuse to take a simulation's for a real site's, or the reverse.

    The folder is marked, which is all that earlier releases did. So is each state store, since it may be copied alone.
    """
    cause = "holds a real site's state" if simulated else "holds a simulation's state"
    cause += "; name another --state"
    make_folder(folder)
    if (folder / _SIMULATED).exists():
        if not simulated:
            raise CaseError.at(folder, "", cause)
    elif simulated:
        if any(folder.glob("*.sqlite")):
            raise CaseError.at(folder, "", cause)
        write_atomically(folder / _SIMULATED, "")
    state_store = StateStore(state_path(folder, party), durable=not simulated)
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
