"""One party's series over a whole span of rolling dispatch."""

from .horizon import Horizon


class Records:
    def __init__(self, origin: Horizon, steps: range) -> None:
        """Window k is `origin` shifted by k slots. `steps` are the windows that will be asked for."""
        self.origin, self.steps = origin, steps
