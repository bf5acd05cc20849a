"""What a release stored must open in every later one. The files under tests/stored are never rewritten."""

import json
import shutil
from pathlib import Path

import msgspec
import paper
import pytest
import zmq
from commands import free_address
from microdispatch.casefile.results.result import AgentSchedule
from microdispatch.study import CaseError, load_case, load_result, solve

STORED = Path(__file__).parents[1] / "stored" / "format-1"
# The battery levels the generator as far as its 10 kW allow.
OPTIMUM = {"gas": pytest.approx([40, 60], abs=0.01), "battery": pytest.approx([-10, 10], abs=0.01)}


def test_a_case():
    assert solve(load_case(STORED / "case"), inline=True).power == OPTIMUM


def test_a_result_opens_whole():
    def is_whole(opened, path):
        return json.loads(path.read_text("utf-8")).items() <= json.loads(msgspec.json.encode(opened)).items()

    result = load_result(STORED / "result")
    assert result.power == OPTIMUM
    assert is_whole(result, STORED / "result" / "result.json")
    path = STORED / "result" / "agents" / "battery.schedule.json"
    assert is_whole(msgspec.json.decode(path.read_bytes(), type=AgentSchedule), path)


def test_a_checkpoint_resumes_under_keys_of_the_first_format(tmp_path, start):
    # The keys are made here, so that no secret is kept in the repository.
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in ("coordinator", "gas", "battery")}
    for name, (_, secret) in pairs.items():
        peers = [f'{peer} = "{pairs[peer][0]}"' for peer in pairs if (peer == "coordinator") != (name == "coordinator")]
        (tmp_path / name).mkdir()
        (tmp_path / name / "secret.toml").write_text(f'format = 1\nname = "{name}"\nsecret_key = "{secret}"')
        (tmp_path / name / "peers.toml").write_text("\n".join(["format = 1", "[public_keys]", *peers]))
    shutil.copy(STORED / "checkpoint.msgpack", tmp_path)
    case, address = STORED / "case", free_address()
    coordinator = start("coordinator", case / "grid.toml", "--bind", address, "--out", tmp_path, "--keys", tmp_path)
    start("agent", case / "gas.toml", case / "battery.toml", "--connect", address, "--keys", tmp_path)
    assert coordinator.exit_code() == 0
    assert "resuming after iteration 2" in coordinator.output
    assert paper.read_result(tmp_path)["power"] == OPTIMUM


def test_a_later_format_is_refused_by_name(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 2}')
    with pytest.raises(CaseError, match="reads format 1, not 2"):
        load_result(tmp_path)
