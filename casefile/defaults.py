"""Names and defaults that several packages share. This module is light, so that the commands can list them at once."""

from typing import Literal, get_args

Solver = Literal["direct", "ecos", "clarabel"]
"""How an LC solves its proximal step: by its own direct method, or with a conic solver."""
Schedule = Literal["gauss-seidel", "parallel"]
"""The update order: LCs take their turns one after another, or all at once."""
SOLVERS: tuple[Solver, ...] = get_args(Solver)
SCHEDULES: tuple[Schedule, ...] = get_args(Schedule)

DEFAULT_SOLVER: Solver = "direct"
DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
MIN_MASKED_LCS = 3
"""The fewest LCs in a masked run. With two, each could work out the other's plan from the sum."""
DEFAULT_TURN_TIMEOUT = 120.0
"""The seconds that one LC may take to load, or for one turn."""
DEFAULT_WAIT = 60.0
"""The seconds for which an LC waits for an absent coordinator."""
