"""`verify` checks every device that it can, and names those that it cannot."""

import json

import cvxpy as cp
import numpy as np
import pytest
from dispatching import case_of, generator, site, solar, tie
from microdispatch.agents.device import Device, DeviceDispatch, Model
from microdispatch.agents.devices.renewable import RenewablePlant
from microdispatch.cli.solving import replay as replay_command
from microdispatch.cli.solving import run
from microdispatch.protocol.rows import Row
from microdispatch.study import load_result, replay, solve

SPAN = {"start": "2026-01-01T00:00", "until": "2026-01-01T02:00"}


class Unit(Device):
    """A kind with no `violations`. It gives up to 5, and if it can stop, either nothing or at least 2."""

    size = 5.0

    def __init__(self, can_stop=False, curved=False):
        self.can_stop, self.curved = can_stop, curved

    def model(self, base):
        power = base * cp.Variable(2, nonneg=True)
        constraints = [cp.norm(power) <= 9] if self.curved else []
        if self.can_stop:
            on = cp.Variable(2, boolean=True)
            constraints += [power >= 2 * on, power <= 5 * on]
        return Model(power, cp.sum(power), [*constraints, power <= 5], headroom=5 - power)


def check(device, power, reserve=(0, 0)):
    return device.violations(DeviceDispatch(np.array(power, float), np.array(reserve, float), {}), 1e-4)


def test_a_kind_with_no_check_of_its_own_is_held_to_its_model():
    assert check(Unit(), [1, 5], [4, 0]) == check(Unit(can_stop=True), [0, 2]) == []
    allowed = "where the nearest schedule that its constraints allow has"
    assert check(Unit(), [1, 6])[0] == f"power is 6 in slot 2, {allowed} 5"
    assert check(Unit(can_stop=True), [0, 1.5]) == [f"power is 1.5 in slot 2, {allowed} 2"]
    assert check(Unit(), [1, 4], [0, 2])[-1].startswith("reserve is 2 in slot 2")


def test_a_model_that_no_solver_takes_is_not_checked():
    (sentence,) = check(Unit(can_stop=True, curved=True), [0, 2])
    assert sentence.startswith("its limits were not checked, since no solver could tell")


@pytest.fixture
def overstepping_plants(monkeypatch):
    """Plants with no check of their own, whose steps ignore the forecast."""
    monkeypatch.delattr(RenewablePlant, "violations")
    monkeypatch.setattr(RenewablePlant, "prox", lambda plant, target, terms: Row(target.power.clip(0)))


@pytest.mark.parametrize(("east", "name"), [(solar([5, 0]), "east"), (site({"pv": solar([5, 0])}), "east: pv")])
def test_solve_finds_the_breach_of_a_kind_with_no_check(overstepping_plants, east, name, tmp_path):
    result = solve(case_of({"east": east, "west": solar([0, 5])}, [4, 4]), inline=True, verify=True, out=tmp_path)
    assert result.verification.breaches[0].startswith(f"{name}: power is 4 in slot 2")
    assert (result.verification.failed, result.exit_code) == (True, 1)
    assert any(result.verification.breaches[0] in warning for warning in result.warnings)
    assert load_result(tmp_path).verification == result.verification


def test_a_masked_result_keeps_no_figure_of_a_breach(overstepping_plants):
    agents = {"east": solar([5, 0]), "west": solar([0, 5]), "north": solar([0, 5])}
    result = solve(case_of(agents, [4, 4]), inline=True, masked=True, verify=True)
    assert "east: following its plan breaks a limit" in result.verification.breaches
    assert "slot" not in " ".join(result.verification.breaches + result.warnings)


def test_solve_verifies_in_real_processes_with_no_folder():
    case = case_of({"diesel": generator(3), "tie": tie([1, 5])}, [4, 4])
    result = solve(case, verify=True, workers=1)
    found = result.verification
    assert (found.central_status, found.central_net_cost) == ("optimal", pytest.approx(4 * 1 + 4 * 3))
    assert (found.breaches, found.unchecked, found.contradicts_central, result.exit_code) == ([], [], False, 0)
    assert solve(case, inline=True).verification is None


@pytest.mark.parametrize("masked", [[], ["--masked"]])
def test_the_command_names_a_lost_lc_in_text_and_json(masked, tmp_path, capfd):
    (tmp_path / "faults.toml").write_text('[[kill]]\nprocess = "load1"\nafter_iteration = 3\n')
    arguments = ["paper", "--inline", "--verify", "--json", "--faults", str(tmp_path / "faults.toml"), *masked]
    assert run.main(arguments, standalone_mode=False) == 5
    document, text = capfd.readouterr()
    (sentence,) = json.loads(document)["verification"]["unchecked"]
    assert sentence.startswith("load1: its limits were not checked")
    assert "not checked: the limits of load1" in text and "keeps within" not in text


def test_a_replay_names_a_device_that_was_not_checked(monkeypatch, capfd):
    monkeypatch.delattr(RenewablePlant, "violations")
    monkeypatch.setattr("microdispatch.agents.devices.common.model_check.solve_accurately", lambda *_: "solver error")
    span = ["--start", "2026-06-01T00:00", "--until", "2026-06-01T01:00", "--no-baselines"]
    replay_command.main(["starter", "--inline", "--verify", "--json", *span], standalone_mode=False)
    document, text = capfd.readouterr()
    found = json.loads(document)["verification"]
    assert found["breaches"] == [] and found["unchecked"][0].startswith("solar: its limits were not checked")
    assert "not checked: the limits of solar" in text and "keeps within" not in text


def test_a_replay_lists_its_breaches_and_gives_baselines_when_asked(overstepping_plants):
    case = case_of({"east": solar([0, 0]), "tie": tie(1)}, [4, 4])
    found = replay(case, **SPAN, inline=True, verify=True)
    assert found.verification.breaches[0].startswith("east: power is 4") and found.baselines == {}
    found = replay(case, **SPAN, inline=True, baselines=True)
    assert found.verification is None and found.baselines["no_control"] == pytest.approx(8)
