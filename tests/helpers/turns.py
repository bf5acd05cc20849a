"""One proximal step, taken on plain arrays."""

from microdispatch.agents.device import ProxParameters
from microdispatch.protocol.rows import RowLayout


def turn(operator, target, rho, reserve_rho, slots=None):
    """Given `slots`, the target may go on to hold reserve."""
    slots = slots or len(target)
    layout = RowLayout(slots, has_reserve=len(target) > slots)
    return layout.join(operator.prox(layout.split(target), ProxParameters(rho, reserve_rho)))
