"""A sealed schedule opens only for the run and the window that it was made for."""

import pytest
from dispatching import case_of, generator
from masked_runs import MASKED, recorded
from microdispatch.agents.agent_file import AgentFile
from microdispatch.agents.controller import LocalController
from microdispatch.agents.masked.sealing import SealedSchedule, Sealer
from microdispatch.casefile.horizon import Horizon
from microdispatch.protocol.codec import MalformedMessage, encode
from microdispatch.protocol.masked.keyring import make_keyrings
from microdispatch.protocol.masked.masks import Masks
from microdispatch.protocol.messages import VERSION, Final, Welcome, Window
from msgspec.structs import replace

KEYS = make_keyrings(list("abc"), 0)
HORIZON, WINDOW = Horizon(slots=3), Window(4, 0.0)
SCHEDULE = SealedSchedule(b"plan", b"target", b"\1\0\1")
# By release c773e1b, with the key of "a".
RELEASED = bytes.fromhex(
    "d65c2769675b4c1861f76fb38c43f4d19d7c428081ee60a63facffdf7f668b4d49a70b1908b235acfba41b95021c27fa"
)


def sealer(name="a"):
    return Sealer(Masks(name, *KEYS[name], b"nonce", 3))


@pytest.mark.parametrize(
    ("changes", "opens"),
    [({}, True), ({"run_id": "another"}, False), ({"window": WINDOW}, False)],
    ids=["its own", "run", "window"],
)
def test_a_restarted_lc_takes_its_schedule_only_as_it_was_sealed(changes, opens):
    case = case_of({"a": generator(1), "b": generator(2), "c": generator(3)}, [4]).changed(MASKED)
    final = next(final for final in recorded(case).messages(Final) if final.names == ["a"])
    taken = []
    controller = LocalController([AgentFile(case.agent_files[0])], 0, keyring_of=KEYS.get, on_schedule=taken.append)
    controller.receive(encode(Welcome(VERSION, case.grid.horizon, True, None, True)), 0)
    controller.receive(encode(replace(final, **changes)), 0)
    assert [own.power for own in taken] == ([pytest.approx([4], abs=1e-3)] if opens else [])


@pytest.mark.parametrize(
    ("name", "horizon", "window"),
    [("b", HORIZON, WINDOW), ("a", Horizon(slots=3, slot_minutes=30), WINDOW), ("a", HORIZON, Window(5, 0.0))],
)
def test_it_does_not_open_for_another_lc_horizon_or_window(name, horizon, window):
    data = sealer().seal(SCHEDULE, HORIZON, WINDOW, b"run")
    with pytest.raises(MalformedMessage):
        sealer(name).unseal(data, horizon, window, b"run")


@pytest.mark.parametrize("switches", [0, 1, 16, 17])
def test_choices_come_back_as_they_were(switches):
    schedule = replace(SCHEDULE, choices=SCHEDULE.choices * switches)
    assert sealer().unseal(sealer().seal(schedule, HORIZON, None, b"run"), HORIZON, None, b"run") == schedule


def test_where_the_coordinator_names_no_run_only_the_latest_schedule_opens():
    own = sealer()
    earlier, latest = (own.seal(SCHEDULE, HORIZON, None, b"") for _ in range(2))
    assert own.unseal(latest, HORIZON, None, b"run") == SCHEDULE
    with pytest.raises(MalformedMessage):
        own.unseal(earlier, HORIZON, None, b"run")


def test_a_schedule_that_a_release_sealed_still_opens():
    assert sealer().unseal(RELEASED, HORIZON, WINDOW, b"run") == SCHEDULE
