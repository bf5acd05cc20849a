"""A journal outlasts a new release, and new keys that have defaults."""

import shutil
import sqlite3
from contextlib import closing

import msgspec
from microdispatch.study.experiments import journal
from microdispatch.study.experiments.run_identity import CURRENT, run_identity
from microdispatch.study.experiments.sweep import run_study
from released import INPUTS, STORED


def test_a_later_key_counts_only_where_it_is_set():
    class Before(msgspec.Struct):
        rho: float = 1.0

    class After(Before):
        novel: int = 3
        listed: list[int] = []

    def identity(record):
        return run_identity(CURRENT, "problem", record, record, [], record)

    assert identity(After()) == identity(Before())
    assert len({identity(each) for each in (After(), After(novel=4), After(listed=[1]), After(rho=2))}) == 4


def test_the_first_releases_study_does_only_its_missing_run_and_names_that_release(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "version", lambda package: "7.0")
    path = shutil.copy(STORED / "9d349bc" / "faults-study" / "journal.sqlite", tmp_path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM entries WHERE key = (SELECT max(key) FROM entries WHERE kind = 'run')")
    for done in (7, 8):
        told = []
        findings = run_study(INPUTS / "faults-study.toml", tmp_path, jobs=1, tell=told.append)
        assert told == [
            f"warning: {tmp_path} holds runs of microdispatch 0.1.0, whose figures may differ from those of 7.0",
            f"resuming: {tmp_path} holds {done} of the 8 runs",
        ]
        # The gap of the new run is against the central solve that the journal held.
        gaps = [outcome.gap for group in findings.groups for outcome in group.outcomes.values()]
        assert len(gaps) == 8 and max(map(abs, gaps)) < 1e-4
