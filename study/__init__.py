"""The Python API. These names are public; the modules behind them are not."""

from pathlib import Path

from ..casefile.errors import CaseError, RunError
from ..casefile.horizon import Horizon
from ..casefile.results.replay import Replay, load_replay
from ..casefile.results.result import Iteration, Notice, Result, load_result
from ..runtime.case import Case, as_case, build_case, load_case
from .replaying.running import replay
from .solving import solve

__all__ = [
    "Case",
    "CaseError",
    "Horizon",
    "Iteration",
    "Notice",
    "Replay",
    "Result",
    "RunError",
    "build_case",
    "load_case",
    "load_replay",
    "load_result",
    "replay",
    "solve",
    "solve_central",
]


def solve_central(case: Case | str | Path, *, out: str | Path | None = None) -> Result:
    """Solve the whole problem at once with cvxpy, and return a Result with the same fields as that of `solve`."""
    # Imported late, because cvxpy takes longer to load than a small run takes.
    from .central import solve as central

    return central.solve_centrally(as_case(case), out)
