"""Keys that each party makes for itself, and the roster that masking needs."""

import re
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner
from microdispatch.cli import commands
from microdispatch.protocol.key_exchange import make_own_key, trust
from microdispatch.protocol.keys import load_keys, make_keys
from microdispatch.protocol.masked.keyring import load_keyring
from microdispatch.study import CaseError
from zmq.utils import z85

LCS = ["a", "b", "c"]


def keys(*arguments):
    return CliRunner().invoke(commands, ["keys", *map(str, arguments)], catch_exceptions=False).output.splitlines()


def test_parties_exchange_only_public_files_and_can_compare_fingerprints(tmp_path):
    names = ["coordinator", *LCS]
    own = [keys("--own", name, "--out", tmp_path / name)[-1] for name in names]
    files = [tmp_path / name / f"{name}.public.toml" for name in names]
    (shown,) = {tuple(keys("--trust", *files, "--out", tmp_path / name)) for name in names}
    assert set(own) < set(shown)
    coordinator = load_keys(tmp_path / "coordinator", "coordinator", LCS)
    for name in LCS:
        lc = load_keys(tmp_path / name, name, ["coordinator"])
        assert (lc.peers["coordinator"], lc.public) == (coordinator.public, coordinator.peers[name])
        assert [path.name for path in tmp_path.rglob("*.toml") if lc.secret in path.read_bytes()] == ["secret.toml"]
        assert load_keyring(tmp_path / name, name).trusted == {n: z85.decode(coordinator.peers[n]) for n in LCS}
    assert keys("--own", "a", "--out", tmp_path / "a")[-1] == own[1]
    assert keys("--trust", *files[:-1], "--out", tmp_path / "a")[-2] != shown[-2]
    assert load_keyring(tmp_path / "a", "a").trusted.keys() == {"a", "b"}
    with pytest.raises(CaseError, match="was made by `keys --own`"):
        make_keys(LCS, tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "key", "cause"),
    [
        ("a", "1" * 40, "public_key: 'a' has another key, by the secret"),
        ("b", None, "public_key: is also the key of 'a'"),
        ("b", "#" * 40, "public_key: is not a CurveZMQ key"),
        ("../b", "1" * 40, "name: '../b' is used as a file name"),
        ("b", "1" * 40, "give the coordinator's file too"),
    ],
)
def test_a_bad_public_file_is_refused_and_nothing_is_trusted(tmp_path, name, key, cause):
    own = make_own_key("a", tmp_path)[1]
    (tmp_path / "file").write_text(f'format = 1\nname = "{name}"\npublic_key = "{key or own}"')
    with pytest.raises(CaseError, match=re.escape(cause)):
        trust([tmp_path / "file"], tmp_path)
    assert [path.name for path in (tmp_path / "a").iterdir()] == ["secret.toml"]


@pytest.mark.parametrize("arguments", [[], ["--trust"], ["paper", "--own", "a"], ["paper", "starter"]])
def test_the_command_does_one_thing_at_a_time(tmp_path, arguments):
    with pytest.raises(CaseError, match="exactly one of"):
        keys(*arguments, "--out", tmp_path)


def test_old_folders_gain_a_roster_and_keep_their_secrets(tmp_path):
    make_keys(LCS, tmp_path)
    for name in LCS:
        (tmp_path / name / "roster.toml").unlink()
    before = [load_keys(tmp_path, name, ["coordinator"]) for name in LCS]
    with pytest.raises(CaseError, match="masking needs it"):
        load_keyring(tmp_path, "a")
    assert make_keys(LCS, tmp_path) == []
    assert [load_keys(tmp_path, name, ["coordinator"]) for name in LCS] == before
    public = {name: each.public.decode() for name, each in zip(LCS, before, strict=True)}
    assert tomllib.loads((tmp_path / "c" / "roster.toml").read_text()) == {"format": 1, "public_keys": public}


def test_a_roster_is_stored_and_read_once(tmp_path):
    names = [f"unit{number}" for number in range(200)]
    make_keys(names, tmp_path, durable=False)
    assert len({path.stat().st_ino for path in tmp_path.glob("*/roster.toml")}) == 1
    rosters = [load_keyring(tmp_path, name).trusted for name in names]
    assert all(roster is rosters[0] for roster in rosters)


def test_folders_that_cannot_be_linked_get_copies(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("another volume")

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    make_keys(LCS, tmp_path)
    assert [list(load_keyring(tmp_path, name).trusted) for name in LCS] == [LCS] * 3


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('a = "{own}"\nb = "short"', "public_keys.b: is not a CurveZMQ key"),
        ('a = "{own}"\nb = "{own}"', "two names share a key"),
        (f'a = "{"1" * 40}"', "lacks the key that 'a' has now"),
    ],
)
def test_a_bad_roster_is_refused(tmp_path, lines, cause):
    make_keys(LCS, tmp_path)
    own = load_keys(tmp_path, "a", []).public.decode()
    (tmp_path / "a" / "roster.toml").write_text("format = 1\n[public_keys]\n" + lines.format(own=own))
    with pytest.raises(CaseError, match=cause):
        load_keyring(tmp_path, "a")
