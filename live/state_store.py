"""What one party has carried out, slot by slot, and the state that it goes on from: a SQLite file of its own."""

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
    power: float
    cost: float
    price: float
    details: dict[str, float]
    planned: bool = True
    """False where it had no plan made for this slot, and went by an earlier one."""
    warnings: list[str] = []


class GridEntry(Struct, frozen=True, omit_defaults=True):
    """`shed` is the fixed load that the plan leaves unserved at `lost_load_price`."""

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
# The name of a file in a simulation's state folder, and of a key in each of its ledgers.
_SIMULATED = "simulated"


def state_path(folder: Path, party: str) -> Path:
    return folder / f"{party}.sqlite"


class StateStore:
    """Each write is whole or absent, and outlasts a kill. If `durable`, it outlasts a power cut too.

    Only its owner can read the file.
    """

    def __init__(self, path: Path, *, durable: bool = False) -> None:
        self.path = path
        make_folder(path.parent)
        # SQLite gives a new write-ahead log the mode of its database. It also reports a file that cannot be made.
        with suppress(OSError):
            path.touch(PRIVATE_MODE, exist_ok=False)
        for suffix in ("", "-wal", "-shm", "-journal"):
            make_private(path.with_name(path.name + suffix))
        with self._reporting_failure():
            self._database = database = sqlite3.connect(path, timeout=3)
            if found := database.execute("PRAGMA user_version").fetchone()[0]:
                require_format(found, STATE_FORMAT, path)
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
            raise CaseError.at(
                self.path, "", "another process is using it" if is_held else f"cannot be used: {error}"
            ) from None

    def write(self, state: dict[str, Any], entries: dict[int, Any] | None = None) -> None:
        with self._reporting_failure(), self._database as database:
            database.executemany("REPLACE INTO state VALUES (?, ?)", [(k, _encode(v)) for k, v in state.items()])
            database.executemany(
                "REPLACE INTO slots VALUES (?, ?)", [(k, _encode(v)) for k, v in (entries or {}).items()]
            )

    def state(self, key: str, shape: type[T]) -> T | None:
        with self._reporting_failure():
            row = self._database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
            return None if row is None or row[0] == _NIL else msgspec.msgpack.decode(row[0], type=shape)

    def entries(self, steps: range, shape: type[T]) -> Iterator[tuple[int, T]]:
        decode = msgspec.msgpack.Decoder(shape).decode
        query = "SELECT step, entry FROM slots WHERE step >= ? AND step < ? ORDER BY step"
        with self._reporting_failure():
            for step, entry in self._database.execute(query, (steps.start, steps.stop)):
                yield step, decode(entry)

    def forget_before(self, step: int) -> None:
        with self._reporting_failure(), self._database as database:
            database.execute("DELETE FROM slots WHERE step < ?", (step,))

    def close(self) -> None:
        self._database.close()


def open_live_store(folder: Path, party: str, *, simulated: bool) -> StateStore:
    """Open a party's state under `operate`, and refuse to take a simulation's for a real site's, or the reverse.

    The folder is marked, which is all that earlier releases did. So is each ledger, since it may be copied alone.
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
