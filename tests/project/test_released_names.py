"""What a release offered to programs keeps working. A later one may only add to it."""

import inspect
from importlib import import_module

import paper
import pytest
from microdispatch import study
from microdispatch.cli import commands
from wire import ForeignAgent

SIGNATURES = {
    "study:load_case": "case",
    "study:build_case": "agents, *, folder='.', **grid",
    "study:load_result": "folder",
    "study:solve": "case, *, inline=False, workers=None, solver='direct', schedule=None, loss=None, duplicate=None, "
    "delay_ms=None, faults=None, seed=None, keys=None, out=None, observer=None",
    "study:solve_central": "case, *, out=None",
    "study:Case.changed": "self, settings",
    "study:Result.save": "self, folder",
    "study:Horizon": "slots, slot_minutes=60.0, start=None, timezone='UTC'",
    "study:Horizon.slot_starts": "self",
    "study:Iteration": "iteration, seconds, method, rho, imbalance, price_gap, net_cost",
    "study:Notice": "text",
    "casefile.importers:import_case": "source, out",
}
ATTRIBUTES = {
    "Case": "names",
    "Horizon": "slot_hours",
    "Result": "format status message iterations net_cost price reserve_price imbalance power reserve cost lost_agents "
    "unconfirmed_agents horizon units fixed_load spinning_reserve method run_id seconds virtual_clock traffic links "
    "dropped_messages trace events exit_code",
}
FAULTS = " --loss --duplicate --delay-ms --faults --seed"
OPTIONS = {
    "run": "--out --inline --workers --solver --schedule --verify --report --keys" + FAULTS,
    "central": "--out",
    "init": "--from",
    "check": "",
    "import": "--out",
    "coordinator": "--bind --out --keys --insecure" + FAULTS,
    "agent": "--connect --out --keys --solver --wait",
    "keys": "--out",
    "deploy": "--out",
    "report": "--picture",
    "reproduce": "--out",
    "experiment": "--out --jobs --scheduler",
    "evaluate": "--samples --seed --actuals --each-day",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_takes_what_it_took(name):
    module, _, path = name.partition(":")
    function = import_module(f"microdispatch.{module}")
    for part in path.split("."):
        function = getattr(function, part)
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = {key: each.replace(annotation=each.empty) for key, each in inspect.signature(function).parameters.items()}
    assert {key: now.get(key) for key in released} == dict(released)
    positional = [key for key, each in released.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    assert all(each.default is not each.empty for key, each in now.items() if key not in released)


def test_classes_keep_their_attributes():
    assert issubclass(study.CaseError, ValueError) and issubclass(study.RunError, RuntimeError)
    for name, attributes in ATTRIBUTES.items():
        assert [key for key in attributes.split() if not hasattr(getattr(study, name), key)] == []


@pytest.mark.parametrize("name", OPTIONS)
def test_a_command_keeps_its_options(name):
    assert set(OPTIONS[name].split()) <= {word for option in commands.commands[name].params for word in option.opts}


def test_an_lc_of_protocol_1_is_sent_only_what_that_defines(microgrid):
    grid, turns = microgrid(), []
    coordinator = grid.coordinator()
    grid.others("gen3")
    with ForeignAgent(grid.address, "gen3") as agent:
        agent.join()
        final = agent.serve_as_gen3(turns.append)
    assert coordinator.exit_code() == 0
    paper.assert_optimum(grid.result())
    assert {" ".join(sorted(turn)) for turn in turns} == {"chained names number reserve_rho rho sent targets type"}
    assert " ".join(sorted(final)) == "names number plans prices rho run_id status targets type"
