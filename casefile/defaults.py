"""Names and defaults that several rooms share. It imports nothing, so that the commands can list them at no cost."""

from typing import Literal, get_args

Solver = Literal["direct", "ecos", "clarabel"]
Schedule = Literal["gauss-seidel", "parallel"]
SOLVERS: tuple[Solver, ...] = get_args(Solver)
SCHEDULES: tuple[Schedule, ...] = get_args(Schedule)

DEFAULT_SOLVER: Solver = "direct"
DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
LEAST_MASKED_SET = 3
"""With two, each LC could work out the other's plan."""
DEFAULT_TURN_TIMEOUT = 120.0
"""Seconds that one LC may take to load, or for one turn."""
DEFAULT_WAIT = 60.0
"""Seconds for which an agent outlasts its coordinator's absence."""
