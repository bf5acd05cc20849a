"""Study files: what they mean, and what is refused before any run."""

import re

import pytest
from microdispatch.runtime.options import plan_faults
from microdispatch.study import CaseError
from microdispatch.study.experiments.planning import plan_study
from microdispatch.study.experiments.study_file import read_study

HEAD = 'format = 1\ncase = "breezy"\n'


def plan(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    return plan_study(read_study(tmp_path / "study.toml"))[0]


@pytest.mark.parametrize(("name", "runs"), [("loss", 210), ("outage", 150), ("rho", 18)])
def test_shipped_studies_are_sound_and_need_one_central_solve(name, runs):
    study = read_study(name)
    combinations, _ = plan_study(study)
    assert len({combination.run_key(seed) for combination in combinations for seed in study.seeds}) == runs
    assert len({combination.variant.problem for combination in combinations}) == 1


def test_each_kind_of_setting_reaches_its_place(tmp_path):
    text = """
        faults = "lossy"
        [set]
        schedule = "parallel"
        faults.outage.1 = { agent = "wind", after_iteration = 2 }
        "diesel.cost" = { linear = 0.3 }
        [vary]
        diesel.cost.constant = [1, 2]
        admm.rho = ["unset", 0.5]
        "faults.link.1.loss" = [0, 0.1]
        faults.outage.1.duration = [3, 4]
    """
    combinations = plan(tmp_path, HEAD + text)
    assert len({combination.identity for combination in combinations}) == 16
    assert len({combination.variant.problem for combination in combinations}) == 2
    for combination, (constant, rho, loss, duration) in (
        (combinations[0], (1, None, 0, 3)),
        (combinations[-1], (2, 0.5, 0.1, 4)),
    ):
        case = combination.variant.case
        faults = plan_faults(case.names, combination.faults)
        assert case.agent_files[0].read()["cost"] == {"linear": 0.3, "constant": constant}
        assert (case.grid.admm.rho, case.grid.admm.schedule) == (rho, "parallel")
        assert (faults.link[0].loss, faults.link[0].duplicate) == (loss, 0.1)
        assert (faults.outage[0].agent, faults.outage[0].duration) == ("wind", duration)


def test_several_cases(tmp_path):
    combinations = plan(tmp_path, 'format = 1\nvary.case = ["breezy", "paper"]\nvary.wind.seed = [1, 2]')
    assert [len(combination.variant.case.names) for combination in combinations] == [3, 3, 7, 7]
    assert len({combination.variant.problem for combination in combinations}) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('case = "breezy"', "format: this key is required"),
        ("format = 2\nnovel = 1", "format: this release reads format 1, not 2"),
        ("format = 1", "case: this key is required"),
        ('format = 1\ncase = "brezy"', "did you mean 'breezy'"),
        (HEAD + "seed = 3", "seed: unknown key; did you mean 'seeds'"),
        (HEAD + "seeds = [1, 1]", "seeds: lists 1 twice"),
        (HEAD + "seeds = 60000\nvary.loss = [0, 0.1]", "120,000 runs; the limit is 100,000"),
        (HEAD + "vary.seed = [1, 2]", "give seeds at the top"),
        (HEAD + "vary.los = [0.1]", "los: unknown key; did you mean 'loss'"),
        (HEAD + "vary.loss = 0.1", "vary.loss: must be a list"),
        (HEAD + "vary.loss = []", "vary.loss: must be a list"),
        (HEAD + "vary.loss = [0, 0.0]", "vary.loss: lists 0.0 twice"),
        (HEAD + "vary.loss = [0.1, 30]", "with loss = 30: loss: expected a number <= 1"),
        (HEAD + "vary.loss = [nan]", "must be a finite number"),
        (HEAD + "set.loss = 0\nvary.loss = [0.1]", "vary.loss: this setting is given twice"),
        (HEAD + "set.grid.admm.rho = 1\nvary.admm.rho = [2]", "given twice, under two names"),
        (HEAD + "vary.admm.roh = [1]", "admm.roh: unknown key; did you mean 'rho'"),
        (HEAD + "vary.diesl.max_power = [1]", "has no LC 'diesl'; did you mean 'diesel'"),
        (HEAD + "vary.wind.sell_price = [0, 9]", "sell_price, slot 1: 9 is above buy_price"),
        (HEAD + "vary.faults.outage.duration = [1]", "number the outage, as in faults.outage.1.duration"),
        (HEAD + "vary.faults.outage.3.duration = [1]", "there is no '3' to set"),
        (HEAD + 'faults = "outages"', "there is no LC 'gen1'"),
        (HEAD + 'faults = "none.toml"', "none.toml: no such file"),
        (HEAD + 'vary.loss = [0]\nplot.x = "los"', "plot.x: 'los' is not under [vary]; did you mean 'loss'"),
    ],
)
def test_bad_studies_are_refused(tmp_path, text, message):
    with pytest.raises(CaseError, match=rf"study\.toml: .*{re.escape(message)}"):
        plan(tmp_path, text)
