"""Masked runs on the virtual clock, with a record of what travelled and of what each mask covered."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from microdispatch.protocol.codec import decode_for_agent, decode_for_coordinator
from microdispatch.protocol.faults import Kill
from microdispatch.protocol.masked.masks import Masks
from microdispatch.runtime.options import plan_faults
from microdispatch.runtime.simulation import Simulation
from microdispatch.study import Result, load_case

MASKED = {"grid.admm.masked": True}


def small_paper():
    return load_case("paper").changed({"wind.sample_count": 50, "wind.mean_sample_count": 50})


@contextmanager
def watching_masks():
    """Fails if one LC adds the same stretch of a stream to two values, or sends a value with no mask."""
    covered, hide = {}, Masks.hide

    def watched(masks, term, size):
        def noting(draw):
            def noted(zeros):
                stretch = draw(zeros)
                assert covered.setdefault((masks._name, stretch[:16]), term) == term, "a mask covers two values"
                return stretch

            return noted

        streams = masks._adding, masks._subtracting
        assert any(streams), "a value has no mask"
        masks._adding, masks._subtracting = ([noting(draw) for draw in draws] for draws in streams)
        try:
            return hide(masks, term, size)
        finally:
            masks._adding, masks._subtracting = streams

    with patch.object(Masks, "hide", watched):
        yield covered


class Run(NamedTuple):
    result: Result
    own: dict
    """Each LC's schedule."""
    traffic: list
    """The time, the LCs of the link, and the message."""
    checkpoint: bytes | None

    def messages(self, kind):
        return [message for _, _, message in self.traffic if isinstance(message, kind)]

    def assert_balanced(self):
        result = self.result
        supply = np.sum([own.power for name, own in self.own.items() if name not in result.lost_agents], axis=0)
        assert np.abs(supply + result.unserved - result.fixed_load).max() <= 1e-5 * max(result.fixed_load)


def recorded(case, faults=None, workers=None, on_message=lambda simulation, names, message: None):
    own, traffic = {}, []

    def tap(now, names, is_to_coordinator, data):
        message = (decode_for_coordinator if is_to_coordinator else decode_for_agent)(data)
        traffic.append((now, names, message))
        on_message(simulation, names, message)

    def keep(schedule):
        own[schedule.name] = schedule

    plan = plan_faults(case.names, faults, None, None, None, None)
    simulation = Simulation(case, plan, workers=workers, on_schedule=keep, tap=tap)
    with watching_masks():
        return Run(simulation.run(), own, traffic, simulation._checkpoint)


def kill_at(is_the_moment, process, restart_after):
    """An `on_message` that kills a process just after the first message of some kind has arrived."""

    def on_message(simulation, names, message):
        if not on_message.has_struck and is_the_moment(names, message):
            on_message.has_struck = True
            simulation._schedule(0, simulation._kill, Kill(process=process, at=0, restart_after=restart_after))

    on_message.has_struck = False
    return on_message


# Never comes, but has the simulated coordinator keep checkpoints.
KEEP_CHECKPOINTS = {"process": "coordinator", "at": 1e6, "restart_after": 0}


def is_action(message, action):
    command = getattr(message, "command", None)
    return command is not None and command.action == action
