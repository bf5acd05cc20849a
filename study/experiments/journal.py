"""The journal of a study's finished runs, from which an interrupted study resumes.

It is an SQLite file, so each entry is whole or absent, and the file's lock keeps a second study out.
"""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from ...casefile.errors import CaseError, format_list
from ...casefile.results.result import Result
from .tasks import RunMetrics

T = TypeVar("T")
JOURNAL_FILE = "journal.sqlite"
_RELEASE = "the release of microdispatch"
Kind = Literal["input", "central", "run"]


class Journal:
    """The open, locked journal of a folder. It holds `runs` by run key, and `centrals` by the hash of their problem."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL_FILE
        with self._reporting_failure():
            self._database = sqlite3.connect(self._path, timeout=1)
            self._database.executescript(
                """
                PRAGMA locking_mode = EXCLUSIVE;
                BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS entries (kind TEXT, key TEXT, value BLOB, PRIMARY KEY (kind, key));
                COMMIT;
                """
            )
        self.runs = self._read("run", RunMetrics)
        self.centrals = self._read("central", Result)

    def adopt(self, former_keys: Mapping[str, str], inputs: Mapping[str, str], tell: Callable[[str], None]) -> None:
        """Take the journal over for a study, or raise CaseError if it holds runs that are not that study's.

        A study that has gained seeds or values can go on. `former_keys` maps the key of each of the study's runs to the
        key that the first release gave that run. `inputs` holds the fingerprint of each file.
        """
        for key, former in former_keys.items():
            if former != key and former in self.runs:
                # A run that broke off under its former key may have been repeated since.
                self.runs.setdefault(key, self.runs.pop(former))
        before = self._read("input", str)
        if foreign := sum(key not in former_keys for key in self.runs):
            changed = [name for name, fingerprint in inputs.items() if before.get(name, fingerprint) != fingerprint]
            why = (
                f"{format_list(changed)} changed since" if changed else "they have other settings, seeds or case files"
            )
            cause = f"holds {foreign:,} runs that are not this study's: {why}; name a new folder, or undo the change"
            raise CaseError.at(self._path.parent, "", cause)
        release = version("microdispatch")
        begun_by = before.get(_RELEASE, release) if self.runs else release
        if begun_by != release:
            cause = f"holds runs of microdispatch {begun_by}, whose figures may differ from those of {release}"
            tell(f"warning: {self._path.parent} {cause}")
        self._write("input", {**inputs, _RELEASE: begun_by})

    def add_run(self, key: str, outcome: RunMetrics) -> None:
        """Store the outcome of a run."""
        self._write("run", {key: outcome})
        self.runs[key] = outcome

    def add_central(self, key: str, result: Result) -> None:
        """Store the central solve of a problem."""
        self._write("central", {key: result})
        self.centrals[key] = result

    def close(self) -> None:
        """Close the file, which releases its lock."""
        self._database.close()

    def _read(self, kind: Kind, shape: type[T]) -> dict[str, T]:
        with self._reporting_failure():
            rows = self._database.execute("SELECT key, value FROM entries WHERE kind = ?", [kind])
            return {key: msgspec.msgpack.decode(value, type=shape) for key, value in rows}

    def _write(self, kind: Kind, entries: Mapping[str, object]) -> None:
        rows = [(kind, key, msgspec.msgpack.encode(value)) for key, value in entries.items()]
        with self._reporting_failure(), self._database:
            self._database.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", rows)

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise CaseError.at(self._path.parent, "", "another experiment is running in this folder") from None
            raise CaseError.at(self._path, "", f"cannot be used as a journal: {error}") from None
