"""A turn on plain arrays."""

from microdispatch.agents.device import Terms
from microdispatch.protocol.rows import RowLayout


def turn(stepper, target, rho, reserve_rho, slots=None):
    """Given `slots`, the target may go on to hold reserve."""
    slots = slots or len(target)
    layout = RowLayout(slots, has_reserve=len(target) > slots)
    return layout.join(stepper.step(layout.split(target), Terms(rho, reserve_rho)))
