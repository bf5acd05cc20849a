"""The transition tables are whole, and a masked run keeps just the rounds that it may go back to."""

import pytest
from masked_runs import MASKED, is_action, recorded
from microdispatch.casefile.limits import MAX_CUTS
from microdispatch.coordinator.admm.driver import STAGE_TRANSITIONS, Stage
from microdispatch.coordinator.iterations import ITERATION_TRANSITIONS, IterationPhase
from microdispatch.coordinator.state_machine import MESSAGE_HANDLERS, PHASE_TRANSITIONS, CoordinatorProtocol, Phase
from microdispatch.protocol.messages import Turn
from microdispatch.study import load_case


@pytest.mark.parametrize(
    ("table", "first"),
    [
        (PHASE_TRANSITIONS, Phase.GATHERING),
        (ITERATION_TRANSITIONS, IterationPhase.IDLE),
        (STAGE_TRANSITIONS, Stage.DISPATCH),
    ],
)
def test_every_state_has_a_row_and_can_be_reached(table, first):
    reached = {first}
    for _ in table:
        reached |= {following for state in reached for following in table[state].values()}
    assert reached == set(table) == set(type(first))


def test_every_phase_names_handlers_that_exist():
    assert set(MESSAGE_HANDLERS) == set(Phase)
    for handlers in MESSAGE_HANDLERS.values():
        assert all(callable(getattr(CoordinatorProtocol, name)) for name in handlers.values())


def test_a_masked_search_goes_back_only_to_rounds_that_were_kept_and_keeps_few():
    run = recorded(load_case("island").changed(MASKED | {"grid.admm.effort": 0.1}), workers=1)
    saved, steps_back = {0}, []
    for turn in run.messages(Turn):
        command = turn.command
        if command.source is not None:
            assert command.source in saved
            steps_back.append(command.round - command.source)
        if is_action(turn, "advance"):
            assert len(command.keep) <= 8 + MAX_CUTS
            saved = saved.intersection(command.keep) | {command.round}
        if is_action(turn, "screen"):
            assert saved.issuperset(turn.search.screening.rounds)
            saved.add(command.round)
    assert max(steps_back) > 10
    run.assert_balanced()
