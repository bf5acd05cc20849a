"""Plan and run a microgrid without anyone handing over their costs.

>>> import microdispatch as md
>>> md.solve("paper").status
'optimal'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .study import (
        Case,
        CaseError,
        Horizon,
        Iteration,
        Notice,
        Replay,
        Result,
        RunError,
        build_case,
        load_case,
        load_replay,
        load_result,
        replay,
        solve,
        solve_central,
    )

    __version__: str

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


def __getattr__(name: str) -> Any:
    """Every party's process imports this package, so it loads nothing until it is asked."""
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in __all__:
        return getattr(import_module(".study", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
